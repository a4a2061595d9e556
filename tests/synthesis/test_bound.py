import json
import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._bounds.estimate import Estimate
from sparsefir._bounds.full_order import FullOrder
from sparsefir.lmi import Backend, Solution, Stop, backend_status, get_backend


def cheap_lower_bound(plant):
    estimate = Estimate(plant)
    estimate.cheaply()
    return estimate.value


def scalar(a, *, c1=0.0, d12=1.0, d21=0.0):
    return sf.Plant([[a]], [[1]], [[1]], [[c1]], [[1]], D12=[[d12]], D21=[[d21]], dt=1)


def random_plant(seed):
    random = np.random.default_rng(seed)
    nx, nu, ny = random.integers(1, [6, 3, 3])
    nz, nw = nu + random.integers(3), ny + random.integers(3)
    shapes = (nx, nx), (nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)
    A, *rest = (random.standard_normal(shape) for shape in shapes)
    return sf.Plant(A / np.sqrt(nx), *rest, dt=1)


def in_other_units(plant, random):
    x, u, y = (10 ** random.uniform(-4, 4, size) for size in (plant.nx, plant.nu, (plant.ny, 1)))
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    A, B1, B2 = (M / x[:, None] for M in (A * x, B1, B2 * u))
    return sf.Plant(A, B1, B2, C1 * x, y * C2 * x, D11, D12 * u, y * D21, dt=plant.dt)


def slycot_norm(plant, gamma):
    """The norm of the loop with SLICOT's central controller, which is infinite if unstable."""
    slycot = pytest.importorskip("slycot")
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    B, C = np.hstack([B1, B2]), np.vstack([C1, C2])
    D = np.block([[D11, D12], [D21, np.zeros((plant.ny, plant.nu))]])
    sizes = plant.nx, B.shape[1], len(C), plant.nu, plant.ny
    a, b, c, d = slycot.sb10dd(*sizes, gamma, A.copy(), B, C, D)[1:5]
    return sf.hinf_norm(
        np.block([[A + B2 @ d @ C2, B2 @ c], [b @ C2, a]]),
        np.vstack([B1 + B2 @ d @ D21, b @ D21]),
        np.hstack([C1 + D12 @ d @ C2, D12 @ c]),
        D11 + D12 @ d @ D21,
        dt=plant.dt,
    )


def chain_with_velocity_sensors(masses):
    A, B1, B2, C1, C2, D11, D12, D21 = examples.chain(masses).plant.matrices
    return sf.Plant(A, B1, B2, C1, C2[masses:], D11, D12, D21[masses:], dt=0.5)


def chain_floor(masses):
    return 1 / (2 * math.sin(math.pi / (2 * (masses + 1)))) ** 2


NO_STATES = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros((2, 0)), np.zeros((1, 0))
CLOSED_FORMS = {
    "least effort that stabilizes": (scalar(3.0), 3.0),
    "the same with sensor noise": (
        sf.Plant([[3]], [[0]], [[1]], [[0]], [[1]], D12=[[1]], D21=[[1]], dt=1),
        3**2 - 1,
    ),
    "deadbeat, with D12 and D21 zero": (scalar(2.0, c1=1.0, d12=0.0), 1.0),
    "an integrator that must be opposed": (scalar(1.0), 1.0),
    "z can be cancelled": (scalar(0.5, c1=1.0), 0.0),
    "nothing need be done": (scalar(0.5), 0.0),
    "no states": (sf.Plant(*NO_STATES, [[3], [4]], [[0], [1]], [[1]], dt=1), 3.0),
    "the chain's static gain": (chain_with_velocity_sensors(8), chain_floor(8)),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_closed_forms_are_approached_from_below(case):
    plant, optimum = CLOSED_FORMS[case]
    assert 0.999 * optimum <= sf.lower_bound(plant) <= optimum
    assert 0.999 * optimum <= cheap_lower_bound(plant) <= optimum


@pytest.mark.parametrize("seed", range(25))
def test_a_controller_comes_within_a_tenth_of_a_percent_and_no_lower(seed):
    plant = random_plant(seed)
    level = cheap_lower_bound(plant)
    if level:
        assert level <= slycot_norm(plant, 1.001 * level) <= 1.00101 * level
    else:
        assert slycot_norm(plant, 1e-3) <= 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_units_and_redundant_channels_do_not_matter(seed):
    plant = random_plant(seed)
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    B2, D12, C2, D21 = np.tile(B2, 2), np.tile(D12, 2), np.tile(C2, (2, 1)), np.tile(D21, (2, 1))
    doubled = sf.Plant(A, B1, B2, C1, C2, D11, D12, D21, dt=1)
    disguised = in_other_units(doubled, np.random.default_rng(seed))
    assert cheap_lower_bound(disguised) == pytest.approx(cheap_lower_bound(plant), rel=1e-3)


def test_a_zero_on_the_circle_counts_and_one_just_inside_does_not():
    def notch(radius):  # z = w + (1 - 2 r cos(1) / z + r^2 / z^2) u, with y = w
        C1 = [[-2 * radius * math.cos(1), radius**2]]
        B1, B2, C2 = [[0], [0]], [[1], [0]], [[0, 0]]
        return sf.Plant(np.eye(2, k=-1), B1, B2, C1, C2, [[1]], [[1]], [[1]], dt=1)

    assert 0.999 <= sf.lower_bound(notch(1.0)) <= 1
    assert sf.lower_bound(notch(1 - 1e-6)) == 0


@pytest.mark.parametrize("backend", ["native", "cvxopt", "picos:cvxopt", "clarabel", "scs"])
def test_each_backend_reaches_the_optimum_unaided(backend, monkeypatch):
    if reason := backend_status().get(backend, "not installed"):
        pytest.skip(reason)
    plant = random_plant(1)
    optimum = cheap_lower_bound(plant)
    monkeypatch.setattr(Estimate, "_try_riccati", lambda self: None)
    assert cheap_lower_bound(plant) < 0.95 * optimum
    assert 0.99 * optimum <= sf.lower_bound(plant, backend=backend) <= 1.0002 * optimum


def test_the_dual_program_has_the_optimum_as_its_value():
    plant = random_plant(1)
    program = FullOrder(plant).program
    value = -program.objective(get_backend("native").solve(program).x)
    assert value == pytest.approx(cheap_lower_bound(plant), rel=1e-3)


def test_a_wrong_answer_from_the_solver_cannot_raise_the_bound():
    class Wrong(Backend):
        name = "wrong"

        def run(self, program, iterations, time_limit):
            return Solution(1e3 * random.standard_normal(program.size), Stop.OPTIMAL, 1, 0.0, 0.0)

    for seed in range(5):
        random, plant = np.random.default_rng(seed), random_plant(seed)
        assert sf.lower_bound(plant, backend=Wrong()) <= 1.0002 * cheap_lower_bound(plant)


def test_a_large_plant_gets_the_bound_at_zero_frequency():
    floor = chain_floor(50)
    assert 0.999 * floor <= cheap_lower_bound(chain_with_velocity_sensors(50)) <= floor
    assert cheap_lower_bound(examples.chain(200).plant) is None


def test_a_plant_that_cannot_be_stabilized_has_an_infinite_bound():
    assert sf.lower_bound(sf.Plant([[2]], [[1]], [[0]], [[1]], [[1]], dt=1)) == math.inf


@pytest.mark.parametrize("strategy", ["auto", "lmi", "paper"])
def test_a_target_below_the_bound_is_infeasible(strategy):
    result = sf.synthesize(scalar(3.0), gamma=2.99, strategy=strategy)
    assert result.status == "infeasible"
    assert 2.99 < result.lower_bound <= 3
    assert sf.synthesize(scalar(3.0), gamma=3.01).status == "certified"


def test_the_solver_sharpens_the_bound_once_a_search_has_failed(monkeypatch):
    monkeypatch.setattr(Estimate, "_try_riccati", lambda self: None)
    assert cheap_lower_bound(scalar(3.0)) < 2
    assert sf.synthesize(scalar(3.0), gamma=2.9).status == "infeasible"


def test_a_target_beyond_the_sensors_in_use_is_doubted():
    """Sampling leaves the zeros at z = 1 within rounding of it, so there is no proof."""
    chain = examples.chain(8)
    result = sf.synthesize(chain.plant, chain.pattern, gamma=8, strategy="paper", max_rounds=1)
    assert result.status == "not_found"
    assert "not proved" in result.message
    assert "8.290" in result.message
    assert "8 of 16 sensors" in result.message
    assert result.lower_bound < 8


def test_bad_input_is_named():
    with pytest.raises(sf.InputError, match="Unknown backend"):
        sf.lower_bound(scalar(2.0), backend="nativ")


def test_no_known_design_is_below_the_bound(shared_data):
    bounds = {}
    for case in json.loads((shared_data / "problems.json").read_text()):
        key = case["plant"], case["dt"]
        if case["states"] > 12:
            continue
        if key not in bounds:
            plant = sf.load_plant(shared_data / "compleib" / f"{case['plant']}.json")
            bounds[key] = cheap_lower_bound(plant.discretize(case["dt"]))
        assert bounds[key] <= case["best_known"], key


@pytest.mark.parametrize("strategy", ["lmi", "paper"])
def test_a_missed_target_gets_the_sharp_bound(strategy):
    plant = examples.get("example1-order0").plant
    loose = sf.synthesize(plant, gamma=50, strategy="lmi").lower_bound
    sharp = sf.lower_bound(plant)
    assert loose < 0.99 * sharp
    result = sf.synthesize(plant, gamma=0.995 * sharp, strategy=strategy, max_rounds=2)
    assert result.status == "infeasible"


def test_an_estimate_that_a_design_belies_is_dropped(monkeypatch):
    plant = sf.Plant(1.1, 1, 1, [1, 0], 1, D12=[0, 1], dt=0.1)
    least = sf.minimize(plant).norm
    monkeypatch.setattr("sparsefir._bounds.estimate._SAFETY", -2.0)  # three times too high
    lowest, met = sf.minimize(plant), sf.synthesize(plant, gamma=4 * least)
    assert lowest.norm == pytest.approx(least, rel=1e-3)
    for result in lowest, met:
        assert result.lower_bound is None
        assert sf.verify(result)
