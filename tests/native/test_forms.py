"""Each form of the data and each Newton method, against closed forms or the optimality conditions.

`optimal` is the core's verdict: it has computed the six DIMACS errors from the duals.
"""

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from benchmarks.kyp import bounded_real, structure
from benchmarks.lmis import polytope
from sparsefir.lmi import (
    BlockLMI,
    Constant,
    Patterned,
    Program,
    Scalar,
    Symmetric,
    get_backend,
    identity,
)

NATIVE = get_backend("native")


@pytest.mark.parametrize(("dt", "damping"), [(0, 0.02), (0.02, 0.02), (0, 0.002)])
def test_a_lightly_damped_structure_converges_by_kyp_steps(dt, damping):
    A, B, C, _ = structure(24, damping, dt)
    program = bounded_real(A, B, C, dt)
    solution = get_backend("native", tolerance=1e-7).solve(program)
    assert solution.stop == "optimal"
    assert "KYP" in solution.detail
    norm = sf.hinf_norm(A, B, C, np.zeros((2, 2)), dt=dt)
    assert program.objective(solution.x) == pytest.approx(norm, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_large_sparse_coefficients_of_every_density(seed):
    random, order = np.random.default_rng(seed), 90
    counts = [1] * 60 + [3] * 20 + [12] * 5 + [2000]
    xs, total, cost = [Scalar(f"x{k}") for k in range(len(counts))], identity(order), 0
    for x, count in zip(xs, counts, strict=True):
        M = np.zeros((order, order))
        M[tuple(random.integers(order, size=(2, count)))] = random.normal(size=count)
        total = total + x * (M + M.T)
        cost = cost + (np.diag(M) @ random.uniform(1, 1.01, order)) * x.entries
    box = [1 + sign * x.entries for x in xs for sign in (1, -1)]
    program = Program([BlockLMI([[total]])], minimize=cost + xs[0].entries, nonnegative=box)
    solution = NATIVE.solve(program)
    assert solution.stop == "optimal"
    assert solution.iterations < 25


def test_the_lovasz_number_of_a_long_odd_cycle():
    n = 101
    edges = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=n - 1)
    Y, t = Symmetric("Y", n, pattern=edges), Scalar("t")
    lmi = BlockLMI([[t * identity(n) + Y - Constant("J", np.ones((n, n)), sparse=True)]])
    program = Program([lmi], minimize=t.entries)
    solution = NATIVE.solve(program)
    assert solution.stop == "optimal"
    assert program.objective(solution.x) == pytest.approx(n / (1 + 1 / np.cos(np.pi / n)), rel=1e-7)


def test_a_stack_of_sparse_blocks_that_share_their_unknowns():
    """Each block is ``t I - X - M`` after a permutation, so the optimum has X cancel M."""
    random, n = np.random.default_rng(0), 20
    i, j = np.triu_indices(n, 1)
    M, blocks = np.triu(random.normal(size=(n, n)), 1), []
    for k in range(3):
        p = random.permutation(n)
        places = np.r_[p[i] * n + p[j], p[j] * n + p[i], np.arange(n) * (n + 1)]
        unknowns = np.r_[np.arange(len(i)), np.arange(len(i)), np.full(n, len(i))]
        A = scipy.sparse.csc_array((np.ones(len(places)), (places, unknowns)))
        C = (k * np.eye(n) - M - M.T)[np.ix_(*[np.argsort(p)] * 2)]
        blocks.append((scipy.sparse.csr_array(C), A))
    c = np.eye(len(i) + 1)[-1]
    solution = NATIVE.solve(Program.from_matrices("stack", c, blocks, np.zeros((0, len(c))), c[:0]))
    assert solution.stop == "optimal"
    np.testing.assert_allclose(solution.x, np.r_[M[i, j], 0], atol=1e-6)


def test_conjugate_gradients_give_way_before_they_cost_more_than_a_factorization():
    solution = get_backend("native", tolerance=1e-6).solve(polytope(36, seed=1))
    products, _, rest = solution.detail.partition(" conjugate-gradient products")
    assert (solution.stop, "factored" in rest) == ("optimal", True)
    assert int(products) < 30 * solution.iterations


def test_many_small_blocks_of_several_orders():
    random = np.random.default_rng(0)
    matrices = [random.normal(size=(2 + k % 3, 2)) for k in range(60)]
    ts = [Scalar(f"t{k}") for k in range(60)]
    lmis = [
        BlockLMI([[t * identity(len(M)), M], [..., t * identity(2)]])
        for t, M in zip(ts, matrices, strict=True)
    ]
    solution = NATIVE.solve(Program(lmis, minimize=sum(t.entries for t in ts)))
    assert solution.stop == "optimal"
    np.testing.assert_allclose(solution.x, [np.linalg.norm(M, 2) for M in matrices], rtol=1e-6)


@pytest.mark.parametrize("newton", ["direct", "cg"])
def test_equalities_that_repeat_and_an_unknown_that_only_they_hold(newton):
    M = np.random.default_rng(0).normal(size=(6, 6))
    X, s = Symmetric("X", 6), Scalar("s")
    zero = [X.trace() - 1, 2 * X.trace() - 2, s.entries - X.inner(M + M.T)]
    program = Program([BlockLMI([[X]])], minimize=s.entries, zero=zero)
    solution = get_backend("native", newton=newton).solve(program)
    assert solution.stop == "optimal"
    assert program.objective(solution.x) == pytest.approx(np.linalg.eigvalsh(M + M.T)[0], rel=1e-7)


def test_equalities_keep_the_kyp_structure():
    A, B, C, _ = structure(24)
    P, g, h = Symmetric("P", len(A)), Scalar("g"), Scalar("h")
    rows = [
        [-(A.T @ P + P @ A), -P @ B, -C.T],
        [..., g * identity(2), 0],
        [..., ..., h * identity(2)],
    ]
    program = Program([BlockLMI(rows)], minimize=g.entries, zero=[4 * g.entries - h.entries])
    solution = get_backend("native", tolerance=1e-7).solve(program)
    assert (solution.stop, "KYP" in solution.detail) == ("optimal", True)
    norm = sf.hinf_norm(A, B, C, np.zeros((2, 2)), dt=0)
    assert program.objective(solution.x) == pytest.approx(norm / 2, rel=1e-6)


@pytest.mark.parametrize("conflict", ["among themselves", "with the cone", "with zero"])
def test_equalities_that_conflict_are_infeasible(conflict):
    X = Symmetric("X", 3)
    zero = {
        "among themselves": [X.trace() - 1, 3 * X.trace() - 2],
        "with the cone": [X.trace() + 1],
        "with zero": [0 * X.trace() + 1],
    }[conflict]
    assert (
        NATIVE.solve(Program([BlockLMI([[X]])], minimize=X.trace(), zero=zero)).stop == "infeasible"
    )


def test_a_loop_with_many_outputs_has_duals_for_its_whole_lmi():
    random = np.random.default_rng(0)
    A, B, C = (
        0.3 * random.normal(size=(3, 3)),
        random.normal(size=(3, 2)),
        random.normal(size=(30, 3)),
    )
    P, mu, D = Symmetric("P", 3), Scalar("mu"), random.normal(size=(30, 2))
    lmi = BlockLMI([
        [P, A @ P, B, 0],
        [..., P, 0, P @ C.T],
        [..., ..., identity(2), D.T],
        [..., ..., ..., mu * identity(30)],
    ])  # fmt: skip
    for each in lmi, lmi.shifted({2: (1e-30 * mu) * identity(2)}):  # the second keeps its inputs
        program = Program([each], minimize=mu.entries)
        solution = NATIVE.solve(program)
        assert solution.stop == "optimal"
        assert solution.x[-1] == pytest.approx(sf.hinf_norm(A, B, C, D, dt=1) ** 2, rel=1e-6)


def test_a_gap_hint_stops_early_within_that_share_of_the_optimum():
    M = np.random.default_rng(0).normal(size=(5, 4))
    K, t = Patterned("K", np.eye(5, 4)), Scalar("t")
    lmis = [BlockLMI([[t * identity(5), M + K], [..., t * identity(4)]])]
    exact, rough = (NATIVE.solve(Program(lmis, minimize=t.entries, gap=g)) for g in (None, 0.05))
    assert (rough.stop, rough.iterations < exact.iterations) == ("goal", True)
    program = Program(lmis, minimize=t.entries)
    assert program.slack(rough.x) > 0
    assert 0.95 * program.objective(rough.x) <= program.objective(exact.x)


def test_a_bound_on_p_that_does_not_hold_by_itself_is_enforced():
    A, B, C, _ = structure(24)
    P, g = Symmetric("P", len(A)), Scalar("g")
    lmi = BlockLMI([[-(A.T @ P + P @ A) - C.T @ C, -P @ B], [..., g * identity(2)]])
    program = Program([lmi, BlockLMI([[P - 3000 * identity(len(A))]])], minimize=g.entries)
    solution = get_backend("native", tolerance=1e-6).solve(program)
    assert solution.stop == "optimal"
    assert np.linalg.eigvalsh(program.unpack(solution.x)[P])[0] == pytest.approx(3000, rel=1e-3)


@pytest.mark.parametrize("kind", ["delays", "repeated modes"])
def test_kyp_steps_need_no_distinct_poles(kind):
    if kind == "delays":
        C = np.random.default_rng(0).normal(size=(1, 64))
        A, B, dt = np.eye(64, k=-1), np.eye(64, 1), 1.0
    else:
        A, B, C, dt = structure(13)
        A, B, C = np.kron(np.eye(2), A), np.vstack([B, B[:, ::-1]]), np.hstack([C, C])
    program = bounded_real(A, B, C, dt)
    solution = get_backend("native", tolerance=1e-7).solve(program)
    assert (solution.stop, "KYP" in solution.detail) == ("optimal", True)
    norm = sf.hinf_norm(A, B, C, np.zeros((len(C), B.shape[1])), dt=dt)
    assert program.objective(solution.x) == pytest.approx(norm, rel=1e-6)
