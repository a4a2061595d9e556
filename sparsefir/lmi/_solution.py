"""What a solve returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi._matrices import Matrix


class Stop(StrEnum):
    """Why a solver stopped. `Backend.solve` makes a claim that fails its check `INACCURATE`.

    The DIMACS errors are absolute, so an `OPTIMAL` point must also be right to a thousandth in the
    units of the data, and meet half of any thin margin. Each equation of a ray must hold to a
    millionth of its own terms, so a program that close to infeasible may be called so.
    """

    OPTIMAL = "optimal"
    GOAL = "goal"
    ITERATIONS = "iterations"
    TIME = "time"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    BREAKDOWN = "breakdown"
    INACCURATE = "inaccurate"


@dataclass(frozen=True, eq=False)
class Duals:
    """The multipliers: a symmetric matrix Z for each LMI, and vectors z and y.

    At an optimum each Z is semidefinite, z is nonnegative, and the Lagrangian
    ``c @ x - sum of trace(Z F(x)) - z @ (G @ x + h) - y @ (E @ x + f)`` does not depend on x.
    A sparse Z gives only its stored entries, on a chordal pattern that covers the LMI's.
    """

    lmis: tuple[Matrix, ...]
    inequalities: Array
    equalities: Array = field(default_factory=lambda: np.zeros(0))


class Errors(NamedTuple):
    """The six DIMACS errors, in their usual order. DIMACS calls our duals the primal."""

    dual_residual: float
    dual_cone: float
    primal_residual: float
    primal_cone: float
    gap: float
    complementarity: float

    @property
    def worst(self) -> float:
        """The largest in modulus of those that are known, or NaN if none is."""
        return max((abs(each) for each in self if not math.isnan(each)), default=math.nan)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solve returned.

    `x` is the last iterate, for `Program.unpack`, or None if the solver left no finite point.
    `detail` is the solver's own account of why it stopped. `duals` belong to `x`. The `ray` behind
    `Stop.INFEASIBLE` is a `Duals`, and that behind `Stop.UNBOUNDED` is a direction for x. A backend
    that gives no duals leaves both None. `setup_seconds` is the time of conversion, and
    `solve_seconds` that of the solver's own work.
    """

    x: Array | None
    stop: Stop
    iterations: int
    setup_seconds: float
    solve_seconds: float
    detail: str = ""
    duals: Duals | None = None
    ray: Duals | Array | None = None
