"""Models with poles crowded near z = 1 get true verdicts, tight proofs and advice that works."""

import functools
import json
import math
import re

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import sparsefir as sf
from benchmarks import rational
from benchmarks.campaign import hard
from sparsefir._explain.advice import sensitive_pole
from sparsefir._numerics.connections import cascade
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose


def weighted(order, cutoff):
    """Return a lag whose disturbance comes through a Butterworth filter in companion form."""
    b, a = scipy.signal.butter(order, cutoff)
    A = scipy.linalg.block_diag(0.5, scipy.linalg.companion(a))
    A[0, 1:] = b[1:] - b[0] * a[1:]
    x = np.eye(order + 1)
    return sf.Plant(A, b[0] * x[0] + x[1], x[0], [x[0], 0 * x[0]], x[0], D12=[0, 1], dt=0.001)


def servo(slow, control=None):
    """Return ``8 / (s (s + 0.2))`` under a sensitivity weight with a pole at ``-slow``."""
    if control:
        s = control.tf("s")
        G, W = 8 / (s * (s + 0.2)), (s / 2 + 10) / (s + slow)
        rows = [[W, -W * G], [0 * s, 1 + 0 * s], [1 + 0 * s, -G]]
        parts = ([[getattr(x, side)[0][0] for x in row] for row in rows] for side in ("num", "den"))
        return sf.Plant.from_control(control.tf(*parts), 1, 1, sample_at=0.01)
    A, C1 = [[0, 1, 0], [0, -0.2, 0], [-8, 0, -slow]], [[-4, 0, 10 - slow / 2], [0, 0, 0]]
    return sf.Plant(A, [0, 0, 1], [0, 1, 0], C1, [-8, 0, 0], [0.5, 0], [0, 1], 1, dt=0).discretize(
        0.01
    )


def assert_proved(result, gap=None):
    assert result.status == "certified", result.message
    (certificate,) = result.certificates
    loop = rational.closed_loop(*result.controller._as_gain(result.plant))
    P = rational.lyapunov_matrix(certificate.P, certificate.basis)
    assert rational.bounded_real_holds(loop, P, result.mu, result.plant.dt)
    assert gap is None or result.mu <= ((1 + gap) * result.norm) ** 2
    assert sf.verify(result).reasons == ()


@pytest.mark.parametrize(
    ("order", "cutoff", "gamma"), [(9, 0.01, 10), (8, 0.05, 10), (3, 0.001, 1000), (6, 0.01, 1)]
)
def test_a_weight_in_companion_form(order, cutoff, gamma):
    plant = weighted(order, cutoff)
    if not rational.is_stable(rational.of(plant.A), plant.dt):
        pytest.skip("this SciPy rounds the filter to an unstable one")
    assert_proved(sf.synthesize(plant, gamma=gamma))


def test_the_lowest_norm_under_such_a_weight():
    """At low frequency the gain is ``hypot(1, k) / (0.5 - k)``, which is least at k = -2."""
    result = sf.minimize(weighted(8, 0.05))
    assert_proved(result, gap=0.01)
    assert 2 / math.sqrt(5) < result.norm < 0.91


def test_a_servo_is_the_same_whatever_its_slow_pole_and_its_form():
    control = pytest.importorskip("control")
    plants = servo(1e-3), servo(1e-7), servo(1e-7, control)
    results = [sf.minimize(plant, order=1) for plant in plants]
    for result in results:
        assert_proved(result, gap=0.01)
        assert result.norm == pytest.approx(results[0].norm, rel=0.005)


@pytest.mark.parametrize("offset", [1e-5, 1e-6])
@pytest.mark.parametrize("dt", [0, 0.001, 0.05])
def test_pi_control_under_a_weight_with_a_slow_pole(offset, dt):
    W1 = [0.5, 1], [1, offset]
    plant = sf.Plant.mixed_sensitivity(([1], [1, 1]), W1, 0.1, sample_at=dt or None)
    assert_proved(sf.minimize(plant, sf.structures.pid(None, "pi")), gap=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_skewed_basis_changes_nothing(seed):
    random = np.random.default_rng(seed)
    shapes = (5, 5), (5, 2), (5, 2), (3, 5), (2, 5), (3, 2), (3, 2), (2, 2)
    A, B1, B2, C1, C2, *D = (random.standard_normal(shape) for shape in shapes)
    A, B1, B2 = np.eye(5) + 1e-3 * (A - 2.5 * np.eye(5)), 1e-3 * B1, 1e-3 * B2
    U, V = (np.linalg.qr(random.standard_normal((5, 5)))[0] for _ in "UV")
    T = U * np.geomspace(1, 1000, 5) @ V
    S = np.linalg.inv(T)
    plain = sf.minimize(sf.Plant(A, B1, B2, C1, C2, *D, dt=0.001))
    skewed = sf.minimize(sf.Plant(S @ A @ T, S @ B1, S @ B2, C1 @ T, C2 @ T, *D, dt=0.001))
    assert_proved(skewed, gap=0.01)
    assert skewed.norm == pytest.approx(plain.norm, rel=0.01)


def two_machines(sensors):
    """Return two coupled generators, which a very weak tie holds to the reference angle."""
    stiffness = np.array([[1 + 1e-6, -1], [-1, 1]])
    A = np.block([[np.zeros((2, 2)), 100 * np.eye(2)], [-stiffness / 100, -0.1 * np.eye(2)]])
    B, I = np.eye(4, 2, k=-2), np.eye(4)
    return sf.Plant(A, B, B, np.eye(4, 4) * [1, 1, 0, 0], I[sensors], D12=B, dt=0).discretize(0.02)


def test_a_slow_mode_that_the_sensors_barely_see_is_named_and_a_sensor_helps():
    result = sf.synthesize(two_machines([2, 3]), gamma=200)
    assert result.status != "certified"
    assert re.search(r"z = 0\.9999999\d* \(s = -5\.\d*e-06\) is barely observable", result.message)
    assert "Add a sensor" in result.message
    assert "order=" not in result.message
    assert_proved(sf.synthesize(two_machines([0, 2, 3]), gamma=200))


def lag_under_a_weight(pole):
    A, C1 = [[-1, 0], [1, -pole]], [[0, 1], [0, 0]]
    return sf.Plant(A, [1, 0], [1, 0], C1, [1, 0], D12=[0, 1], dt=0).discretize(0.1)


def test_an_integrator_in_a_weight_is_blamed_and_moving_it_helps():
    result = sf.minimize(lag_under_a_weight(0))
    assert result.status == "infeasible"
    assert "1 / (s + a)" in result.message
    assert "sensor" not in result.message
    assert_proved(sf.minimize(lag_under_a_weight(1e-4)), gap=0.01)


def test_a_slow_weight_is_blamed_for_a_decay_rate_and_both_remedies_help():
    result = sf.minimize(lag_under_a_weight(5e-7), decay_rate=0.5)
    assert result.status == "infeasible"
    assert "z = 0.99999995 " in result.message
    assert "Give the weight to a goal" in result.message
    rate = float(re.search(r"decay rate below (\S+)\.$", result.message)[1])
    assert sf.minimize(lag_under_a_weight(5e-7), decay_rate=0.9 * rate).status == "certified"
    lag = sf.Plant(-1, 1, 1, [1, 0], 1, D12=[0, 1], dt=0).discretize(0.1)
    goals = [sf.goals.Hinf(outputs=[0], weight=([1], [1, 5e-7])), sf.goals.Hinf(outputs=[1])]
    assert sf.minimize(lag, goals=goals, decay_rate=0.5).status == "certified"


def test_an_integrator_is_not_blamed_for_another_cause():
    good, washout = (sf.Plant.mixed_sensitivity((n, [1, 3, 2]), 1, 0.1) for n in ([1], [1, 0]))
    assert "of plant 1 " in sf.minimize([good, washout], sf.structures.pid(terms="pi")).message
    wrong_sign = sf.structures.pid(terms="pi", bounds={"Ki": (None, 0)})
    assert "Try wider bounds" in sf.synthesize(good, wrong_sign, gamma=9).message


SINGULAR = [[([1], [2, 1]), ([2], [3, 1])], [([2], [1, 1]), ([4], [4, 1])]]


@pytest.mark.parametrize("sample_at", [None, 0.2])
@pytest.mark.parametrize("G", [([1, 0], [1, 3, 2]), [[1, 2], [2, 4]], SINGULAR])
def test_an_integrator_that_the_plant_cancels_is_named_and_dropping_it_helps(G, sample_at):
    plant = sf.Plant.mixed_sensitivity(G, 1, 0.1, sample_at=sample_at)
    links = np.eye(plant.nu)
    assert "drop the integral term" in sf.minimize(plant, sf.structures.pid(links, "pi")).message
    assert sf.minimize(plant, sf.structures.pid(links, "p")).status == "certified"


def test_the_gamma_and_the_order_that_are_advised_help():
    A, B = [[0, 1], [-1, -0.2]], [0, 1]
    plant = sf.Plant(A, B, B, [[1, 0], [0, 0]], [1, 0], D12=[0, 0.1], dt=0).discretize(0.2)
    message = sf.synthesize(plant, gamma=1).message
    assert_proved(sf.synthesize(plant, gamma=float(re.search(r"gamma=([\d.]+)", message)[1])))
    assert_proved(sf.synthesize(plant, gamma=1, order=int(re.search(r"order=(\d+)", message)[1])))


def test_the_servo_with_a_pole_a_billionth_from_one(shared_data):
    case = json.loads((shared_data / "failing" / "servo_near_integrator.json").read_text())
    system = scipy.signal.StateSpace(*(case[name] for name in "ABCD"))
    result = sf.minimize(sf.Plant.from_control(system, 1, 1, sample_at=case["sample_at"]), order=1)
    assert_proved(result, gap=0.002)
    assert result.norm == pytest.approx(case["best_known"], rel=2e-4)
    assert result.certificates[0].basis is None


@pytest.mark.parametrize("seed", range(4))
def test_the_lowest_norm_of_a_hard_plant_is_the_same_in_other_units(seed):
    random = np.random.default_rng(seed)
    plant = hard.FAMILIES[seed](random)
    other, factor = hard.twin(plant, random, exact=True)
    first, second = sf.minimize(plant), sf.minimize(other)
    assert second.norm == pytest.approx(factor * first.norm, rel=0.01)
    for result in first, second:
        assert result.bound is None or result.bound < 1.01 * result.norm


def test_a_large_loop_blames_its_companion_form_and_sections_help():
    def padded(A, B, C, D):
        lags = np.diag(np.linspace(0.1, 0.5, 160))
        A = scipy.linalg.block_diag(A, lags)
        A[-160:, : len(B)] = C
        u = np.eye(len(A))[-1]
        return sf.Plant(A, np.vstack([B, np.tile(D, (160, 1))]), u, u, u, dt=1)

    def section(row):
        b, a = row[:3], row[3:]
        return StateSpace(
            scipy.linalg.companion(a), np.eye(2, 1), (b[1:] - b[0] * a[1:])[None], b[None, :1], 1.0
        )

    companion = padded(*scipy.signal.tf2ss(*scipy.signal.butter(8, 0.05)))
    problem, _ = pose(companion, None, Options())
    message = sensitive_pole(problem, problem.evaluate(np.zeros(1)))
    assert "States 0 to 7 hold a companion form" in message
    sections = functools.reduce(cascade, map(section, scipy.signal.butter(8, 0.05, output="sos")))
    result = sf.certify(padded(*sections[:4]), sf.Controller([[[0.0]]], 1))
    assert result.mu < (1.01 * result.norm) ** 2


def test_the_decay_rate_that_is_advised_for_a_slow_closed_loop_pole_moves_it():
    plant = sf.Plant(np.diag([1, 0.5, 0.2]), [0, 1, 1], [1, 0, 0], [0, 1, 1], [1, 0, 0], dt=1)
    problem, _ = pose(plant, None, Options())
    message = sensitive_pole(problem, problem.evaluate(np.array([-5e-8])))
    assert "z = 0.99999995 " in message
    result = sf.minimize(plant, decay_rate=float(re.search(r"decay_rate=(\S+)", message)[1]))
    assert result.controller.taps.item() < -4e-5


def test_a_certified_minimum_names_the_unseen_mode_that_sets_it():
    """Two masses whose common position drifts back slowly, with a sensor of their distance."""
    A = np.array([[-1, 1], [1, -1]]) - 1e-6 * np.eye(2)
    plant = sf.Plant(A, [1, 0], [1, 0], np.eye(3, 2), [1, -1], D12=[0, 0, 1], D21=1, dt=0)
    result = sf.minimize(plant)
    assert result.status == "certified"
    assert "s = -1e-06 is barely observable" in result.message


def test_a_weights_pole_is_not_blamed_for_a_missed_decay_rate():
    plant = sf.Plant.mixed_sensitivity(([1], [1, 1]), ([1], [1, 1e-6]), sample_at=0.1)
    message = sf.minimize(plant, max_gain=1, decay_rate=5).message
    assert "Decay" in message and "weight" not in message


@pytest.mark.parametrize("slow", [1e-8, 3e-8, 1e-7, 1e-10])
def test_a_very_slow_weight_does_not_duplicate_an_unstable_pole(slow):
    control = pytest.importorskip("control")
    s = control.tf("s")
    G, W = (s + 2) / ((s - 0.5) * (s + 3)), (s / 2 + 1) / (s + slow)
    plant = sf.Plant.from_control(control.combine_tf([[W, -W * G], [0 * s + 1, -G]]), 1, 1)
    assert plant.nx == 3
    static = 1 / slow / abs(1 + 3 * 2 / -1.5)
    assert sf.certify(plant, sf.Controller([[[3]]], 0)).norm == pytest.approx(static, rel=1e-5)
