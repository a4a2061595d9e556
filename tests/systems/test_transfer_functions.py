"""Transfer functions keep their response, and gain no states, in each form that users give."""

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf


def response(A, B, C, D, point):
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def from_u(plant, point):
    """Return the responses from u to z and to the process's output."""
    to_z = response(plant.A, plant.B2, plant.C1, plant.D12, point)
    return to_z, -response(plant.A, plant.B2, plant.C2, plant.D22, point)


@pytest.mark.parametrize(
    "poles", [[1] * 4, [0] * 3, [70] * 6, [0.3] * 5 + [-2], [0.2 + 1j, 0.2 - 1j] * 3], ids=str
)
@pytest.mark.parametrize("delays", [None, [[0.01], [0.02]]], ids=["no delay", "two delays"])
def test_a_multiple_pole_that_rows_share_is_there_once(poles, delays):
    den = np.poly(poles).real
    sampling = {"delays": delays, "sample_at": 0.01} if delays else {}
    plant = sf.Plant.mixed_sensitivity([[([1], den)], [([1, 0], den)]], None, 1, **sampling)
    assert plant.nx == len(poles) + (2 if delays else 0)
    s = 2j * max(abs(poles[0]), 1)
    if delays:
        z = np.exp(0.01 * s)
        alone = sf.Plant.mixed_sensitivity(([1], den), None, 1, sample_at=0.01)
        assert from_u(plant, z)[1][0] == pytest.approx(from_u(alone, z)[1][0] / z, rel=1e-6, abs=0)
    else:
        np.testing.assert_allclose(from_u(plant, s)[1], [[1], [s]] / np.polyval(den, s), rtol=1e-6)


@pytest.mark.parametrize(
    ("factors", "dt"),
    [
        (scipy.signal.butter(8, 0.005, output="zpk"), 1),
        (scipy.signal.butter(13, 1e-4, "highpass", output="zpk"), 1),
        (scipy.signal.ellip(6, 1, 60, [0.01, 0.011], "bandpass", output="zpk"), 1),
        (scipy.signal.cheby2(7, 60, 1e-4, analog=True, output="zpk"), 0),
        (scipy.signal.bessel(10, 1e5, analog=True, output="zpk"), 0),
        (([-1e3, 2], [0, 0, 2, -1e-3, -1e6], -1e-20), 0),
        (([0.5], [0, 0, 0, 1], 3), 1),
    ],
)
def test_zeros_and_poles_keep_their_response(factors, dt):
    zeros, poles, gain = map(np.array, factors)
    system = scipy.signal.ZerosPolesGain(*factors, **({"dt": dt} if dt else {}))
    A, B, C, D, _ = sf.Controller.from_control(system).state_space()
    assert len(A) == len(set(range(len(poles))) - {*np.flatnonzero(np.isin(poles, zeros))})
    points = np.exp(1j * np.geomspace(1e-5, 3, 40)) if dt else 1j * np.geomspace(1e-5, 1e6, 40)
    expected = np.array([gain * np.prod(s - zeros) / np.prod(s - poles) for s in points])
    found = [response(A, B, C, D, s).item() for s in points]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize("poles", [[-1 + 1j, -2], [-1 + 1j, -3 - 2j]])
def test_poles_with_no_conjugate_are_refused(poles):
    with pytest.raises(sf.InputError, match="conjugate pairs"):
        sf.Controller.from_control(scipy.signal.ZerosPolesGain([], poles, 1))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_improper_weight_on_a_process_that_rolls_off(dt):
    G = [[([4], [1, 0.2, 0.4]), 0], [([1], [1, 0.5]), ([1, 3], [1, 0.2, 0.4])]]
    W3 = [([2, 0, 1, 5], [1, 0.5]), ([0.1, 1], [1])]
    plant = sf.Plant.mixed_sensitivity(G, W3=W3, dt=dt)
    for s in 0.3j, 0.8 + 0.6j, 40j:
        weights = np.diag([np.polyval(num, s) / np.polyval(den, s) for num, den in W3])
        to_z, process = from_u(plant, s)
        assert process[0, 0] == pytest.approx(4 / (s**2 + 0.2 * s + 0.4))
        np.testing.assert_allclose(to_z, weights @ process, rtol=1e-7, atol=1e-9)
    with pytest.raises(sf.InputError, match="so is W3 G"):
        sf.Plant.mixed_sensitivity(G, W3=W3[0], dt=dt)


def test_an_improper_weight_differentiates_before_sampling():
    lag, both = ([1], [1, 1]), ([2, 1], [1, 1])
    plant = sf.Plant.mixed_sensitivity(lag, W3=([2, 1], [1]), sample_at=0.1, delays=0.25)
    product = sf.Plant.mixed_sensitivity(both, W3=1, sample_at=0.1, delays=0.25)
    assert from_u(plant, 1j)[0] == pytest.approx(from_u(product, 1j)[0])


def test_repeated_labels_do_not_shift_the_others():
    control = pytest.importorskip("control")
    system = control.ss(-1, [[1, 2, 3]], [[1], [2]], 0)
    system.input_index = {"noise": 1, "valve": 2}  # what ["noise", "noise", "valve"] leaves
    names = sf.Plant.from_control(system, 1, 1).names
    assert (names["w"], names["u"]) == (("u[0]", "noise"), ("valve",))


def test_interconnect_joins_a_results_controller_to_y_and_u():
    control = pytest.importorskip("control")
    system = control.ss(0.5, [[1, 2]], [[3], [1]], 0, 1)  # its z is "y[0]", and its w is "u[0]"
    own = sf.Controller([[[-0.1]]], 1)
    K = sf.certify(sf.Plant.from_control(system, 1, 1), own).controller.to_control()
    loop = control.interconnect(
        [system, K], inputs="u[0]", outputs="y[0]", inplist=[(0, 0)], outlist=[(0, 0)]
    )
    assert loop.A.item() == pytest.approx(0.5 - 2 * 0.1)
    assert own.to_control().input_labels == ["y[0]"]
