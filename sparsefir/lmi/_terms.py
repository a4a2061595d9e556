"""Affine LMIs as a constant and terms ``L X R``: the form that backends receive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsefir._arrays import Array

if TYPE_CHECKING:
    from sparsefir.lmi._expression import Point
    from sparsefir.lmi._variables import Variable


@dataclass(frozen=True, eq=False)
class Term:
    """``M = scale * left @ X @ right``, placed at ``[rows, columns]``. The LMI gains ``M + M'``.

    A factor that is None is the identity. A scalar variable stands for that multiple of the
    identity, and its `right` is always None.
    """

    variable: Variable
    rows: slice
    columns: slice
    left: Array | None
    right: Array | None
    scale: float

    def evaluate(self, X: Array) -> Array:
        """Return the block M at this value of the variable."""
        if X.ndim == 0:
            height = self.rows.stop - self.rows.start
            return self.scale * X * (np.eye(height) if self.left is None else self.left)
        M = X if self.left is None else self.left @ X
        return self.scale * (M if self.right is None else M @ self.right)


@dataclass(frozen=True, eq=False)
class AffineLMI:
    """``constant + sum of (M + M') >= 0`` over the `terms`, in diagonal blocks of `sizes`."""

    sizes: tuple[int, ...]
    constant: Array
    terms: tuple[Term, ...]

    @property
    def order(self) -> int:
        """The number of rows."""
        return len(self.constant)

    def evaluate(self, point: Point) -> Array:
        """Return the symmetric matrix at these values of the variables."""
        half = np.zeros_like(self.constant)
        for term in self.terms:
            half[term.rows, term.columns] += term.evaluate(np.asarray(point[term.variable]))
        return self.constant + (half + half.T)
