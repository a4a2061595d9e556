"""An FIR filter on a sparse pattern, whose unknowns take no room for the links that are absent."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.fir import augment, taps_to_gain
from sparsefir._models.plant import Plant
from sparsefir._models.sparse_pattern import sparse_tap_pattern
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, Stack
from sparsefir.structures._kinds import Fir
from sparsefir.structures._parametrization import Parametrization


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseTaps(Parametrization):
    """Each entry of the taps `allowed` is an unknown, of a modulus up to `limit`.

    Gains and patterns are sparse matrices, and there is no table of coefficients.
    """

    allowed: Stack
    limit: float = math.inf

    def __post_init__(self) -> None:
        if len(self.allowed) > 1 and not self.dt:
            raise InputError(
                "The plant is continuous, and an FIR filter needs a sample time. Give order=0, or "
                "sample it with plant.discretize(dt)."
            )

    @classmethod
    def on(cls, plant: Plant, pattern: object, order: int | None, initial: object) -> SparseTaps:
        """With no order, the filter has as many taps as the pattern, or else as `initial`."""
        allowed = sparse_tap_pattern(plant, pattern, order)
        if order is None and initial is not None and len(allowed) == 1:
            allowed = Stack(allowed * len(taps_of(initial)))
        return cls(None, plant.dt, sparse=True, allowed=allowed)

    @property
    def is_fir(self) -> bool:
        return True

    @property
    def nu(self) -> int:
        return self.allowed.shape[1]

    @property
    def ny(self) -> int:
        return self.allowed.shape[2]

    @property
    def order(self) -> int:
        return len(self.allowed) - 1

    @property
    def states(self) -> int:
        return self.order * self.ny

    @property
    def pattern(self) -> Any:
        return self.allowed

    @functools.cached_property
    def mask(self) -> Sparse:
        """The free entries of the gain."""
        return sparse.frozen(taps_to_gain(self.allowed))

    @functools.cached_property
    def size(self) -> int:
        return int(self.mask.nnz)

    @functools.cached_property
    def offset(self) -> Sparse:
        return sparse.zeros(*self.mask.shape)

    @functools.cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        rows, columns = self.mask.nonzero()
        return rows, columns, np.arange(self.size)

    @functools.cached_property
    def lower(self) -> Array:
        return -self.upper

    @functools.cached_property
    def upper(self) -> Array:
        return np.full(self.size, self.limit)

    @functools.cached_property
    def neutral(self) -> Array:
        return np.zeros(self.size)

    def gain(self, theta: Array) -> Sparse:
        return scipy.sparse.csr_array((theta, self.entries[:2]), self.mask.shape)

    sparse_gain = gain

    def unknowns_at(self, places: tuple[Array, ...]) -> Array:
        delays, rows, sensors = places
        numbers = self.gain(np.arange(1, self.size + 1))
        found = numbers[rows, (self.order - delays) * self.ny + sensors] if len(rows) else rows
        return np.ravel(found) - 1

    def fixed_at(self, places: tuple[Array, ...]) -> Mask:
        return np.zeros(len(places[0]), dtype=bool)

    @functools.cached_property
    def _derivative(self) -> Sparse:
        rows, columns, unknowns = self.entries
        places = unknowns, rows.astype(np.int64) * self.mask.shape[1] + columns
        shape = self.size, math.prod(self.mask.shape)
        return scipy.sparse.csr_array((np.ones(self.size), places), shape)

    def dense(self) -> Parametrization:
        return Parametrization(Fir(np.asarray(self.allowed))._limited(self.limit), self.dt)

    def taps(self, K: Sparse) -> Stack:
        """Return the taps of a gain, or of a mask."""
        ny = self.ny
        return Stack(K[:, i * ny : (i + 1) * ny] for i in reversed(range(len(self.allowed))))

    def augment(self, plant: Plant) -> Plant:
        return augment(plant, self.order)

    def controller(self, theta: Array) -> Controller:
        return Controller(self.taps(self.gain(theta)), self.dt)

    def parameters(self, initial: object, *, strict: bool = True) -> Array:
        if isinstance(initial, Controller):
            self._check_fits(initial)
        taps, shape = taps_of(initial), (self.nu, self.ny)
        if taps[0].shape != shape or len(taps) > len(self.allowed):
            raise InputError(
                f"initial has taps of shape {taps.shape}, and the pattern has {self.allowed.shape}."
            )
        missing = [sparse.zeros(*shape)] * (len(self.allowed) - len(taps))
        K: Sparse = taps_to_gain(Stack([*taps, *missing]))
        if strict and (outside := (K.astype(bool) > self.mask).nnz):
            raise InputError(
                f"initial has {outside} nonzero entries outside the pattern. Add them to the "
                "pattern, or set them to zero."
            )
        theta = np.ravel(K[self.entries[:2]]) if self.size else self.neutral
        return np.clip(theta, self.lower, self.upper)

    def restricted(self, pattern: Any) -> SparseTaps:
        pairs = zip(self.allowed, pattern, strict=True)
        allowed = Stack(sparse.frozen(own.multiply(other)) for own, other in pairs)
        return dataclasses.replace(self, allowed=allowed)

    def bounded(self, limit: float) -> SparseTaps:
        return dataclasses.replace(self, limit=min(limit, self.limit))

    def simpler(self) -> None:
        return None


def taps_of(given: Any) -> Stack:
    """Return the taps of a controller, or of one matrix or several."""
    if isinstance(given, Controller):
        if not hasattr(given, "taps"):
            raise InputError(
                "initial is not an FIR filter, and a bare pattern stands for one. Give the "
                "structure that it has, from sparsefir.structures."
            )
        given = given.taps
    elif not (sparse.holds_sparse(given) or scipy.sparse.issparse(given)):
        given = real_array("initial", given)
    return sparse.sparse_stack("initial", [given] if getattr(given, "ndim", 3) < 3 else given)
