"""Plants with a mass matrix, and plants less a mode."""

import copy

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sparsefir as sf
from sparsefir._proof import Evidence, check


def blocks(n, seed=0):
    random = np.random.default_rng(seed)
    A = random.standard_normal((n, n)) - 4 * np.eye(n)
    shapes = {"B1": (n, 2), "B2": (n, 1), "C1": (2, n), "C2": (1, n)}
    return {"A": A} | {name: random.standard_normal(shape) for name, shape in shapes.items()}


def response(given, E, s=0.3 + 0.9j):
    B, C = np.hstack([given["B1"], given["B2"]]), np.vstack([given["C1"], given["C2"]])
    return C @ np.linalg.solve(s * E - given["A"], B)


def own_response(plant):
    names = "A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22"
    own = {name: scipy.sparse.csr_array(getattr(plant, name)).toarray() for name in names}
    D = np.block([[own["D11"], own["D12"]], [own["D21"], own["D22"]]])
    return response(own, np.eye(plant.nx) if plant.E is None else plant.E.toarray()) + D


FACTOR = np.random.default_rng(1).standard_normal((5, 5))
MASSES = {
    "diagonal": (np.diag([1.0, 2, 3, 4, 5]), 5),
    "full": (np.eye(5) + 0.2 * FACTOR, 5),
    "zero rows": (np.diag([1.0, 0, 3, 0, 5]), 3),
    "permuted": (np.diag([1.0, 0, 3, 0, 5])[::-1][[1, 0, 2, 3, 4]], 3),
    "rank three": (FACTOR[:, :3] @ FACTOR[:3], 3),
    "zero": (np.zeros((5, 5)), 0),
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", MASSES)
def test_a_descriptor_plant_keeps_its_response_in_a_file(tmp_path, name, sparse):
    (E, order), given = MASSES[name], blocks(5)
    plant = sf.Plant(**given, E=E, dt=0, sparse=sparse, names={"x": list("abcde")})
    assert plant.nx == order == len(plant.names["x"])
    assert scipy.sparse.issparse(plant.E) == (sparse and order > 0)
    for suffix in ".json", ".mat":
        sf.save_plant(plant, tmp_path / f"plant{suffix}")
        for each in plant, sf.load_plant(tmp_path / f"plant{suffix}"):
            np.testing.assert_allclose(own_response(each), response(given, E), atol=1e-10)


def test_a_higher_index_is_refused_by_name():
    with pytest.raises(sf.InputError, match="index above one"):
        sf.Plant(np.eye(2), [1, 1], [0, 1], [1, 0], [1, 0], E=[[0, 1], [0, 0]], dt=0)
    with pytest.raises(sf.InputError, match="E has shape"):
        sf.Plant(**blocks(5), E=np.eye(4), dt=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_sampling_folds_the_mass_matrix_in(tmp_path, sparse):
    E, given = MASSES["full"][0], blocks(5)
    plant = sf.Plant(**given, E=E, dt=0, sample_at=0.1, sparse=sparse)
    wanted = scipy.linalg.expm(0.1 * np.linalg.solve(E, given["A"]))
    assert plant.E is None
    np.testing.assert_allclose(plant.A @ np.eye(5), wanted, atol=1e-12)
    sf.save_result(sf.certify(plant, sf.Controller([[[0.0]]], dt=0.1)), tmp_path / "result.json")
    loaded = sf.load_result(tmp_path / "result.json")
    assert loaded.status == "certified" and sf.verify(loaded).reasons == ()


def test_the_checker_confirms_a_reduction():
    plant = sf.Plant(**blocks(5), E=MASSES["zero rows"][0], dt=0)
    result = sf.certify(plant, sf.Controller([[[0.0]]], dt=0))
    assert result.status == "certified"
    forged = copy.copy(plant)
    forged.A = plant.A * 1.00001
    verdict = result.certificates[0].check(forged, result.controller)
    assert not verdict.holds


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("goal", [sf.goals.Hinf(), sf.goals.H2(), sf.goals.Decay(None)])
def test_a_lyapunov_matrix_proves_the_same_with_a_mass_matrix(goal, dt):
    E, given, law = MASSES["full"][0], blocks(5), sf.Controller([[[0.01]]], dt=dt)
    given["A"] = given["A"] / 20
    found = sf.certify(sf.Plant(**given, E=E, dt=dt), law, [goal]).certificates[0]
    evidence = Evidence(scipy.sparse.csr_array(found.P))
    for mass, bound, holds in (E, 1, True), (E, 0.95, False), (-E / 9, 1, False):
        plant = sf.Plant(**given, E=mass, dt=dt, sparse=True)
        assert check(goal._claim([plant], law, bound * found.bound), evidence).holds == holds


def ring(n):
    """Machines of unequal inertia on a ring, with no infinite bus."""
    I, zero, shift = np.eye(n), np.zeros((n, n)), np.roll(np.eye(n), 1, axis=0)
    force = np.vstack([zero, I])
    A = np.block([[zero, I], [shift + shift.T - 2 * I, -I]])
    given = {"A": A, "B1": force, "B2": force, "C1": np.hstack([shift - I, I]), "C2": force.T}
    return given, np.diag(np.r_[np.ones(n), 1 + np.arange(n)]), np.r_[np.ones(n), np.zeros(n)]


@pytest.mark.parametrize("sparse", [False, True])
def test_a_plant_without_a_mode_keeps_its_response_and_its_other_poles(sparse):
    given, E, v = ring(6)
    plant = sf.Plant(**given, E=E, dt=0, sparse=sparse)
    less = plant.without_mode(v)
    assert less.nx == 11 and less.sparse == sparse
    assert not sparse or less.A.nnz < plant.A.nnz + 6
    np.testing.assert_allclose(own_response(less), response(given, E), atol=1e-10)
    assert np.linalg.eigvals(less._dense().A).real.max() < -0.01
    assert np.abs(np.linalg.eigvals(plant.discretize(0.1).without_mode(v)._dense().A)).max() < 0.999


def test_what_is_no_hidden_mode_is_refused():
    given, _, v = ring(4)
    plant = sf.Plant(**given, dt=0)
    for wrong, words in (np.arange(8), "not a mode"), (0 * v, "zero"), (v[1:], "shape"):
        with pytest.raises(sf.InputError, match=words):
            plant.without_mode(wrong)
    with pytest.raises(sf.InputError, match=r"y\[0\] sees"):
        sf.Plant(**given | {"C2": np.eye(8)}, dt=0).without_mode(v)
