"""The logarithm of a determinant as an objective, stated by LMIs that any backend takes."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from sparsefir._errors import InputError
from sparsefir.lmi._block import BlockLMI
from sparsefir.lmi._expression import Expression, Operand, Point, as_expression
from sparsefir.lmi._matrices import dense
from sparsefir.lmi._variables import Patterned, Scalar

_NO_SUM = (
    "No semidefinite program states this use of log_det. It is an objective, to which only a "
    "number or a log_det of the same weight can be added. Bound any other term by a constraint."
)


def log_det(matrix: Operand) -> LogDet:
    """Return ``log det(matrix)``, to maximize. The program keeps the matrix semidefinite.

    It may be scaled by a number, and added to a number or to another with the same weight.
    """
    M = as_expression(matrix)
    if M.shape != M.shape[::-1] or 0 in M.shape:
        raise InputError(f"{str(M)[:80]} has shape {M.shape}. log_det needs a square matrix.")
    return LogDet((M,))


@dataclass(frozen=True, eq=False)
class LogDet:
    """``offset + weight * (the sum of log det M over the matrices)``."""

    matrices: tuple[Expression, ...]
    weight: float = 1.0
    offset: float = 0.0

    __array_ufunc__ = None

    def evaluate(self, point: Point) -> float:
        """Return the value at this point. The logarithm is -inf unless each matrix is definite."""
        values = (np.atleast_2d(dense(M.evaluate(point))) for M in self.matrices)
        try:
            pivots = np.concatenate([np.linalg.cholesky(M).diagonal() for M in values])
        except np.linalg.LinAlgError:
            return -math.inf * self.weight
        return self.offset + 2 * self.weight * float(np.log(pivots).sum())

    def __mul__(self, number: float) -> LogDet:
        if not (isinstance(number, numbers.Real) and number and math.isfinite(number)):
            raise InputError(f"Multiply log_det by a finite number other than zero, not {number}.")
        return replace(self, weight=float(number) * self.weight, offset=float(number) * self.offset)

    def __add__(self, other: Any) -> LogDet:
        if isinstance(other, numbers.Real):
            return replace(self, offset=self.offset + float(other))
        if isinstance(other, LogDet) and other.weight == self.weight:
            return LogDet(self.matrices + other.matrices, self.weight, self.offset + other.offset)
        raise InputError(_NO_SUM)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        """Refuse to be the constant in a sum with an expression or a linear form."""
        raise InputError(_NO_SUM)

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, number: float) -> LogDet:
        return self * (1 / number)

    def __neg__(self) -> LogDet:
        return -1 * self

    def __sub__(self, other: Any) -> LogDet:
        return self + -other

    def __rsub__(self, other: Any) -> LogDet:
        return -self + other

    def geometric_mean(self) -> tuple[Scalar, list[BlockLMI]]:
        """Return a scalar, and LMIs that keep it below the geometric mean of all the eigenvalues.

        ``det M >= det D`` if ``[[M, L + D], [..., D]]`` is semidefinite for a diagonal D and a
        strictly lower triangular L. A binary tree of 2 by 2 LMIs takes the mean of D's entries, as
        in Ben-Tal and Nemirovski, Lectures on Modern Convex Optimization (2001).
        """
        mean, lmis = Scalar("mean"), []
        level: list[Expression] = []
        for M in self.matrices:
            order = M.shape[0] if M.shape else 1
            D, L = Patterned("pivots", np.eye(order)), Patterned("factor", np.tri(order, k=-1))
            lmis.append(BlockLMI([[M, L + D], [..., D]]))
            level += (D[i, i] for i in range(order))
        # The mean itself fills the tree's spare places, which leaves it unchanged.
        while len(level) > 2:
            pairs = zip(level[::2], [*level[1::2], mean], strict=False)
            level = []
            for first, second in pairs:
                level.append(Scalar(f"mean{len(lmis)}"))
                lmis.append(BlockLMI([[first, level[-1]], [..., second]]))
        return mean, [*lmis, BlockLMI([[level[0], mean], [..., level[-1]]])]
