import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._models.fir import augment, taps_to_gain
from sparsefir._models.loop import close_loop

RECOMPUTED = {
    "example1-order0": "1.90614",
    "example1-order1": "1.90435",
    "example1-order2": "1.98236",
    "example2-order0": "0.016458",
    "example2-order1": "0.016272",
    "example3": "8.290859",
}


def loop_norm(plant, taps):
    A, B, C, D, dt = close_loop(augment(plant, len(taps) - 1), taps_to_gain(np.array(taps)))
    return sf.hinf_norm(A, B, C, D, dt=dt)


@pytest.mark.parametrize("name", examples.names())
def test_printed_controllers_give_the_recomputed_norms(name):
    example = examples.get(name)
    taps = example.printed_controller.taps
    decimals = len(RECOMPUTED[name].partition(".")[2])
    assert f"{loop_norm(example.plant, taps):.{decimals}f}" == RECOMPUTED[name]
    assert example.name == name
    assert len(taps) == example.order + 1
    assert np.array_equal(taps.any(axis=0), example.pattern)


def test_the_printed_static_gain_on_the_continuous_plant():
    example = examples.get("example1-order0")
    norm = loop_norm(example.continuous, example.printed_controller.taps)
    assert norm == pytest.approx(1.85987, abs=5e-6)


@pytest.mark.parametrize("masses", [1, 2, 8, 50])
def test_the_floor_of_the_even_chain_has_a_closed_form(masses):
    example = examples.chain(masses)
    floor = 1 / (2 * np.sin(np.pi / (2 * (masses + 1)))) ** 2
    assert example.floor == pytest.approx(floor, rel=1e-10)
    assert masses < 6 or example.mu == pytest.approx(1.2 * floor**2, rel=1e-10)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("masses", [1, 2, 3, 4, 5, 6, 8, 16, 32])
def test_unit_velocity_feedback_meets_mu(masses, uneven):
    example = examples.chain(masses, uneven)
    norm = loop_norm(example.plant, [-1.0 * example.pattern])
    assert example.floor * (1 - 1e-8) <= norm < np.sqrt(example.mu)


def test_the_uneven_chain_is_reproducible_and_uneven():
    first, second = examples.chain(9, uneven=True), examples.chain(9, uneven=True)
    assert np.array_equal(first.plant.A, second.plant.A)
    inverse_masses = first.continuous.B2[9:].diagonal()
    assert 1.3 < inverse_masses.max() / inverse_masses.min() <= 2


def test_bad_names_and_sizes_are_refused():
    with pytest.raises(sf.InputError, match="Did you mean 'example3'"):
        examples.get("exampel3")
    with pytest.raises(sf.InputError, match="masses"):
        examples.chain(0)
