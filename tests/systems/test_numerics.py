"""The routines that everything else shares, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from sparsefir._numerics.balance import logarithmic_units, state_scales
from sparsefir._numerics.bilinear import Bilinear, inverse_tustin, tustin
from sparsefir._numerics.resolvent import ModalResolvent, Resolvent, SchurResolvent
from sparsefir._numerics.response import Response
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.sparse import factorized
from sparsefir._numerics.statespace import StateSpace

csr = scipy.sparse.csr_array


def random_system(dt, states=6, inputs=2, outputs=3):
    random = np.random.default_rng(states + inputs)
    shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    A, B, C, D = (random.normal(size=shape) for shape in shapes)
    A = 0.9 * A / np.abs(np.linalg.eigvals(A)).max()
    return StateSpace(A if dt else A - np.eye(states), B, C, D, dt)


def transfer(system, point):
    A, B, C, D = system[:4]
    return C @ np.linalg.inv(point * np.eye(len(A)) - A) @ B + D


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("shape", [(1, 3), (3, 2), (14, 16), (16, 14)])
def test_every_resolvent_gives_the_same_response(shape, dt):
    system = random_system(dt, 7, *shape)
    E, frequencies = system.A - dt * np.eye(7), np.array([0, 0.3, 2.0])
    points = np.exp(1j * frequencies) if dt else 1j * frequencies
    expected = np.array([transfer(system, point) for point in points])
    gains = np.linalg.norm(expected, 2, axis=(1, 2))
    resolvents = Resolvent(E), SchurResolvent(E), ModalResolvent(E, *np.linalg.eig(E))
    dense = [Response(each, *system[1:]) for each in resolvents]
    for response in dense:
        np.testing.assert_allclose(response.matrices(frequencies), expected, atol=1e-11)
        swept = response.sweep(frequencies)
        assert np.all(swept <= gains * (1 + 1e-10))
        assert np.all(swept >= gains * (1 - 1e-10 - response.sweep_error))
    for response in [*dense, Response.of(StateSpace(*map(csr, system[:4]), dt))]:
        assert response.gain(0.3) == pytest.approx(gains[1])
        Z = np.exp(1j * np.arange(shape[1])) * np.ones((3, 1))
        found = response.times(points - dt, Z, adjoint=True)
        np.testing.assert_allclose(found, np.einsum("fij,fi->fj", expected.conj(), Z), atol=1e-10)


@pytest.mark.parametrize("terms", [(2, 0, -1, 3), (0, 1, 1, 0), (1, -1, 1, 1), (1, 2, 0, 5)])
def test_a_bilinear_map_keeps_the_values_at_corresponding_points(terms):
    system, change, point = random_system(0), Bilinear(*terms), 0.2 + 0.7j
    image = change.matrices(*system[:4])
    np.testing.assert_allclose(transfer(image, change.at(point)), transfer(system, point))
    assert change.inverse.at(change.at(point)) == pytest.approx(point)


def test_tustins_rule_is_the_trapezoidal_rule_and_can_be_undone():
    A, B, C, D, _ = tustin(StateSpace(*np.reshape([-2.0, 1, 1, 0], (4, 1, 1)), 0.0), 0.1)
    np.testing.assert_allclose([A, B, C, D], np.reshape([0.9, 0.1, 1, 0.05], (4, 1, 1)) / 1.1)
    system = random_system(0)
    for M, expected in zip(inverse_tustin(tustin(system, 0.3)), system, strict=True):
        np.testing.assert_allclose(M, expected, atol=1e-12)


@pytest.mark.parametrize("disturbances", [0, 1, 3])
def test_the_riccati_solver_agrees_with_scipy(disturbances):
    A, B, C, D, _ = random_system(1, inputs=3, outputs=4)
    small = np.where(np.arange(3) < disturbances, 0.01, 1.0)
    B, D = B * small, D * small
    R = D.T @ D - np.diag(np.arange(3) < disturbances)
    expected = scipy.linalg.solve_discrete_are(A, B, C.T @ C + np.eye(6), R, s=C.T @ D)
    found = riccati(StateSpace(A, B, C, D, 1), disturbances, np.eye(6))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_riccati_solver_refuses_a_gain_above_one():
    def lag(gain):
        return StateSpace(*np.reshape([0.5, 0.5, gain, 0], (4, 1, 1)), 1)

    assert riccati(lag(0.999), 1) is not None
    assert riccati(lag(1.001), 1) is None


@pytest.mark.parametrize("scales", [state_scales, logarithmic_units])
def test_units_are_the_same_for_sparse_matrices_and_undo_the_given_ones(scales):
    A, B, C, *_ = random_system(0)
    given = np.exp2([0, 20, -20, 7, -3, 11])
    odd = A * given[:, None] / given, B * given[:, None], C / given
    found = scales(*odd)
    np.testing.assert_array_equal(scales(*map(csr, odd)), found)
    assert np.ptp(np.log2(found / given)) <= 3


def test_a_factorization_leaves_an_unsorted_matrix_as_it_was():
    M = scipy.sparse.csc_array(([1.0, 2, 3], [1, 0, 1], [0, 2, 3]), shape=(2, 2))
    np.testing.assert_allclose(factorized(M).solve(np.array([2.0, 4])), [1, 1])
    np.testing.assert_array_equal(M.toarray(), [[2, 0], [1, 3]])
