"""Fitting diagonal scalings D(s) or D(z), under which the norm of ``D M D^-1`` comes close to mu.

`_proof.scalings` says how an array stands for one.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize

from sparsefir._arrays import Array
from sparsefir._numerics import mu
from sparsefir._numerics.balance import in_signal_units
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.scalings import MOST_SECTIONS

_SPARE_STATES = 24  # the scalings may add so many to a loop, or as many as it has
_WORTHWHILE = 2e-3  # the share of the norm that a further section must be able to gain
_POWERS = 32, 512  # the first follows the best D around the peaks too, which the next search needs
_WORK = 3e7  # channels cubed, summed over the singular value decompositions of one minimization
_RIDGE = 1e-5  # keeps D finite where a coupling is one way only


def fitted(loops: Sequence[StateSpace], units: Array, enough: float) -> Array:
    """Return one scaling for these stable loops, whose signals are about `units` in size.

    It has the fewest sections that bring the norm close to mu, or below `enough`.
    """
    dt, channels = loops[0].dt, len(units)
    sweeps = [mu.swept_channels(in_signal_units(loop, units, units)) for loop in loops]
    fit = _Fit(sweeps, dt)
    enough = max(enough, (1 + _WORTHWHILE) * max(sweep.peak for sweep in sweeps))
    spare = max(_SPARE_STATES, len(loops[0].A))
    best = x = fit.improved(fit.start())
    for _ in range(min(MOST_SECTIONS, spare // (2 * channels - 2))):
        if fit.norm(best) <= enough:
            break
        x = fit.improved(fit.with_section(x))
        best = x if fit.norm(x) < fit.norm(best) / (1 + _WORTHWHILE) else best
    return _as_scaling(np.pad(best, [(0, 1), (0, 0)]), units, dt)


class _Fit:
    """A row of x has the logarithms of a gain and of the corner frequencies of its sections.

    The last channel has no row, since only ratios matter. Discrete frequencies are warped to
    ``tan(w / 2)``, in which a section has the modulus that it has in continuous time.
    """

    def __init__(self, sweeps: Sequence[mu.Sweep], dt: float) -> None:
        self.M = np.concatenate([sweep.M for sweep in sweeps])
        self.blocks = sweeps[0].blocks
        self.bounds = np.concatenate([sweep.bounds for sweep in sweeps])
        frequencies = np.concatenate([sweep.frequencies for sweep in sweeps])
        inner = frequencies[(frequencies > 0) & (frequencies < (3.0 if dt else math.inf))]
        with np.errstate(divide="ignore"):
            self.axis, ends = (np.log(np.tan(x / 2) if dt else x) for x in (frequencies, inner))
        self.corners = np.linspace(ends.min() + 1, ends.max() - (not dt), 25)
        self.axis = np.clip(self.axis, ends.min() - 20, ends.max() + 20)

    def start(self) -> Array:
        weights = (self.bounds / self.bounds.max()) ** _POWERS[0]
        squares = np.tensordot(weights, np.abs(self.M) ** 2, 1)
        scales = mu.balancing_scales(squares[None])[0]
        return np.asarray(scales[:-1] - scales[-1])[:, None]

    def norm(self, x: Array) -> float:
        return float(self.blocks.gains(self.M, self._scales(x)[0]).max())

    def with_section(self, x: Array) -> Array:
        """Give each channel a zero on a pole, at the corner where parting them gains the most."""
        slopes = self._soft_gain(self._scales(x)[0], _POWERS[0])[1][:, :-1]
        effects = np.tanh(self.corners[:, None] - self.axis) @ slopes
        corner = self.corners[np.abs(effects).argmax(axis=0)]
        return np.column_stack([x, corner, corner])

    def improved(self, x: Array) -> Array:
        lower, upper = np.full(x.shape, self.corners[0]), np.full(x.shape, self.corners[-1])
        lower[:, 0], upper[:, 0] = -40, 40
        bounds, shape = np.column_stack([lower.ravel(), upper.ravel()]), x.shape
        steps = int(np.clip(_WORK / (self.M.size * self.M.shape[1]), 2, 60))
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "gtol": 1e-5}
        for power in _POWERS:

            def function(flat: Array, power: float = power) -> tuple[float, Array]:
                scales, derivatives = self._scales(flat.reshape(shape))
                value, slopes = self._soft_gain(scales, power)
                slopes += 2 * _RIDGE * scales / len(scales)
                gradient = np.einsum("fi,fik->ik", slopes[:, :-1], derivatives)
                return value + _RIDGE * np.sum(scales**2) / len(scales), gradient.ravel()

            x = scipy.optimize.minimize(
                function, x.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x.reshape(shape)
        return x

    def _soft_gain(self, scales: Array, power: float) -> tuple[float, Array]:
        """Return the logarithm of the `power`-norm of all singular values, and its slopes."""
        U, values, Vh = np.linalg.svd(self.M * self.blocks.factors(scales))
        weights = (values / values.max()) ** power
        shares = np.abs(U) ** 2 - np.abs(Vh.transpose(0, 2, 1)) ** 2
        slopes = np.einsum("fik,fk->fi", shares, weights / weights.sum())
        return math.log(values.max()) + math.log(weights.sum()) / power, slopes

    def _scales(self, x: Array) -> tuple[Array, Array]:
        """Return the logarithms of D at each frequency, and their derivatives in x."""
        distances = x[:, 1:] - self.axis[:, None, None]
        signs = np.resize([0.5, -0.5], x.shape[1] - 1)
        scales = x[:, 0] + (np.logaddexp(2 * distances, 0) - distances) @ signs
        derivatives = np.dstack([np.ones_like(scales), np.tanh(distances) * signs])
        return np.pad(scales, [(0, 0), (0, 1)]), derivatives


def _as_scaling(x: Array, units: Array, dt: float) -> Array:
    corners, signs = np.exp(x[:, 1:]), np.resize([1.0, -1.0], x.shape[1] - 1)
    gains = np.exp(x[:, 0] + (dt > 0) * np.log1p(corners) @ signs - x[:, 1:] @ signs / 2) / units
    roots = (1 - corners) / (1 + corners) if dt else -corners
    largest = np.maximum(np.abs(roots[:, ::2]), np.abs(roots[:, 1::2])).repeat(2, axis=1)
    grid = 4 * np.spacing(largest + 1e-280)
    return np.column_stack([gains, np.round(roots / grid) * grid])
