"""The linear part of an LMI after a congruence, with its adjoint."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi import Variable

Slices: TypeAlias = Mapping[Variable, slice]


class DenseTerm(NamedTuple):
    """``scale * (L X R' + R X' L')``. `L` and `R` are one object if the two halves are equal."""

    variable: Variable
    L: Array
    R: Array
    scale: float


@dataclass(frozen=True, eq=False)
class LinearMap:
    """``x -> sum of the terms + sum of t * scalars[t]``, a symmetric matrix of this order."""

    order: int
    terms: tuple[DenseTerm, ...]
    scalars: Mapping[Variable, Array]
    slices: Slices

    def apply(self, x: Array) -> Array:
        """Return the matrix at the unknowns x."""
        half = np.zeros((self.order, self.order))
        for variable, L, R, scale in self.terms:
            unknowns = x[self.slices[variable]]
            if unknowns.any():
                half += (L @ variable.unpack(scale * unknowns)) @ R.T
        M = half + half.T
        for variable, coefficient in self.scalars.items():
            M += x[self.slices[variable].start] * coefficient
        return M

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the gradient of ``trace(M apply(x))`` to `out`. A vector M is a diagonal matrix."""
        for variable, L, R, scale in self.terms:
            LM = L.T * M if M.ndim == 1 else L.T @ M
            out[self.slices[variable]] += 2 * scale * variable._adjoint(LM @ R)
        for variable, coefficient in self.scalars.items():
            inner = coefficient.diagonal() @ M if M.ndim == 1 else np.vdot(coefficient, M)
            out[self.slices[variable].start] += inner
