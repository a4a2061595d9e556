"""The plant builder, against python-control and closed forms."""

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf

control = pytest.importorskip("control")
build, W = sf.Plant.mixed_sensitivity, np.array([0.01, 0.3, 2.0])
GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
COLUMN = control.tf(GAINS[..., None], np.stack([LAGS, np.ones((2, 2))], axis=-1))


def process(plant):
    """Return G, from u to -e."""
    return control.ss(plant.A, plant.B2, -plant.C2, -plant.D22, plant.dt)


def steps(plant, samples):
    """Return G's step responses, as (samples, outputs, inputs)."""
    x, y = np.zeros((plant.nx, plant.nu)), []
    for _ in range(samples):
        y.append(-plant.C2 @ x - plant.D22)
        x = plant.A @ x + plant.B2
    return np.array(y)


def test_the_closed_loop_is_the_three_weighted_sensitivities():
    G = control.ss(
        [[-1, 2], [0, -3]], np.eye(2), np.eye(2), [[0.1, 0], [0, 0.2]], outputs=["a", "b"]
    )
    W1, W3 = control.tf([0.5, 1], [1, 0.01]), [scipy.signal.lti([1, 1], [1, 10]), 3]
    plant = build(G, W1, [[1, 2]], W3, inputs=["p", "q"])
    K = np.array([[1.0, 0.2], [0.1, 2.0]])
    loop = control.ss(*sf.Controller([K], 0).closed_loop(plant))
    for s in 1j * W:
        S = np.linalg.inv(np.eye(2) + G(s) @ K)
        T = np.diag([(s + 1) / (s + 10), 3]) @ G(s) @ K @ S
        assert np.allclose(loop(s), np.vstack([W1(s) * S, [[1, 2]] @ K @ S, T]))
    assert plant.names["z"] == ("error a", "error b", "effort 0", "output a", "output b")
    assert (plant.names["w"], plant.names["u"]) == (("reference a", "reference b"), ("p", "q"))
    assert plant._weight_states == (2, 3, 4)


@pytest.mark.parametrize(
    ("delays", "dt", "form"),
    [
        (delays, dt, ["tf", "ss", "rows"][(i + j) % 3])  # each two of the three meet once
        for i, delays in enumerate([[[1, 3], [7, 3]], [0.25, 2], 0.3, None])
        for j, dt in enumerate([1, 0.7, 0.1])
    ],
)
def test_dead_times_are_sampled_exactly(dt, delays, form):
    rows = [
        [([k], [T, 1]) for k, T in zip(*row, strict=True)] for row in zip(GAINS, LAGS, strict=True)
    ]
    G = process(build(COLUMN, 1)) if form == "ss" else {"tf": COLUMN, "rows": rows}[form]
    plant = build(G, 1, delays=delays, sample_at=dt)
    since = np.maximum(dt * np.arange(100)[:, None, None] - np.array(delays or 0), 0)
    assert np.allclose(steps(plant, 100), GAINS * -np.expm1(-since / LAGS), atol=1e-9)


def test_a_gain_behind_a_dead_time_arrives_at_the_next_sample():
    for plant in build(2, 1, delays=1.5, sample_at=1), build(2, 1, delays=2, dt=1):
        assert steps(plant, 4).ravel().tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize("order", [1, 2, 5])
def test_pade_approximants_are_python_controls(order):
    plant = build(COLUMN, 1, delays=[[1, 3], [7, 3]], pade=order)
    lags = [[control.tf(*control.pade(T, order))(0.4j) for T in row] for row in [[1, 3], [7, 3]]]
    assert np.allclose(process(plant)(0.4j), COLUMN(0.4j) * lags)
    assert plant.nx == 4 + 3 * order


@pytest.mark.parametrize("den", [[1, 0], [1, -0.1], [1, 0, 0], [1, 0, 1]])
@pytest.mark.parametrize("how", [{"sample_at": 0.5}, {"pade": 2}])
@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
def test_a_pole_that_entries_share_is_there_once(den, how, shape):
    rows = [[([1 + i + j], den) for j in range(shape[1])] for i in range(shape[0])]
    plant = build(rows, 1, delays=np.reshape([0.7, 1.5], shape), **how)
    poles = np.linalg.eigvals(plant.A)
    growth = np.abs(poles) - 1 if plant.dt else poles.real
    assert (growth > -1e-4).sum() == len(den) - 1
    value = process(plant)(np.exp(0.05j * plant.dt) if plant.dt else 0.05j).ravel()
    exact = [1, 2] * np.exp(-0.05j * (np.array([0.7, 1.5]) + plant.dt / 2)) / np.polyval(den, 0.05j)
    assert np.allclose(value, exact, rtol=1e-3)


def test_sampling_keeps_the_gains_of_a_weight():
    weight = control.tf([1, 1], [0.001, 1])
    plant = build(([1], [1, 1]), W2=weight, sample_at=0.1)
    effort = control.ss(plant.A, plant.B2, plant.C1, plant.D12, plant.dt)
    assert np.allclose(effort(np.exp(0.1j * W)), weight(1j * W), rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"W1": control.tf([1, 1], [1, 0])}, r"W1 has a pole at s = 0.*1 / \(s \+ eps\)"),
        ({"W3": [1, control.tf(1, [1, -1], 1)], "sample_at": 1}, r"W3\[1\] has a pole at z = 1"),
        ({"W2": control.tf([1, 1], 1)}, "W2.*improper"),
        ({"W1": [1, 2, 3]}, "W1 takes 3"),
        ({"W1": None}, "at least one"),
        ({"W1": control.tf(1, [1, -0.5], 1)}, "same time base"),
        ({"delays": 1}, "sample_at.*pade"),
        ({"delays": -1}, "negative"),
        ({"delays": [1, 2, 3]}, "delays has shape"),
        ({"delays": 1e9, "sample_at": 1e-3}, "limit"),
        ({"delays": 1, "sample_at": 1, "pade": 2}, "Leave pade out"),
        ({"G": control.tf(1, [1, -0.5], 1), "delays": 0.5}, "multiples"),
        ({"G": [[1, 2], [3]]}, "equal length"),
        ({"G": "column"}, "G is not"),
        ({"outputs": ["top"]}, "2 string"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sf.InputError, match=message):
        build(**({"G": COLUMN, "W1": 1} | arguments))
