"""Files saved in version 1 of each format open whole. They are never regenerated."""

from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf

SAVED = Path(__file__).parent / "version1"
SUFFIXES = ["json", "npz", "mat"]
TAPS = np.array([[[-0.5, 0]], [[0.25, -1]]])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_plant_with_its_names_and_pattern(suffix):
    plant = sf.load_plant(SAVED / f"plant.{suffix}")
    assert [M.tolist() for M in plant.matrices] == [
        [[1.1, 1], [0, 0.5]],
        [[1], [0]],
        [[0], [1]],
        [[1, 0], [0, 0]],
        [[1, 0], [0, 1]],
        [[0], [0]],
        [[0], [2]],
        [[0.25], [0]],
    ]
    assert plant.dt == 0.1
    assert list(plant.names["y"]) == ["position", "speed"]
    assert sf.load_pattern(SAVED / f"plant.{suffix}").tolist() == [[True, False]]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_controller(suffix):
    controller = sf.load_controller(SAVED / f"controller.{suffix}")
    assert np.array_equal(controller.taps, TAPS)
    assert controller.dt == 0.1


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_pattern_for_each_tap(suffix):
    assert np.array_equal(sf.load_pattern(SAVED / f"pattern.{suffix}"), TAPS != 0)


def test_a_configuration():
    plant = sf.load_plant(SAVED / "plant.json")
    result = sf.synthesize(plant, gamma=20, strategy="lmi", config=SAVED / "configuration.toml")
    assert result.status == "certified"
    assert result.backend == "native, K=native"
