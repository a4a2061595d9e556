"""Load disturbances, dead times on any signal, and the unit of time."""

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf
from sparsefir._files.job import read_job
from sparsefir._models.dead_times import with_ports
from sparsefir._numerics.connections import transfer
from sparsefir._numerics.statespace import StateSpace

LAG = [2], [5, 1]
A, B = np.array([[-1.0, 2], [-0.5, -0.3]]), np.array([[1, 0.2], [0.4, 1]])
C, D = np.array([[1, 0.5], [-0.3, 1]]), np.array([[0.2, 0.3], [0.1, 0]])
DELAYS = {"w[0]": 0.13, "u[0]": 0.57, "z[0]": 0.4, "y[0]": 0.25}


def whole(plant):
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    return StateSpace(plant.A, B, C, D, plant.dt)


@pytest.mark.parametrize(
    ("G", "Gd", "states"),
    [
        (LAG, ([3], [2, 1]), 2),
        (LAG, 0.5, 1),
        (([1], [1, 0]), ([1], [1, 0]), 1),
        (([1], [1, 1, 0]), ([2], [1, 0]), 2),
        (([1], [1, -1]), ([1], [1, 2, -3]), 2),
    ],
)
def test_a_load_adds_to_the_output_and_shares_the_poles_of_the_process(G, Gd, states):
    plant, s = sf.Plant.mixed_sensitivity(G, 1, Gd=Gd, outputs=["level"]), 0.3 + 0.7j
    g, gd = (np.divide(*(np.polyval(p, s) for p in x)) if x != 0.5 else x for x in (G, Gd))
    assert np.allclose(transfer(whole(plant), np.array(s))[-1], [1, -gd, -g])
    assert (plant.nx, plant.names["w"]) == (states, ("reference level", "disturbance d[0]"))


@pytest.mark.parametrize(
    "timing", [{"sample_at": 0.5}, {"sample_at": 0.5, "delays": 0.7}, {"delays": 0.7, "pade": 2}]
)
def test_a_load_is_rejected_with_a_proof(tmp_path, timing):
    plant = sf.Plant.mixed_sensitivity(([1], [1, 1, 0]), 0.5, Gd=([2], [1, 0]), **timing)
    goals = [sf.goals.Hinf(), sf.goals.Step("disturbance", "output", peak=30)]
    result = sf.certify(plant, sf.Controller([[[0.2]]], plant.dt), goals)
    sf.save_result(result, tmp_path / "r.json")
    assert sf.verify(tmp_path / "r.json")
    assert result.norm == pytest.approx(5, rel=0.05) == result.given_norm


def test_a_load_on_several_outputs_and_on_an_uncertain_process():
    G, Gd = [[LAG, 0], [1, LAG]], [[([1], [3, 1])], [LAG]]
    plant = sf.Plant.mixed_sensitivity(G, 1, Gd=Gd, input_uncertainty=0.1)
    assert np.allclose(transfer(whole(plant), np.array(0j))[-2:, 2], [-1, -2])
    level = [1], [1, 0]
    assert sf.Plant.mixed_sensitivity([[level, 0], [1, level]], 1, Gd=[[level], [level]]).nx == 2
    G = [sf.uncertain.Real("k", 1.0, within=(0.5, 2))], [1, 0]
    plant = sf.Plant.mixed_sensitivity(G, 1, Gd=G).at(k=2)
    assert plant.nx == 1 and np.allclose(transfer(whole(plant), np.array(1j))[-1], [1, 2j, 2j])


@pytest.mark.parametrize("Gd", [([1], [1, 0]), [[1], [1]], ([1, 0], [1]), "fast"])
def test_a_load_that_does_not_fit_is_named(Gd):
    with pytest.raises(sf.InputError, match="Gd"):
        sf.Plant.mixed_sensitivity(LAG, 1, Gd=Gd)


@pytest.mark.parametrize(
    "delays", [DELAYS, {"y[0]": 0.05, "w[0]": 0.15}, {"z[0]": 0.19, "u[0]": 0.1}]
)
def test_sampled_dead_times_match_a_fine_simulation(delays):
    system = scipy.signal.StateSpace(A, B, C, D)
    plant = sf.Plant.from_control(system, 1, 1, delays=delays, sample_at=0.2)
    steps = [round(100 * delays.get(name, 0)) for name in DELAYS]
    held = np.random.default_rng(0).normal(size=(15, 2))

    def late(signals, counts):
        return np.column_stack(
            [np.r_[[0] * n, x][:300] for x, n in zip(signals.T, counts, strict=True)]
        )

    fine = scipy.signal.dlsim(system.to_discrete(0.01), late(np.repeat(held, 20, 0), steps[:2]))[1]
    assert np.allclose(
        scipy.signal.dlsim(tuple(whole(plant)), held)[1], late(fine, steps[2:])[::20]
    )


def test_approximants_and_the_source_are_the_delayed_system(tmp_path):
    plant = sf.Plant.from_control(scipy.signal.StateSpace(A, B, C, D), 1, 1, delays=DELAYS, pade=5)
    s, times = np.array(1.3j), np.array([*DELAYS.values()])
    system, lags = StateSpace(A, B, C, D, 0.0), np.exp(-s * times)
    exact = lags[2:, None] * transfer(system, s) * lags[:2]
    assert np.allclose(transfer(whole(plant), s), exact)
    M, own, cut = transfer(with_ports(system, times[:2], times[2:], 1, 1)[0], s), [0, 5], np.r_[1:5]
    inner = np.linalg.solve(np.diag(1 / lags) - M[np.ix_(cut, cut)], M[np.ix_(cut, own)])
    assert np.allclose(M[np.ix_(own, own)] + M[np.ix_(own, cut)] @ inner, exact)
    sf.save_result(sf.certify(plant, sf.Controller([[[-0.2]]], 0)), tmp_path / "r.json")
    result = sf.load_result(tmp_path / "r.json")
    assert "Pade" in sf.verify(result).model and result.given_norm == pytest.approx(
        result.norm, 1e-3
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delays": {"valve": 1}, "pade": 2}, "valve"),
        ({"delays": {"u[0]": -1}, "pade": 2}, "0 or more"),
        ({"delays": 1.0}, "by name"),
        ({"delays": {"u[0]": 1}}, "sample_at"),
        ({"time_unit": 60}, "time_unit"),
    ],
)
def test_bad_timing_is_named(options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.Plant.from_control(scipy.signal.StateSpace(A, B, C, D), 1, 1, **options)


@pytest.mark.parametrize("name", ["p.json", "p.mat", "p.npz", "folder/"])
def test_the_unit_of_time_goes_from_a_design_file_to_the_code(tmp_path, name):
    (tmp_path / "job.toml").write_text(
        "version = 1\n[[plants]]\nA = -1\nB1 = 1\nB2 = 1\nC1 = 1\nC2 = 1\ndt = 0\n"
        "time_unit = 'min'\nnames = {y = ['level']}\ndelays = {level = 0.7}\nsample_at = 0.5\n"
    )
    sf.save_plant(read_job(tmp_path / "job.toml").plants[0], f"{tmp_path}/{name}")
    plant = sf.load_plant(tmp_path / name)
    result = sf.certify(plant, sf.Controller([[[-0.2]]], 0.5))
    sf.save_controller(result, tmp_path / "law.c")
    assert plant.nx == 3 and "rad/min" in str(result.report()) and "0.5 min" in result.message
    assert "every 0.5 min" in (tmp_path / "law.h").read_text()


def test_a_load_that_aliases_to_a_constant_sets_the_norm_between_the_samples():
    dt, W1 = 0.2, ([0.5, 0.3], [1, 1e-4])
    plant = sf.Plant.mixed_sensitivity(([2], [5, 1]), W1, Gd=([1], [3, 1]), sample_at=dt)
    result = sf.certify(plant, sf.Controller.from_control(([1, -0.95], [1, -1]), dt=dt))
    aliases = 2 * np.pi / dt * np.arange(1, 1000)
    offset = np.sqrt(2 * np.sum(1 / (1 + (3 * aliases) ** 2)))
    assert result.bound < 2 and result.given_norm == pytest.approx(0.3 / 1e-4 * offset, rel=0.03)
