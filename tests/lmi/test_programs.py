import numpy as np
import pytest

from lmi_cases import random_blocks, random_program
from sparsefir import InputError
from sparsefir.lmi import BlockLMI, Patterned, Program, Scalar, Symmetric, flatten, identity
from sparsefir.lmi._flatten import count_nonzeros

P, K, t = Symmetric("P", 2), Patterned("K", [[1, 0, 1]]), Scalar("t")
POINT = {P: np.array([[2.0, -1], [-1, 3]]), K: np.array([[4.0, 0, 5]]), t: 0.5}


def test_linear_forms():
    W = np.array([[1.0, 2], [5, 7]])
    assert P.inner(W).evaluate(POINT) == pytest.approx([np.sum(W * POINT[P])])
    assert P.trace().evaluate(POINT) == pytest.approx([5])
    assert (1 - 2 * K.entries + t.entries).evaluate(POINT) == pytest.approx([-6.5, -8.5])
    assert (W @ K.entries).sum().evaluate(POINT) == pytest.approx([69])


def test_a_program_orders_its_unknowns_and_measures_a_point():
    program = Program(
        [BlockLMI([[P - t * identity(2)]])],
        minimize=P.trace() + 10,
        nonnegative=[6 - K.entries],
        variables=[K],
        start={t: 0.5},
    )
    assert program.variables == (K, P, t)
    assert program.start.tolist() == [0, 0, 0, 0, 0, 0.5]
    x = program.pack(POINT)
    assert x.tolist() == [4, 5, 2, -1, 3, 0.5]
    assert program.objective(x) == 15
    assert program.slack(x) == pytest.approx(2 - np.sqrt(1.25))
    assert program.slack(program.pack(POINT | {K: [[9, 0, 0]]})) == -3
    np.testing.assert_array_equal(program.unpack(x)[P], POINT[P])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Program([], zero=[t == 1]), "linear forms"),
        (lambda: Program([], minimize=K.entries), "2 entries"),
        (lambda: K.entries + P.entries, "2 and 3 entries"),
        (lambda: np.eye(3) @ K.entries, "Cannot multiply"),
        (lambda: flatten(random_program(0), "uper"), "Did you mean 'upper'"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def listed(M, layout):
    """A matrix column by column, in the way that each solver's manual describes."""
    keep = {"full": lambda i, j: True, "lower": lambda i, j: i >= j, "upper": lambda i, j: i <= j}
    weight = 1 if layout == "full" else np.sqrt(2)
    places = [(i, j) for j in range(len(M)) for i in range(len(M)) if keep[layout](i, j)]
    return [M[i, j] * (1 if i == j else weight) for i, j in places]


@pytest.mark.parametrize("layout", ["full", "lower", "upper"])
@pytest.mark.parametrize("seed", range(15))
def test_the_flat_slack_lists_the_symbolic_matrices(seed, layout):
    lmis, (P, _, t) = random_blocks(seed)
    program = Program(lmis, nonnegative=[2 - P.entries + t.entries])
    x = np.random.default_rng(seed).standard_normal(program.size)
    point = program.unpack(x)
    flat = flatten(program, layout)
    slack = flat.b - flat.A @ x
    np.testing.assert_allclose(slack[: flat.inequalities], 2 - P.pack(point[P]) + point[t])
    for matrix, rows in zip(lmis, flat.spans, strict=True):
        np.testing.assert_allclose(slack[rows], listed(matrix.evaluate(point), layout), atol=1e-12)
    assert flat.spans[-1].stop == len(slack)
    assert flat.A.nnz <= (2 if layout == "full" else 1) * count_nonzeros(program)


def test_flattening_refuses_coefficients_that_overflow():
    huge = 1e200 * np.ones((2, 2))
    with pytest.raises(InputError, match="overflow"):
        flatten(Program([BlockLMI([[huge @ P @ huge]])]))
