"""The first iterate: perfectly centred, and feasible if a worse objective can buy that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi import Program
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._cones import Cone, Nonnegative, Semidefinite
from sparsefir_backends.native._spectrum import extreme_eigenvalues

_RETREATS = (1.0, 4.0, 30.0)


class Start(NamedTuple):
    """The unknowns and the cones. The slack of cone k exceeds its constraint by ``shifts[k] I``."""

    x: Array
    cones: list[Cone]
    shifts: Array


def starting_point(program: Program, lmis: Sequence[Factored]) -> Start:
    """Return a start at or near the program's own, with Z a multiple of the inverse of S."""
    x = np.zeros(program.size) if program.start is None else program.start.copy()
    maps = [lmi.scaled(None, program.slices) for lmi in lmis]
    values = [lmi.constant + each.apply(x) for lmi, each in zip(lmis, maps, strict=True)]
    slopes = [each.apply(program.c) for each in maps]
    if len(program.h):
        values.append(program.G @ x + program.h)
        slopes.append(program.G @ program.c)
    ranges = [_range(value) for value in values]

    def cones_at(slacks: Sequence[Array]) -> list[Cone]:
        if any(S.ndim == 1 and S.min() <= 0 for S in slacks):
            raise np.linalg.LinAlgError("a linear inequality is violated")
        cones: list[Cone] = [
            Semidefinite(lmi, program.slices, S) for lmi, S in zip(lmis, slacks, strict=False)
        ]
        return cones + [Nonnegative(program.G, s) for s in slacks[len(lmis) :]]

    # Retreat along c, which for a margin t means lowering t below the least eigenvalue.
    distance = max(map(_retreat, ranges, slopes), default=0.0)
    for factor in _RETREATS if distance else (0.0,):
        step = factor * distance
        try:
            cones = cones_at([S + step * slope for S, slope in zip(values, slopes, strict=True)])
        except np.linalg.LinAlgError:
            continue
        _balance(program.c, cones, 1.0)
        return Start(x + step * program.c, cones, np.zeros(len(cones)))
    shifts = np.array([max(1.0, -3 * least, greatest) for least, greatest in ranges])
    units = [np.eye(len(S)) if S.ndim == 2 else 1.0 for S in values]
    cones = cones_at([S + shift * I for S, shift, I in zip(values, shifts, units, strict=True)])
    _balance(program.c, cones, 10.0)
    return Start(x, cones, shifts)


def _range(value: Array) -> tuple[float, float]:
    return extreme_eigenvalues(value) if value.ndim == 2 else (value.min(), value.max())


def _retreat(extremes: tuple[float, float], slope: Array) -> float:
    """Return how far to go along a slope for the constraint to hold with room to spare."""
    least, greatest = extremes
    rises = slope.diagonal() if slope.ndim == 2 else slope
    if rises.max() <= 0:
        return 0.0
    room = max(abs(least), 0.03 * greatest) or 1.0
    return max(room - least, 0.0) / rises[rises > 0].min()


def _balance(c: Array, cones: Sequence[Cone], safety: float) -> None:
    """Scale the multipliers so that they meet the dual equations along c."""
    gradient = np.zeros(len(c))
    for cone in cones:
        cone.add_adjoint(cone.point, gradient)
    along = c @ gradient if c @ gradient > 0 else np.linalg.norm(c) * np.linalg.norm(gradient)
    if along > 0:
        for cone in cones:
            cone.scale_multiplier(safety * (c @ c) / along)
