"""A saved result holds its whole problem, and `verify` checks all of it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._files.result import result_document
from sparsefir.goals import H2, Decay, Hinf, Margins

VERSION_2 = Path(__file__).parent / "version2"


def twin(pole, dt=0.1):
    """Two coupled lags, with some feedthrough."""
    I, A = np.eye(2), [[pole, 0.1], [0.1, pole]]
    blocks = {"C1": np.eye(4, 2), "D12": np.eye(4, 2, -2) / 4, "D22": I / 50}
    return sf.Plant(A, I, I, C2=I, **blocks, dt=0, sample_at=dt, names={"w": ["left", "right"]})


GOALS = [
    Hinf(weight={"num": [1, 2], "den": [1, 1], "dt": 0}),
    H2(inputs="left", below=3, plants=[1]),
    Decay(0.05),
    Margins(3, 20),
]


def certified(dt):
    plants = [twin(-1, dt), twin(-0.5, dt)]
    structure = sf.structures.pid(np.eye(2), "pi", tied=np.eye(2), bounds=(-2, 0))
    fitted = structure._fitted(plants[0])
    return sf.certify(plants, fitted.controller(np.array([-1.0, -0.5])), GOALS)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_every_field_reads_back(tmp_path, dt):
    result, path = certified(dt), tmp_path / "result.json"
    sf.save_result(result, path)
    again = sf.load_result(path)
    assert (again.goals, again.reached) == (tuple(GOALS), result.reached)
    assert str(again.controller) == str(sf.load_controller(path)) == str(result.controller)
    assert np.array_equal(sf.load_plant(path).D22, result.plant.D22)
    for found, expected in zip(again.certificates, result.certificates, strict=True):
        np.testing.assert_equal(vars(found), vars(expected))
    sf.save_result(again, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()
    report = sf.verify(path)
    assert report.ok, report.reasons
    assert [each.value for each in report.reached] == pytest.approx([x[2] for x in result.reached])


def test_no_field_of_a_result_is_left_out_of_the_file():
    result = sf.load_result(VERSION_2 / "result.json")
    stored = result_document(result)
    fields = {each.name.strip("_") for each in dataclasses.fields(result)}
    assert fields - set(stored) == {"points"}  # an uncertain plant's, which are "worst_cases"
    assert set(vars(result.certificates[0])) <= set(stored["certificates"][0])


def test_the_files_of_version_2_open():
    report = sf.verify(VERSION_2 / "result.json")
    assert report.ok, report.reasons
    assert len(report.reached) == 7
    assert sf.load_controller(VERSION_2 / "controller.mat").gains["Ki"].tolist()[1] == [0, -0.5]
    plant = sf.load_plant(VERSION_2 / "plant.npz")
    assert (plant.sparse, plant.A.toarray().tolist()) == (True, [[0.5, 0], [1, 0.25]])
    taps = sf.load_pattern(VERSION_2 / "pattern.json")
    assert np.asarray(taps).tolist() == [[[1, 0]], [[0, 1]]]


@pytest.mark.parametrize("name", ["fixed-mode", "dual-point"])
def test_the_witnesses_of_version_2_still_hold(name):
    result = sf.load_result(VERSION_2 / f"{name}.json")
    assert (result.status, sf.verify(result).reasons) == ("infeasible", ())


def test_a_proof_for_the_hull_in_version_2_still_holds():
    result = sf.load_result(VERSION_2 / "hull.json")
    assert (result.hull, sf.verify(result).reasons) == (True, ())
    spoilt = [dataclasses.replace(each, slack=-each.slack) for each in result.certificates]
    assert not sf.verify(dataclasses.replace(result, certificates=tuple(spoilt)))


def scaled(factor):
    return lambda value: (factor * np.array(value)).tolist()


@pytest.mark.parametrize(
    ("keys", "change", "reason"),
    [
        (["certificates"], lambda each: each[:-1], "no certificate of Margins"),
        (["certificates", 1, "P"], scaled(-1), "Hinf certificate on plant 1 does not prove"),
        (["certificates", 3, "P"], scaled(0), "Decay certificate on plant 0"),
        (["certificates", 2, "bound"], scaled(0.01), "H2 certificate on plant 1"),
        (["certificates", 2, "bound"], lambda bound: "nan", "must be finite"),
        (["certificates", 2, "basis"], lambda basis: np.zeros((4, 4)).tolist(), "H2 certificate"),
        (["certificates", 2, "basis"], lambda basis: [[1]], "has shape"),
        (["certificates", 2, "plant"], lambda plant: 0, "not asked for"),
        (["goals", 2, "rate"], lambda rate: 5, "does not prove a decay rate of 5"),
        (["goals", 3, "phase_deg"], lambda phase: 89, "Margins certificate"),
        (["goals", 0, "weight", "D"], scaled(3), "Hinf certificate"),
        (["goals", 1, "plants"], lambda plants: [2], "for plants"),
        (["other_plants", 0, "A"], scaled(2), "on plant 1 is unstable"),
        (["other_plants", 0, "D22"], scaled(20), "on plant 1"),
        (["reached", 4, "value"], scaled(0.9), "is stated as"),
        (["structure", "bounds"], lambda bounds: [-0.75, 0], "Kp[0, 0] is -1, where"),
        (["structure"], lambda given: given | {"max_gain": 0.75}, "Kp[0, 0] is -1, where"),
        (["structure", "tied"], lambda tied: [np.eye(2).tolist()] * 2, "ties"),
        (["pattern"], lambda layers: [[[1, 0], [0, 0]]] * 2, "link[1, 1] is nonzero outside"),
        (["P"], scaled(1e-3), "does not prove"),
        (["mu"], scaled(0.9), "above the bound"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_verify_checks_every_statement(tmp_path, keys, change, reason):
    document = place = json.loads((VERSION_2 / "result.json").read_text())
    for key in keys[:-1]:
        place = place[key]
    place[keys[-1]] = change(place[keys[-1]])
    (tmp_path / "result.json").write_text(json.dumps(document))
    assert reason in " ".join(sf.verify(tmp_path / "result.json").reasons)


def test_a_proof_in_a_basis_is_saved_and_checked(tmp_path):
    result = certified(0.1)
    first, *others = result.certificates
    T = np.diag(2.0 ** np.arange(len(first.P)))[::-1]
    P = np.linalg.inv(T) @ first._rounded @ np.linalg.inv(T).T
    moved = dataclasses.replace(first, P=P, basis=T)
    sf.save_result(dataclasses.replace(result, certificates=(moved, *others)), tmp_path / "r.json")
    assert np.array_equal(sf.load_result(tmp_path / "r.json").certificates[0].basis, T)
    assert sf.verify(tmp_path / "r.json")


def test_the_shorthands_are_kept_and_the_lower_bound_is_said_to_be_unchecked(tmp_path):
    plant = sf.Plant(1.1, 1, 1, [1, 0], 1, D12=[0, 1], dt=0.1)
    sf.save_result(sf.minimize(plant, decay_rate=1, max_gain=3, h2=5), tmp_path / "r.json")
    again, report = sf.load_result(tmp_path / "r.json"), sf.verify(tmp_path / "r.json")
    assert again.goals == (Hinf(), H2(below=5), Decay(1))
    assert json.loads((tmp_path / "r.json").read_text())["structure"]["max_gain"] == 3
    assert report.ok, report.reasons
    assert "lower bound" in report.unchecked[0]


def test_an_older_version_number_hides_no_claim(tmp_path):
    sf.save_result(certified(0.1), path := tmp_path / "result.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 1}))
    assert sf.load_result(path).goals == tuple(GOALS)
