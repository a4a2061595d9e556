"""``problem.solve(method="sparsefir")``, against CVXPY's own route to Clarabel."""

import numpy as np
import pytest
import scipy.sparse

from sparsefir import InputError, lmi

cp = pytest.importorskip("cvxpy")
lmi.register_cvxpy()

RANDOM = np.random.default_rng(0)
A = RANDOM.standard_normal((3, 3)) - 3 * np.eye(3)
B, C, W = (RANDOM.standard_normal(shape) for shape in [(3, 2), (2, 3), (3, 3)])
S, I2, I3, v = W + W.T, np.eye(2), np.eye(3), RANDOM.standard_normal(3)
H = S + 1j * (W - W.T)


def bounded_real():
    P, g = cp.Variable((3, 3), symmetric=True), cp.Variable()
    O = np.zeros((2, 2))
    M = cp.bmat([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -g * I2, O], [C, O, -g * I2]])
    return cp.Problem(cp.Minimize(g), [M << 0, P >> 0])


def state_feedback():
    X, L, Z = cp.Variable((3, 3), PSD=True), cp.Variable((2, 3)), cp.Variable((2, 2))
    closed = A @ X + B @ L
    limits = [closed + closed.T + I3 << 0, cp.bmat([[Z, L], [L.T, X]]) >> 0, Z == Z.T]
    return cp.Problem(cp.Minimize(cp.trace(X) + cp.trace(Z)), limits)


def unsymmetric_matrix():
    P = cp.Variable((3, 3), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [-P @ A >> I3 + W / 9])


def scalars_times_matrices():
    x = cp.Variable(3, bounds=[-1, cp.Parameter(value=0.2)])
    M = sum(x[i] * F for i, F in enumerate([S, A + A.T, np.diag(v)]))
    return cp.Problem(cp.Maximize(v @ x), [M + I3 >> 0, x[0] >= x[1] - 5])


def diagonal_scaling():
    d, D = cp.Variable(3), cp.Variable((3, 3), diag=True)
    limits = [cp.diag(d) >> S, D >> cp.diag(d) + W @ W.T, cp.norm(d - v) <= 9]
    return cp.Problem(cp.Minimize(cp.sum(d) + cp.trace(D)), limits)


def entries_without_terms():
    X = cp.Variable((3, 3), symmetric=True)
    limits = [cp.multiply(S**2 + 1, X) + cp.trace(X) * I3 / 3 >> S, cp.diag(cp.diag(X)) >> X / 2]
    return cp.Problem(cp.Minimize(cp.trace(X) + cp.sum_squares(X)), limits)


def rearrangements():
    X, x = cp.Variable((3, 3), symmetric=True), cp.Variable(2)
    column = cp.reshape(X[0] + B @ x, (3, 1), order="C")
    row = cp.vstack([cp.hstack([v @ X, 4])])
    limits = [
        cp.vstack([cp.hstack([X[::-1, ::-1], column]), row]) >> 0,
        cp.kron(I2, X[:2, :2]) >> 1,
    ]
    return cp.Problem(cp.Minimize(cp.trace(X) + cp.norm(x - 1)), [*limits, X[2, [0, 1]] == [1, 2]])


def norms():
    K = cp.Variable((2, 2), nonneg=True)
    M = W + B @ K @ C
    cost = cp.sigma_max(M) + cp.normNuc(M) / 2 + cp.norm1(K) / 9 + cp.lambda_max(M + M.T)
    return cp.Problem(cp.Minimize(cost + cp.sum(cp.norm(K - 1, axis=1))), [cp.sum(K) == 1])


def long_cone():
    x, t = cp.Variable(3), cp.Variable()
    residual = np.random.default_rng(1).standard_normal((40, 3)) @ x - 1
    return cp.Problem(cp.Minimize(t - cp.geo_mean(x + 2)), [cp.SOC(t, residual)])


def cones_by_columns():
    X = cp.Variable((3, 2))
    return cp.Problem(cp.Maximize(cp.trace(C @ X)), [cp.SOC(np.array([1.0, 2]) - X[0] / 2, X)])


def hermitian():
    X = cp.Variable((3, 3), hermitian=True)
    return cp.Problem(cp.Minimize(cp.real(cp.trace(H @ X))), [X >> 0, cp.real(cp.trace(X)) == 1])


def complex_lyapunov():
    X, F = cp.Variable((3, 3), hermitian=True), A + 0.3j * W
    return cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [F.conj().T @ X + X @ F << -I3])


def ellipsoid():
    Q = cp.Variable((3, 3), symmetric=True)
    limits = [A @ Q + Q @ A.T << 0, cp.diag(W @ Q @ W.T) <= 1]
    return cp.Problem(cp.Maximize(2 * cp.log_det(Q) + 1), limits)


def sparse_data():
    K = cp.Variable((3, 3), sparsity=([0, 2], [1, 2]))
    return cp.Problem(cp.Minimize(cp.norm(scipy.sparse.csr_array(A) @ K + W, "fro")))


def scalar_square():
    x = cp.Variable(bounds=[-3, 1])
    return cp.Problem(cp.Minimize(x), [x**2 <= 4])


def batch():
    X = cp.Variable((2, 3, 3), symmetric=True)
    limits = [X - np.stack([S, -S]) >> 0, X[0, 0, 1] >= 3]
    return cp.Problem(cp.Minimize(cp.sum_squares(X)), limits)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "make",
    [
        *(bounded_real, state_feedback, unsymmetric_matrix, scalars_times_matrices),
        *(diagonal_scaling, entries_without_terms, rearrangements, norms, long_cone),
        *(
            cones_by_columns,
            hermitian,
            complex_lyapunov,
            ellipsoid,
            sparse_data,
            batch,
            scalar_square,
        ),
    ],
)
def test_values_and_duals_are_those_of_cvxpys_own_route(make):
    ours, theirs = make(), make()
    value = ours.solve(method="sparsefir")
    assert value == pytest.approx(theirs.solve(cp.CLARABEL), rel=1e-5)
    assert ours.status == "optimal" and ours.solver_stats.num_iters > 0
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.max(mine.violation()) < 1e-6
        for found, truth in zip(mine.dual_variables, other.dual_variables, strict=True):
            assert np.shape(found.value) == np.shape(truth.value)
            np.testing.assert_allclose(found.value, truth.value, atol=2e-3, rtol=2e-3)


def random_expression(random, variables, depth):
    """An affine expression of 3 by 3, of atoms that have terms and of others."""
    X, Y, x, t = variables
    if not depth:
        leaves = X, Y, cp.diag(x), x[1] * W, t * S, cp.outer(x, v), cp.Constant(A), X[0, 1] + W
        return leaves[random.integers(len(leaves))]
    M, N = (random_expression(random, variables, depth - 1) for _ in range(2))
    atoms = [
        lambda: W @ M @ A - N / 3,
        lambda: M.T + N[0] + cp.sum(N, axis=1, keepdims=True),
        lambda: cp.vstack([M[1], v @ N, N @ v]),
        lambda: cp.hstack([M[:, ::-2], N[:, [1]]]),
        lambda: (
            cp.concatenate([M[1:], N[:1]], axis=0) + cp.concatenate([M[:, 1:], N[:, :1]], axis=1)
        ),
        lambda: cp.reshape(M, (3, 3), order="C") - cp.multiply(W, N),
        lambda: cp.kron(B, M)[2:5, 1:4] + cp.kron(N, C)[1:4, 3:6],
        lambda: cp.diag(M[[2, 0, 1], [1, 1, 0]]) + cp.trace(N) * A,
        lambda: cp.diag(cp.hstack([M[0, :2], N[2, 2]])) + cp.cumsum(N, axis=0) / (S**2 + 1),
        lambda: cp.vec_to_upper_tri(M[0], strict=True) + (v @ N @ v) * W,
    ]
    return atoms[random.integers(len(atoms))]()


@pytest.mark.parametrize("seed", range(8))
def test_any_affine_expression_keeps_its_value(seed):
    random = np.random.default_rng(seed)
    variables = (
        cp.Variable((3, 3), symmetric=True),
        cp.Variable((3, 3)),
        cp.Variable(3),
        cp.Variable(),
    )
    M, top = random_expression(random, variables, 2), cp.Variable()
    values = S, W, v, 0.7
    fixed = [value == X for X, value in zip(variables, values, strict=True)]
    cp.Problem(cp.Minimize(top), [M << top * I3, *fixed]).solve(method="sparsefir")
    assert top.value == pytest.approx(np.linalg.eigvalsh(M.value + M.value.T)[-1] / 2, rel=1e-6)
    np.testing.assert_allclose(variables[2].value, v)


class Listener(lmi.Backend):
    name, gives_duals, takes_equalities = "listener", True, True

    def run(self, program, iterations, time_limit):
        self.program = program
        return lmi.get_backend("native").solve(program)


@pytest.mark.parametrize(
    ("make", "unknowns", "terms"), [(bounded_real, 7, 5), (complex_lyapunov, 9, 20)]
)
def test_products_reach_the_backend_as_terms(make, unknowns, terms):
    make().solve(method="sparsefir", backend=(listener := Listener()))
    program = listener.program
    assert program.size == unknowns and not len(program.f)
    assert len(program.lmis[0].terms) <= terms


def test_a_parameter_may_change_between_solves():
    t, level = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(t), [t * I3 >> level * S])
    for level.value in 1.0, -2.0:
        found = problem.solve(method="sparsefir", backend="clarabel", tolerance=1e-6, verbose=True)
        assert found == pytest.approx(np.linalg.eigvalsh(level.value * S)[-1], rel=1e-5)
    assert problem.solver_stats.solver_name == "sparsefir:clarabel"


def test_statuses():
    P = cp.Variable((3, 3), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.trace(P)), [A.T @ P + P @ A >> I3, P >> 0])
    assert problem.solve(method="sparsefir") == -np.inf
    assert (problem.status, P.value) == ("infeasible", None)
    problem = cp.Problem(cp.Maximize(cp.trace(P)), [P >> 0])
    assert problem.solve(method="sparsefir") == np.inf and problem.status == "unbounded"
    with pytest.warns(UserWarning, match="inaccurate"):
        (problem := bounded_real()).solve(method="sparsefir", iterations=2)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 2
    assert cp.Problem(cp.Minimize(3)).solve(method="sparsefir") == 3


def test_what_is_not_a_semidefinite_program_is_refused():
    x = cp.Variable()
    for objective, error, words in [
        (cp.exp(x), cp.SolverError, "ExpCone"),
        (cp.Variable(integer=True), cp.SolverError, "integer"),
        (-(x**2), cp.DCPError, "DCP"),
    ]:
        with pytest.raises(error, match=words):
            cp.Problem(cp.Minimize(objective)).solve(method="sparsefir")
    with pytest.raises(InputError, match="Did you mean 'tolerance'"):
        bounded_real().solve(method="sparsefir", tolerence=1e-6)
