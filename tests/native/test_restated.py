"""Programs that are solved in another form, against closed forms or the form that they came in.

`optimal` is the core's verdict on the original program, from the point and duals that came back.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from benchmarks import lmis
from sparsefir.lmi import Patterned, Program, Scalar, Symmetric, bmat, get_backend, read_sdpa

NATIVE = get_backend("native")


def solved(program):
    solution = NATIVE.solve(program)
    assert (solution.stop, "presolved" in solution.detail) == ("optimal", True)
    return solution


def as_it_came(program):
    """Return the optimum under a cap that is too short for any change of form."""
    solution = get_backend("native", tolerance=1e-7).solve(program, iterations=90)
    assert (solution.stop, "presolved" in solution.detail) == ("optimal", False)
    return pytest.approx(program.objective(solution.x), rel=1e-5)


def least_value(coefficients, degree):
    """Return the program for the largest t such that a polynomial less t is a sum of squares."""
    Q, t = Symmetric("Q", degree + 1), Scalar("t")
    powers = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
    wanted = np.pad(coefficients, (0, 2 * degree + 1 - len(coefficients)))
    zero = [Q.inner(1.0 * (powers == k)) - a for k, a in enumerate(wanted)]
    zero[0] += t.entries
    return Program([Q >> 0], maximize=t, zero=zero)


@pytest.mark.parametrize("degree", [3, 4, 6])
def test_a_sum_of_squares_keeps_its_digits_with_needless_monomials(degree):
    program = least_value([3.0, 0, -2, 0, 1], degree)
    assert program.objective(solved(program).x) == pytest.approx(2, abs=1e-7)


def test_the_dual_gives_rays_for_the_original():
    X = Symmetric("X", 16)
    for corner, stop in (-1, "infeasible"), (1, "unbounded"):
        solution = NATIVE.solve(Program([X >> 0], maximize=X.trace(), zero=[X[0, 0] - corner]))
        assert (solution.stop, "presolved" in solution.detail) == (stop, True)


@pytest.mark.parametrize("seed", range(3))
def test_the_dual_of_blocks_with_constants_inequalities_and_free_unknowns(seed):
    random = np.random.default_rng(seed)
    X, Y, s = Symmetric("X", 16), Symmetric("Y", 2), Patterned("s", np.ones((2, 1)))
    W = [M + M.T for M in random.normal(size=(4, 16, 16))]
    zero = [X.trace() - 3, X.inner(W[0]) - s.entries[0], X.inner(W[1]) + Y.trace() - s.entries[1]]
    blocks = [2 * X >> 0.1 * np.eye(16), bmat([[Y, np.ones((2, 1))], [..., np.eye(1)]]) >> 0]
    cost = X.inner(W[2]) + Y.trace() + 0.1 * s.entries.sum()
    program = Program(blocks, minimize=cost, zero=zero, nonnegative=[1 - X.inner(W[3])])
    assert program.objective(solved(program).x) == as_it_came(program)


def test_a_zero_on_the_diagonal_makes_its_row_exactly_zero():
    x, y = Scalar("x") * np.eye(1), Scalar("y") * np.eye(1)
    program = Program([bmat([[0 * x, y], [..., 1 + x]]) >> 0], minimize=x + y)
    assert program.objective(solved(program).x) == pytest.approx(-1, abs=1e-7)


def test_a_strictly_proper_passive_system_has_its_least_storage():
    A, B, P = np.array([[0, 1.0], [-4, -1]]), np.array([[0], [1.0]]), Symmetric("P", 2)
    M = bmat([[A.T @ P + P @ A, P @ B - B], [..., np.zeros((1, 1))]])
    program = Program([M << 0], minimize=P.trace())
    np.testing.assert_allclose(program.unpack(solved(program).x)[P], np.diag([4, 1]), atol=1e-6)


def test_an_optimum_that_only_an_infinite_multiplier_attains():
    random = np.random.default_rng(0)
    M, a, t, weight = (
        random.normal(size=(6, 6)),
        random.normal(size=(2, 6)),
        Scalar("t"),
        Scalar("w"),
    )
    program = Program([t * np.eye(6) + weight * (a.T @ a) >> M + M.T], minimize=t)
    N = scipy.linalg.null_space(a)
    largest = np.linalg.eigvalsh(N.T @ (M + M.T) @ N)[-1]
    assert program.objective(solved(program).x) == pytest.approx(largest, abs=1e-7)


def test_a_graph_partition_with_no_interior(shared_data):
    program = read_sdpa(shared_data / "sdp_more/gpp124-1.dat-s")
    solution = get_backend("native", tolerance=1e-7).solve(program)
    assert (solution.stop, round(program.objective(solution.x), 4)) == ("optimal", -7.3431)


def test_a_diagonal_block_becomes_inequalities():
    n, random = 30, np.random.default_rng(0)
    c, low = random.uniform(1, 2, n), random.normal(size=n)
    A = scipy.sparse.csc_array((np.ones(n), (np.arange(n) * (n + 1), np.arange(n))))
    block = scipy.sparse.csr_array(np.diag(-low)), A
    program = Program.from_matrices("box", c, [block], np.zeros((0, n)), np.zeros(0))
    np.testing.assert_allclose(solved(program).x, low, atol=1e-6)


def test_full_order_feedback_without_its_controller_s_variables():
    program = lmis.output_feedback(14, seed=1)
    assert program.slack(solved(program).x) > -1e-8


@pytest.mark.parametrize("rank", [20, 14])
def test_a_state_feedback_is_recovered_where_the_two_ranges_overlap(rank):
    random, n = np.random.default_rng(rank), 24
    A, B = (
        random.normal(size=(n, n)) / 5,
        random.normal(size=(n, rank)) @ random.normal(size=(rank, 20)),
    )
    X, Y = Symmetric("X", n), Patterned("Y", np.ones((20, n)))
    AX = A @ X + B @ Y
    program = Program([AX + AX.T + 4 * X << 0, X >> np.eye(n)], minimize=X.trace())
    point = program.unpack(solved(program).x)
    assert np.linalg.eigvals(A + B @ point[Y] @ np.linalg.inv(point[X])).real.max() < -1.999


@pytest.mark.parametrize("family", lmis.FAMILIES)
def test_each_family_of_the_benchmarks_converges(family):
    program = family(3 if family is lmis.sum_of_squares else 8, seed=1)
    assert NATIVE.solve(program).stop == "optimal"
