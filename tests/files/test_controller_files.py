import json

import numpy as np
import pytest
import scipy.io

import sparsefir as sf
from sparsefir import structures

PATTERN = [[1, 0, 1], [0, 1, 0]]
STRUCTURES = {
    "p": structures.pid(PATTERN, "p"),
    "pid": structures.pid(PATTERN, tied=PATTERN, bounds={"Ki": (0, None)}, derivative_filter=0.2),
    "laguerre": structures.laguerre(PATTERN, 2, 0.5),
    "basis": structures.basis(PATTERN, [1, ([1], [1, 0.5])]),
    "state_space": structures.state_space(PATTERN, 1),
    "filtered": structures.fir(PATTERN, series=([1], [1, 0.5])),
}


def design(structure, plant):
    fitted = structure._fitted(plant)
    return fitted.controller(np.random.default_rng(0).uniform(0.1, 0.9, fitted.size))


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", STRUCTURES)
def test_a_controller_of_any_structure_reads_back_exactly(tmp_path, blocks, kind, dt, suffix):
    controller = design(STRUCTURES[kind], sf.Plant(**blocks, dt=dt))
    sf.save_controller(controller, tmp_path / f"law.{suffix}")
    again = sf.load_controller(tmp_path / f"law.{suffix}")
    np.testing.assert_equal(again.state_space(), controller.state_space())
    np.testing.assert_equal(again.gains, controller.gains)
    assert str(again) == str(controller)


def test_matlab_finds_the_realization_and_the_gains(tmp_path, plant):
    controller = design(STRUCTURES["pid"], plant)
    sf.save_controller(controller, tmp_path / "law.mat")
    stored = scipy.io.loadmat(tmp_path / "law.mat")
    np.testing.assert_equal([stored[name] for name in "ABCD"], controller.state_space()[:4])
    np.testing.assert_equal(stored["gains"]["Ki"].item(), controller.gains["Ki"])
    assert (stored["Ts"], stored["format_version"]) == (0.1, 2)


def test_an_fir_filter_is_still_saved_in_version_1(tmp_path, plant):
    sf.save_controller(design(structures.fir(PATTERN, 1), plant), tmp_path / "law.json")
    stored = json.loads((tmp_path / "law.json").read_text())
    assert set(stored) == {"format", "format_version", "convention", "order", "dt", "taps"}
    assert stored["format_version"] == 1


def test_gains_that_were_edited_apart_from_the_matrices_are_refused(tmp_path, plant):
    path = tmp_path / "law.json"
    sf.save_controller(design(STRUCTURES["laguerre"], plant), path)
    stored = json.loads(path.read_text())
    stored["gains"]["Q1"][0][0] *= 2
    path.write_text(json.dumps(stored))
    with pytest.raises(sf.InputError, match="gains do not give its matrices"):
        sf.load_controller(path)


def test_a_users_own_realization(tmp_path):
    path, lag = tmp_path / "mine.mat", {"A": -2.0, "B": 1.0, "C": 3.0, "D": 0.0, "Ts": 0.0}
    scipy.io.savemat(path, lag)
    assert sf.load_controller(path).frequency_response(0) == 1.5
    scipy.io.savemat(path, lag | {"InputDelay": 0.1})
    with pytest.raises(sf.InputError, match="InputDelay"):
        sf.load_controller(path)


def test_c_code_and_its_header_are_written_together_or_not_at_all(tmp_path, plant):
    controller = design(STRUCTURES["pid"], plant)
    (tmp_path / "law.c").mkdir()
    with pytest.raises(sf.InputError, match="Cannot write"):
        sf.save_controller(controller, tmp_path / "law.c")
    assert [path.name for path in tmp_path.iterdir()] == ["law.c"]
    (tmp_path / "law.c").rmdir()
    sf.save_controller(controller, tmp_path / "law.c")
    assert '#include "law.h"' in (tmp_path / "law.c").read_text()
    assert "void law_step(" in (tmp_path / "law.h").read_text()
