"""A loop's response on a grid of frequencies, from which nearby gains are judged with no states.

Under a change X of the gain, ``T = T_zw + T_zv (I - X T_yv)^-1 X T_yw`` at each frequency.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import Array
from sparsefir._numerics.closed_loop import ClosedLoop
from sparsefir._numerics.response import largest_singular_values

_STEP = 0.7  # of the distance to the nearest pole, which leaves a peak 6% higher at the most
_HIGH = 0.85  # beside the peak. There each step is cut in three.
_LARGEST_STACKED = 16
_ONE, _COFACTOR_SIGNS = np.ones(1, np.complex64), np.array([[1, -1], [-1, 1]], np.complex64)
_FREQUENCIES = 24, 400
_OPERATIONS = 6e8  # in one evaluation, unless that would leave too few frequencies


class SoftPeak(NamedTuple):
    """A smooth bound on the peak, and functions for the gradient of its logarithm and for doubt.

    A loop is in doubt unless Nyquist's criterion, on the grid, plainly shows it to be stable.
    """

    value: float
    slope: Callable[[], Array]
    in_doubt: Callable[[], bool]


class SampledLoop:
    """The response of a stable loop, finely near its highest peaks and coarsely elsewhere.

    `known` frequencies are included. Only the rows and columns of the gain that are listed may
    change. `spacing` is the widest step allowed, since delays turn the phase where no pole shows.
    """

    def __init__(
        self, loop: ClosedLoop, rows: Array, columns: Array, known: Sequence[float], spacing: float
    ) -> None:
        nz, nw, nu, ny = loop.nz, loop.nw, len(rows), len(columns)
        self._shape = loop.matrix.shape[1] - loop.nx - nw, len(loop.matrix) - loop.nx - nz
        self._changed, self._nw, self._I = np.ix_(rows, columns), nw, np.eye(nu, dtype=np.float32)
        each = 8 * (nz * nw * (nu + 3 * min(nz, nw)) + nu * (ny + 2 * nu) * (nw + nu))
        most = int(np.clip(_OPERATIONS / each, *_FREQUENCIES))
        respond = loop.response(np.r_[:nz, nz + columns], np.r_[:nw, nw + rows]).matrices
        grid = _following_the_poles(loop, spacing, most)
        grid = np.union1d(grid, np.minimum(known, grid[-1]))
        T = respond(grid)
        gains = largest_singular_values(T[:, :nz, :nw])
        heights = np.maximum(gains[1:], gains[:-1])
        high = np.argsort(-heights)[: min(np.sum(heights > _HIGH * gains.max()), most // 4)]
        between = (grid[high] + np.outer([1 / 3, 2 / 3], np.diff(grid)[high])).ravel()
        T = np.concatenate([T, respond(between)])[np.argsort(np.concatenate([grid, between]))]
        self._unit, self._tall = float(gains.max()) or 1.0, nz >= nw
        # In units in which z, each v and each y are of size one, which single precision can hold.
        T[:, :nz] /= self._unit
        v = np.r_[np.ones(nw), _sizes(T[:, :nz, nw:], (0, 1))]
        T /= v
        y = _sizes(T[:, nz:], (0, 2))[:, None]
        self._scale, self._y = v[nw:, None] * y.T, _single(T[:, nz:] / y).view(np.float32)
        zw, zv, self._beyond = _single(T[:, :nz, :nw]), _single(T[:, :nz, nw:]), None
        if self._tall and nz >= 2 * nu:  # Only nu directions of z can change.
            R = np.asarray(np.linalg.qr(np.concatenate([zv, zw], axis=2), mode="r"))
            zv, zw = _single(R[:, :nu, :nu]), _single(R[:, :nu, nu:])
            self._beyond = _gram(R[:, nu:, nu:], True)
        self._zw, self._zv = zw, zv

    def soft_peak(self, change: Array, sharpness: int) -> SoftPeak:
        """Return the p-norm of the singular values at all frequencies, for ``p = 2 + 2^sharpness``.

        It is smooth, and tends to the highest of them as p grows.
        """
        nw, X = self._nw, (self._scale * change[self._changed]).astype(np.float32)
        fed = (X @ self._y).view(np.complex64)
        difference = self._I - fed[:, :, nw:]
        inverse, determinants = _inverses(difference)
        V = inverse @ fed[:, :, :nw]
        T = self._zw + self._zv @ V
        M = _gram(T, self._tall)
        if self._beyond is not None:
            M += self._beyond
        kept, S, logarithm = _power(M, sharpness - 1)
        total = float(np.vdot(S, M[kept]).real) or 1e-300

        def slope() -> Array:
            adjoint = T[kept].conj().transpose(0, 2, 1)
            left = (S @ adjoint if self._tall else adjoint @ S) @ self._zv[kept] @ inverse[kept]
            both = np.concatenate([left, V[kept] @ left], axis=1).transpose(0, 2, 1)
            both = np.conjugate(both, order="C").view(np.float32)
            gradient, terms = np.zeros(self._shape), both @ self._y[kept].transpose(0, 2, 1)
            gradient[self._changed] = self._scale * terms.sum(0, dtype=float) / total
            return gradient

        def in_doubt() -> bool:
            phases = determinants()
            turns = np.angle(phases / np.concatenate([_ONE, phases[:-1]]))
            return not (np.abs(turns).max() < math.pi / 2 and abs(turns.sum()) < math.pi / 2)

        value = math.exp((logarithm + math.log(total)) / (2 + 2**sharpness))
        return SoftPeak(self._unit * value, slope, in_doubt)


def _single(M: Array) -> Array:
    """Single precision halves the work, and rounds far less than the sharpest p-norm blurs."""
    return np.ascontiguousarray(M, dtype=np.complex64)


def _sizes(M: Array, axes: tuple[int, int]) -> Array:
    sizes = np.abs(M).max(axis=axes, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def _inverses(stack: Array) -> tuple[Array, Callable[[], Array]]:
    """Return each matrix's inverse, and a function for numbers with the determinants' phases.

    NumPy inverts a whole stack in one call, but always in double precision.
    """
    if (size := stack.shape[-1]) == 1:
        return 1 / stack, stack.ravel
    if size == 2:
        adjugates = stack[:, ::-1, ::-1].transpose(0, 2, 1) * _COFACTOR_SIGNS
        determinants = stack[:, 0, 0] * stack[:, 1, 1] - stack[:, 0, 1] * stack[:, 1, 0]
        return adjugates * (1 / determinants)[:, None, None], lambda: determinants
    if size <= _LARGEST_STACKED:
        return np.linalg.inv(stack), lambda: np.linalg.slogdet(stack)[0]
    factors = [lapack.cgetrf(M.T)[:2] for M in stack]
    pivots = np.array([LU.diagonal() for LU, _ in factors])
    pivots[np.array([rows for _, rows in factors]) != np.arange(size)] *= -1
    inverses = np.array([lapack.cgetri(*each, overwrite_lu=True)[0].T for each in factors])
    return inverses, lambda: (pivots / np.abs(pivots)).prod(axis=1)


def _gram(T: Array, tall: bool) -> Array:
    adjoint = T.conj().transpose(0, 2, 1)
    return adjoint @ T if tall else T @ adjoint


def _power(M: Array, squarings: int) -> tuple[Array, Array, float]:
    """Square each matrix repeatedly, and drop those that become negligible beside the largest.

    Return which are left, their powers divided by a common factor, and that factor's logarithm.
    """
    kept, logarithm = np.arange(len(M)), 0.0
    for count in range(squarings):
        if count % 3 == 0:
            traces = np.einsum("kii->k", M).real
            largest = float(traces.max()) or 1.0
            counted = ~(traces < 1e-3 * largest)
            M, kept = M[counted] * (1 / largest), kept[counted]
            logarithm += math.log(largest)
        M, logarithm = M @ M, 2 * logarithm
    return kept, M, logarithm


def _following_the_poles(loop: ClosedLoop, spacing: float, most: int) -> Array:
    """Return about `most` frequencies or fewer, which lie the closer the nearer a pole is."""
    poles = loop.exponents[loop.exponents.imag >= 0]
    top = math.pi if loop.dt else 30 * np.abs(poles).max(initial=1e-300)
    # The density is integrated on points that resolve each pole, and then spread evenly.
    offsets = np.sinh(np.linspace(-1, 1, 25) * np.arcsinh(top / -poles.real)[:, None])
    fine = (poles.imag[:, None] - poles.real[:, None] * offsets).ravel()
    fine = np.unique(np.concatenate([[0.0, top], fine[(fine > 0) & (fine < top)]]))
    middles = (fine[1:] + fine[:-1]) / 2
    nearest = np.abs(1j * middles[:, None] - poles).min(axis=1, initial=top)
    count = np.concatenate([[0.0], np.cumsum(np.diff(fine) / np.minimum(_STEP * nearest, spacing))])
    grid = np.interp(np.linspace(0, count[-1], min(int(count[-1]) + 2, most)), count, fine)
    return grid if loop.dt else np.append(grid, 1e5 * top)
