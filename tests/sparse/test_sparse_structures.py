"""Structures on sparse plants take no room for the links that are absent."""

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose
from sparsefir.structures import fir, laguerre, parametric, pid


def cells(n, dt=0):
    I = scipy.sparse.eye_array(n)
    A = scipy.sparse.diags_array([0.1, 0.5 if dt else -1.0, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    return sf.Plant(A, I, I, I, I, dt=dt, sparse=True)


def structures(I):
    return [
        pid(I, "pi", tied=I, bounds={"Kp": (-2, 0), "Ki": 3 * I}),
        fir([I, I], tied=[I, 0 * I], series=([1], [1, -0.2])),
        laguerre(I, 2, 0.5),
    ]


@pytest.mark.parametrize("index", range(3))
def test_a_structure_of_a_size_that_no_dense_table_could_have(index):
    n = 12_000
    fitted = structures(scipy.sparse.eye_array(n))[index]._fitted(cells(n, 0.1))
    theta = np.linspace(-1, -0.5, fitted.size)
    controller = fitted.controller(theta)
    assert fitted.size == [2, n + 1, 3 * n][index] and controller.links.nnz == n
    assert fitted.parameters(controller) == pytest.approx(theta)


@pytest.mark.parametrize("index", range(3))
def test_sparse_options_mean_what_dense_ones_do(index):
    plant = cells(60, 0.1)
    own = structures(scipy.sparse.eye_array(60))[index]._fitted(plant)
    other = structures(np.eye(60))[index]._fitted(plant._dense())
    theta = np.linspace(-1, -0.5, own.size)
    assert np.array_equal(own.lower, other.lower) and np.array_equal(own.upper, other.upper)
    systems = own.controller(theta).state_space(), other.controller(theta).state_space()
    for M, N in list(zip(*systems, strict=True))[:4]:
        assert np.array_equal(M.toarray(), N)


def test_a_sparse_structure_is_stored_sparsely_and_whole(tmp_path):
    plant, I = cells(60), scipy.sparse.eye_array(60)
    law = structures(I)[0]._fitted(plant).controller(np.array([-1.0, -0.5]))
    result = sf.certify(plant, law)
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json")
    for name in "law.json", "law.npz", "law.mat":
        sf.save_controller(result, tmp_path / name)
        loaded = sf.load_controller(tmp_path / name)
        assert np.array_equal(loaded.gains["Ki"].toarray(), -0.5 * np.eye(60))
        assert scipy.sparse.issparse(loaded._structure.tied)


def test_a_structure_that_is_not_affine_gives_a_sparse_plant_its_own_gain():
    plant, structure = cells(1), parametric("-k * (s + 1) / (s + a)", {"k": 1.0, "a": 3.0})
    sparse, dense = (pose(each, structure, Options())[0] for each in (plant, plant._dense()))
    theta = np.array([2.0, 5.0])
    assert sparse.evaluate(theta).norm == pytest.approx(dense.evaluate(theta).norm, rel=1e-4)
