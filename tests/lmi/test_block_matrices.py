"""LMIs as papers write them: bmat, kron, >> and <<, scalar factors, log_det and bisect."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from lmi_cases import backend_or_skip
from sparsefir import InputError, lmi
from sparsefir.lmi import BlockLMI, Patterned, Program, Scalar, Stop, Symmetric, bmat, kron

RANDOM = np.random.default_rng(0)
A, B, C, M = (RANDOM.standard_normal(shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)])
T = RANDOM.standard_normal((5, 5))
P, K, t = Symmetric("P", 3), Patterned("K", [[1, 0, 1], [1, 1, 0]]), Scalar("t")
POINT = {X: X.unpack(RANDOM.standard_normal(X.size)) for X in (P, K, t)}
I2, I3, O2 = np.eye(2), np.eye(3), np.zeros((2, 2))
NATIVE = lmi.get_backend("native")


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "formula",
    [
        lambda b, k, P, K, t: b([[A @ P, K.T], [C @ P, t * M]]),
        lambda b, k, P, K, t: T @ b([[P, B], [K, t * I2]]).T @ T.T - b([[t * I3, B], [C, O2]]),
        lambda b, k, P, K, t: b([[P, P @ B], [K, O2]]) + b([[t * I2, K], [K.T, P]]),
        lambda b, k, P, K, t: b([[b([[P], [K]]), b([[K.T], [t * I2]])]])[1:, :4],
        lambda b, k, P, K, t: b([[A, B], [C, M]]) @ b([[P, K.T], [K, t * I2]]),
        lambda b, k, P, K, t: k(M, A @ P + B @ K) + k(I2, P).T,
        lambda b, k, P, K, t: k(K + C, B) + k(t * M, A),
        lambda b, k, P, K, t: (P.trace() + 2) * A + P[:1, 2:] * A.T + A * (C @ K.T).trace() + P,
        lambda b, k, P, K, t: b([[K.sum() * I3, K.T], [K, (t * M).trace() * M]]),
    ],
)
def test_block_matrices_agree_with_numpy(formula, sparse):
    ours, truth = formula(bmat, kron, P, K, t), formula(np.block, np.kron, *POINT.values())
    if sparse:
        ours = ours + lmi.Constant("0", np.zeros(ours.shape), sparse=True)

    def dense(M):
        return M.toarray() if scipy.sparse.issparse(M) else M

    np.testing.assert_allclose(dense(ours.evaluate(POINT)), truth, atol=1e-12)
    np.testing.assert_allclose(dense(ours.fix({P: POINT[P]}).evaluate(POINT)), truth, atol=1e-12)
    np.testing.assert_allclose(ours.entries.evaluate(POINT), truth.ravel(), atol=1e-12)
    program = Program([ours << -ours.T])
    (found,), x = program.lmis, program.pack(POINT)
    np.testing.assert_allclose(dense(found.evaluate(POINT)), -truth - truth.T, atol=1e-12)
    flat = dense(found.constant).ravel() + program.coefficients(0) @ x
    np.testing.assert_allclose(flat, -(truth + truth.T).ravel(), atol=1e-12)
    np.testing.assert_allclose(program.E @ x + program.f, 0, atol=1e-12)
    edges = np.cumsum([0, *found.sizes])
    blocks = list(map(slice, edges[:-1], edges[1:]))
    assert all(term.rows in blocks and term.columns in blocks for term in found.terms)


def test_a_matrix_written_in_full_gives_the_terms_of_a_block_lmi():
    top, side = A.T @ P + P @ A, P @ B + K.T
    (ours,) = Program([bmat([[top, side], [B.T @ P + K, t * I2]]) >> 0]).lmis
    (short,) = Program([bmat([[top, side], [..., t * I2]]) >> 0]).lmis
    theirs = BlockLMI([[top, side], [..., t * I2]]).expand()
    for each in ours, short:
        assert each.sizes == theirs.sizes
        assert [(t.variable, t.rows, t.columns, t.scale) for t in each.terms] == [
            (t.variable, t.rows, t.columns, t.scale) for t in theirs.terms
        ]


def test_both_operators_take_arrays_on_either_side():
    for inequality in P >> I3, I3 << P, -P << -I3, 0 << P - I3, 0 >> I3 - P:
        np.testing.assert_allclose(inequality.evaluate(POINT), POINT[P] - I3)


def test_block_matrices_print():
    assert str(bmat([[P, 0], [K, t * lmi.identity(2)]]) >> 0) == "[P, 0; K, t I] >> 0"
    assert bmat([[P, ...], [K, None]]).latex() == (
        r"\begin{bmatrix} P & K^\top \\ K & 0 \end{bmatrix}"
    )


@pytest.mark.parametrize(("radius", "stop"), [(1.01, Stop.OPTIMAL), (0.99, Stop.INFEASIBLE)])
def test_a_pole_region_holds_just_when_the_poles_lie_in_it(radius, stop):
    L, N = -radius * max(abs(np.linalg.eigvals(A))) * I2, np.array([[0, 1], [0, 0]])
    region = kron(L, P) + kron(N, A @ P) + kron(N.T, P @ A.T)
    assert NATIVE.solve(Program([region << 0, P >> I3])).stop == stop


@pytest.mark.parametrize("name", ["native", "clarabel"])
def test_a_trace_times_a_matrix_is_solved(name):
    """The least eigenvalue of P is at most a third of its trace, and reaches that at I."""
    program = Program([P >> P.trace() / 3 * I3], maximize=P[0, 0] + 1, nonnegative=[6 - P.trace()])
    x = backend_or_skip(name).solve(program).x
    assert program.objective(x) == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("name", ["native", "cvxopt", "clarabel", "scs", "csdp", "sdpa"])
def test_the_largest_determinant_under_a_weighted_trace_is_at_the_inverse_weight(name):
    W, X = T @ T.T + np.eye(5), Symmetric("X", 5)
    program = Program([], maximize=lmi.log_det(X), nonnegative=[5 - X.inner(W)])
    solution = backend_or_skip(name).solve(program)
    assert solution.stop == Stop.OPTIMAL
    assert program.objective(solution.x) == pytest.approx(-np.linalg.slogdet(W)[1], abs=1e-4)
    np.testing.assert_allclose(program.unpack(solution.x)[X], np.linalg.inv(W), atol=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_determinants_add_and_scale(order):
    X = Symmetric("X", order)
    cost = 1 - 2 * (lmi.log_det(X) + lmi.log_det(t))
    program = Program([], minimize=cost, nonnegative=[3 * (order + 1) - X.trace() - t])
    found = program.objective(NATIVE.solve(program).x)
    assert found == pytest.approx(1 - 2 * (order + 1) * np.log(3), abs=1e-6)


def test_bisection_finds_the_rate_of_growth():
    def growth(rate):
        return Program([A.T @ P + P @ A << 2 * rate * P, P >> I3], maximize=P.trace())

    level, truth = lmi.bisect(growth, -10, 10, tolerance=1e-4), np.linalg.eigvals(A).real.max()
    assert level == pytest.approx(truth, rel=2e-4) and level.infeasible <= truth <= level + 1e-7
    X = level.point[P]
    assert scipy.linalg.eigvalsh(A.T @ X + X @ A, 2 * X).max() <= level + 1e-7
    assert lmi.bisect(growth, 9, 10) == 9
    with pytest.raises(InputError, match=r"high = -9.*infeasible.*Raise high"):
        lmi.bisect(growth, -10, -9)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: bmat([P, P]), "list of rows"),
        (lambda: bmat([[P, P], [P]]), "same number"),
        (lambda: bmat([[P, K]]), r"Block \(0, 1\).*row 0 has size 3"),
        (lambda: bmat([[P, ...], [..., P]]), "written out"),
        (lambda: bmat([[P, 0]]), "all zero"),
        (lambda: K >> 0, "square"),
        (lambda: Program([bmat([[P, K.T], [-K, I2]]) >> 0]), "not symmetric"),
        (lambda: Program([bmat([[P, B], [C, I2]]) >> 0]), "not symmetric"),
        (lambda: Program([kron(P, P) >> 0]), "bilinear"),
        (lambda: Program([P.trace() * P >> 0]), "bilinear"),
        (lambda: Program([], minimize=lmi.log_det(P)), "concave"),
        (lambda: Program([], maximize=lmi.log_det(A @ P)), "not symmetric"),
        (lambda: Program([], maximize=t, minimize=t), "not both"),
        (lambda: lmi.log_det(P) - P.trace(), "No semidefinite program"),
        (lambda: P.trace() - lmi.log_det(P), "No semidefinite program"),
        (lambda: lmi.bisect(lambda level: P >> 0, 0, 1), "must return a Program"),
        (lambda: lmi.bisect(Program, 0, np.inf), "finite ends"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
