"""Poles, step responses, opened loops and feedthroughs on loops too large to be made dense."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sparsefir as sf
from sparsefir._methods import tuning
from sparsefir._methods.network import projection
from sparsefir._numerics import sparse_step
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import check
from sparsefir.goals import Hinf, Margins, Poles, Step
from sparsefir.structures import pid
from tests.sparse.test_network_descent import rod, swings

CELLS = 160
I = scipy.sparse.eye_array(CELLS, format="csr")
MASS = np.eye(CELLS) + (np.eye(CELLS, k=1) + np.eye(CELLS, k=-1)) / 6
FORMS = {"plain": {}, "sampled": {"sample_at": 0.1}, "mass": {"E": MASS}}


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(projection, "is_small", lambda problem: False)
    monkeypatch.setattr(tuning, "SPARSE_WORK", 1e8)


def closed(plant, controller):
    """A, B, C and D of a loop with no D22, and with any mass matrix inverted."""
    A, B1, B2, C1, C2, D11, D12, D21 = plant._dense().matrices
    Ak, Bk, Ck, Dk = controller._dense().state_space()[:4]
    return (
        np.block([[A + B2 @ Dk @ C2, B2 @ Ck], [Bk @ C2, Ak]]),
        np.vstack([B1 + B2 @ Dk @ D21, Bk @ D21]),
        np.hstack([C1 + D12 @ Dk @ C2, D12 @ Ck]),
        D11 + D12 @ Dk @ D21,
    )


def simulated(plant, controller, w, z, step=0.02, count=2000):
    A, B, C, D = closed(plant, controller)
    final = np.linalg.solve(np.eye(len(A)) * bool(plant.dt) - A, B[:, w])
    transition, x, y = A if plant.dt else scipy.linalg.expm(A * step), -final, []
    for _ in range(count):
        y.append(C[z] @ (final + x) + D[z, w])
        x = transition @ x
    return (plant.dt or step) * np.arange(count), np.array(y)


@pytest.mark.parametrize("dt", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_small_system_has_the_step_response_of_the_large_one(seed, dt):
    random = np.random.default_rng(seed)
    A = random.normal(size=(12, 12)) / 5 - (not dt) * np.eye(12)
    B, C, M = random.normal(size=(12, 1)), random.normal(size=(1, 12)), MASS[:12, :12]
    system = StateSpace(*map(scipy.sparse.csr_array, (M @ A, M @ B, C, np.ones((1, 1)))), dt)
    matrix = sparse_step.reduced(system, scipy.sparse.csr_array(M), 1e-8).matrix

    def response(E, B, C, D):
        Q = np.linalg.qr(random.normal(size=E.shape))[0]  # expm errs on some triangular matrices
        moved = np.eye(len(E)) + E if dt else Q.T @ scipy.linalg.expm(Q @ E @ Q.T) @ Q
        powers = [np.linalg.matrix_power(moved, k) - np.eye(len(E)) for k in range(20)]
        return np.ravel([C @ each @ np.linalg.solve(E, B) + D for each in powers])

    small = response(matrix[:-1, :-1], matrix[:-1, -1], matrix[-1, :-1], matrix[-1, -1])
    assert small == pytest.approx(response(A - dt * np.eye(12), B, C, 1), abs=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_a_step_response_is_proved_as_tightly_as_a_simulation_shows(form, tmp_path):
    plant = rod(CELLS, **FORMS[form])
    law = sf.Controller([-I], plant.dt)
    peak = np.abs(simulated(plant, law, 80, 81)[1]).max()
    result = sf.certify(plant, law, [Step(80, 81, peak=1.002 * peak)])
    assert result.status == "certified", result.message
    assert result.certificates[0].projection is not None
    assert result.reached[0].value == pytest.approx(1 / 1.002, rel=1e-4)
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json")
    assert not dataclasses.replace(result.certificates[0], bound=0.997).check(plant, law).holds


def test_no_forged_projection_proves_a_false_limit():
    plant, law = rod(CELLS), sf.Controller([-I], 0)
    peak = np.abs(simulated(plant, law, 80, 81)[1]).max()
    (proof,) = sf.certify(plant, law, [Step(80, 81, peak=1.1 * peak)]).certificates
    claim, small = proof.goal._claim([plant], law, 0.8), proof.projection
    weaker = small._replace(basis=small.basis / 2, final=small.final / 2)
    forgeries = [
        weaker,
        weaker._replace(reach=1e-30),
        weaker._replace(time_constant=1e-12),
        weaker._replace(time_constant=-1.0),
        weaker._replace(basis=1e-9 * weaker.basis, start=1e9 * small.start),
        small._replace(basis=0 * small.basis, final=0 * small.final),
        small._replace(final=np.nan * small.final),
        small._replace(start=small.start[1:]),
    ]
    assert check(claim._replace(bound=0.95), proof).holds
    for each in forgeries:
        assert not check(claim, dataclasses.replace(proof, projection=each)).holds


def test_a_pi_in_every_cell_rejects_a_step_as_asked(brief):
    plant = rod(80, growth=-0.1)
    goals = [Step(40, 40, peak=0.25, settling_time=6, band=0.05, overshoot=0.1), Hinf(below=1)]
    result = sf.synthesize(plant, pid(scipy.sparse.eye_array(80), "pi"), goals=goals)
    assert result.status == "certified", result.message
    times, y = simulated(plant, result.controller, 40, 40)
    assert y.max() < 0.25 and -y.min() < 0.1 * y.max() and abs(y[times >= 6]).max() < 0.05 * y.max()


def test_a_stiff_grid_is_given_a_damping_ratio(monkeypatch):
    monkeypatch.setattr(projection, "is_small", lambda problem: False)
    plant = swings(55)
    result = sf.synthesize(plant, np.eye(55), gamma=20, goals=[Hinf(), Poles(5e-4, damping=0.1)])
    assert result.status == "certified", result.message
    poles = np.linalg.eigvals(closed(plant, result.controller)[0])
    shares = np.r_[0.1 * abs(poles) / -poles.real, 5e-4 / -poles.real]
    assert shares.min() > 0 and shares.max() < 1
    assert result.reached[1].value == pytest.approx(shares.max(), rel=1e-3)
    assert sf.verify(result) and result.report()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("limits", [{"decay": 0.1}, {"damping": 0.5}, {"frequency": 10}])
def test_a_region_is_proved_just_if_it_holds_the_poles(form, limits):
    plant = rod(CELLS, **FORMS[form])
    law = sf.Controller(
        [-I + scipy.sparse.diags_array([1.0, -1.0], offsets=(-1, 1), shape=I.shape) / 50], plant.dt
    )
    poles = np.linalg.eigvals(closed(plant, law)[0]) + 0j
    s, goal = np.log(poles) / plant.dt if plant.dt else poles, Poles(**limits)
    value = max(
        *(goal.decay / -s.real), *(goal.damping * abs(s) / -s.real), *abs(s) / goal.frequency
    )
    scaled = {name: x * (value if name == "frequency" else 1 / value) for name, x in limits.items()}
    looser = {name: x * (1.02 if name == "frequency" else 0.98) for name, x in scaled.items()}
    result = sf.certify(plant, law, [Poles(**looser)])
    assert result.status == "certified", result.message
    assert result.norm == pytest.approx(0.98, rel=2e-3)
    assert not dataclasses.replace(result.certificates[0], bound=0.97).check(plant, law).holds


@pytest.mark.parametrize("form", ["plain", "mass"])
def test_a_goal_holds_with_a_heater_cut(form, brief):
    plant, goal = rod(CELLS, **FORMS[form]), Hinf(opened=["u[7]", "y[90]"])
    result = sf.synthesize(plant, I, gamma=1.5, goals=[goal])
    assert result.status == "certified", result.message
    cut = np.diag(result.controller.taps[0].diagonal() * ~np.isin(range(CELLS), [7, 90]))
    A, B, C, _ = closed(plant, sf.Controller([cut], 0))
    at_rest = np.linalg.norm(C @ np.linalg.solve(A, B), 2)
    assert at_rest == pytest.approx(result.norm, rel=1e-3) and sf.verify(result)


def test_a_sensor_that_feels_its_heater_directly(brief):
    plant = rod(CELLS, D22=0.3 * I)
    result = sf.synthesize(plant, I, gamma=0.8, goals=[Hinf(), Margins(3, 20)])
    assert result.status == "certified", result.message
    k = result.controller.taps[0].diagonal()
    A, B, C, _ = closed(rod(CELLS), sf.Controller([np.diag(k / (1 - 0.3 * k))], 0))
    at_rest = np.linalg.norm(C @ np.linalg.solve(A, B), 2)
    assert at_rest == pytest.approx(result.norm, rel=1e-3) and sf.verify(result)
