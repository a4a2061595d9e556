import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsefir import InputError
from sparsefir.lmi import BlockLMI, Constant, Patterned, Scalar, Symmetric, identity

P, K, t = Symmetric("P", 2), Patterned("K", [[1, 0], [1, 1]]), Scalar("t")
A = Constant("A", [[1, 2], [3, 4]])
POINT = {P: np.array([[2.0, -1], [-1, 3]]), K: np.array([[0.5, 0], [-2, 1]]), t: 0.7}

# Pairs of an affine expression and its value at POINT, computed by NumPy alone.
matrices = st.lists(st.integers(-2, 2), min_size=4, max_size=4).map(
    lambda entries: np.reshape(entries, (2, 2)).astype(float)
)
leaves = st.sampled_from(
    [(P, POINT[P]), (K, POINT[K]), (A, A.value), (t * A, 0.7 * A.value), (identity(2), np.eye(2))]
)
expressions = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), inner, inner),
        st.builds(lambda a, b: (a[0] - b[0], a[1] - b[1]), inner, inner),
        st.builds(lambda a: (a[0].T, a[1].T), inner),
        st.builds(lambda a, M: (M @ a[0], M @ a[1]), inner, matrices),
        st.builds(lambda a, M: (a[0] @ M, a[1] @ M), inner, matrices),
        st.builds(lambda a, k: (k * a[0], k * a[1]), inner, st.integers(-2, 2)),
    ),
    max_leaves=6,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(expressions, expressions)
def test_evaluating_expanding_and_fixing_agree_with_numpy(diagonal, corner):
    matrix = BlockLMI([[(diagonal[0] + diagonal[0].T) / 2, corner[0]], [..., identity(2)]])
    symmetric = (diagonal[1] + diagonal[1].T) / 2
    expected = np.block([[symmetric, corner[1]], [corner[1].T, np.eye(2)]])
    for found in (
        matrix.evaluate(POINT),
        matrix.expand().evaluate(POINT),
        matrix.fix({K: POINT[K]}).expand().evaluate(POINT),
        matrix.fix(POINT).expand().constant,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_bilinear_matrix_evaluates_but_expands_only_with_one_factor_fixed():
    matrix = BlockLMI([[P, (A + K) @ P], [..., P]])
    with pytest.raises(InputError, match="bilinear in K and P"):
        matrix.expand()
    for fixed, free in (P, K), (K, P):
        affine = matrix.fix({fixed: POINT[fixed]})
        assert affine.variables == (free,)
        np.testing.assert_allclose(affine.expand().evaluate(POINT), matrix.evaluate(POINT))


@pytest.mark.parametrize(
    ("expression", "text"),
    [((A + K) @ P, "(A + K) P"), ((A @ K).T, "K' A'"), ((A + K).T, "(A + K)'"), (P - A, "P - A")],
)
def test_text(expression, text):
    assert str(expression) == text


def test_latex_mirrors_the_upper_triangle():
    B = Constant("B~", np.eye(2), r"\tilde{B}")
    assert BlockLMI([[P, B @ K], [..., P]]).latex().splitlines() == [
        r"\begin{bmatrix}",
        r"P & \tilde{B} K \\",
        r"K^\top \tilde{B}^\top & P",
        r"\end{bmatrix}",
    ]


def test_shifted_takes_from_the_diagonal_blocks():
    matrix = BlockLMI([[P, K], [..., 0]])
    shifted = matrix.shifted({0: t * identity(2), 1: 2 * t * identity(2)})
    difference = matrix.evaluate(POINT) - shifted.evaluate(POINT)
    np.testing.assert_allclose(difference, np.diag([0.7, 0.7, 1.4, 1.4]))


def test_entries_outside_a_pattern_are_not_unknowns():
    assert (P.size, K.size, t.size) == (3, 3, 1)
    assert K.unpack(np.array([1.0, 2, 3])).tolist() == [[1, 0], [2, 3]]
    assert P.unpack(np.array([1.0, 2, 3])).tolist() == [[1, 2], [2, 3]]
    for X in P, K, t:
        np.testing.assert_array_equal(X.unpack(X.pack(POINT[X])), POINT[X])


def test_a_constant_keeps_its_own_copy():
    value = np.eye(2)
    constant = Constant("C", value)
    value[0, 0] = 5
    assert constant.evaluate({})[0, 0] == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: P + np.eye(3), "Cannot add"),
        (lambda: P @ np.eye(3), "Cannot multiply"),
        (lambda: P * A, "with @"),
        (lambda: Constant("C", [[np.nan]]), "NaN"),
        (lambda: Constant("C", [1, 2]), "scalar or a matrix"),
        (lambda: P.evaluate({}), "no value for P"),
        (lambda: P.evaluate({P: np.eye(3)}), "must have shape"),
        (lambda: BlockLMI([[P, K]]), "square"),
        (lambda: BlockLMI([[P, K], [K.T, P]]), "below the diagonal"),
        (lambda: BlockLMI([[P, K], [..., identity(3)]]), "size 2"),
        (lambda: BlockLMI([[P, 0], [..., 0]]), "all zero"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
