"""Statuses and values on programs that are badly scaled, infeasible or nearly so."""

import json
import logging
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from benchmarks.kyp import bounded_real, structure
from sparsefir.lmi import (
    BlockLMI,
    Patterned,
    Program,
    Scalar,
    Symmetric,
    get_backend,
    identity,
    read_sdpa,
)

NATIVE = get_backend("native")


def lyapunov(A, P):
    return -(A.T @ P + P @ A) - np.eye(len(A))


@pytest.mark.parametrize("w", [1e-6, 1.0, 2e3, 1e4, 1e8])
def test_the_peak_of_a_resonance_is_found_at_any_frequency(w):
    A, B = np.array([[0, 1], [-(w**2), -0.02 * w]]), np.array([[0], [w**2]])
    program = bounded_real(A, B, np.array([[1.0, 0]]))
    solution = NATIVE.solve(program)
    assert program.objective(solution.x) == pytest.approx(50 / np.sqrt(1 - 1e-4), rel=1e-7)
    assert solution.stop == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_the_units_of_states_time_and_gain_do_not_change_the_norm(seed):
    random = np.random.default_rng(seed)
    A, B, C, _ = structure(3, seed=seed)
    T, (w, k) = 10 ** random.uniform(-4, 4, 6), 10 ** random.uniform(-4, 4, 2)
    program = bounded_real(w * A * T / T[:, None], k * w * B / T[:, None], C * T)
    norm = sf.hinf_norm(A, B, C, np.zeros((2, 2)), dt=0)
    solution = NATIVE.solve(program)
    assert solution.stop == "optimal"
    assert program.objective(solution.x) == pytest.approx(k * norm, rel=1e-6)


@pytest.mark.parametrize(("n", "samples", "growth"), [(4, 35, 1.3), (6, 30, 1.05)])
def test_a_regulator_from_data_has_the_cost_of_riccati_s(n, samples, growth):
    """Most of the unknowns in G depend on the others, and the samples grow by four decades."""
    random = np.random.default_rng(1)
    A, B = random.normal(size=(n, n)), random.normal(size=(n, n // 2))
    A *= growth / np.abs(np.linalg.eigvals(A)).max()
    U, X = random.normal(size=(n // 2, samples)), random.normal(size=(n, samples + 1))
    for k, u in enumerate(U.T):
        X[:, k + 1] = A @ X[:, k] + B @ u
    G, P, V = Patterned("G", np.ones((samples, n))), Symmetric("P", n), Symmetric("V", n // 2)
    lmis = [BlockLMI([[V, U @ G], [..., P]]), BlockLMI([[P - np.eye(n), X[:, 1:] @ G], [..., P]])]
    program = Program(lmis, minimize=P.trace() + V.trace(), zero=[X[:, :-1] @ G - P])
    solution = NATIVE.solve(program)
    cost = scipy.linalg.solve_discrete_are(A, B, np.eye(n), np.eye(n // 2)).trace()
    assert solution.stop == "optimal"
    assert program.objective(solution.x) == pytest.approx(cost, rel=1e-7)


def test_a_passive_system_with_fast_poles_is_found_passive(shared_data):
    system = json.loads((shared_data / "failing/passivity_fast_poles.json").read_text())
    (A, B, C, D), P = (np.array(system[name]) for name in "ABCD"), Symmetric("P", 2)
    lmi = BlockLMI([[-(A.T @ P + P @ A), C.T - P @ B], [..., D + D.T]])
    program = Program([lmi, BlockLMI([[P]])])
    solution = NATIVE.solve(program)
    assert solution.stop == "optimal"
    np.testing.assert_allclose(program.unpack(solution.x)[P] @ B, C.T, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("order", "gain"), [(8, 4), (8, 8), (11, 10)])
def test_a_huge_solution_is_not_taken_for_a_ray(order, gain, sign):
    A, P = -np.eye(order) + gain * np.eye(order, k=1), Symmetric("P", order)
    exact = np.full((order + 1, order + 1), Fraction(0))
    for i, j in np.ndindex(order, order):
        exact[i, j] = ((i == j) + gain * (exact[i - 1, j] + exact[i, j - 1])) / 2
    program = Program([BlockLMI([[sign * lyapunov(A, P)]])], minimize=sign * P.trace())
    solution = NATIVE.solve(program)
    assert solution.stop not in ("infeasible", "unbounded")
    if order == 8 or solution.stop == "optimal":
        assert program.objective(solution.x) == pytest.approx(sign * float(exact.trace()), rel=1e-4)


@pytest.mark.parametrize(("order", "growth"), [(3, 0.5), (8, 1e-3), (8, 0.1), (20, 0.1)])
@pytest.mark.parametrize("minimize", [False, True])
def test_an_unstable_matrix_is_refuted_by_a_ray(order, growth, minimize):
    A = np.random.default_rng(order).normal(size=(order, order)) / order**0.5
    A += (growth - np.linalg.eigvals(A).real.max()) * np.eye(order)
    P = Symmetric("P", order)
    lmis = [BlockLMI([[lyapunov(A, P)]]), BlockLMI([[P]])]
    solution = NATIVE.solve(Program(lmis, minimize=P.trace() if minimize else None))
    assert solution.stop == "infeasible"
    Z, W = solution.ray.lmis
    assert np.abs(A @ Z + Z @ A.T - W).max() < 1e-7 * np.trace(Z)


def test_a_ray_without_a_feasible_point_is_infeasible_and_not_unbounded():
    s, t = Scalar("s"), Scalar("t")
    program = Program([], minimize=-t.entries, nonnegative=[t.entries, s.entries - 1, -s.entries])
    assert NATIVE.solve(program).stop == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_a_feasible_start_far_below_the_multipliers_still_converges(seed):
    random = np.random.default_rng(seed)
    A = -np.diag(10 ** random.uniform(-5, 0, 6)) + np.triu(random.normal(size=(6, 6)), 1) / 100
    P = Symmetric("P", 6)
    lmi = BlockLMI([[A.T @ P + P @ A + identity(6)]])
    program = Program([lmi], minimize=-P.trace())
    expected = np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(6)))
    assert program.objective(NATIVE.solve(program).x) == pytest.approx(-expected, rel=1e-6)


def test_a_tolerance_out_of_reach_is_inaccurate_with_the_best_point():
    program = bounded_real(*structure(2))
    solution = get_backend("native", tolerance=1e-18).solve(program)
    assert solution.stop == "inaccurate"
    assert program.errors(solution).worst < 1e-8


@pytest.mark.parametrize("name", ["control2", "hinf9", "mcp100", "qap5", "theta1", "truss2"])
def test_sdplib_values_have_their_published_digits(shared_data, name):
    program = read_sdpa(shared_data / f"sdplib/{name}.dat-s")
    published = json.loads((shared_data / "sdplib/optima.json").read_text())[name]
    solution = NATIVE.solve(program)
    assert solution.stop == "optimal"
    digits = len(published.partition("e")[0].partition(".")[2])
    assert f"{program.objective(solution.x):.{digits}e}" == published


@pytest.mark.parametrize(("name", "stop"), [("infp1", "infeasible"), ("infd1", "unbounded")])
def test_sdplib_programs_without_an_optimum_have_rays(shared_data, name, stop):
    assert NATIVE.solve(read_sdpa(shared_data / f"sdplib/{name}.dat-s")).stop == stop


def test_the_log_has_a_record_for_each_iterate(caplog):
    program = bounded_real(*structure(2))
    with caplog.at_level(logging.DEBUG, "sparsefir.native"):
        solution = NATIVE.solve(program)
    rows = [record.args for record in caplog.records]
    assert [row["iteration"] for row in rows] == list(range(solution.iterations + 1))
    assert rows[-1]["primal"] == program.objective(solution.x)
    assert rows[-1]["gap_error"] <= 1e-8 < rows[0]["gap_error"]
