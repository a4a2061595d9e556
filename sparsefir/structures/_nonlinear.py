"""Unknowns in which the controller is not affine. Only a descent can search over them."""

from __future__ import annotations

import abc
import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._models.wiring import Slots, Wiring, split_system
from sparsefir.structures._parametrization import Parametrization

_STEP = 1e-7  # of a finite difference, beside the unknown's size
_PROBES = 4


@dataclass(frozen=True, eq=False)
class Nonlinear(Parametrization, abc.ABC):
    """The gain is the controller's ``[A B; C D]``, less the A and B that it has when neutral.

    Those are in the wiring, so that the units of the controller's states can be balanced.
    """

    is_affine: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.support  # noqa: B018 (so that a structure that is wrong is refused here)

    @abc.abstractmethod
    def _matrix(self, theta: Array) -> Array:
        """Return ``[A B; C D]``, which is NaN where the structure has no controller."""

    @functools.cached_property
    def _fixed(self) -> Array:
        M = self._matrix(self.neutral).copy()
        M[len(M) - self.nu :] = 0
        return M

    @functools.cached_property
    def _wired(self) -> tuple[Wiring, Slots]:
        A, B, *_ = split_system(self._fixed, len(self._fixed) - self.nu, self.dt)
        slots = Slots(self._fixed.shape, *np.zeros((3, 0), dtype=int))
        return Wiring.free(len(A), self.nu, self.ny)._replace(A=A, By=B), slots

    def _probes(self, theta: Array) -> list[Array]:
        """Return some points near theta and within the bounds, at which nothing coincides."""
        sizes = np.where(np.isnan(self.typical), 1.0, self.typical)
        lower, upper = np.maximum(self.lower, theta - sizes / 8), theta + sizes / 8
        shares = np.random.default_rng(0).uniform(0.05, 0.95, (_PROBES, self.size))
        return list(lower + shares * (np.minimum(self.upper, upper) - lower))

    def gain(self, theta: Array) -> Array:
        return self._matrix(theta) - self._fixed

    @functools.cached_property
    def support(self) -> Mask:
        changes = [self.gain(each) - self.gain(self.neutral) for each in self._probes(self.neutral)]
        return np.asarray(np.nan_to_num(changes).any(axis=0))

    @functools.cached_property
    def offset(self) -> Array:
        return np.where(self.support, 0.0, self.gain(self.neutral))

    @functools.cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """No entry is an unknown itself, so each has -1."""
        rows, columns = np.nonzero(self.support)
        return rows, columns, np.full(len(rows), -1)

    def derivative(self, theta: Array) -> scipy.sparse.csr_array:
        """Take a step in each unknown: forward, unless that leaves the bounds or the domain."""
        here, rows = self._matrix(theta), np.zeros((self.size, self.support.size))
        sizes = np.fmax(np.abs(theta), np.nan_to_num(self.typical, nan=1.0))
        for i, length in enumerate(_STEP * sizes):
            for step in length, -length:
                moved = theta + step * (np.arange(self.size) == i)
                if self.lower[i] <= moved[i] <= self.upper[i]:
                    slope = (self._matrix(moved) - here).ravel() / (moved[i] - theta[i])
                    if np.isfinite(slope).all():
                        rows[i] = slope
                        break
        return scipy.sparse.csr_array(rows)
