"""A loop's response on a grid of frequencies, from which nearby gains are judged with no states.

Under a change X of the gain, ``T = T_zw + T_zv (I - X T_yv)^-1 X T_yw`` at each frequency.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._systems.loop import Loop

_STEP = 0.7  # of the distance to the nearest pole, which leaves a peak 6% higher at the most
_HIGH = 0.85  # beside the peak. There each step is cut in three.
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
        self, loop: Loop, rows: Array, columns: Array, known: Sequence[float], spacing: float
    ) -> None:
        nz, nw, nu, ny = loop.nz, loop.nw, len(rows), len(columns)
        self._shape = loop.matrix.shape[1] - loop.nx - nw, len(loop.matrix) - loop.nx - nz
        self._changed, self._nw, self._I = np.ix_(rows, columns), nw, np.eye(nu)
        each = 8 * (nz * nw * (nu + 3 * min(nz, nw)) + nu * (ny + 2 * nu) * (nw + nu))
        most = int(np.clip(_OPERATIONS / each, *_FREQUENCIES))
        respond = _responder(loop, np.r_[:nz, nz + columns], np.r_[:nw, nw + rows])
        grid = _following_the_poles(loop, spacing, most)
        grid = np.union1d(grid, np.minimum(known, grid[-1]))
        T = respond(grid)
        gains = np.sqrt(np.abs(np.linalg.eigvalsh(_gram(T[:, :nz, :nw]))[:, -1]))
        heights = np.maximum(gains[1:], gains[:-1])
        high = np.argsort(-heights)[: min(np.sum(heights > _HIGH * gains.max()), most // 4)]
        between = (grid[high] + np.outer([1 / 3, 2 / 3], np.diff(grid)[high])).ravel()
        T = np.concatenate([T, respond(between)])[np.argsort(np.concatenate([grid, between]))]
        self._zw, self._zv = (np.ascontiguousarray(M) for M in np.split(T[:, :nz], [nw], axis=2))
        self._y = np.ascontiguousarray(T[:, nz:])

    def soft_peak(self, change: Array, sharpness: int) -> SoftPeak:
        """Return the p-norm of the singular values at all frequencies, for ``p = 2 + 2^sharpness``.

        It is smooth, and tends to the highest of them as p grows.
        """
        nw = self._nw
        fed = (change[self._changed] @ self._y.view(float)).view(complex)
        difference = self._I - fed[:, :, nw:]
        inverse = np.linalg.inv(difference)
        V = inverse @ fed[:, :, :nw]
        T = self._zw + self._zv @ V
        M = _gram(T)
        kept, S, logarithm = _power(M, sharpness - 1)
        total = float(np.vdot(S, M[kept]).real) or 1e-300

        def slope() -> Array:
            adjoint, y = T[kept].conj().transpose(0, 2, 1), self._y[kept]
            weights = S @ adjoint if T.shape[1] >= nw else adjoint @ S
            left = weights @ self._zv[kept] @ inverse[kept]
            right = y[:, :, :nw] + y[:, :, nw:] @ V[kept]
            gradient = np.zeros(self._shape)
            gradient[self._changed] = np.tensordot(left, right, ((0, 1), (0, 2))).real / total
            return gradient

        def in_doubt() -> bool:
            phases = np.linalg.slogdet(difference)[0]
            turns = np.angle(phases / np.concatenate([[1.0], phases[:-1]]))
            return not (np.abs(turns).max() < math.pi / 2 and abs(turns.sum()) < math.pi / 2)

        value = math.exp((logarithm + math.log(total)) / (2 + 2**sharpness))
        return SoftPeak(value, slope, in_doubt)


def _gram(T: Array) -> Array:
    adjoint = T.conj().transpose(0, 2, 1)
    return adjoint @ T if T.shape[1] >= T.shape[2] else T @ adjoint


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
            M, kept, logarithm = M[counted] / largest, kept[counted], logarithm + math.log(largest)
        M, logarithm = M @ M, 2 * logarithm
    return kept, M, logarithm


def _following_the_poles(loop: Loop, spacing: float, most: int) -> Array:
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


def _responder(loop: Loop, outputs: Array, inputs: Array) -> Callable[[Array], Array]:
    """Return the function from frequencies to a part of the loop's transfer matrix."""
    n, M = loop.nx, loop.matrix
    B, C, D = M[:n, n + inputs], M[n + outputs, :n], M[np.ix_(n + outputs, n + inputs)]
    if loop.left_modes is not None:
        offsets, V = loop.modes
        B, C = loop.left_modes @ B, C @ V
        return lambda grid: C @ (B / (loop.domain.points(grid)[:, None] - offsets)[:, :, None]) + D
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(M[:n, :n]), check_finite=False)
    B, C, poles = np.asfortranarray(U.conj().T @ B), C @ U, T.diagonal().copy()
    shifted = np.asfortranarray(-T)

    def respond(grid: Array) -> Array:
        responses = np.empty((len(grid), *D.shape), dtype=complex)
        for response, offset in zip(responses, loop.domain.points(grid), strict=True):
            np.fill_diagonal(shifted, offset - poles)
            np.matmul(C, scipy.linalg.blas.ztrsm(1.0, shifted, B), out=response)
        return responses + D

    return respond
