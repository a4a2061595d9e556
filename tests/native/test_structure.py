"""The structured operators against the same operators written out entry by entry."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir.formulation import Formulation
from sparsefir.lmi import BlockLMI, Patterned, Program, Scalar, Symmetric, identity
from sparsefir_backends._structure import Cholesky, Factored, schur_complement
from sparsefir_backends._structure.cholesky import symmetric
from sparsefir_backends.native import _matrix_free
from sparsefir_backends.native._cones import Nonnegative, Semidefinite
from sparsefir_backends.native._presolve import presolve
from sparsefir_backends.native._spectrum import extreme_eigenvalues


def sym(M):
    return (M + M.T) / 2


def random_formulation(random, order):
    shapes = [(3, 3), (3, 2), (3, 2), (4, 3), (3, 3), (4, 2), (4, 2), (3, 2)]
    plant = sf.Plant(*(0.3 * random.normal(size=shape) for shape in shapes), dt=1)
    return Formulation(plant, [[1, 0, 1], [0, 1, 1]], order=order, mu=9)


def programs(seed):
    random = np.random.default_rng(seed)
    f = random_formulation(random, order=seed % 2)
    yield f.f0_step()
    yield f.p_step(f.K.unpack(random.normal(size=f.K.size)))
    yield f.k_step(np.eye(f.P.shape[0]) + 0.1)

    X, Y, t, s = Symmetric("X", 3), Symmetric("Y", 2), Scalar("t"), Scalar("s")
    K, dense = Patterned("K", np.eye(3, 4)), Patterned("D", np.ones((3, 2)))
    M = lambda *shape: random.normal(size=shape)  # noqa: E731
    A, N = M(3, 3), M(3, 2)
    first = BlockLMI([
        [sym(X - A @ X @ A.T + M(3, 3) @ X + t * M(3, 3)), M(3, 4) @ K.T @ N + dense + X @ N],
        [..., 2 * Y - N.T @ X @ N + sym((s * identity(2)) @ M(2, 2))],
    ])  # fmt: skip
    second = BlockLMI([[Y + sym(M(2, 3) @ K @ M(4, 2)), dense.T], [..., -X + t * identity(3)]])
    yield Program([first, second], nonnegative=[1 - X.trace(), s.entries - K.entries])


def coefficients(program, lmi):
    units = np.eye(program.size)
    return np.array([lmi.evaluate(program.unpack(e)) - lmi.constant for e in units])


@pytest.mark.parametrize("seed", range(4))
def test_schur_complement_is_the_gram_matrix_of_the_scaled_coefficients(seed):
    random = np.random.default_rng(seed)
    for program in programs(seed):
        maps, expected = [], 0
        for lmi in program.lmis:
            R = random.normal(size=(lmi.order, lmi.order))
            scaled = R.T @ coefficients(program, lmi) @ R
            expected = expected + np.einsum("aij,bij->ab", scaled, scaled)
            maps.append(Factored.of(lmi, program.slices).scaled(R))
            x, image = random.normal(size=program.size), np.zeros(program.size)
            np.testing.assert_allclose(maps[-1].apply(x), np.tensordot(x, scaled, 1), atol=1e-10)
            maps[-1].add_adjoint(R + R.T, image)
            np.testing.assert_allclose(image, np.tensordot(scaled, R + R.T), atol=1e-9)
        H = symmetric(schur_complement(maps, program.slices))
        np.testing.assert_allclose(H, expected, atol=1e-8)


@pytest.mark.parametrize("largest_dense", [0, 1000])
@pytest.mark.parametrize("seed", range(2))
def test_matrix_free_operator_equals_the_schur_complement(seed, largest_dense, monkeypatch):
    for name in "LARGEST_DENSE_FACTOR", "_LARGEST_BLOCK_IN_A_SPARSE_FACTOR":
        monkeypatch.setattr(_matrix_free, name, largest_dense)
    random = np.random.default_rng(seed)
    for program in programs(seed):
        cones = []
        for lmi in program.lmis:
            root = random.normal(size=(lmi.order, 2 * lmi.order))
            cones.append(Semidefinite.centred(Factored.of(lmi, program.slices), root @ root.T))
        H = symmetric(schur_complement([cone.map for cone in cones], program.slices))
        if len(program.h):
            s = random.uniform(1, 2, len(program.h))
            cones.append(Nonnegative.centred(program.G, s))
            G = program.G.toarray() / s[:, None]
            H += G.T @ G
        operator = _matrix_free.NewtonOperator(cones, program.slices)
        r = operator.restrict(random.normal(size=program.size))
        v = operator.precondition(r)
        assert r @ v > 0
        np.testing.assert_allclose(
            operator.restrict(operator.gradient(r)), r, atol=1e-9 * abs(r).max()
        )
        expected = operator.restrict(H @ operator.extend(v))
        np.testing.assert_allclose(operator.apply(v), expected, atol=1e-7 * abs(expected).max())


def test_presolve_splits_the_p_step_and_keeps_its_feasible_set():
    random = np.random.default_rng(0)
    f = random_formulation(random, order=0)
    (lmi,) = f.p_step(np.zeros(f.K.shape)).lmis
    parts = [part.lmi for part in presolve(lmi)]
    assert [part.order for part in parts] == [3 + 4, 3]
    for _ in range(50):
        point = {f.P: np.eye(3) + f.P.unpack(random.normal(size=6)), f.t: random.normal()}
        negatives = [np.sum(np.linalg.eigvalsh(M.evaluate(point)) < 0) for M in (lmi, *parts)]
        assert negatives[0] == sum(negatives[1:])


def test_each_step_is_one_product_a_matrix_after_merging():
    f = random_formulation(np.random.default_rng(0), order=1)
    steps = f.p_step(np.zeros(f.K.shape)), f.k_step(np.eye(6) + 0.1)
    for step in steps:
        assert len(Factored.of(presolve(step.lmis[0])[0].lmi, step.slices).products) == 1


def test_cholesky_copes_with_absent_and_dependent_unknowns():
    J = np.random.default_rng(0).normal(size=(3, 8))
    J[:, 2] = 0
    H, b = J.T @ J, J.T @ np.ones(3)
    np.testing.assert_allclose(H @ Cholesky(H.copy()).solve(b), b, atol=1e-8)
    slightly_indefinite = H - 1e-10 * np.diag(H.diagonal())
    np.testing.assert_allclose(H @ Cholesky(slightly_indefinite).solve(b), b, atol=1e-6)


def test_lanczos_estimates_lie_just_inside_the_spectrum():
    M = np.random.default_rng(0).normal(size=(200, 200))
    values = np.linalg.eigvalsh(M + M.T)
    least, greatest = extreme_eigenvalues(M + M.T)
    assert values[0] - 1e-9 <= least < 0.85 * values[0]
    assert 0.85 * values[-1] < greatest <= values[-1] + 1e-9
    assert extreme_eigenvalues(np.zeros((200, 200))) == (0, 0)
    assert extreme_eigenvalues(3 * np.eye(200)) == pytest.approx((3, 3))
