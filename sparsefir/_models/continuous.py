"""Continuous-time equivalents of an FIR controller."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._models.controller import Controller, check_connectable, is_well_posed, signal_names
from sparsefir._models.loop import close_loop
from sparsefir._models.plant import Plant, refuse_uncertain
from sparsefir._numerics.norm import peak_gain
from sparsefir._numerics.rational import Rational, fit_rational
from sparsefir._numerics.statespace import StateSpace
from sparsefir._threads import blas_threads

_Links: TypeAlias = list[list[Rational]]

_HIGHEST_ORDER = 12  # polynomial coefficients lose the poles beyond this
_BANDS = (1.0, 0.3, 0.1, 0.03)  # shares of the Nyquist frequency
_FASTEST_POLE = 100.0  # radians a sample


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousFit:
    """A continuous controller, ``u_i = sum over j of numerators[i][j] / denominators[i][j] y_j``.

    The polynomials are in s, highest power first. A link that the FIR controller lacks is 0 / 1.
    `stable` and `norm` describe the loop with the continuous plant, which the discrete certificate
    does not cover; `norm` is infinite if that loop is unstable or not well posed.

    `error` is the largest misfit of a link below `bandwidth` (rad/s), as a share of the link's peak
    gain. `hold` says whether the response that was fitted includes the zero-order hold.
    """

    numerators: list[list[Array]] = field(repr=False)
    denominators: list[list[Array]] = field(repr=False)
    stable: bool
    norm: float
    error: float
    bandwidth: float
    hold: bool
    _plant_names: Mapping[str, Sequence[str]] = field(default_factory=dict, repr=False)

    def state_space(self) -> StateSpace:
        """Return a realization ``(A, B, C, D, 0)`` in which each link has states of its own."""
        return _realize(self._links())

    def frequency_response(self, frequencies: object) -> Array:
        """Return ``K(j w)`` for each w in rad/s, of shape (..., nu, ny)."""
        s = 1j * real_array("frequencies", frequencies)
        response = np.array([[link(s) for link in row] for row in self._links()])
        return np.moveaxis(response, (0, 1), (-2, -1))

    def to_control(self, **names: Any) -> Any:
        """Return a python-control state-space system, as `Controller.to_control` does."""
        control = import_extra("control", "control")
        system = self.state_space()
        nu, ny = system.D.shape
        return control.ss(*system, **(signal_names(nu, ny, self._plant_names) | names))

    def _links(self) -> _Links:
        rows = zip(self.numerators, self.denominators, strict=True)
        return [list(map(Rational, *row)) for row in rows]


def fit_continuous(
    controller: Controller, plant: Plant, *, order: int = 1, strictly_proper: bool = False
) -> ContinuousFit:
    """Fit a stable transfer function with `order` poles to each link, and check the loop.

    `plant` is the continuous plant. A link has as many zeros as poles, or one fewer if
    `strictly_proper`; one that is fitted exactly by a constant has neither.

    No low order matches a filter at all frequencies, and which ones matter depends on the loop.
    So the links are fitted over four bandwidths, with and without the lag of the zero-order hold,
    and the plainest fit within 0.1% of the lowest closed-loop norm is returned. Check `stable`.

    >>> from sparsefir import examples
    >>> example = examples.get("example2-order1")
    >>> fit = fit_continuous(example.printed_controller, example.continuous)
    >>> fit.stable, round(fit.norm, 4)
    (True, 0.0163)
    """
    _check_request(controller, plant, order, strictly_proper)
    controller, plant, trials = controller._dense(), plant._dense(), []
    with blas_threads(plant.nx + order * int(controller.links.sum())):
        for hold, band in itertools.product((False, True) if order else (False,), _BANDS):
            links, error = _fit_links(controller, order, strictly_proper, hold, band * math.pi)
            fitted = Controller._realized(_realize(links))
            loop, abscissa = close_loop(*fitted._as_gain(plant)), math.inf
            if is_well_posed(fitted.state_space().D, plant.D22):
                abscissa = float(np.linalg.eigvals(loop.A).real.max(initial=-math.inf))
            norm = peak_gain(loop).norm if abscissa < 0 else math.inf
            fit = ContinuousFit(
                numerators=[[link.numerator for link in row] for row in links],
                denominators=[[link.denominator for link in row] for row in links],
                _plant_names=plant.names,
                stable=math.isfinite(norm),
                norm=norm,
                error=error,
                bandwidth=band * math.pi / controller.dt,
                hold=hold,
            )
            trials.append((fit, abscissa))
    lowest = min(fit.norm for fit, _ in trials)
    if math.isinf(lowest):
        return min(trials, key=lambda trial: trial[1])[0]
    return next(fit for fit, _ in trials if fit.norm <= lowest * 1.001)


def _check_request(controller: Controller, plant: Plant, order: int, strictly_proper: bool) -> None:
    if not isinstance(controller, Controller):
        raise InputError(
            f"controller must be a Controller, not {type(controller).__name__}. "
            "Give the .controller of a certified result."
        )
    if not controller.dt:
        raise InputError("The controller is continuous already, so there is nothing to fit.")
    if not hasattr(controller, "taps"):
        raise InputError(
            "fit_continuous is for FIR filters, and this controller has poles of its own. Design "
            "its structure for the continuous plant instead, which is certified directly."
        )
    check_connectable(controller, plant)
    refuse_uncertain(plant, "fit_continuous")
    if plant.dt:
        raise InputError(
            f"The plant is discrete, with dt = {plant.dt:g}. A continuous controller is checked "
            "with the continuous plant: give the one from before it was sampled."
        )
    if whole_number("order", order, minimum=1 if strictly_proper else 0) > _HIGHEST_ORDER:
        raise InputError(f"order is {order}; a link can have at most {_HIGHEST_ORDER} poles.")


def _fit_links(
    controller: Controller, poles: int, strictly_proper: bool, hold: bool, band: float
) -> tuple[_Links, float]:
    """Return each link's fit and the worst misfit in the band, which is in radians a sample."""
    taps = len(controller.taps)
    angles = np.union1d(
        np.geomspace(band / (100 * taps), math.pi, 80), np.linspace(0, math.pi, 8 * taps)
    )
    s, weight = 1j * angles, 1 / (1 + (angles / band) ** 2)
    responses = controller.frequency_response(angles / controller.dt)
    if hold:
        responses *= (np.exp(-s / 2) * np.sinc(angles / (2 * math.pi)))[:, None, None]
    zeros = poles - 1 if strictly_proper else poles
    links = [[Rational(np.array([gain]), np.ones(1)) for gain in row] for row in controller.taps[0]]
    error = 0.0
    for i, j in np.argwhere(controller.links):
        if hold or strictly_proper or controller.taps[1:, i, j].any():
            peak = np.abs(responses[:, i, j]).max()
            response = responses[:, i, j] / peak
            fit = fit_rational(s, response, weight, poles, zeros, (0.1 / taps, _FASTEST_POLE))
            error = max(error, float(np.abs(fit(s) - response)[angles <= band].max()))
            links[i][j] = Rational(peak * fit.numerator, fit.denominator).slowed(controller.dt)
    return links, error


def _realize(links: _Links) -> StateSpace:
    nu, ny = len(links), len(links[0])
    D = np.zeros((nu, ny))
    A, B, C = [np.zeros((0, 0))], [np.zeros((0, ny))], [np.zeros((nu, 0))]
    for i, j in np.ndindex(nu, ny):
        if links[i][j].numerator.any():
            a, b, c, D[i, j] = links[i][j].realize()
            A.append(a)
            B.append(np.outer(b, np.arange(ny) == j))
            C.append(np.outer(np.arange(nu) == i, c))
    return StateSpace(scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C), D, 0.0)
