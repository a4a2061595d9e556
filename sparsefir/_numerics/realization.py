"""A minimal state-space realization of a matrix of transfer functions.

Realizing each entry alone repeats the poles that entries share. A second copy of an unstable pole
can be neither moved nor seen, so no controller would stabilize such a plant. Removing the copies by
rank tests on the whole system fails once the poles are a few decades apart. So each cluster of
poles is realized by itself, from contour integrals around it, with the method of Ho and Kalman.
"""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
from numpy.polynomial.polynomial import polyval

from sparsefir._arrays import EPSILON, Array, real_array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_STATES, check_count
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.cancellation import without_cancellation
from sparsefir._numerics.stability import exactly_stable
from sparsefir._proof.exact import Exact

_USUAL_BLOCKS = 12  # of a Hankel matrix, unless one entry has more poles in the cluster
_CLUSTER_WIDTHS = 1e-6, 1e-4, 1e-2, 0.2, 3, 30, 1e3  # relative to the poles' moduli
_WIDEST_CIRCLE = 1e2  # likewise; a pole is found only to the rounding of its circle's radius
_NOISE_FACTORS = 1e3, 1e6
_ACCURACY = 1e-6
_ROLL_OFF = 1e-6  # a gain this far below its mid-band value may be less accurate,
_ROLL_OFF_SLACK = 1e2  # by this factor
_BACKWARD_ERROR = 1e-10
_CLEAR_DAMPING = 1e-7  # more than rounding gives to a double pole on the unit circle

_Fractions = dict[tuple[int, int], tuple[Array, Array]]


class _Part(NamedTuple):
    """A strictly proper term ``C (sI - A)^-1 B`` of a sum."""

    A: Array
    B: Array
    C: Array


def realize_transfer_matrix(
    numerators: Any, denominators: Any, discrete: bool
) -> tuple[Array, ...]:
    """Return A, B, C and D, from rows of polynomials with the highest power first.

    The result has the fewest states that were found to reproduce every entry near every pole.
    """
    matrix = _TransferMatrix(numerators, denominators, discrete)
    exact = best = matrix.companions(matrix.fractions)
    least = 0.0
    with np.errstate(all="ignore"):
        for clusters, factor in itertools.product(matrix.clusterings(), _NOISE_FACTORS):
            parts = matrix.cluster_by_cluster(clusters, factor)
            if not parts or _states(parts) > _states(best):
                continue
            acceptable, misfit = matrix.misfit(parts, discrete)
            if acceptable and (_states(parts), misfit) < (_states(best), least):
                best, least = parts, misfit
        if best is not exact:
            with contextlib.suppress(np.linalg.LinAlgError, OverflowError):
                best = [_Part(*without_cancellation(*matrix.summed(best), discrete))]
    return *matrix.summed(best + matrix.companions(matrix.delicate)), matrix.D


def _states(parts: list[_Part]) -> int:
    return sum(len(part.A) for part in parts)


class _TransferMatrix:
    """D, and for each entry that is not constant a strictly proper fraction, monic below.

    The `delicate` entries are kept apart, and take no part in anything but `companions`.
    """

    def __init__(self, numerators: Any, denominators: Any, discrete: bool) -> None:
        self.D = np.zeros((len(numerators), len(numerators[0])))
        self.fractions: _Fractions = {}
        self.delicate: _Fractions = {}
        for i, j in np.ndindex(self.D.shape):
            name = f"The transfer function from input {j} to output {i}"
            top = np.trim_zeros(real_array(name, numerators[i][j]), "f")
            bottom = np.trim_zeros(real_array(name, denominators[i][j]), "f")
            if len(top) > len(bottom):
                raise InputError(
                    f"{name} is improper: it has more zeros than poles. Add a fast pole to it."
                )
            while len(top) > 1 and top[-1] == bottom[-1] == 0:  # a factor s, which is exact
                top, bottom = top[:-1], bottom[:-1]
            check_count("The number of states", len(bottom) - 1, MAX_STATES)
            top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
            self.D[i, j] = top[0]
            if (remainder := top[1:] - top[0] * bottom[1:]).any():
                apart = discrete and _is_delicate(bottom)
                (self.delicate if apart else self.fractions)[i, j] = remainder, bottom
        terms = max((len(bottom) for _, bottom in self.fractions.values()), default=1)
        self.coefficients = np.zeros((terms, 2, *self.D.shape))  # the lowest power first
        self.coefficients[0, 1] = 1
        for (i, j), fraction in self.fractions.items():
            for side, polynomial in enumerate(fraction):
                self.coefficients[: len(polynomial), side, i, j] = polynomial[::-1]
        distinct = {bottom.tobytes(): bottom for _, bottom in self.fractions.values()}
        self.poles = np.concatenate([np.zeros(0, complex), *map(np.roots, distinct.values())])
        self.first_poles = np.cumsum([0, *(len(bottom) - 1 for bottom in distinct.values())])[:-1]
        numbers = {key: number for number, key in enumerate(distinct)}
        self.denominators = np.full(self.D.shape, -1)  # which of the distinct ones each entry has
        for entry, (_, bottom) in self.fractions.items():
            self.denominators[entry] = numbers[bottom.tobytes()]
        moduli = np.abs(self.poles)
        slowest = moduli[moduli > 1e-12 * moduli.max(initial=0)].min(initial=np.inf)
        self.scales = np.maximum(moduli, slowest if np.isfinite(slowest) else 1.0)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the values less D, as (points, outputs, inputs), and their rounding errors."""
        s = points[:, None, None, None]
        top, bottom = polyval(s, self.coefficients, tensor=False).swapaxes(0, 1)
        above, below = polyval(abs(s), abs(self.coefficients), tensor=False).swapaxes(0, 1)
        values = top / bottom
        noise = EPSILON * (above + (abs(values) + abs(self.D)) * below) / abs(bottom)
        return values, noise * (above > 0)

    def summed(self, parts: list[_Part]) -> _Part:
        outputs, inputs = self.D.shape
        A, B, C = zip(_Part(np.eye(0), np.eye(0, inputs), np.eye(outputs, 0)), *parts, strict=True)
        return _Part(scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C))

    def companions(self, fractions: _Fractions) -> list[_Part]:
        """Return a balanced companion form of each entry, which is exact and rarely minimal."""
        rows, columns = (np.eye(size) for size in self.D.shape)
        parts = []
        for (i, j), (top, bottom) in fractions.items():
            A = np.eye(len(top), k=-1)
            A[0] = -bottom[1:]
            scale = state_scales(A)
            A = A * scale / scale[:, None]
            b, c = np.eye(len(top))[0] / scale, top * scale
            balance = np.sqrt(np.abs(c).max() / np.abs(b).max())
            parts.append(
                _Part(A, np.outer(b * balance, columns[j]), np.outer(rows[i], c / balance))
            )
        return parts

    def clusterings(self) -> list[list[Array]]:
        """Return the distinct ways to cluster the poles, from the narrowest to the widest."""
        found = (_clusters(self.poles, width * self.scales) for width in _CLUSTER_WIDTHS)
        return list({np.array(clusters).tobytes(): clusters for clusters in found}.values())

    def cluster_by_cluster(self, clusters: list[Array], factor: float) -> list[_Part] | None:
        """Return a part for each cluster of poles, or None if that breaks down."""
        parts = []
        for inside in clusters:
            members = self.poles[inside]
            center, spread, gap = _geometry(self.poles, inside)
            if members.imag.max() < 0:
                continue  # its conjugate stands for both
            if members.imag.min() <= 0:
                center = center.real
            counts = np.add.reduceat(inside.astype(int), self.first_poles)
            multiplicity = counts.max()
            blocks = min(len(members), max(multiplicity, _USUAL_BLOCKS))
            # A long dead time is a pole of high order, which every circle must stay away from.
            closeness = max(1, multiplicity // 4)
            nearby = ~inside & (np.abs(self.poles - center) < 2 * gap)
            crowding = max(1, np.add.reduceat(nearby.astype(int), self.first_poles).max() // 4)
            radius = gap * 0.5 ** (1 / closeness) / crowding
            radius = radius if np.isfinite(gap) else self.scales.max()
            radius = max(2 * spread, min(radius, _WIDEST_CIRCLE * self.scales[inside].max()))
            values, noise = self.evaluate(center + radius * _circle(2 * blocks + 72 * closeness))
            if not (np.isfinite(values).all() and np.isfinite(noise).all()):
                return None
            # Rounding must not lend a pole to other entries, where a slow one would dominate.
            sharing = np.isin(self.denominators, np.flatnonzero(counts))
            floor = factor * noise.max(axis=0) * sharing
            parts.append(_ho_kalman(values * sharing, floor, blocks, center, radius))
        return [part for part in parts if len(part.A)]

    def misfit(self, parts: list[_Part], discrete: bool) -> tuple[bool, float]:
        """Compare the parts' sum with this matrix, at several distances from each pole.

        Return whether it is accurate, and its worst scaled error, which counts the roll-off too.
        """
        offsets = np.outer(self.scales, np.exp(0.7j) * np.logspace(-4, 0, 5))
        points = self.poles[:, None] + offsets
        if discrete:  # the response is on the unit circle, and what is far outside does not matter
            points[:, -1] /= np.maximum(1, np.abs(points[:, -1]))
        points = points.ravel()
        values, noise = self.evaluate(points)
        gains = np.abs(values) + np.abs(self.D)
        representable = (gains < 1e200).all(axis=(1, 2))  # false beside a very long dead time
        midband = np.median(gains.reshape(*offsets.shape, *self.D.shape)[:, -1], axis=0)
        for A, B, C in parts:
            values -= C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
        # Any realization moves a multiple pole a little, which shows close to it.
        nearness = np.maximum(1, self.scales / np.abs(points[:, None] - self.poles))
        sensitivity = np.multiply.reduceat(nearness, self.first_poles, axis=1).max(axis=1)
        relative = _ACCURACY + _BACKWARD_ERROR * np.minimum(sensitivity, 1e20)[:, None, None]

        def worst(floor: Array | float) -> float:
            rows, columns = _equilibrate(np.maximum(gains, floor))
            errors = _divide(np.abs(values), relative * rows * columns + 30 * noise)
            return float(errors[representable].max()) if representable.any() else np.inf

        misfit = worst(0.0)
        return misfit <= _ROLL_OFF_SLACK and worst(_ROLL_OFF * midband) <= 1, misfit


def _is_delicate(bottom: Array) -> bool:
    """Tell whether a stable denominator is mostly rounding error somewhere on the unit circle.

    Only its own companion form is then faithful to it. Repeating its poles does no harm.
    """
    nearest = np.exp(1j * np.angle(np.append(np.roots(bottom), 1)))
    if np.abs(np.polyval(bottom, nearest)).min() > EPSILON * np.abs(bottom).sum() / (
        10 * _ACCURACY
    ):
        return False
    A = Exact.of(scipy.linalg.companion(bottom)) * (1 + _CLEAR_DAMPING)
    return exactly_stable(A - Exact.of(np.eye(len(bottom) - 1)), 1.0)


def _circle(count: int) -> Array:
    return np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)


def _geometry(poles: Array, inside: Array) -> tuple[complex, float, float]:
    """Return a cluster's center, and the distances to its farthest pole and the nearest other."""
    center = complex(poles[inside].mean())
    distances = np.abs(poles - center)
    return center, distances[inside].max(), distances[~inside].min(initial=np.inf)


def _clusters(poles: Array, widths: Array) -> list[Array]:
    """Return masks of clusters that a circle can part from the other poles, with room each side."""
    distances = np.abs(poles[:, None] - poles)
    linked = distances <= np.minimum.outer(widths, widths)
    clusters: list[Array] = []
    for _ in poles:
        count, labels = scipy.sparse.csgraph.connected_components(linked, directed=False)
        clusters, settled = [labels == label for label in range(count)], True
        for inside in clusters:
            center, spread, gap = _geometry(poles, inside)
            if 4 * spread > gap:
                linked[inside.argmax()] |= np.abs(poles - center) <= gap * (1 + 1e-9)
                settled = False
        if settled:
            break
    return clusters


def _equilibrate(sizes: Array) -> tuple[Array, Array]:
    """Return a column and a row whose product bounds the entries, and is tight in every line."""
    rows = sizes.max(axis=-1, keepdims=True)
    return rows, _divide(sizes, rows).max(axis=-2, keepdims=True)


def _divide(values: Array, scales: Array) -> Array:
    """Divide by scales that are zero only where the values are."""
    return values / np.where(scales > 0, scales, 1.0)


def _ho_kalman(values: Array, floor: Array, blocks: int, center: complex, radius: float) -> _Part:
    """Realize the poles inside a circle from the values on it, ignoring what is below `floor`.

    In the variable ``t = (s - center) / radius``, the mean of ``G t^(k + 1)`` over the circle is
    the k-th Markov parameter of those poles' part of G.
    """
    rows, columns = _equilibrate(floor)
    powers = _circle(len(values)) ** np.arange(1, 2 * blocks + 1)[:, None]
    markov = np.tensordot(powers, _divide(values, rows * columns), axes=1) / len(values)
    markov = markov if center.imag else markov.real
    lags = np.add.outer(np.arange(blocks), np.arange(blocks))
    H, H_next = (np.hstack(list(np.hstack(list(markov[lags + k])))) for k in (0, 1))
    U, sizes, Vh = np.linalg.svd(H, full_matrices=False)
    kept = sizes > 1
    U, roots, Vh = U[:, kept], np.sqrt(sizes[kept]), Vh[kept]
    A = radius * (U.conj().T @ H_next @ Vh.conj().T) / np.outer(roots, roots)
    A = A + center * np.eye(len(A))
    B = roots[:, None] * Vh[:, : columns.size] * columns
    C = radius * rows * U[: rows.size] * roots
    balance = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B)) if len(A) else 1.0
    B, C = B * balance, C / balance
    if not center.imag:
        return _Part(A, B, C)
    return _Part(
        np.block([[A.real, -A.imag], [A.imag, A.real]]),
        np.vstack([B.real, B.imag]),
        2 * np.hstack([C.real, -C.imag]),
    )
