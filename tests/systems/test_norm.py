import json
import math

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf


def random_system(seed, states, dt, damping):
    """Return resonances of this damping and a few real poles, in mixed coordinates."""
    random = np.random.default_rng(seed)
    blocks = [[[-(10 ** random.uniform(-1, 1))]] for _ in range(states - 2 * (states // 3))]
    for frequency in 10 ** random.uniform(-1, 1, states // 3):
        decay = damping * frequency * random.uniform(1, 3)
        blocks.append([[-decay, frequency], [-frequency, -decay]])
    mixing = np.linalg.qr(random.normal(size=(states, states)))[0] * random.uniform(1, 3, states)
    A = mixing @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(mixing)
    inputs, outputs = random.integers(1, 5, 2)
    B, C = random.normal(size=(states, inputs)), random.normal(size=(outputs, states))
    D = random.normal(size=(outputs, inputs)) * random.choice([0, 1, 30])
    return (scipy.linalg.expm(A * dt), B * dt, C, D) if dt else (A, B, C, D)


def slycot_norm(A, B, C, D, dt):
    slycot = pytest.importorskip("slycot")
    n, (p, m) = len(A), D.shape
    kind = "D" if dt else "C"
    return slycot.ab13dd(kind, "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-12)[0]


def gain_at(A, B, C, D, dt, frequency):
    if math.isinf(frequency):
        return np.linalg.norm(D, 2)
    point = np.exp(1j * frequency * dt) if dt else 1j * frequency
    return np.linalg.norm(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D, 2)


@pytest.mark.parametrize("dt", [0, 0.001, 0.3, 2.0])
@pytest.mark.parametrize("damping", [0.5, 1e-2, 1e-5])
def test_agrees_with_slycot_and_attains_its_peak(dt, damping):
    for seed, states in enumerate([1, 2, 3, 3, 4, 5, 6, 7, 9, 12, 20, 45, 60]):
        system = random_system(seed, states, dt, damping)
        norm, frequency = sf.hinf_peak(*system, dt=dt)
        assert norm == pytest.approx(slycot_norm(*system, dt), rel=1e-6)
        assert norm == pytest.approx(gain_at(*system, dt, frequency), rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("states", [3, 8, 50])
def test_units_do_not_matter(dt, states):
    for seed in range(5):
        A, B, C, D = random_system(seed, states, dt, 1e-2)
        t = 10 ** np.random.default_rng(seed).uniform(-6, 6, states)
        rescaled = A * t / t[:, None], 1e-9 * B / t[:, None], 1e14 * C * t, 1e5 * D
        expected = 1e5 * sf.hinf_norm(A, B, C, D, dt=dt)
        assert sf.hinf_norm(*rescaled, dt=dt) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("damping", [0.3, 1e-3, 1e-8])
def test_second_order_resonance(damping):
    peak = sf.hinf_peak([[0, 1], [-25, -10 * damping]], [0, 25], [1, 0], dt=0)
    assert peak.norm == pytest.approx(1 / (2 * damping * math.sqrt(1 - damping**2)), rel=1e-7)
    assert peak.frequency == pytest.approx(5 * math.sqrt(1 - 2 * damping**2), rel=1e-4)


@pytest.mark.parametrize("taps", [2, 7, 50])
def test_fir_filter_has_all_its_poles_at_zero(taps):
    h = np.random.default_rng(taps).normal(size=taps + 1)
    norm = sf.hinf_norm(np.eye(taps, k=-1), np.eye(taps, 1), h[1:], h[0], dt=1)
    assert norm == pytest.approx(np.abs(np.fft.rfft(h, 2**19)).max(), rel=1e-7)


def test_flat_responses():
    assert sf.hinf_norm(np.eye(3, k=-1), [1, 0, 0], [0, 0, 2], dt=1) == pytest.approx(2)
    assert sf.hinf_norm(-1, 1, -2, 1, dt=0) == pytest.approx(1)
    assert sf.hinf_norm(0.5, 0, 1, dt=1) == 0


def test_peaks_at_the_ends():
    assert sf.hinf_peak(-0.5, 1, 1, dt=0.1) == pytest.approx((2, math.pi / 0.1))
    assert sf.hinf_peak(0.5, 1, 1, dt=0.1) == pytest.approx((2, 0))
    assert sf.hinf_peak(-1, 1, -1, 1, dt=0) == pytest.approx((1, math.inf))


def test_no_states():
    assert sf.hinf_norm([], [], [], [[3, 4]], dt=0) == pytest.approx(5)


@pytest.mark.parametrize(("pole", "dt"), [(1, 1), (-1.1, 1), (0, 0), (0.5, 0)])
def test_unstable_is_infinite_even_when_hidden(pole, dt):
    assert sf.hinf_norm(pole, 0, 1, dt=dt) == math.inf


@pytest.mark.parametrize(
    ("system", "dt", "words"),
    [
        (([[1, 2]], 1, 1), 0, "A has shape"),
        ((np.eye(2), np.ones((3, 1)), [1, 1]), 0, "B has shape"),
        ((np.eye(2), [1, 1], np.ones((1, 3))), 0, "C has shape"),
        ((np.eye(2), [1, 1], [1, 1], np.eye(2)), 0, "D has shape"),
        ((math.nan, 1, 1), 0, "NaN"),
        ((0.5, 1, 1), -1, "dt"),
        ((0.5, 1, 1), None, "dt"),
    ],
)
def test_bad_input_is_named(system, dt, words):
    with pytest.raises(sf.InputError, match=words):
        sf.hinf_norm(*system, dt=dt)


def test_systems_that_misled_other_tools(shared_data):
    cases = [json.loads(path.read_text()) for path in (shared_data / "reports").glob("*.json")]
    cases = [case for case in cases if case["kind"] == "norm"]
    assert cases
    for case in cases:
        norm = sf.hinf_norm(*(case[name] for name in "ABCD"), dt=case["dt"])
        assert norm == pytest.approx(case["norm"], rel=1e-6)
