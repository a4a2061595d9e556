"""The fractional form against the expressions that it is made from."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._models.interconnection import plant_data
from sparsefir._proof.fractional import fractional_form
from sparsefir.uncertain import Real

R, L = Real("R", 2, (1.2, 2.8)), Real("L", 0.5, (0.3, 0.7))
K, F = Real("K", 0.015, (0.012, 0.019)), Real("F", 0.2, (0.1, 0.3))
J = Real("J", 0.02, (0.016, 0.024))


def repeats_of(plant, seed=0):
    """Return the repeats by name, once the form agrees with the plant at a random point."""
    form, parameters = fractional_form(plant_data(plant)), plant._uncertainty.parameters
    d = np.random.default_rng(seed).uniform(-1, 1, len(parameters))
    point = {
        x.name: (x.high + x.low + t * (x.high - x.low)) / 2
        for x, t in zip(parameters, d, strict=True)
    }
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (M.rounded() for M in form.matrices)
    whole, n = np.block([[A, B1, B2], [C1, D11, D12], [C2, D21, D22]]), sum(form.repeats)
    ports, delta = plant.nx + np.arange(n), np.diag(np.repeat(d, form.repeats))
    loop = delta @ np.linalg.inv(np.eye(n) - whole[np.ix_(ports, ports)] @ delta)
    closed = np.delete(np.delete(whole + whole[:, ports] @ loop @ whole[ports], ports, 0), ports, 1)
    at = plant.at(**point)
    wanted = np.block([[at.A, at.B1, at.B2], [at.C1, at.D11, at.D12], [at.C2, at.D21, at.D22]])
    np.testing.assert_allclose(closed, wanted, rtol=1e-9, atol=1e-10 * np.abs(wanted).max())
    return {x.name: count for x, count in zip(parameters, form.repeats, strict=True)}


def test_a_motor_has_each_parameter_as_often_as_its_equations_do():
    A = [[-R / L, -K / L], [K / J, -F / J]]
    plant = sf.Plant(A, [0, 1 / J], [1 / L, 0], [0, 1], [0, 1], dt=0)
    assert repeats_of(plant) == {"R": 1, "L": 1, "K": 2, "F": 1, "J": 1}


def test_a_change_of_coordinates_adds_no_repeats():
    T = np.random.default_rng(0).normal(size=(4, 4))
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-K / J, K / J, -F / J, 0], [K / L, -K / L, 0, 0]]
    plant = sf.Plant(T @ A @ np.linalg.inv(T), T[2], T[3], T[0], T[1], dt=0)
    assert set(repeats_of(plant).values()) == {1}


def test_a_divisor_that_is_a_sum_is_shared():
    A = np.array([[R, 1], [0, 0]]) / (L + 3 * J)
    plant = sf.Plant(A, [1, 0], [2 / (2 * L + 6 * J), 1], [0, 1], [1, 0], dt=0)
    assert set(repeats_of(plant).values()) == {1}


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions(seed):
    rng, pool = np.random.default_rng(seed), [R, L, F, 0.7]
    for _ in range(5):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append([a + b, a * b, a / b, 1 / (a + b), a**2 + 0 * b][rng.integers(5)])
    a, b, c, d, e = pool[-5:]
    plant = sf.Plant([[a - b, 1], [c, R]], [d, 0], [1, -e], [a, 1], [1, 0], b, dt=0, D22=e - a)
    repeats_of(plant, seed)
