import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._numerics.rational import Rational, fit_rational


@pytest.mark.parametrize("strictly_proper", [False, True])
@pytest.mark.parametrize("name", ["example1-order1", "example1-order2", "example2-order1"])
def test_fits_of_the_printed_controllers_do_as_well_as_the_papers(name, strictly_proper):
    example = examples.get(name)
    fit = sf.fit_continuous(
        example.printed_controller,
        example.continuous,
        order=example.order,
        strictly_proper=strictly_proper,
    )
    assert fit.stable
    assert fit.norm <= 1.02 * example.printed_continuous_norm
    assert np.array_equal(fit.frequency_response(1.0) != 0, example.pattern)
    assert fit.state_space().A.shape == (2 * example.order,) * 2
    assert fit.state_space().D.any() != strictly_proper


def test_python_control_closes_the_same_loop():
    control = pytest.importorskip("control")
    pytest.importorskip("slycot")
    example = examples.get("example1-order2")
    p = example.continuous
    fit = sf.fit_continuous(example.printed_controller, p, order=2)
    D = np.block([[p.D11, p.D12], [p.D21, np.zeros((p.ny, p.nu))]])
    plant = control.ss(p.A, np.hstack([p.B1, p.B2]), np.vstack([p.C1, p.C2]), D)
    for K in (fit.to_control(), control.ss(control.tf(fit.numerators, fit.denominators))):
        loop = plant.lft(K)
        assert loop.poles().real.max() < 0
        assert control.linfnorm(loop)[0] == pytest.approx(fit.norm, rel=1e-6)


def test_a_rational_response_is_recovered():
    truth = Rational(np.array([2.0, -1.0, 3.0]), np.poly([-0.5, -1 + 2j, -1 - 2j]).real)
    s = 1j * np.geomspace(0.01, 10, 50)
    fit = fit_rational(s, truth(s), np.ones(50), 3, 2, (0.01, 100))
    assert np.allclose(fit.numerator, truth.numerator)
    assert np.allclose(fit.denominator, truth.denominator)


@pytest.mark.parametrize("seed", range(8))
def test_random_filters_get_stable_links_at_any_sample_time(seed):
    random = np.random.default_rng(seed)
    dt, order = 10.0 ** random.integers(-5, 3), [0, 1, 2, 3, 5, 8, 12, 4][seed]
    controller = sf.Controller(0.02 * random.normal(size=(seed + 2, 1, 2)), dt)
    plant = sf.Plant([[-1 / dt]], [[1 / dt]], [[1 / dt]], [[1]], [[1], [1]], dt=0)
    fit = sf.fit_continuous(controller, plant, order=order)
    A, B, C, D, _ = fit.state_space()
    assert fit.stable
    assert len(A) == 2 * order
    assert (np.linalg.eigvals(A).real < 0).all()
    realized = C @ np.linalg.solve(0.7j / dt * np.eye(len(A)) - A, B) + D
    assert np.allclose(realized, fit.frequency_response(0.7 / dt))
    frequencies = np.linspace(0, fit.bandwidth, 200)
    sampled = controller.frequency_response(frequencies)
    if fit.hold:
        angles = frequencies[:, None, None] * dt
        sampled = sampled * np.exp(-0.5j * angles) * np.sinc(angles / (2 * np.pi))
    misfit = np.abs(fit.frequency_response(frequencies) - sampled).max()
    assert misfit <= 1.1 * fit.error * np.abs(controller.taps).sum(axis=0).max() + 1e-9


def test_a_static_gain_is_its_own_fit_at_order_zero():
    example = examples.get("example2-order0")
    fit = sf.fit_continuous(example.printed_controller, example.continuous, order=0)
    assert np.array_equal(fit.state_space().D, example.printed_controller.taps[0])
    assert fit.norm == pytest.approx(0.0165, abs=5e-5)


def test_an_unstable_loop_is_reported():
    plant = sf.Plant([[1]], [[1]], [[1]], [[1]], [[1]], dt=0)
    fit = sf.fit_continuous(sf.Controller([[[0.3]], [[0.2]]], dt=0.1), plant)
    assert (fit.stable, fit.norm) == (False, np.inf)


def test_bad_requests_are_refused():
    example = examples.get("example1-order1")
    controller, plant = example.printed_controller, example.continuous
    with pytest.raises(sf.InputError, match="is discrete"):
        sf.fit_continuous(controller, example.plant)
    with pytest.raises(sf.InputError, match="certified result"):
        sf.fit_continuous(None, plant)
    with pytest.raises(sf.InputError, match="at most 12"):
        sf.fit_continuous(controller, plant, order=13)
    with pytest.raises(sf.InputError, match="1 or more"):
        sf.fit_continuous(controller, plant, order=0, strictly_proper=True)


def test_the_loop_is_closed_through_the_feedthrough():
    plant = sf.Plant(-1, 1, 1, 1, 1, D22=0.5, dt=0)
    assert sf.fit_continuous(sf.Controller([[[-2.0]]], 0.1), plant, order=0).norm == pytest.approx(
        0.5
    )
    assert not sf.fit_continuous(sf.Controller([[[2.0]]], 0.1), plant, order=0).stable


@pytest.mark.parametrize(("dt", "message"), [(0, "continuous already"), (1, "for FIR filters")])
def test_only_an_fir_filter_is_fitted(dt, message):
    controller = sf.Controller.from_control(([1], [1, 0.5]), dt=dt)
    with pytest.raises(sf.InputError, match=message):
        sf.fit_continuous(controller, sf.Plant(-1, 1, 1, 1, 1, dt=0))
