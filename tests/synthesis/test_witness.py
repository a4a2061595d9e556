"""Every infeasible result carries a witness, which holds for its problem and for no easier one."""

import dataclasses
import json
import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._problem.witness import objections, witness_from_data, witness_to_data
from sparsefir.goals import H2, Decay, Hinf, Margins


def holds(result, **changes):
    """Check the witness, after a trip through JSON, against the result with these changes."""
    data = json.loads(json.dumps(witness_to_data(result.witness, result.goals)))
    result = dataclasses.replace(result, **changes)
    witness = witness_from_data(data, result.goals)
    return not objections(witness, result.plants, result.goals, result.pattern, result.mu)


def effort(pole, dt, **more):
    """Return the plant whose least norm from w to u is the pole's modulus, or 1 if continuous."""
    return sf.Plant(pole, 1, 1, 0, 1, D12=1, dt=dt, **more)


def random_plant(seed, dt):
    random = np.random.default_rng(seed)
    nx, nu, ny = random.integers(1, [6, 3, 3])
    nz, nw = nu + random.integers(3), ny + random.integers(3)
    shapes = (nx, nx), (nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)
    A, B1, B2, C1, C2, *D = (random.standard_normal(shape) for shape in shapes)
    x = 10 ** random.uniform(-6, 6, (nx, 1))
    D22 = random.standard_normal((ny, nu))
    return sf.Plant(A * x.T / x, B1 / x, B2 / x, C1 * x.T, C2 * x.T, *D, D22=D22, dt=dt)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("seed", range(8))
def test_a_dual_point_proves_a_target_just_below_the_bound_and_none_above(seed, dt):
    plant = random_plant(seed, dt)
    if not (floor := sf.lower_bound(plant)):
        return pytest.skip("z can be cancelled")
    result = sf.synthesize(plant, gamma=0.995 * floor)
    assert result.status == "infeasible"
    assert holds(result)
    assert not holds(result, mu=(1.002 * floor) ** 2)
    assert not holds(result, mu=None)


@pytest.mark.parametrize(("plant", "least"), [(effort(3, 1), 3), (effort(1, 1), 1)])
def test_closed_forms(plant, least):
    result = sf.synthesize(plant, gamma=0.999 * least)
    assert holds(result)
    assert not holds(result, mu=(least * (1 + 1e-9)) ** 2)
    assert not holds(result, plant=effort(0.5, 1))


@pytest.mark.parametrize("plant", [effort(3, 1), sf.Plant(3, 1, 0, 1, 1, dt=1)])
def test_verify_checks_a_saved_witness(plant, tmp_path):
    sf.save_result(sf.synthesize(plant, gamma=2), path := tmp_path / "result.json")
    assert sf.verify(path).ok
    document = json.loads(path.read_text())
    for change in {"witness": None}, {"plant": {**document["plant"], "A": [[0.5]]}}:
        path.write_text(json.dumps(document | change))
        assert "witness" in sf.verify(path).reasons[0]


def test_a_continuous_bound_is_the_optimum():
    """With noise on y alone, stabilizing ``1 / (s - p)`` takes a gain of 2 p from it to u."""
    plant = sf.Plant(3, 0, 1, 0, 1, D12=1, D21=1, dt=0)
    assert 5.99 < sf.lower_bound(plant) <= 6
    result = sf.synthesize(plant, sf.structures.pid([[1]], "pi"), gamma=5.9)
    assert holds(result)
    assert not holds(result, mu=36.0001)


def test_the_static_gain_of_a_continuous_chain_is_beyond_its_velocity_sensors():
    chain = examples.chain(8)
    result = sf.synthesize(chain.continuous, chain.pattern, gamma=8.2)
    assert result.status == "infeasible"
    assert "8 of 16 sensors" in result.message
    assert holds(result)
    assert not holds(result, mu=(1.0001 / (2 * math.sin(math.pi / 18)) ** 2) ** 2)
    assert not holds(result, pattern=np.ones_like(result.pattern))


def test_the_witness_names_its_goal_and_plant():
    goals = [H2(), Hinf(weight=([2, 0], [1, -0.1]), below=1.0, plants=[1])]
    result = sf.minimize([effort(0.5, 1), effort(3, 1)], goals=goals)
    assert (result.status, result.witness.goal, result.witness.plant) == ("infeasible", goals[1], 1)
    assert holds(result)
    assert not holds(result, goals=(H2(), Hinf(weight=([2, 0], [1, -0.1]), below=99.0)))
    assert not holds(result, goals=(H2(), H2(below=1.0)))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_state_feedback(dt):
    A, B1, B2 = np.hsplit(np.random.default_rng(0).standard_normal((4, 7)), [4, 6])
    plant = sf.Plant.state_feedback(
        A, B1, B2, np.eye(5, 4), D12=np.eye(5, 1, -4), dt=0, sample_at=dt or None
    )
    result = sf.synthesize(plant, gamma=0.9995 * sf.lower_bound(plant))
    assert holds(result)
    assert not holds(result, mu=sf.minimize(plant).mu)


def test_margins_beyond_an_unstable_pole():
    result = sf.minimize(effort(3, 1), goals=[Hinf(), Margins(gain_db=12)])
    assert result.status == "infeasible"
    assert holds(result)


def test_thousands_of_disturbances():
    B1 = np.random.default_rng(0).standard_normal((1, 8000))
    plant = sf.Plant(3, B1, 1, 0, 1, D12=1, dt=1)
    assert sf.lower_bound(plant) == pytest.approx(3 * np.linalg.norm(B1), rel=1e-3)
    assert holds(sf.synthesize(plant, gamma=200))


def split(poles, dt, **more):
    B2, C2 = [[1, 0], [0, 1], [0, 1]], [[1, 1, 0], [0, 0, 1]]
    return sf.Plant(np.diag(poles), np.eye(3), B2, np.eye(3), C2, dt=dt, **more)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    "structure",
    [np.eye(2), sf.structures.pid(np.eye(2), "pi"), sf.structures.state_space(np.eye(2), 1)],
)
def test_a_fixed_mode_holds_only_for_its_pattern_and_its_pole(structure, dt):
    result = sf.minimize(split([-0.5, 1.25, -0.3], dt), structure)
    assert (result.status, result.witness.evidence.mode) == ("infeasible", 1.25)
    assert holds(result)
    assert not holds(result, pattern=np.ones_like(result.pattern))
    assert not holds(result, plant=split([-0.5, 1.26, -0.3], dt))
    assert not holds(result, plant=split([-0.5, 1.25, -0.3], dt, D22=[[0, 0], [1, 0]]))


def test_a_stable_mode_is_a_witness_only_against_a_decay_rate():
    result = sf.minimize(split([-2, -0.5, -3], 0), np.eye(2), goals=[Hinf(), Decay(0.6)])
    assert holds(result)
    assert not holds(result, goals=(Hinf(), Decay(0.4)))


def test_sampling_keeps_a_hidden_mode_hidden():
    for seed in range(10):
        random = np.random.default_rng(seed)
        A, B = 3 * random.standard_normal((5, 5)), random.standard_normal((5, 1))
        A[2], B[2], A[2, 2] = 0, 0, seed % 2
        plant = sf.Plant(A, np.eye(5), B, np.eye(5), np.eye(5), dt=0).discretize(0.9)
        assert sf.lower_bound(plant) == math.inf


def test_a_mode_hidden_only_to_rounding_is_named_without_a_verdict():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    plant = sf.Plant(Q @ np.diag([0.5, 0.2, 1.5]) @ Q.T, Q, Q[:, :2], Q.T, Q.T, dt=1)
    result = sf.minimize(plant, max_rounds=1)
    assert (result.status, result.witness) == ("not_found", None)
    assert "z = 1.5 (s = 0.405465) is barely controllable" in result.message


@pytest.mark.parametrize("key", ["kind", "goal", "sides", "shift", "sensors"])
@pytest.mark.parametrize("value", [None, -1, "x", [[]], 7])
def test_damaged_data_are_refused(key, value):
    result = sf.synthesize(effort(3, 0, D21=1), gamma=0.5)
    data = witness_to_data(result.witness, result.goals) | {key: value}
    try:
        witness = witness_from_data(data, result.goals)
    except sf.InputError:
        return
    assert (key, value) == ("shift", 7)
    assert not witness.check(result.plant, result.pattern, 1e4)


def test_a_witness_must_hold_for_the_structure_too():
    result = sf.minimize(split([-0.5, 1.25, -0.3], 0.1), np.eye(2))
    assert sf.verify(result)
    assert not sf.verify(dataclasses.replace(result, structure=sf.structures.fir(np.ones((2, 2)))))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_integrator_with_its_own_actuator_and_sensor_does_not_spoil_the_proof(dt):
    """Stabilizing ``1 / (s - 3)`` takes a gain of 6 from the noise to u, or more if sampled."""
    I, D = np.eye(2), [[1, 0]]
    plant = sf.Plant(np.diag([3, 0]), [0, 0], I, [[0, 0]], I, D12=D, D21=[1, 0], dt=0)
    result = sf.synthesize(plant.discretize(dt) if dt else plant, gamma=5.9)
    assert result.status == "infeasible"
    assert holds(result)
    assert not holds(result, mu=7.1**2)


def test_a_static_gain_that_is_no_simple_fraction():
    random = np.random.default_rng(0)
    root, B, C = random.standard_normal((8, 8)), *random.standard_normal((2, 8, 1))
    K, I, zero = root @ root.T + np.eye(8), np.eye(8), 0 * B
    A, B = np.block([[0 * I, I], [-K, -9 * I]]), np.vstack([zero, B])
    plant = sf.Plant(A, B, B, np.vstack([C, zero]).T, B.T, dt=0)  # y is a velocity
    static = abs(C.T @ np.linalg.solve(K, B[8:])).item()
    result = sf.synthesize(plant, gamma=0.999 * static)
    assert holds(result)
    assert not holds(result, mu=(1.001 * static) ** 2)
