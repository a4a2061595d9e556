"""Convex problems: the backend finds the global optimum, and only a checked bound says so."""

import dataclasses
import re

import numpy as np
import pytest
import scipy.optimize

import sparsefir as sf
from sparsefir.goals import Hinf
from sparsefir.lmi import Backend, Duals, Stop, get_backend


def matching(dt=1, leak=0.0):
    """z is w through one lag less u through another, and u itself. y is w."""
    A = np.diag([0.8, 0.3] if dt else [-0.2, -1.0])
    C1, D12 = [[1, -1], [0, 0]], [[0], [0.5]]
    return sf.Plant(A, [[1], [0]], [[0], [1]], C1, [[0, leak]], D12=D12, D21=[[1]], dt=dt)


def claimed(result):
    found = re.search(r"global optimum.* below (\S+)\.", result.message)
    return found and float(found[1])


def swept(taps):
    """Return the gains of both outputs of `matching` on a fine grid."""
    z = np.exp(1j * np.linspace(0, np.pi, 400))
    K = np.polyval(taps[::-1], 1 / z)
    return np.abs([1 / (z - 0.8) - K / (z - 0.3), 0.5 * K])


def least(peak, others=lambda taps: np.ones(1), **options):
    constraint = {"type": "ineq", "fun": lambda x: np.r_[x[0] - peak(x[1:]), others(x[1:])]}
    return scipy.optimize.minimize(
        lambda x: x[0], [9, 0, 0, 0], constraints=constraint, **options
    ).fun


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
@pytest.mark.parametrize("limit", [None, 0.4])
def test_a_feedforward_filter_reaches_the_optimum_of_another_method(strategy, limit):
    result = sf.minimize(matching(), order=2, strategy=strategy, max_gain=limit)
    bounds = [(0, 9)] + [(limit and -limit, limit)] * 3
    optimum = least(lambda taps: np.hypot(*swept(taps)), bounds=bounds)
    assert sf.verify(result)
    assert result.solvers == ("native",)
    assert claimed(result) <= optimum * (1 + 1e-5)
    assert result.norm == pytest.approx(optimum, rel=1e-3)


def test_a_hard_goal_enters_the_program_and_its_bound():
    result = sf.minimize(matching(), order=2, goals=[Hinf(outputs=0), Hinf(outputs=1, below=1.2)])
    optimum = least(lambda taps: swept(taps)[0], lambda taps: 1.2 - swept(taps)[1])
    assert claimed(result) <= optimum * (1 + 1e-5) <= result.norm * (1 + 2e-5)
    assert sf.verify(result)


def test_several_continuous_plants_with_matrices_for_gains():
    random = np.random.default_rng(0)
    B1, B2, C1, D12 = random.standard_normal((4, 2, 2))
    plants = [
        sf.Plant(A, B1, B2, C1, np.zeros((2, 2)), D12=D12, D21=np.eye(2), dt=0)
        for A in ([[-1, 2], [-2, -1]], [[-1, 3], [-3, -2]])
    ]
    result = sf.minimize(plants, sf.structures.laguerre(None, 1, -2.0))
    assert claimed(result) <= result.norm
    assert sf.verify(result)


def test_no_claim_is_made_once_y_depends_on_u():
    assert not claimed(sf.minimize(matching(leak=1e-6)))


class Boastful(Backend):
    """It stops early, claims the optimum, and inflates its duals."""

    name, gives_duals = "boastful", True

    def run(self, program, iterations, time_limit):
        solution = get_backend("native").run(program, 1, time_limit)
        duals = Duals(tuple(50 * Z for Z in solution.duals.lmis), solution.duals.inequalities)
        return dataclasses.replace(solution, stop=Stop.OPTIMAL, duals=duals)


def test_a_solvers_word_proves_no_optimum():
    result = sf.minimize(matching(), order=2, backend=Boastful())
    optimum = least(lambda taps: np.hypot(*swept(taps)))
    assert (claimed(result) or 0) <= optimum * (1 + 1e-5)
    assert result.norm == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
@pytest.mark.parametrize(("a", "dt"), [(0.5, 1), (-1.0, 0)])
def test_state_feedback_reaches_the_bound_that_the_static_response_sets(a, dt, strategy):
    plant = sf.Plant.state_feedback([[a]], [[1]], [[1]], [[1], [0]], D12=[[0], [1]], dt=dt)
    result = sf.minimize(plant, strategy=strategy)
    optimum = 1 / np.hypot(1, dt - a)
    if dt:  # w reaches x before u can act
        optimum = scipy.optimize.minimize_scalar(
            lambda k: np.hypot(1, k) / (1 - abs(a + k)), bounds=(-1.4, 0.4), options={"xatol": 1e-9}
        ).fun
    assert claimed(result) <= optimum <= result.norm * (1 + 1e-6)
    assert result.history[0].step == "F0"
    assert sf.verify(result)


def test_the_noise_control_filter(shared_data):
    result = sf.minimize(sf.load_plant(shared_data / "jobs" / "noise_control.json"), order=15)
    assert claimed(result) <= min(result.norm, 0.67798)
    assert result.norm == pytest.approx(0.67798, rel=1e-4)
