"""The sparse path of `native`, against dense linear algebra and another solver."""

import numpy as np
import pytest
import scipy.sparse

from sparsefir import lmi
from sparsefir.lmi import BlockLMI, Constant, Patterned, Program, Scalar, Stop, Symmetric, identity
from sparsefir_backends.native import _sparse
from sparsefir_backends.native._sparse.cholesky import Cholesky
from sparsefir_backends.native._sparse.chordal import Chordal
from sparsefir_backends.native._sparse.clock import Clock
from sparsefir_backends.native._sparse.operator import stored

NATIVE = lmi.get_backend("native")


def graph(kind, n, random):
    """Return a symmetric matrix on a graph whose vertices are numbered at random."""
    i = np.arange(1, n)
    edges = {
        "chain": (i, i - 1),
        "tree": (i, random.integers(0, i)),
        "star": (i, 0 * i),
        "ring with chords": (np.r_[i, i[::9]], np.r_[i - 1, random.integers(0, n, len(i[::9]))]),
        "lattice": (np.r_[i, i[14:]], np.r_[i - 1, i[14:] - 15]),
        "apart": (i[::2], i[::2] - 1),
    }[kind]
    names = random.permutation(n)
    places = names[edges[0]], names[edges[1]]
    half = scipy.sparse.csr_array((random.normal(size=len(places[0])), places), (n, n))
    return half + half.T


KINDS = ["chain", "tree", "star", "ring with chords", "lattice", "apart"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_barrier_and_its_derivatives_are_the_dense_ones(kind):
    random = np.random.default_rng(0)
    dS = graph(kind, 300, random)
    least = np.linalg.eigvalsh(dS.toarray())[0]
    I = scipy.sparse.eye_array(300)
    S = dS + (0.1 - least) * I
    chordal = Chordal(scipy.sparse.csr_array(S), [np.array([3, 100, 200]), np.array([100, 7])])
    assert Cholesky.of(chordal, stored(chordal, (S - 0.101 * I).tocoo())) is None
    factor = Cholesky.of(chordal, stored(chordal, S.tocoo()))
    W = np.linalg.inv(S.toarray())
    rows, columns = np.r_[S.tocoo().row, 3, 200], np.r_[S.tocoo().col, 200, 3]
    at = chordal.locate(rows, columns)
    rows, columns, at = rows[at >= 0], columns[at >= 0], at[at >= 0]
    assert factor.barrier == pytest.approx(np.linalg.slogdet(W)[1])
    np.testing.assert_allclose(factor.inverse()[at], W[rows, columns], atol=1e-11)
    product = factor.hessian(stored(chordal, dS.tocoo()))
    np.testing.assert_allclose(product[at], (W @ dS @ W)[rows, columns], atol=1e-9)


@pytest.mark.parametrize("kind", ["chain", "tree", "star"])
def test_the_factor_of_a_tree_grows_in_proportion(kind):
    sizes = [Chordal(graph(kind, n, np.random.default_rng(1))).size for n in (1000, 8000)]
    assert sizes[1] < 10 * sizes[0]


def lyapunov(kind, n, **hints):
    """Return the least trace of a patterned P with ``P - A P A' >= I`` and bounded entries."""
    A = graph(kind, n, np.random.default_rng(2))
    A = A + scipy.sparse.triu(A)
    A = 0.7 * A / abs(A).sum(axis=1).max() + 0.2 * scipy.sparse.eye_array(n)
    P, A = Symmetric("P", n, pattern=abs(A) + scipy.sparse.eye_array(n)), Constant("A", A)
    inequality = BlockLMI([[P - A @ P @ A.T - identity(n)]])
    return Program([inequality], minimize=P.trace(), nonnegative=[50 - P.entries], **hints)


@pytest.mark.parametrize("kind", ["tree", "lattice", "star"])
def test_the_optimum_is_another_solvers(kind):
    pytest.importorskip("cvxopt")
    program = lyapunov(kind, 24, gap=1e-5)
    solution, other = (lmi.get_backend(name).solve(program) for name in ("native", "cvxopt"))
    assert solution.stop == Stop.GOAL
    assert "sparse" in solution.detail
    assert program.slack(solution.x) > 0
    assert program.objective(solution.x) == pytest.approx(program.objective(other.x), rel=2e-5)


def test_caps_and_goals_are_honoured():
    program = lyapunov("chain", 500, goal=700.0)
    solution = NATIVE.solve(program)
    assert solution.stop == Stop.GOAL
    assert program.objective(solution.x) <= 700
    assert program.slack(solution.x) > 0
    capped = NATIVE.solve(lyapunov("chain", 500, gap=1e-6), iterations=2)
    assert (capped.stop, capped.iterations) == (Stop.ITERATIONS, 2)
    assert NATIVE.solve(program, time_limit=1e-6).stop == Stop.TIME


def test_unused_and_dependent_unknowns_do_no_harm():
    I = scipy.sparse.eye_array(6)
    X, Y, unused = (Patterned(name, I, sparse=True) for name in "XYZ")
    t, both = Scalar("t"), X + Y
    lmis = [BlockLMI([[both - t * identity(6)]]), BlockLMI([[3 * identity(6) - both]])]
    program = Program(lmis, minimize=-t.entries, variables=[unused], gap=1e-4)
    assert program.objective(NATIVE.solve(program).x) == pytest.approx(-3, rel=1e-3)


def test_no_success_is_claimed_for_an_infeasible_or_unbounded_program():
    P = Symmetric("P", 6, pattern=scipy.sparse.eye_array(6))
    above, below = BlockLMI([[P - 2 * identity(6)]]), BlockLMI([[identity(6) - P]])
    for lmis, claim in ([above, below], "infeasible"), ([below], "unbounded"):
        solution = NATIVE.solve(Program(lmis, minimize=P.trace(), gap=0.1))
        assert solution.stop == claim or f"claimed {claim}" in solution.detail


def test_the_clock_ends_a_solve_wherever_it_is_read(monkeypatch):
    """The deadline passes at ever later readings, through the set-up and the first iterations."""
    I = scipy.sparse.eye_array(40)
    P = lmi.Symmetric("P", 40, pattern=I)
    program = lmi.Program([lmi.BlockLMI([[P - I]])], minimize=P.trace(), gap=1e-9)
    details = set()
    for readings in 0, 3, 30, 60, 90, 120, 150:
        left = iter(range(readings))

        def check(self, left=left):
            if next(left, None) is None:
                raise TimeoutError

        monkeypatch.setattr(Clock, "check", check)
        solution = NATIVE.solve(program)
        assert solution.stop == Stop.TIME and np.isfinite(solution.x).all()
        details.add("set-up" in solution.detail)
    assert details == {True, False}


def test_claims_come_with_duals_and_rays_that_the_core_accepts(monkeypatch):
    """On a tree, the relaxation of the maximum cut is exact: it cuts every edge."""
    monkeypatch.setattr(_sparse, "_LARGEST_DENSE_ORDER", 0)
    n, backend = 120, lmi.get_backend("native", tolerance=1e-5)
    W = scipy.sparse.triu(abs(graph("tree", n, np.random.default_rng(3))), 1)
    L = scipy.sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T
    D = Symmetric("D", n, pattern=scipy.sparse.eye_array(n))
    cut = BlockLMI([[D - L / 4]])
    program = Program([cut], minimize=D.trace(), nonnegative=[D.entries + 1])
    solution = backend.solve(program)
    assert solution.stop == Stop.OPTIMAL and "sparse" in solution.detail
    assert program.objective(solution.x) == pytest.approx(W.sum(), rel=2e-5)
    (Z,) = solution.duals.lmis
    assert Z.diagonal() == pytest.approx(1, abs=1e-3) and Z.multiply(W).sum() < -0.99 * W.sum()
    assert backend.solve(Program([cut])).stop == Stop.OPTIMAL
    assert backend.solve(Program([cut], minimize=-D.trace())).stop == Stop.UNBOUNDED
    assert backend.solve(Program([cut, BlockLMI([[-D]])])).stop == Stop.INFEASIBLE
