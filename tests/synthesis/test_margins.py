"""Disk margins in several channels, against python-control and slycot."""

import json
import math

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from sparsefir.goals import Hinf, Margins

control = pytest.importorskip("control")
pytest.importorskip("slycot")

WIDEST = Margins(None, None)


def random_plant(seed, channels, dt, decades=3):
    """A stable plant whose u and y are in units that differ by up to twice so many decades."""
    random, n, I = np.random.default_rng(seed), channels + 2, np.eye(channels)
    A = random.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)
    B, C = random.normal(size=(n, channels)), random.normal(size=(channels, n))
    u, y = 10 ** (decades * random.uniform(-1, 1, (2, channels)))
    D12 = np.vstack([0 * I, 0.02 * I * u])
    return sf.Plant(A, B, B * u, np.vstack([C, 0 * C]), y[:, None] * C, 0, D12, dt=0, sample_at=dt)


def disk_margins(plant, controller, at="input"):
    """Return the disk's size, the gain margin in dB and the phase margin in degrees."""
    G = control.ss(plant.A, plant.B2, plant.C2, plant.D22, plant.dt)
    K = control.ss(*controller.state_space())
    frequencies = np.geomspace(1e-2, 0.9999 * math.pi / plant.dt if plant.dt else 1e3, 400)
    return control.disk_margins(-K * G if at == "input" else -G * K, frequencies)


def two_speeds(dt):
    """Resonances at 1 and 30 rad/s whose couplings lean opposite ways, which no constant D fits."""
    A = scipy.linalg.block_diag(*(w * np.array([[-0.2, 1], [-1, -0.2]]) for w in (1, 30)))
    B = np.array([[1, 5], [0, 0], [150, 30], [0, 0]]) / 10
    C = np.array([[0, 5, 0, 1], [0, 1, 0, 5]]) / 5
    plant = sf.Plant(A, B, B, C, C, dt=0, sample_at=dt)
    return plant, sf.Controller([np.eye(2) / 2], dt or 0)


@pytest.mark.parametrize(
    ("channels", "dt", "at", "strategy"),
    [(1, 0.1, "output", "auto"), (2, 0.1, "input", "auto"), (2, 0.1, "output", "lmi")],
)
def test_a_design_has_its_margins_and_no_more(channels, dt, at, strategy):
    plant, goals = random_plant(3, channels, dt), (Hinf(), Margins(6, 45, at))
    result = sf.minimize(plant, goals=goals, strategy=strategy)
    _, gain, phase = disk_margins(plant, result.controller, at)
    assert gain >= 6 and 45 <= phase < 45.5
    assert result.goals == goals == tuple(each.goal for each in result.certificates)
    assert (result.certificates[1].scaling is None) == (channels == 1)
    assert sf.verify(result) and result.certificates[1].check(plant, result.controller).holds


@pytest.mark.parametrize(("channels", "dt"), [(2, None), (3, 0.1), (4, None)])
def test_the_report_agrees_with_python_control_in_any_units(channels, dt):
    plain, odd = (random_plant(channels, channels, dt, decades) for decades in (0, 4))
    u, y = odd.B2[0] / plain.B2[0], odd.C2[:, 0] / plain.C2[:, 0]
    K = np.random.default_rng(1).normal(size=(channels, channels)) / 40
    controller = sf.Controller([K / np.outer(u, y)], dt or 0)
    result = sf.certify(odd, controller, [WIDEST])
    rows = result.report().rows
    assert [row.requested for row in rows] == [True, False]
    for row in rows:
        size = disk_margins(plain, sf.Controller([K], dt or 0), row.goal.at)[0]
        assert 1 / row.value == pytest.approx(size, rel=5e-3)
    assert rows[0].value <= rows[0].proved < 1.02 * rows[0].value


@pytest.mark.parametrize("dt", [None, 0.01])
def test_scalings_follow_the_frequency_and_are_saved(tmp_path, dt):
    plant, controller = two_speeds(dt)
    result = sf.certify(plant, controller, [WIDEST])
    assert result.certificates[0].scaling.shape[1] > 1
    assert 1 <= math.sqrt(result.mu) * disk_margins(plant, controller)[0] < 1.02
    sf.save_result(result, tmp_path / "r.json")
    loaded = sf.load_result(tmp_path / "r.json")
    assert sf.verify(loaded) and loaded.goals == (WIDEST,)
    assert np.array_equal(loaded.certificates[0].scaling, result.certificates[0].scaling)
    assert not dt or sf.verify(sf.quantize(loaded, 12))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda D: None, "P has shape"),
        (lambda D: [[30 * D[0][0], *D[0][1:]], D[1]], "does not prove"),
        (lambda D: [[-D[0][0], *D[0][1:]], D[1]], "positive gain"),
        (lambda D: D[:1], "each of the 2 channels"),
        (lambda D: [[D[0][0], -1e-20, *D[0][2:]], D[1]], "not exact"),
    ],
)
def test_a_changed_scaling_is_rejected(tmp_path, change, reason):
    path = tmp_path / "r.json"
    sf.save_result(sf.certify(*two_speeds(None), [WIDEST]), path)
    document = json.loads(path.read_text())
    certificate = document["certificates"][0]
    certificate["scaling"] = change(certificate["scaling"])
    path.write_text(json.dumps(document))
    assert reason in " ".join(sf.verify(path).reasons)


def test_a_one_way_coupling_costs_no_margin_and_is_not_called_infeasible():
    """The sensor's entry of 1,000 makes S - I/2 large, and mu is that of the separate loops."""
    I, C = np.eye(2), np.array([[1, 1000], [0, 1]])
    plant = sf.Plant(np.diag([1.05, 1.1]), I, I, I, C, dt=1)
    result = sf.synthesize(plant, I, goals=[Margins(6, 45, "output")])
    assert result.status == "certified"
    assert disk_margins(plant, result.controller, "output")[2] >= 45


def test_a_hull_shares_one_scaling():
    plant, controller = two_speeds(None)
    other = sf.Plant(plant.A, plant.B1, 1.1 * plant.B2, plant.C1, plant.C2, dt=0)
    result = sf.certify([plant, other], controller, [WIDEST], hull=True)
    assert sf.verify(result)
    assert np.array_equal(*(each.scaling for each in result.certificates))


def test_discovery_keeps_the_margins():
    plant = random_plant(3, 2, 0.1)
    gamma = 0.9 * sf.certify(plant, sf.Controller([np.zeros((2, 2))], 0.1)).norm
    found = sf.discover_pattern(plant, gamma=gamma, goals=[Hinf(), Margins()])
    assert found.links < 4 and sf.verify(found.result)
    assert disk_margins(plant, found.result.controller)[2] >= 45
