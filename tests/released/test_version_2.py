"""Files that release 0.2 wrote open whole. They are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf

SAVED = Path(__file__).parent / "files" / "version2"
SOUND = ["target", "lowest", "series", "sparse", "sampled-hull", "pi", "margins", "missed"]


@pytest.mark.parametrize("name", SOUND)
def test_a_result_opens_and_loses_nothing_when_saved_again(name, tmp_path):
    old = json.loads((SAVED / f"result-{name}.json").read_text())
    result = sf.load_result(SAVED / f"result-{name}.json")
    assert (result.status, result.message) == (old["status"], old["message"])
    sf.save_result(result, tmp_path / "again.json")
    assert sf.verify(tmp_path / "again.json").ok == (old["status"] == "certified")
    new = json.loads((tmp_path / "again.json").read_text())
    rewritten = {"format_version", "versions", "P", "h2", "certificates"}
    for key in old.keys() - rewritten - ({"controller"} if name == "series" else set()):
        assert new[key] == old[key], key
    elsewhere = {"P": old["P"], "h2.P": old["h2"] and old["h2"]["P"]}
    for before, after in zip(old["certificates"], new["certificates"], strict=True):
        before["P"] = elsewhere[before["P"]] if isinstance(before["P"], str) else before["P"]
        assert {key: after.get(key) for key in before} == before


@pytest.mark.parametrize("name", ["target", "lowest"])
def test_rounding_tells_an_old_target_from_an_old_minimum(name):
    result = sf.load_result(SAVED / f"result-{name}.json")
    assert (sf.quantize(result, 12).bound == result.bound) == (name == "target")


def test_a_controller_whose_links_were_never_tied_opens_as_a_candidate():
    path = SAVED / "result-loose-ties.json"
    result, stored = sf.load_result(path), json.loads(path.read_text())["controller"]
    assert (result.status, "ties" in result.message) == ("not_found", True)
    for law in result.candidate, sf.load_controller(path):
        assert [M.tolist() for M in law.state_space()[:4]] == [stored[key] for key in "ABCD"]
    assert sf.certify(result.plant, result.candidate).norm == pytest.approx(result.norm)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat", ""])
def test_a_weighted_plant(suffix):
    plant = sf.load_plant(SAVED / f"weighted-plant{suffix}")
    stored = json.loads((SAVED / "weighted-plant.json").read_text())
    for name in ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21"):
        assert getattr(plant, name).tolist() == stored[name]
    assert list(plant._weight_states) == np.flatnonzero(stored["weight_states"]).tolist()
    assert (plant.dt, plant.names["u"]) == (0.5, ("valve",))


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_sparse_plants_and_controllers_and_named_gains(suffix):
    plant = sf.load_plant(SAVED / f"sparse-plant.{suffix}")
    assert plant.sparse
    np.testing.assert_allclose(plant.A.toarray(), np.exp(0.05) * np.eye(2))
    sparse, pi = (
        sf.load_controller(SAVED / f"{name}-controller.{suffix}") for name in ("sparse", "pi")
    )
    assert (sparse.taps[0] != sf.load_controller(SAVED / "result-sparse.json").taps[0]).nnz == 0
    gains = json.loads((SAVED / "result-pi.json").read_text())["controller"]["gains"]
    assert {name: gain.tolist() for name, gain in pi.gains.items()} == gains
