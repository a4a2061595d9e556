"""Descent on sparse plants. Values are compared with those of dense copies."""

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.descent.sparse.space import SparseSpace
from sparsefir._methods.network import projection
from sparsefir._methods.network.uniform import best_uniform
from sparsefir._numerics import sparse_poles
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose
from sparsefir._problem.run import Run
from sparsefir.goals import H2, Decay, Hinf, Margins, Poles, Step
from sparsefir.structures import basis, fir, laguerre, parametric, pid, state_space


def rod(cells, heaters=None, growth=0.1, **options):
    """Unstable cells in a row, each with a heater and a sensor unless some are listed."""
    I = np.eye(cells)
    A = np.eye(cells, k=1) + np.eye(cells, k=-1) + (growth - 2) * I
    B = I if heaters is None else I[:, heaters]
    C1, D12 = np.eye(cells + B.shape[1], cells), np.eye(cells + B.shape[1], B.shape[1], -cells)
    return sf.Plant(A, I, B, C1, B.T, D12=D12 / 2, dt=0, sparse=True, **options)


def swings(machines, seed=0):
    """A ring of machines, with a bus between each two whose pole is a million times faster."""
    random, n = np.random.default_rng(seed), 2 * machines
    lines = np.eye(n) - np.roll(np.eye(n), 1, axis=1)
    L = lines.T * random.uniform(1, 10, n) @ lines + np.diag(np.eye(n)[1])
    m, G = 10 ** random.uniform(-1, 1, machines), np.eye(n)[::2]
    forced = np.vstack([np.diag(np.arange(n) % 2 * 10 ** random.uniform(3, 6, n)), G / m[:, None]])
    A = np.hstack([-forced @ L, np.vstack([G.T, -0.02 * np.eye(machines)])])
    C2, I = np.eye(machines, n + machines, n), np.eye(2 * machines)
    C1, D12 = I[:, :machines] * np.sqrt(m) @ C2, I[:, machines:] / np.sqrt(4 * m)
    order = random.permutation(len(A))
    B1, B2 = forced[order][:, ::2], (C2.T / m)[order]
    matrices = A[np.ix_(order, order)], B1, B2, C1[:, order], C2[:, order]
    return sf.Plant(*matrices, D12=D12, dt=0, sparse=True)


def posed(plants, structure, **options):
    run = Run(Options(**options))
    return pose(plants, structure, run.options)[0], run


def exact(problem, theta):
    return projection.dense_copy(problem).evaluate(theta)


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(projection, "is_small", lambda problem: False)
    monkeypatch.setattr(tuning, "SPARSE_WORK", 5e7)


SENSED = np.diag(np.linspace(0.1, 0.3, 9))
FORMS = [{}, {"sample_at": 0.1}, {"E": np.eye(9) + np.eye(9, k=1) / 4}, {"D22": SENSED}]


@pytest.mark.parametrize("options", FORMS, ids=["plain", "sampled", "mass", "feedthrough"])
def test_each_value_is_estimated_and_its_model_has_the_right_gradient(options):
    goals = [
        Hinf(weight=([1, 3], [2, 1.5]) if not options else 2),
        H2(outputs=[0, 4], inputs=range(8)),
        Decay(None),
        Poles(damping=0.8),
        Poles(frequency=3),
        Step(2, 3, overshoot=0.1, settling_time=3),
        Step(0, "u[1]"),
        Hinf(opened=["y[8]"]),
    ]
    problem, run = posed(rod(9, growth=-0.1, **options), pid(np.eye(9), "pi"), goals=goals)
    theta = -run.random.uniform(0.5, 1.5, problem.structure.size)
    space = SparseSpace(problem, run.random)
    x, step = space.point(theta), 1e-6 * space.point(run.random.normal(size=len(theta)))
    loops, change = space.loops(x), space.gain(x + step) - space.gain(x)
    for i, (loop, value) in enumerate(zip(loops, exact(problem, theta).values, strict=True)):
        tolerance = 0.3 if isinstance(goals[i], H2) and loop.loop.plant.nw > 8 else 1e-3
        assert space.estimate(i, loop, (), np.inf).value == pytest.approx(value, rel=tolerance)
        model = space.model(i, loop, ())
        before, after = model(0 * change, 4), model(change, 4)
        rise = np.log(after.value / before.value)
        assert rise == pytest.approx(space.pull(x, before.slope()) @ step, rel=2e-3), goals[i]


@pytest.mark.parametrize("gain", [0.001, 1.0, 1e4])
def test_an_unstable_pole_of_any_speed_is_seen(gain, monkeypatch):
    monkeypatch.setattr(sparse_poles, "_LARGEST_DENSE", 0)
    problem, run = posed(swings(12), np.eye(12))
    space = SparseSpace(problem, run.random)
    assert space.loops(space.point(np.r_[gain + 2, -0.1 * np.ones(11)]))[0].decay < 0


def test_sparse_solves_reach_the_dense_optimum_of_a_stiff_grid():
    problem, run = posed(swings(4), np.eye(4))
    descent = Descent(problem, run)
    descent.budget.allow(0.02)
    descent.descend(best_uniform(problem, run, 0.0).theta)
    best = sf.minimize(swings(4)._dense(), np.eye(4)).norm
    assert exact(problem, descent.best.theta).norm < 1.01 * best


def test_a_loop_that_no_uniform_law_suits_is_stabilized():
    problem, run = posed(rod(8, growth=0.5), np.eye(8))
    descent, start = Descent(problem, run, goal=1e3), np.linspace(-1, 1, 8)
    descent.budget.allow(0.1)
    descent.descend(start)
    assert exact(problem, descent.best.theta).norm < exact(problem, start).norm == np.inf


def test_a_projection_finds_a_minimum_of_the_whole_plant(never_dense):
    plant = rod(40, heaters=[9, 29], growth=0.01)
    result = sf.minimize(plant, np.eye(2), max_gain=5)
    gains = result.controller.taps[0].diagonal()
    problem, _ = posed(plant, np.eye(2), max_gain=5)
    steps = [(0.9, 1), (1.1, 1), (1, 0.9), (1, 1.1), (0.9, 0.9), (1.1, 1.1)]
    assert result.status == "certified"
    assert result.norm < 1.002 * min(exact(problem, gains * step).norm for step in steps)


def test_a_pi_in_every_cell_meets_three_goals_on_two_plants_and_stays_sparse(never_dense, tmp_path):
    plants, goals = [rod(52), rod(52, growth=-0.2)], [Hinf(), H2(below=6), Decay(0.1)]
    structure = pid(scipy.sparse.eye_array(52), "pi", bounds={"Kp": (-3, 0)})
    result = sf.synthesize(plants, structure, gamma=0.8, goals=goals)
    assert result.status == "certified", result.message
    assert result.controller.state_space().B.nnz == result.controller.links.nnz == 52
    assert result.controller.gains["Kp"].min() >= -3
    dense = sf.certify([x._dense() for x in plants], result.controller._dense(), goals)
    assert dense.status == "certified" and dense.norm == pytest.approx(result.norm, rel=0.01)
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json")
    assert sf.certify(plants[0], result.controller).norm <= result.norm * 1.01


I3 = np.eye(3)


@pytest.mark.parametrize(
    ("structure", "goals"),
    [
        (fir(I3, tied=I3, bounds=(-2, 0)), [Hinf(inputs=[0], outputs=[1, 2])]),
        (fir(I3, fixed=np.diag([-1, np.nan, np.nan])), [Hinf(), Margins()]),
        (laguerre(I3, 1, -2.0), [Hinf(weight=([1, 2], [1, 1]))]),
        (basis(I3, [1, ([1], [1, 3])]), [H2()]),
        (state_space(I3, 1), [Hinf(), Decay(0.2)]),
        (parametric([["k", 0, 0], [0, "k", 0], [0, 0, "k"]], {"k": -1.0}), [Hinf()]),
    ],
    ids=["tied", "margins", "laguerre", "basis", "state_space", "parametric"],
)
@pytest.mark.parametrize("by_solves", [False, True])
def test_every_structure_is_certified(structure, goals, by_solves, monkeypatch, request):
    if by_solves:
        request.getfixturevalue("never_dense")
        monkeypatch.setattr(projection, "has_projection", lambda problem: False)
    result = sf.synthesize(rod(3), structure, gamma=1.5, goals=goals)
    assert result.status == "certified", result.message
    assert sf.verify(result) and result.report()
    assert sf.certify(rod(3)._dense(), result.controller._dense(), goals).norm < 1.5
    assert sf.quantize(result, "float32").status == "certified"


def test_a_weight_on_a_sampled_plant_is_also_measured_between_the_samples():
    result = sf.synthesize(rod(3, sample_at=0.1), I3, gamma=3, goals=[Hinf(weight=2)])
    assert result.given_norm == pytest.approx(result.norm, rel=0.05)


def test_the_curve_of_a_sparse_plant_falls_as_links_are_added():
    curve = sf.tradeoff(rod(5, growth=0.5), np.eye(5), min_links=2)
    links, norms = zip(*((each.links, each.norm) for each in curve.points), strict=True)
    assert links == (2, 3, 5) and norms == tuple(sorted(norms, reverse=True))
    assert all(sf.verify(each.result) for each in curve.points)


def test_discovery_keeps_the_heater_that_an_unstable_cell_needs(never_dense):
    plant = rod(6, growth=-1)
    plant = plant._with(A=plant.A + scipy.sparse.diags_array([0, 0, 0, 4.0, 0, 0]))
    found = sf.discover_pattern(plant, pid(np.eye(6), "pi"), gamma=1.3)
    assert found.result.status == "certified"
    assert np.transpose(found.pattern.nonzero()).tolist() == [[3, 3]]


@pytest.mark.parametrize("strategy", ["paper", "lmi"])
@pytest.mark.parametrize("backend", sf.available_backends())
def test_each_backend_takes_the_papers_steps_on_a_sparse_plant(backend, strategy):
    plant = rod(4, growth=-1, sample_at=0.2)
    result = sf.synthesize(plant, np.eye(4), gamma=2.0, backend=backend, strategy=strategy)
    assert result.status == "certified", result.message
    assert scipy.sparse.issparse(result.P) and result.solvers == (backend,)
