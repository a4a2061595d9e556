import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from lmi_cases import BUILT_IN, backend_or_skip
from sparsefir import lmi
from sparsefir.lmi import BlockLMI, Constant, Patterned, Program, Scalar, Symmetric, identity


def band(order, *values):
    offsets = range(-(len(values) // 2), len(values) // 2 + 1)
    return scipy.sparse.diags_array(values, offsets=offsets, shape=(order, order), format="csr")


def lyapunov(order, sparse=True):
    """The least bound on a tridiagonal P with ``P - A P A' >= I``, beside a small free gain."""
    form = (lambda M: M) if sparse else (lambda M: M.toarray())
    A, diagonal = form(band(order, 0.1, 0.5, 0.2)), form(band(order, 1.0))
    P, t = Symmetric("P", order, pattern=form(band(order, 1.0, 1.0, 1.0))), Scalar("t")
    K, I = Patterned("K", diagonal, sparse=sparse), identity(order)
    block = BlockLMI([[P - I, A @ P + K @ Constant("A", A).T], [..., P]])
    program = Program(
        [block, BlockLMI([[t * I - P]])],
        minimize=t.entries + P.trace() / order,
        nonnegative=[0.1 + K.entries, 0.1 - K.entries],
    )
    return program, block


def test_sparse_data_give_the_same_numbers_as_dense():
    (sparse, block), (dense, dense_block) = lyapunov(6), lyapunov(6, sparse=False)
    assert sparse.sparse and not dense.sparse and sparse.size == 11 + 6 + 1
    x = np.random.default_rng(0).standard_normal(sparse.size)
    point, truth = sparse.unpack(x), dense_block.evaluate(dense.unpack(x))
    np.testing.assert_array_equal(sparse.pack(point), x)
    P = sparse.variables[0]
    fixed = block.fix({P: point[P]})
    for each in block, sparse.lmis[0], fixed, fixed.expand():
        np.testing.assert_allclose(each.evaluate(point).toarray(), truth, atol=1e-14)
    linear = (sparse.coefficients(0) @ x).reshape(12, 12)
    np.testing.assert_allclose(linear + sparse.lmis[0].constant, truth, atol=1e-14)
    assert sparse.slack(x) == pytest.approx(dense.slack(x))
    for layout in "full", "lower", "upper":
        ours, theirs = lmi.flatten(sparse, layout), lmi.flatten(dense, layout)
        np.testing.assert_allclose(ours.A.toarray(), theirs.A.toarray())
        np.testing.assert_allclose(ours.b.toarray().ravel(), theirs.b)


def test_sparse_input_stays_dense_unless_asked():
    M = band(3, 1.0, 2.0, 1.0)
    K = Patterned("K", M)
    for value in Constant("M", M).value, K.unpack(np.ones(7)), (M @ K).evaluate({K: M}):
        assert isinstance(value, np.ndarray)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_backend_solves_for_a_patterned_symmetric_matrix(name, sparse):
    """A full P whose corners are held at zero is the same program."""
    A, P = band(4, 0.1, 0.5, 0.2), Symmetric("P", 4)
    pattern = band(4, 1.0, 1.0, 1.0)
    Q = Symmetric("Q", 4, pattern=pattern if sparse else pattern.toarray())
    corners = [P[i, j].entries for i, j in [(0, 2), (0, 3), (1, 3)]]
    values = []
    for X, zero in (P, corners), (Q, []):
        block = BlockLMI([[X - identity(4), A @ X], [..., X]])
        program = Program([block], minimize=X.trace(), zero=zero)
        solution = backend_or_skip(name).solve(program)
        assert program.errors(solution).worst < 1e-6
        values.append(program.objective(solution.x))
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_nothing_is_dense_in_a_large_program(tmp_path):
    order = 5000
    tracemalloc.start()
    try:
        program, block = lyapunov(order)
        point = {program.variables[0]: band(order, 4.0), program.variables[2]: 4.03125}
        x = program.pack(point)
        block.evaluate(program.unpack(x))
        assert program.slack(x) == pytest.approx(0.03125, rel=1e-3)
        assert lmi.flatten(program, "upper").A.shape[0] > 5e7
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * order**2
    lmi.write_cbf(program, tmp_path / "large.cbf")
    lmi.write_sdpa(program, tmp_path / "large.dat-s")
    assert lmi.read_sdpa(tmp_path / "large.dat-s").slack(-x) == pytest.approx(program.slack(-x))


def test_a_block_matrix_whose_entries_outnumber_32_bits_keeps_their_places():
    order = 25_000
    P = Symmetric("P", order, pattern=band(order, 1.0))
    program = Program([lmi.kron([[2, 1], [1, 2]], P) >> lmi.identity(2 * order)])
    last = program.coefficients(0)[:, [-1]]
    places = [(i - 1) * 2 * order + j - 1 for i in (order, 2 * order) for j in (order, 2 * order)]
    assert (last.indices.tolist(), last.data.tolist()) == (places, [2, 1, 1, 2])


def test_a_star_is_tested_in_an_order_that_suits_a_hub(monkeypatch):
    order, orderings, splu = 2000, [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda M, by, **k: orderings.append(by) or splu(M, by, **k)
    )
    spokes = scipy.sparse.csr_array(np.ones((1, order - 1)) / np.sqrt(order - 1))
    star = lmi.bmat(
        [[3, lmi.Constant("S", spokes, sparse=True)], [..., 3 * lmi.identity(order - 1)]]
    )
    assert Program([star >> 0]).slack(np.zeros(0)) == pytest.approx(2, rel=1e-3)
    assert set(orderings) == {"COLAMD"}


@pytest.mark.parametrize(("beside", "outside"), [(0.9, 0.0), (1.25, 0.25)])
def test_a_sparse_dual_need_only_have_a_semidefinite_completion(beside, outside):
    program = Program([BlockLMI([[Symmetric("P", 9, pattern=band(9, 1.0, 1.0, 1.0))]])])
    order = np.random.default_rng(0).permutation(9)
    duals = lmi.Duals((band(9, beside, 1.0, beside)[order][:, order],), np.zeros(0))
    solution = lmi.Solution(None, lmi.Stop.TIME, 0, 0.0, 0.0, duals=duals)
    assert program.errors(solution).dual_cone == pytest.approx(outside)
