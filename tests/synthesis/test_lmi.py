"""The strategies `lmi` and `paper`."""

import itertools
import json

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._methods.steps.first_guess import recovered_gains
from sparsefir.lmi import Backend, Solution, Stop, get_backend

DESIGNS = [
    *(f"example1-order{order}" for order in range(3)),
    *(f"example2-order{order}" for order in range(2)),
    "example3",
]
EXAMPLE = examples.get("example1-order0")


class Faulty(Backend):
    """The native backend, with what some solves return replaced by `spoil(program)`."""

    name = "faulty"

    def __init__(self, when=lambda program, count: False, spoil=lambda program: None):
        self.when, self.spoil, self.calls = when, spoil, []

    def run(self, program, iterations, time_limit):
        self.calls.append((program.name, iterations))
        if self.when(program, len(self.calls)):
            return Solution(self.spoil(program), Stop.OPTIMAL, 1, 0.0, 0.0)
        return get_backend("native").run(program, iterations, time_limit)


def design(example, plant=None, **options):
    if isinstance(name := options.get("backend"), str) and name not in sf.available_backends():
        pytest.skip(f"{name} is not installed")
    defaults = {"order": example.order, "mu": example.mu, "strategy": "lmi"}
    return sf.synthesize(plant or example.plant, example.pattern, **defaults | options)


def assert_certified(result):
    assert result.status == "certified", result.message
    assert sf.verify(result)
    assert not result.controller.taps[~result.pattern].any()


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *itertools.product(DESIGNS, ["native", "cvxopt"]),
        *itertools.product(DESIGNS[1::3], ["picos:cvxopt"]),
        *itertools.product(DESIGNS[:1], ["clarabel", "scs", "picos:qics"]),
    ],
)
def test_the_papers_designs_are_certified_by_the_backend_alone(name, backend):
    example = examples.get(name)
    result = design(example, backend=backend)
    assert_certified(result)
    assert result.mu == example.mu
    assert {step.backend for step in result.history} == {backend}
    assert (result.history[0].step, result.history[-1].step) == ("F0", "P")
    assert result.history[-1].iterations > 0


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *itertools.product(DESIGNS, ["native"]),
        *itertools.product([DESIGNS[0], *DESIGNS[3:]], ["cvxopt"]),
    ],
)
def test_the_printed_algorithm_certifies_these_with_the_printed_caps(name, backend):
    example = examples.get(name)
    result = design(example, backend=backend, strategy="paper", iterations=example.iterations)
    assert_certified(result)


def test_the_printed_algorithm_keeps_its_caps_and_ends():
    backend = Faulty()
    options = {"strategy": "paper", "iterations": (4, 3, 1), "max_rounds": 3}
    result = design(EXAMPLE, mu=3.3, backend=backend, **options)
    assert result.status == "not_found"
    assert backend.calls == [("F0", 4), *[("P", 3), ("K", 1)] * 3]
    assert [step.step for step in result.history] == [name for name, _ in backend.calls]


@pytest.mark.parametrize("name", DESIGNS[1::2])
def test_units_do_not_matter(name):
    example, random = examples.get(name), np.random.default_rng(0)
    plant = example.plant
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    x, u, y = (10 ** random.uniform(-4, 4, (n, 1)) for n in (plant.nx, plant.nu, plant.ny))
    blocks = A * x.T / x, B1 / x, B2 * u.T / x, C1 * x.T, y * C2 * x.T, D11, D12 * u.T, y * D21
    scaled, plain = design(example, sf.Plant(*blocks, dt=plant.dt)), design(example)
    assert_certified(scaled)
    assert scaled.norm == pytest.approx(plain.norm, rel=1e-4)
    np.testing.assert_allclose(u * scaled.controller.taps * y.T, plain.controller.taps, rtol=1e-3)


def test_an_infeasible_F_0_is_no_obstacle():
    result = design(examples.get("example2-order0"), mu=3e-4)
    assert result.history[0].margin < 0
    assert_certified(result)


@pytest.mark.parametrize("step", ["F0", "P", "PK"])
@pytest.mark.parametrize("value", [None, -1e30, 1e200])
def test_a_solve_that_leaves_nothing_useful_is_survived(step, value):
    backend = Faulty(
        lambda program, count: program.name == step and count <= 3,
        lambda program: None if value is None else np.full(program.size, value),
    )
    options = {"strategy": "lmi", "backend": backend, "initial": None if step == "F0" else 0}
    result = sf.synthesize(sf.Plant(1.5, 1, 1, 1, 1, dt=1), mu=5, **options)
    assert_certified(result)
    assert len(result.history) == len(backend.calls)


@pytest.mark.parametrize("strategy", ["lmi", "paper"])
@pytest.mark.parametrize("spoil", [lambda program: None, lambda program: np.ones(program.size)])
def test_a_solvers_word_certifies_nothing(strategy, spoil):
    options = {"initial": np.diag([-1.3, -0.6]), "max_rounds": 4, "strategy": strategy}
    result = design(EXAMPLE, backend=Faulty(lambda program, count: True, spoil), **options)
    assert result.status == "not_found"


@pytest.mark.parametrize("strategy", ["lmi", "paper"])
def test_no_time_means_no_solve_and_the_gain_at_hand(strategy):
    backend, K = Faulty(), np.diag([-1.2775, -0.5685])
    result = design(EXAMPLE, mu=3.5, backend=backend, strategy=strategy, initial=K, time_limit=1e-9)
    assert not backend.calls
    assert not result.solvers
    assert result.norm == pytest.approx(1.90614, rel=1e-5)


def test_an_unreachable_target_ends_near_the_optimum_and_a_seed_repeats_it():
    first, second = (design(EXAMPLE, mu=3.3, max_rounds=8) for _ in range(2))
    assert first.status == "not_found"
    assert 1.845 < first.norm == second.norm < 2.0


def test_caps_start_as_given_and_grow():
    backend = Faulty()
    assert_certified(design(EXAMPLE, mu=4.5, backend=backend, iterations=(1, 1, 1)))
    assert backend.calls[:3] == [("F0", 1), ("P", 1), ("PK", 1)]
    assert max(cap for _, cap in backend.calls) > 1


def test_the_taps_keep_to_their_bound():
    example = examples.get("example1-order1")
    free, bounded = design(example), design(example, max_gain=0.5)
    assert_certified(bounded)
    assert np.abs(bounded.controller.taps).max() <= 0.5 < np.abs(free.controller.taps).max()


def test_the_poles_keep_to_their_circle():
    result = design(EXAMPLE, decay_rate=0.8, initial=np.diag([-0.7, -0.4])[None])
    assert_certified(result)
    assert sf.verify(result).spectral_radius < np.exp(-0.8 * EXAMPLE.plant.dt)
    assert any(step.step == "PK" for step in result.history)


@pytest.mark.parametrize(
    ("blocks", "gamma"),
    [
        ((1.5, 0, 1, 1, 1), 1.0),
        ((1.5, 1, 1, 0, 1), 1.0),
        ((1e3, 1, 1, 1, 1), 1.2),
        ((1.5, 1, [[1, 1]], 1, [[1], [1]]), 1.2),
        (([[1, 1e-3], [0, 1]], [[0], [1e-3]], [[0], [1e-3]], [[1, 0]], [[1, 1]]), 0.1),
        (([], [], [], [], [], 2, 1, 1), 0.1),
    ],
    ids=["no w", "no z", "very unstable", "duplicates", "fast integrators", "no states"],
)
def test_degenerate_plants(blocks, gamma):
    assert_certified(sf.synthesize(sf.Plant(*blocks, dt=1), gamma=gamma, strategy="lmi"))


@pytest.mark.parametrize("seed", range(8))
def test_a_target_that_a_hidden_gain_meets_is_reached(seed):
    random = np.random.default_rng(seed)
    M, B1, B2, C1, C2, D12, K = (
        random.standard_normal(shape)
        for shape in [(4, 4), (4, 2), (4, 2), (2, 4), (2, 4), (2, 2), (2, 2)]
    )
    K, dt = np.triu(K), 10.0 ** -(1 + seed % 3)
    M -= (np.linalg.eigvals(M).real.max() + 0.3) * np.eye(4)
    A, B1, B2 = np.eye(4) + dt * M / 4, dt * B1, dt * B2
    gamma = 1.3 * sf.hinf_norm(A, B1, C1 + D12 @ K @ C2, dt=dt)
    plant = sf.Plant(A - B2 @ K @ C2, B1, B2, C1, C2, D12=D12, dt=dt)
    assert_certified(sf.synthesize(plant, K != 0, gamma=gamma, strategy="lmi"))


@pytest.mark.parametrize("uneven", [False, True])
def test_a_long_chain_takes_few_solves(uneven):
    result = design(examples.chain(16, uneven=uneven), max_rounds=2)
    assert_certified(result)


def test_the_fit_recovers_a_sparse_gain_from_its_product_with_P():
    random = np.random.default_rng(0)
    mask, root = random.random((3, 4)) < 0.6, random.standard_normal((4, 4))
    K, P = mask * random.standard_normal((3, 4)), root @ root.T
    plant = sf.Plant.state_feedback(np.eye(4), np.eye(4), np.ones((4, 3)), np.eye(4), dt=1)
    weighted, plain, _ = recovered_gains(plant, mask, P, K @ P)
    np.testing.assert_allclose([weighted, plain], [K, K], atol=1e-8)


def test_public_plants(shared_data):
    problems = json.loads((shared_data / "problems.json").read_text())
    small = [each for each in problems if each["order"] == 0 and each["states"] <= 6][::7]
    certified = 0
    for each in small:
        plant = sf.load_plant(shared_data / "compleib" / f"{each['plant']}.json")
        options = {"gamma": 1.5 * each["best_known"], "strategy": "lmi", "max_rounds": 12}
        result = sf.synthesize(plant.discretize(each["dt"]), each["pattern"], **options)
        certified += bool(sf.verify(result))
    assert certified >= 0.65 * len(small)
