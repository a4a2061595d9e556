"""Extra objectives lower what they name, and the design stays certified."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples

EXAMPLE = examples.get("example1-order1")


def value(objective, result):
    assert sf.verify(result), result.message
    taps = result.controller.taps
    gain = sum(np.linalg.norm(Q, 2) for Q in taps)
    values = {"gain": gain, "l1": np.abs(taps).sum(), "norms": gain + np.linalg.norm(result.P, 2)}
    return values[objective]


@pytest.mark.parametrize("strategy", ["lmi", "auto"])
@pytest.mark.parametrize("objective", ["norms", "gain", "l1"])
def test_the_objective_falls(objective, strategy):
    options = {"order": 1, "mu": 9, "strategy": strategy, "max_rounds": 3}
    plain = sf.synthesize(EXAMPLE.plant, EXAMPLE.pattern, **options)
    lowered = sf.synthesize(EXAMPLE.plant, EXAMPLE.pattern, objective=objective, **options)
    assert value(objective, lowered) < 0.9 * value(objective, plain)
    assert lowered.mu == 9


@pytest.mark.parametrize("backend", ["native", "cvxopt", "picos:cvxopt", "clarabel", "scs"])
def test_the_least_gain_in_closed_form(backend):
    if backend not in sf.available_backends():
        pytest.skip(f"{backend} is not installed")
    # The norm is 1 / (1 - |1.5 + K_1 + K_2 / 2|), so K_1 = -1 is the cheapest way to a norm of 2.
    plant = sf.Plant(1.5, 1, [[1, 0.5]], 1, 1, dt=1)
    result = sf.synthesize(plant, gamma=2, objective="l1", strategy="lmi", backend=backend)
    assert value("l1", result) == pytest.approx(1, rel=0.01)
    assert result.controller.taps[0, 1, 0] == 0


@pytest.mark.parametrize("strategy", ["lmi", "auto"])
def test_minimize_spends_only_the_room_that_the_norm_leaves(strategy):
    plant = sf.Plant(1.5, 1, [[1, 0.5]], 1, 1, dt=1)
    result = sf.minimize(plant, objective="l1", strategy=strategy)
    assert result.norm == pytest.approx(1, rel=0.01)
    assert value("l1", result) == pytest.approx(1.5, rel=0.01)


def test_the_conclusions_objective_in_the_printed_algorithm():
    chain = examples.chain(6)
    options = {"mu": chain.mu, "strategy": "paper", "iterations": (20, 10, 5)}
    plain = sf.synthesize(chain.plant, chain.pattern, **options)
    lowered = sf.synthesize(chain.plant, chain.pattern, objective="norms", **options)
    assert value("gain", lowered) < value("gain", plain)


def test_a_misspelt_objective_is_named():
    with pytest.raises(sf.InputError, match="Did you mean 'gain'"):
        sf.synthesize(EXAMPLE.plant, mu=9, objective="gains")
