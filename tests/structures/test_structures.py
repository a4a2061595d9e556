"""Each structure against its formula, and its realization against the rank that it needs."""

import json
import pickle

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._models.loop import close_loop
from sparsefir.structures import _data, basis, fir, laguerre, pid, state_space

PATTERN = np.array([[1, 1, 0], [0, 1, 1]])
LAG, W = ([0.5], [1, 0.4]), np.array([0.3, 2.0, 9.0])


def formulas(dt):
    """Return structures, each with the values of its filters at the frequencies W."""
    z = np.exp(1j * W * dt) if dt else 1j * W
    one, lag = np.ones(3), 0.5 / (z + 0.4)
    integrator = ([dt], [1, -1]) if dt else ([1], [1, 0])
    i = dt / (z - 1) if dt else 1 / z
    d = (z - 1) / ((0.2 + dt) * z - 0.2) if dt else z / (0.2 * z + 1)
    first, allpass = (0.8 / (z - 0.6), (1 - 0.6 * z) / (z - 0.6))
    if not dt:
        first, allpass = np.sqrt(1.2) / (z + 0.6), (0.6 - z) / (z + 0.6)
    double = np.convolve(*[integrator[0]] * 2), np.convolve(*[integrator[1]] * 2)
    cases = [
        (fir(PATTERN), [one]),
        (fir(PATTERN, series=LAG), [lag]),
        (pid(PATTERN, "pid", 0.2), [one, i, d]),
        (pid(PATTERN, "pd", 0.2, series=LAG), [lag, lag * d]),
        (pid(PATTERN, "pi", series=integrator), [i, i * i]),
        (laguerre(PATTERN, 3, 0.6), [one, first, first * allpass, first * allpass**2]),
        (basis(PATTERN, [2, LAG, integrator, double]), [2 * one, lag, i, i * i]),
    ]
    if dt:
        cases.append((fir(PATTERN, 2), [one, 1 / z, z**-2]))
        cases.append((fir(PATTERN, 1, series=integrator), [i, i / z]))
    return [(dt, *case) for case in cases]


CASES = formulas(0.1) + formulas(0)
FREE = [(dt, state_space(PATTERN, 2, series=f)) for dt in (0, 0.1) for f in (None, LAG)]
ALL = [case[:2] for case in CASES] + FREE


def designed(structure, plant, seed=1):
    fitted = structure._fitted(plant)
    theta = 0.2 * np.random.default_rng(seed).normal(size=fitted.size)
    return fitted, theta, fitted.controller(theta)


def response(system, w=W):
    A, B, C, D, dt = system
    points = np.exp(1j * w * dt) if dt else 1j * w
    return np.array([C @ np.linalg.solve(p * np.eye(len(A)) - A, B) + D for p in points])


@pytest.mark.parametrize(("dt", "structure", "filters"), CASES)
def test_a_structure_is_its_formula(make_plant, dt, structure, filters):
    *_, controller = designed(structure, make_plant(dt=dt))
    expected = np.einsum("tw,tij->wij", filters, list(controller.gains.values()))
    assert np.allclose(response(controller.state_space()), expected, atol=1e-12)
    assert np.allclose(controller.frequency_response(W), expected, atol=1e-12)


@pytest.mark.parametrize(("dt", "structure"), ALL)
def test_the_search_and_the_proof_close_the_same_loop(make_plant, dt, structure):
    plant = make_plant(dt=dt, feedthrough=0.3)
    fitted, theta, controller = designed(structure, plant)
    loop = controller.closed_loop(plant)
    searched = close_loop(fitted.augment(plant), fitted.gain(theta))
    for ours, theirs in zip(searched, loop, strict=True):
        assert np.allclose(ours, theirs, atol=1e-12)
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    P, K = response((plant.A, B, C, D, dt)), response(controller.state_space())
    inner = np.linalg.solve(np.eye(3) - P[:, 2:, 2:] @ K, P[:, 2:, :2])
    assert np.allclose(response(loop), P[:, :2, :2] + P[:, :2, 2:] @ K @ inner)
    assert (controller.links == PATTERN).all() and not K[:, PATTERN == 0].any()
    augmented, gain = controller._as_gain(plant)
    given = np.concatenate([m.ravel() for m in (*plant.matrices, plant.D22, np.arange(2))])
    assert all(np.isin(m, given).all() for m in (*augmented.matrices, augmented.D22))
    assert np.isin(gain, np.concatenate([m.ravel() for m in controller.state_space()[:4]])).all()


@pytest.mark.parametrize(("dt", "structure"), ALL)
def test_controllers_come_back_as_parameters_and_from_data(make_plant, dt, structure):
    plant = make_plant(dt=dt)
    fitted, theta, controller = designed(structure, plant)
    assert np.array_equal(fitted.parameters(controller), theta)
    assert np.array_equal(fitted.parameters(controller.gains), theta)
    assert not fitted.controller(fitted.neutral).frequency_response(W).any()
    text = json.dumps(_data.controller_to_data(controller), allow_nan=False)
    bare = sf.Controller.from_control(controller.state_space())
    for copy in (
        _data.controller_from_data(json.loads(text)),
        pickle.loads(pickle.dumps(controller)),
    ):
        assert str(copy) == str(controller)
        assert all(map(np.array_equal, copy.state_space(), controller.state_space()))
    for each in (controller, bare):
        again, values = _data.fitted_to(each, plant)
        assert all(map(np.array_equal, again.controller(values).state_space(), each.state_space()))
    if (simpler := fitted.simpler()) is not None:
        small = simpler.controller(np.linspace(0.1, 0.3, simpler.size))
        embedded = fitted.controller(fitted.parameters(small))
        assert np.allclose(embedded.frequency_response(W), small.frequency_response(W))
    fewer = fitted.restricted(np.eye(2, 3, dtype=bool))
    pruned = fewer.controller(fewer.parameters(controller, strict=False))
    expected = controller.frequency_response(W) * np.eye(2, 3)
    assert np.allclose(pruned.frequency_response(W), expected)


@pytest.mark.parametrize("seed", range(40))
def test_there_are_as_many_integrators_as_the_rank_of_ki(make_plant, seed):
    random = np.random.default_rng(seed)
    nu, ny = random.integers(1, 6, size=2)
    pattern = random.random((nu, ny)) < random.uniform(0.2, 0.8)
    tied = random.integers(1, 3, (nu, ny)) if seed % 2 else None
    try:
        *_, controller = designed(pid(pattern, "pi", tied=tied), make_plant(nu, ny, dt=0))
    except sf.InputError as error:  # ties that lower the rank, though no two lines are alike
        assert "no gain could move" in str(error)
        assert np.linalg.matrix_rank(pattern * tied) < min(nu, ny)
        return
    Kp, Ki = controller.gains.values()
    assert controller.order == np.linalg.matrix_rank(Ki)
    assert np.allclose(response(controller.state_space()), Kp + Ki / (1j * W[:, None, None]))


def test_a_fixed_laplacian_has_one_integrator_fewer(make_plant):
    laplacian = 0.3 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    *_, controller = designed(pid(laplacian != 0, "pi", fixed={"Ki": laplacian}), make_plant(3, 3))
    assert controller.order == 2
    assert np.allclose(controller.filter(np.ones((5, 3))), controller.gains["Kp"].sum(axis=1))


def test_a_cancelled_integrator_is_refused(make_plant):
    with pytest.raises(sf.InputError, match="pole at 0 that no gain could move"):
        pid(None, "pi", series=([1, 0], [1, 1]))._fitted(make_plant(dt=0))


def test_ties_fixed_values_and_bounds(make_plant):
    structure = pid(
        PATTERN,
        "pi",
        tied=[[1, 2, 0], [0, 1, 0]],
        fixed={"Kp": [[None, None, None], [None, 4, None]]},
        bounds={"Ki": (0.5, [[9, 2, 9], [9, 3, None]])},
    )
    fitted = structure._fitted(make_plant())
    assert fitted.size == 5
    low, high = (
        fitted.table.places.put(fitted.coefficients(x)) for x in (fitted.neutral, fitted.upper)
    )
    assert np.array_equal(low, [[[4, 0, 0], [0, 4, 0]], 0.5 * PATTERN])
    assert np.array_equal(high[1], [[3, 2, 0], [0, 3, np.inf]])
    assert fitted.bounded(5).upper.max() == 5 and fitted.simpler() is None
    data = json.loads(json.dumps(_data.structure_to_data(structure), allow_nan=False))
    assert np.array_equal(_data.structure_from_data(data)._fitted(make_plant()).upper, fitted.upper)


def test_tied_stations_are_the_same_system(make_plant):
    structure = state_space(np.eye(3), 2, tied=np.eye(3))
    fitted, _, controller = designed(structure, make_plant(3, 3))
    K = controller.frequency_response(W)
    assert (fitted.size, controller.order) == (9, 6)
    assert np.allclose(K, K[:, :1, :1] * np.eye(3))


def test_the_unknowns_of_an_fir_filter_go_row_by_row_through_the_gain(make_plant):
    fitted = fir(PATTERN, 1)._fitted(make_plant())
    assert fitted.gain(np.arange(1.0, 9)).tolist() == [[1, 2, 0, 3, 4, 0], [0, 5, 6, 0, 7, 8]]


def test_a_pi_starts_a_pid_and_a_state_space_design(make_plant):
    *_, controller = designed(pid(np.eye(2, 3), "pi"), make_plant())
    for structure in pid(PATTERN), state_space(PATTERN, 2), state_space(None, 2):
        fitted = structure._fitted(make_plant())
        start = fitted.controller(fitted.parameters(controller))
        assert np.allclose(start.frequency_response(W), controller.frequency_response(W))
    with pytest.raises(sf.InputError, match="term Ki of initial"):
        fir(None, 3)._fitted(make_plant()).parameters(controller)


@pytest.mark.parametrize(
    ("dt", "make", "message"),
    [
        (0, lambda: fir(None, 1), "discretize"),
        (0, lambda: pid(None, derivative_filter=0), "pure derivative"),
        (1, lambda: pid(None, "pdi"), "Did you mean"),
        (1, lambda: pid(np.ones((2, 2, 3))), "3 term"),
        (1, lambda: pid(None, bounds={"ki": 1}), "Did you mean 'Ki'"),
        (1, lambda: laguerre(None, 2, -3), "between -1 and 1"),
        (1, lambda: basis(None, []), "one or more"),
        (1, lambda: basis(None, [([1, 0], [1])]), "improper"),
        (1, lambda: fir(None, series=([[-1]], [[1]], [[1]], [[0]], 0)), "Sample it first"),
        (1, lambda: fir(None, series=np.eye(2)), "one of each"),
        (1, lambda: fir(None, tied=np.full((2, 3), 0.5)), "whole numbers"),
        (1, lambda: fir(None, tied=np.ones((3, 2))), r"shape \(3, 2\)"),
        (1, lambda: fir(PATTERN, fixed=np.ones((2, 3))), r"outside the pattern.*\[0, 2\]"),
        (1, lambda: fir(None, tied=1, fixed=PATTERN), "No value is left"),
        (1, lambda: fir(None, bounds=(1, -1)), "No value is left"),
        (1, lambda: fir(None, fixed=[[1], [1, 2]]), "equal length"),
        (1, lambda: state_space(None, -1), "whole number"),
    ],
)
def test_a_wrong_structure_is_refused(make_plant, dt, make, message):
    with pytest.raises(sf.InputError, match=message):
        make()._fitted(make_plant(dt=dt))


@pytest.mark.parametrize("structure", [s for dt, s in ALL if dt])
def test_step_and_filter_run_the_realization(make_plant, structure):
    signal = pytest.importorskip("scipy.signal")
    *_, controller = designed(structure, make_plant())
    y = np.random.default_rng(0).normal(size=(12, 3))
    expected = signal.dlsim(tuple(controller.state_space()), y)[1]
    for _ in range(2):
        assert np.allclose([controller.step(sample) for sample in y], expected)
        assert np.allclose(controller.filter(y), expected)
        controller.reset()


def test_a_pid_prints_its_gains_and_has_no_taps(make_plant):
    fitted = pid(None, derivative_filter=0.5)._fitted(make_plant(1, 1, dt=0))
    controller = fitted.controller(fitted.parameters({"Kp": 2, "Ki": 3, "Kd": 4}))
    assert "".join(str(controller).split()).endswith("Tf=0.5Kp=2Ki=3Kd=4")
    assert not hasattr(controller, "taps")
    with pytest.raises(sf.InputError, match="continuous"):
        controller.step([1])


def test_a_loop_that_is_not_well_posed_is_refused():
    plant = sf.Plant(0.5, 1, 1, 1, 1, D22=0.1, dt=1)
    with pytest.raises(sf.InputError, match="not well posed"):
        sf.Controller([[[10.0]]], 1).closed_loop(plant)


@pytest.mark.parametrize("bands", [(0, -1), (0, -1, -2), (-1, 0, 1)])
@pytest.mark.parametrize("is_tied", [False, True])
def test_a_long_chain_keeps_all_its_integrators(make_plant, bands, is_tied):
    labels = sum((k + 3) * np.eye(150, k=k) for k in bands)
    structure = pid(labels > 0, "pi", tied=labels if is_tied else None)
    assert structure._fitted(make_plant(150, 150)).states == 150


def test_a_masked_coefficient_is_not_fixed(make_plant):
    fixed = np.ma.masked_array(np.ones((2, 3)), PATTERN)
    assert fir(None, fixed=fixed)._fitted(make_plant()).size == PATTERN.sum()


def test_a_controller_with_too_many_states_is_refused_or_cut_short(make_plant):
    *_, controller = designed(state_space(PATTERN, 1), make_plant())
    dense = state_space(None, 1)._fitted(make_plant())
    with pytest.raises(sf.InputError, match="needs 2 states"):
        dense.parameters(controller)
    K = dense.controller(dense.parameters(controller, strict=False)).frequency_response(W)
    assert np.allclose(K[:, 0], controller.frequency_response(W)[:, 0])


def test_the_printed_law_shows_its_filters(make_plant):
    structure = basis(None, [2, ([3, 0], [1, -0.5, 0.25])], series=LAG)
    text = str(designed(structure, make_plant())[2])
    assert "2, (3 z) / (z^2 - 0.5 z + 0.25), then the series filter (0.5) / (z + 0.4)" in text
