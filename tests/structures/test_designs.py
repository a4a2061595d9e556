"""Whole jobs, each checked with python-control or by simulation."""

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from design_checks import is_proved
from sparsefir.structures import basis, fir, laguerre, pid, state_space

control = pytest.importorskip("control")


def test_a_decentralized_pi_beats_the_blt_tuning_on_the_wood_berry_column():
    G = control.tf(
        [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    )
    W1 = control.tf([0.5, 0.05], [1, 5e-5])
    plant = sf.Plant.mixed_sensitivity(G, W1, W2=0.5, delays=[[1, 3], [7, 3]], sample_at=1)
    result = sf.minimize(plant, pid(np.eye(2), terms="pi"))
    assert result.status == "certified" and is_proved(result)

    z = control.tf("z")
    blt = control.append(
        *(control.ss(k + k / T / (z - 1)) for k, T in [(0.375, 8.29), (-0.075, 23.6)])
    )
    tuned = sf.certify(plant, sf.Controller.from_control(blt, dt=1))
    assert result.norm < 0.9 * tuned.norm < np.inf

    x, reference = np.zeros(plant.nx), np.array([1.0, -0.5])
    for _ in range(1500):
        error = plant.C2 @ x + reference
        x = plant.A @ x + plant.B1 @ reference + plant.B2 @ result.controller.step(error)
    assert np.abs(error).max() < 1e-9


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "make",
    [
        lambda lag: fir(series=lag),
        lambda lag: pid(derivative_filter=0.1),
        lambda lag: laguerre(None, 2, 0.9),
        lambda lag: basis(None, [1, lag]),
        lambda lag: state_space(None, 1),
    ],
    ids=["series", "pid", "laguerre", "basis", "state_space"],
)
def test_each_structure_is_designed_through_a_feedthrough(make, dt):
    G = control.tf([0.1, 0.2, 1], [1, 1.4, 1])
    plant = sf.Plant.mixed_sensitivity(G, ([0.5, 0.5], [1, 0.05]), 0.2, sample_at=dt)
    result = sf.minimize(plant, make(([0.1], [1, -0.9]) if dt else ([1], [1, 1])))
    assert result.status == "certified" and is_proved(result)
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    loop = control.ss(plant.A, B, C, D, plant.dt).lft(result.controller.to_control(), 1, 1)
    assert (np.abs(loop.poles()) < 1 if dt else loop.poles().real < 0).all()
    w = np.geomspace(1e-4, np.pi / dt if dt else 1e4, 3000)
    gains = np.linalg.norm(loop(np.exp(1j * w * dt) if dt else 1j * w)[:, 0], axis=0)
    assert gains.max() == pytest.approx(result.norm, rel=1e-3) and result.norm < 3


def test_a_weights_slow_pole_does_not_limit_the_decay_rate():
    plant = sf.Plant.mixed_sensitivity(([1], [1, 1]), ([0.5, 1], [1, 1e-3]), 0.1)
    result = sf.minimize(plant, pid(terms="pi"), goals=[sf.goals.Hinf(), sf.goals.Decay(2)])
    Kp, Ki = (gain.item() for gain in result.controller.gains.values())
    assert np.roots([1, 1 + Kp, Ki]).real.max() < -2


def platoon(cars, lag=0.5, mass=1.0):
    """Return cars that each measure their spacing error, speed difference and acceleration."""
    I, ahead = np.eye(cars), np.eye(cars, k=-1)
    A = np.kron(I, [[0, 1, -0.8], [0, 0, -1], [0, 0, -1 / lag]])
    A += np.kron(ahead, [[0, 0, 0], [0, 0, 1], [0, 0, 0]])
    B2 = np.kron(I, [[0], [0], [1 / (lag * mass)]])
    B1 = np.hstack([B2, 0.2 * np.eye(3 * cars, 1, k=-1)])
    C1 = np.vstack([np.kron(I, [[1, 0, 0]]), np.zeros((cars, 3 * cars))])
    plant = sf.Plant.state_feedback(
        A, B1, B2, C1, D12=np.vstack([0 * I, I / 2]), dt=0, sample_at=0.1
    )
    return plant, np.array([np.kron(I, [[1, 2, 3]]), np.kron(ahead, [[4, 5, 6]])])


def test_every_car_of_a_tied_platoon_has_the_same_gains():
    plant, labels = platoon(3)
    result = sf.minimize(plant, fir(labels > 0, 1, tied=labels))
    gains = np.array([0, 2.399, 4.026, -2.893, 0.618, 2.054, 0.023])
    assert result.norm <= sf.certify(plant, sf.Controller(gains[labels.astype(int)], 0.1)).norm
    assert all(len(set(result.controller.taps[labels == k])) == 1 for k in range(7))


LAGS = sf.Plant.mixed_sensitivity([[([1], [1, 1]), 0], [0, ([2], [3, 1])]], 1, sample_at=0.5)


def test_a_structure_stands_in_the_place_of_a_pattern():
    result = sf.synthesize([LAGS, LAGS], pid(np.eye(2), "pi"), gamma=2)
    assert list(result.controller.gains) == ["Kp", "Ki"]
    assert "Ki" in sf.discover_pattern(LAGS, pid(terms="pi"), gamma=2).result.controller.gains
    with pytest.raises(sf.InputError, match="so call it"):
        sf.minimize(LAGS, pid)


def test_a_system_of_python_control_is_certified_as_it_is():
    K = control.ss(0.5 * np.eye(2), np.eye(2), 0.1 * np.eye(2), 0.3 * np.eye(2), 0.5)
    S = control.feedback(np.eye(2), control.ss(LAGS.A, LAGS.B2, -LAGS.C2, 0, 0.5) * K)
    peak = np.abs(S(np.exp(1j * np.linspace(0, np.pi, 500)))).max()
    result = sf.certify(LAGS, K)
    assert result.norm == pytest.approx(peak, rel=1e-4)
    assert sf.certify(LAGS, result.controller.state_space()).norm == result.norm
    assert sf.synthesize(LAGS, state_space(None, 2), gamma=1.01 * peak, initial=K).controller
    assert sf.quantize(result, np.float32).controller.state_space().C[0, 0] == float(
        np.float32(0.1)
    )
    with pytest.raises(sf.InputError, match="controller is continuous"):
        sf.certify(LAGS, control.ss(-1, [[1, 1]], [[1], [1]], 0))


def test_a_list_of_weights_in_a_goal_is_a_diagonal():
    W, zero = control.tf([3], [1, -0.5], 0.5), sf.Controller(np.zeros((1, 2, 2)), 0.5)
    for weight, norm in ([3, 4], 4), ([W, 4], 6), (np.array([[3, 4]]), 5):  # S = I
        assert sf.certify(LAGS, zero, sf.goals.Hinf(weight=weight)).norm == pytest.approx(norm)
    with pytest.raises(sf.InputError, match="time bases"):
        sf.goals.Hinf(weight=[W, control.tf([1], [1, 1])])


@pytest.mark.parametrize("D22", [0.3, -0.3])
def test_a_minimum_at_an_ill_posed_loop_is_left_far_enough_to_be_rounded(D22):
    """The norm is ``hypot(1, 1 / (1 - F))``, for ``F = K / (1 - D22 K) < 1``."""
    plant = sf.Plant(-1, 1, 1, [1, 0], 1, D11=[0, 1], D22=D22, dt=0)
    result = sf.minimize(plant)
    assert 1 < result.norm < 1.001
    assert abs(1 - D22 * result.controller.taps.item()) > 1e-3
    assert sf.quantize(result).norm == pytest.approx(result.norm, rel=1e-5)


def test_a_controller_with_sparse_taps_is_certified_on_a_dense_plant():
    gain = 0.3 * np.eye(2)
    sparse, dense = (sf.Controller([K], 0.5) for K in (scipy.sparse.csr_array(gain), gain))
    assert sf.certify(LAGS, sparse).norm == pytest.approx(sf.certify(LAGS, dense).norm)
