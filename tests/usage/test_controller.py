import sys

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf
from sparsefir import examples


@pytest.fixture(params=[(0, 1, 1), (0, 2, 3), (1, 3, 2), (4, 2, 2), (3, 1, 1)], ids=str)
def controller(request):
    order, nu, ny = request.param
    return sf.Controller(np.random.default_rng(order).normal(size=(order + 1, nu, ny)), dt=0.2)


@pytest.mark.parametrize("samples", [1, 2, 12])
def test_stepping_filtering_and_the_realization_agree_with_scipy(controller, samples):
    y = np.random.default_rng(1).normal(size=(samples, controller.ny))
    expected = np.zeros((samples, controller.nu))
    for i, j in np.ndindex(controller.nu, controller.ny):
        expected[:, i] += scipy.signal.lfilter(controller.taps[:, i, j], 1, y[:, j])
    assert np.allclose([controller.step(sample) for sample in y], expected)
    assert np.allclose(controller.filter(y), expected)
    assert np.allclose(scipy.signal.dlsim(tuple(controller.state_space()), y)[1], expected)
    controller.reset()
    assert np.allclose(controller.step(y[0]), expected[0])


def test_the_state_holds_the_oldest_measurement_first():
    A, B, C, D, dt = sf.Controller([[[1.0]], [[2.0]], [[3.0]]], dt=0.5).state_space()
    assert np.block([[A, B], [C, D]]).tolist() == [[0, 1, 0], [0, 0, 1], [3, 2, 1]]
    assert dt == 0.5


def test_a_refused_sample_leaves_the_memory_alone():
    controller = sf.Controller([[[0.0]], [[1.0]]], dt=1)
    controller.step(7)
    for bad in (np.nan, [1, 2], "x"):
        with pytest.raises(sf.InputError):
            controller.step(bad)
    controller.filter([1, 2, 3])
    assert controller.step(0).tolist() == [7]


def test_a_transposed_signal_is_refused():
    with pytest.raises(sf.InputError, match="one row a sample"):
        sf.Controller(np.ones((1, 1, 2)), dt=1).filter(np.ones((2, 9)))


def test_python_control_has_the_same_frequency_response(controller):
    pytest.importorskip("control")
    system = controller.to_control(name="K")
    assert (system.dt, system.name) == (0.2, "K")
    assert (system.input_labels[0], system.output_labels[0]) == ("y[0]", "u[0]")
    frequencies = np.array([0.0, 1.0, 9.0])
    expected = system(np.exp(0.2j * frequencies), squeeze=False).transpose(2, 0, 1)
    assert np.allclose(controller.frequency_response(frequencies), expected)
    assert np.allclose(controller.frequency_response(1.0), expected[1])


def test_a_missing_extra_is_named(controller, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(sf.SparseFIRError, match=r"sparsefir\[control\]"):
        controller.to_control()


def test_the_closed_loop_matches_a_simulation_sample_by_sample():
    example = examples.get("example1-order2")
    plant, controller = example.plant, example.printed_controller
    disturbance = np.random.default_rng(2).normal(size=(30, plant.nw))
    x, outputs = np.zeros(plant.nx), []
    for w in disturbance:
        u = controller.step(plant.C2 @ x + plant.D21 @ w)
        outputs.append(plant.C1 @ x + plant.D11 @ w + plant.D12 @ u)
        x = plant.A @ x + plant.B1 @ w + plant.B2 @ u
    loop = tuple(controller.closed_loop(plant))
    assert np.allclose(scipy.signal.dlsim(loop, disturbance)[1], outputs)


def test_the_wrong_plant_is_refused():
    example = examples.get("example1-order1")
    with pytest.raises(sf.InputError, match=r"sampled at 0\.1"):
        example.printed_controller.closed_loop(example.continuous)
    with pytest.raises(sf.InputError, match="8 controls"):
        example.printed_controller.closed_loop(examples.chain(8).plant)
