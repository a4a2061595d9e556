from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from lmi_cases import BUILT_IN, backend_or_skip
from sparsefir import InputError, lmi
from sparsefir.lmi import BlockLMI, Duals, Program, Scalar, Solution, Stop, Symmetric, identity
from sparsefir.lmi._matrices import violation


class Claims(lmi.Backend):
    name, gives_duals, takes_equalities, tolerance = "claims", True, True, 1e-8

    def __init__(self, stop, x=None, **given):
        self.solution = Solution(x, stop, 1, 0.0, 0.0, **given)

    def run(self, program, iterations, time_limit):
        return self.solution


def lyapunov(A):
    P = Symmetric("P", len(A))
    lmis = [BlockLMI([[-(A.T @ P + P @ A) - identity(len(A))]]), BlockLMI([[P]])]
    return Program(lmis, minimize=P.trace())


def test_the_errors_are_those_worked_out_by_hand():
    s, t = Scalar("s"), Scalar("t")
    program = Program(
        [BlockLMI([[t * identity(2) - np.diag([1.0, 3])]])],
        minimize=t.entries,
        nonnegative=[s.entries],
        zero=[s.entries - 1],
    )
    duals = Duals((np.diag([-0.5, 2.0]),), np.array([1.0]), np.array([0.2]))
    solution = Solution(program.pack({t: 2.0, s: 1.5}), Stop.OPTIMAL, 0, 0.0, 0.0, duals=duals)
    expected = [1.3 / 2, 0.5 / 2, 0.5 / 4, 1 / 4, (2 - 5.7) / 8.7, -1 / 8.7]
    np.testing.assert_allclose(program.errors(solution), expected)
    assert program.errors(solution).worst == pytest.approx(0.65)
    primal = program.errors(replace(solution, duals=None))
    np.testing.assert_allclose(primal, [np.nan, np.nan, 0.125, 0.25, np.nan, np.nan])
    with pytest.raises(InputError, match="duals have shapes"):
        program.errors(replace(solution, duals=Duals((), np.zeros(1))))


@pytest.mark.parametrize(
    ("P", "Z", "stop"),
    [(0.5, 0.5, Stop.OPTIMAL), (0.5 + 1e-6, 0.5, Stop.INACCURATE), (0.5, np.nan, Stop.INACCURATE)],
)
def test_optimal_means_that_the_tolerance_was_met(P, Z, stop):
    duals = Duals((np.array([[Z]]), np.zeros((1, 1))), np.zeros(0))
    solution = Claims(Stop.OPTIMAL, np.array([P]), duals=duals).solve(lyapunov(-np.eye(1)))
    assert (solution.stop, solution.x[0]) == (stop, P)


def test_a_ray_that_is_small_only_in_norm_is_refused():
    """The optimal duals have a residual of 1 against a value of 5e11, and are no ray."""
    A = -np.eye(8) + 8 * np.eye(8, k=1)
    Z = scipy.linalg.solve_continuous_lyapunov(A, -np.eye(8))
    claim = Claims(Stop.INFEASIBLE, ray=Duals((Z / np.trace(Z), 0 * Z), np.zeros(0)))
    solution = claim.solve(lyapunov(A))
    assert (solution.stop, solution.ray) == (Stop.INACCURATE, None)
    assert "claimed infeasible" in solution.detail


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_true_ray_passes_in_any_units_and_with_noise(unit):
    A, Z = np.diag([unit, -1.0]), np.diag([1.0, 1e-12])
    ray = Duals((Z, np.diag([2 * unit, 1e-12 * unit])), np.zeros(0))
    assert lyapunov(A).proves(ray)
    assert not lyapunov(np.diag([-unit, -1.0])).proves(ray)


@pytest.mark.parametrize("name", ["cvxopt", "clarabel", "csdp"])
@pytest.mark.parametrize("seed", range(4))
def test_a_ray_that_must_vanish_on_the_stable_modes_is_accepted(name, seed):
    A = np.triu(np.random.default_rng(seed).standard_normal((4, 4)), 1) + np.diag([0.3, 1.5, 0, 2])
    P = Symmetric("P", 4)
    program = Program([BlockLMI([[P - identity(4), A @ P], [..., P]])])
    solution = backend_or_skip(name).solve(program)
    assert solution.stop is Stop.INFEASIBLE and program.proves(solution.ray)


def test_a_direction_must_stay_in_the_cone_and_lower_the_objective():
    s, t = Scalar("s"), Scalar("t")
    program = Program([BlockLMI([[t, s], [..., 1]])], minimize=-t.entries - s.entries)
    verdicts = [program.proves(np.array(d)) for d in [(1, 0), (1, 1e-9), (1, 1), (-1, 0), (0, 0)]]
    assert verdicts == [True, True, False, False, False]


def resonance():
    """The bounded-real LMI of a mode at 1e4 rad/s with 1% damping, whose peak is 50.0025."""
    A, B, C = np.array([[0, 1], [-1e8, -200.0]]), np.array([[0], [1e8]]), np.array([[1.0, 0]])
    P, g, I = Symmetric("P", 2), Scalar("g"), identity(1)
    rows = [[-(A.T @ P + P @ A), -(P @ B), -C.T], [..., g * I, 0], [..., ..., g * I]]
    return Program([BlockLMI(rows), BlockLMI([[P]])], minimize=g.entries), 50.0025


def nonnormal():
    A = -np.eye(8) + 8 * np.eye(8, k=1)
    return lyapunov(A), np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(8)))


@pytest.mark.parametrize("case", [resonance, nonnormal])
@pytest.mark.parametrize("name", BUILT_IN)
def test_no_backend_makes_a_false_claim_on_a_badly_scaled_program(name, case):
    backend = backend_or_skip(name)
    if not backend.gives_duals:
        pytest.skip("its claims cannot be checked")
    program, least = case()
    solution = backend.solve(program, iterations=60)
    assert solution.stop not in (Stop.INFEASIBLE, Stop.UNBOUNDED)
    if solution.stop is Stop.OPTIMAL:
        assert program.objective(solution.x) == pytest.approx(least, rel=1e-4)


def margins(seed, pole, margin):
    """Lyapunov's inequalities with a margin, for a matrix whose rightmost pole is given."""
    A, P = np.random.default_rng(seed).standard_normal((6, 6)), Symmetric("P", 6)
    A -= (np.linalg.eigvals(A).real.max() - pole) * np.eye(6)
    return A, P, [A.T @ P + P @ A << -margin * identity(6), P >> margin * identity(6)]


@pytest.mark.parametrize("name", ["native", "cvxopt", "clarabel", "scs", "csdp"])
@pytest.mark.parametrize(("seed", "margin"), [(0, 1e-7), (1, 1e-9), (2, 1e-12)])
def test_no_margin_is_too_thin_to_keep_an_unstable_matrix_from_passing(name, seed, margin):
    backend, (_, P, lmis) = backend_or_skip(name), margins(seed, 0.01, margin)
    for bounds in [], [P << identity(6)]:
        assert backend.solve(Program(lmis + bounds), iterations=40).stop != Stop.OPTIMAL


@pytest.mark.parametrize("name", ["native", "cvxopt", "clarabel", "csdp"])
def test_a_thin_margin_does_not_make_a_true_optimum_inaccurate(name):
    _, P, lmis = margins(0, -0.5, 1e-6)
    program = Program([*lmis, P << identity(6)], maximize=P.trace())
    assert backend_or_skip(name).solve(program).stop == Stop.OPTIMAL


@pytest.mark.parametrize("name", ["native", "cvxopt", "clarabel", "scs", "csdp"])
@pytest.mark.parametrize(("margin", "cost"), [(1e-10, 1), (1, 1e-10), (1e-5, 1e-5)])
def test_an_optimum_in_tiny_units_is_right_or_not_claimed(name, margin, cost):
    A, P, lmis = margins(0, -0.5, margin)
    program = Program(lmis[:1], minimize=cost * P.trace())
    solution = backend_or_skip(name).solve(program, iterations=40)
    least = margin * cost * np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(6)))
    if solution.stop == Stop.OPTIMAL:
        assert program.objective(solution.x) == pytest.approx(least, rel=1e-2, abs=0)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(("error", "stop"), [(1e-15, Stop.OPTIMAL), (0.1, Stop.INACCURATE)])
def test_the_verdict_on_an_equality_does_not_depend_on_its_units(unit, error, stop):
    s, t = Scalar("s"), Scalar("t")
    program = Program([t >> 1, s >> 0], minimize=t, zero=[unit * (s - t)])
    duals = Duals((np.ones((1, 1)), np.zeros((1, 1))), np.zeros(0), np.zeros(1))
    claim = Claims(Stop.OPTIMAL, program.pack({t: 1, s: 1 + error}), duals=duals)
    assert claim.solve(program).stop == stop


@pytest.mark.parametrize("seed", range(5))
def test_a_violation_is_not_the_eigensolvers_error_on_the_largest_rows(seed):
    """``D M D`` has no eigenvalue below ``-1e-9 d^2``, if only a row of the unit d lacks 1e-9."""
    R = np.random.default_rng(seed).standard_normal((6, 6))
    M, d = R @ R.T, np.array([1.0, 1e6, 1e-2, 1e6, 1e3, 1e6])
    M[2, 2] -= 1 / np.linalg.inv(M)[2, 2] + 1e-9
    assert violation(M * np.outer(d, d)) < 1e-12
