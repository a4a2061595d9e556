"""Sparse data stays sparse in files. The sizes are such that a dense matrix would be refused."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sparsefir as sf
from sparsefir._models.pattern import tap_pattern
from sparsefir._problem.result import Reached
from sparsefir.goals._goal import Certificate

N = 20_000
I = scipy.sparse.csr_array(scipy.sparse.identity(N))
NEXT = scipy.sparse.csr_array(scipy.sparse.eye(N, k=1))
BLOCKS = {"A": I / 3 + NEXT / 7, "B1": I, "B2": 2 * I, "C1": 3 * I, "C2": NEXT}


def assert_equal(found, expected):
    for left, right in zip(found, expected, strict=True):
        assert scipy.sparse.issparse(left)
        assert (left != right).nnz == 0


@pytest.mark.parametrize("name", ["plant.json", "plant.npz", "plant.mat", "plant/"])
@pytest.mark.parametrize("pattern", [[I], [I, NEXT]], ids=["one pattern", "two taps"])
def test_a_saved_plant_and_its_pattern(tmp_path, name, pattern):
    plant = sf.Plant(**BLOCKS, dt=0.1, sparse=True)
    plant.dropped = 1e-16
    sf.save_plant(plant, f"{tmp_path}/{name}", pattern=pattern)
    found, links = sf.load_plant(tmp_path / name), sf.load_pattern(tmp_path / name)
    assert (found.sparse, found.dt, found.dropped) == (True, 0.1, 1e-16)
    assert_equal(found.matrices, plant.matrices)
    assert_equal(links if len(pattern) > 1 else [links], pattern)


@pytest.mark.parametrize("whole", [False, True])
def test_a_users_mat_file(tmp_path, whole):
    stacked = {
        "A": BLOCKS["A"],
        "B": scipy.sparse.hstack([I, 2 * I]),
        "C": scipy.sparse.vstack([3 * I, NEXT]),
        "nmeas": N,
        "ncon": N,
    }
    stored = stacked if whole else {"B" if k == "B2" else k: M for k, M in BLOCKS.items()}
    D = scipy.sparse.csr_array((2 * N, 2 * N))
    scipy.io.savemat(tmp_path / "plant.mat", {**stored, "D": D, "E": I, "Ts": 1})
    with pytest.raises(sf.InputError, match="sparse=True"):
        sf.load_plant(tmp_path / "plant.mat")
    assert_equal(sf.load_plant(tmp_path / "plant.mat", sparse=True).matrices[:5], BLOCKS.values())


@pytest.mark.parametrize("suffix", ["json", "npz", "mat", "mtx"])
def test_a_pattern(tmp_path, suffix):
    sf.save_pattern(NEXT, tmp_path / f"links.{suffix}")
    assert_equal([sf.load_pattern(tmp_path / f"links.{suffix}", sparse=True)], [NEXT])
    with pytest.raises(sf.InputError, match="only 0 and 1"):
        sf.save_pattern(2 * NEXT, tmp_path / f"links.{suffix}")


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
@pytest.mark.parametrize("taps", [[I / 3], [I / 3, 0 * I, NEXT / 7]], ids=["static", "three taps"])
def test_a_controller(tmp_path, suffix, taps):
    sf.save_controller(sf.Controller(taps, 0.1), tmp_path / f"law.{suffix}")
    assert_equal(sf.load_controller(tmp_path / f"law.{suffix}").taps, taps)


def test_a_small_sparse_plant_can_be_read_dense(tmp_path, blocks, plant, assert_same):
    sf.save_plant(sf.Plant(**blocks, dt=0.1, sparse=True), tmp_path / "p.npz", pattern=np.eye(2, 3))
    assert_same(sf.load_plant(tmp_path / "p.npz", sparse=False), plant)
    assert sf.load_pattern(tmp_path / "p.npz", sparse=False).tolist() == np.eye(2, 3).tolist()


def test_a_result_is_saved_and_verified_with_nothing_dense(tmp_path):
    n, path = 8_500, tmp_path / "result.json"  # one dense matrix of this order is past the limit
    I = scipy.sparse.csr_array(scipy.sparse.identity(n))
    plant = sf.Plant(I, I, I, I, I, dt=1, sparse=True)
    result = sf.Result(
        status=sf.Status.CERTIFIED,
        message="x+ = x / 2 + w has the norm 2, and P = 2 I proves any bound above that.",
        plant=plant,
        pattern=tap_pattern(plant, I, 0),
        controller=sf.Controller([-I / 2], 1),
        goals=(goal := sf.goals.Hinf(),),
        certificates=(Certificate(goal, 0, 5**0.5, 2 * I),),
        reached=(Reached(goal, 0, 2.0),),
        mu=5.0,
        norm=2.0,
        backend="native",
        strategy="auto",
    )
    sf.save_result(result, path)
    again = sf.load_result(path)
    assert_equal([again.P, *again.pattern, *again.controller.taps], [2 * I, I, -I / 2])
    check = sf.verify(again)
    assert (check.reasons, check.norm) == ((), pytest.approx(2))


@pytest.mark.parametrize(
    ("key", "factor", "reason"),
    [("P", 0.1, "not positive definite"), ("taps", 5, "not positive"), ("pattern", 0, "outside")],
)
def test_verify_rejects_a_spoilt_sparse_result(tmp_path, key, factor, reason):
    I, path = np.eye(3), tmp_path / "result.json"
    plant = sf.Plant(I, I, I, I, I, dt=1, sparse=True)
    sf.save_result(sf.certify(plant, sf.Controller([-plant.A / 2], 1)), path)
    assert sf.verify(path)
    stored = json.loads(path.read_text())
    (stored["certificates"][0] if key == "P" else stored)[key]["values"][1] *= factor
    path.write_text(json.dumps(stored))
    assert reason in " ".join(sf.verify(path).reasons)
