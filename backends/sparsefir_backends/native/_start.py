"""The first iterate: perfectly centred, and feasible if a worse objective can buy that."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._equalities import Equalities
from sparsefir_backends.native._equilibrate import Units
from sparsefir_backends.native._spectrum import extreme_eigenvalues

_RETREATS = (1.0, 4.0, 30.0)
_SLACK = 3.0  # the shift, over the largest eigenvalue of the constraints in the balanced units


class Iterate(NamedTuple):
    """The unknowns and the cones. Each slack exceeds its constraint by `shift` times its unit.

    `kappa` is the slack of the self-dual embedding, and zero outside it.
    """

    x: Array
    cones: list[Cone]
    shift: float
    kappa: float = 0.0


def starting_point(
    constraints: Constraints, equalities: Equalities, balanced: Callable[[], Units]
) -> Iterate:
    """Return a start at or near the program's own, with Z a multiple of the inverse of S."""
    program = constraints.program
    x = equalities.satisfied(np.zeros(program.size) if program.start is None else program.start)
    values = constraints.values(x)
    c = equalities.reduced(program.c)
    if start := _feasible_start(constraints, x, values, equalities.step(c)):
        return start._replace(cones=_fitted(c, start.cones, equalities))
    units = balanced()
    least, greatest = zip(*map(_range, map(_in_units, values, units.rows)), strict=True)
    room = _SLACK if c.any() else 1.0  # An optimum may lie far out, but any feasible point will do.
    shift = max(room * max(1.0, *greatest), -_SLACK * min(least))
    pairs = zip(values, units.rows, strict=True)
    cones = constraints.cones([S + shift * (np.diag(u) if S.ndim == 2 else u) for S, u in pairs])
    mu = shift * (np.abs(c * units.unknowns).max() or 1.0)
    return Iterate(x, [cone.with_multiplier_times(mu) for cone in cones], shift, mu)


def _feasible_start(
    constraints: Constraints, x: Array, values: Sequence[Array], up: Array
) -> Iterate | None:
    """Retreat `up` the objective, which for a margin t means lowering it below the eigenvalues."""
    slopes, distance = constraints.apply(up), 0.0
    for value, slope in zip(values, slopes, strict=True):
        if np.any((_diagonal(value) <= 0) & (_diagonal(slope) <= 0)):
            return None
        distance = max(distance, _retreat(value, slope))
    for factor in _RETREATS if distance else (0.0,):
        step = factor * distance
        try:
            cones = constraints.cones([S + step * M for S, M in zip(values, slopes, strict=True)])
        except np.linalg.LinAlgError:
            continue
        return Iterate(x + step * up, cones, 0.0)
    return None


def _diagonal(value: Array) -> Array:
    return value.diagonal() if value.ndim == 2 else value


def _in_units(value: Array, unit: Array) -> Array:
    return value / np.sqrt(np.outer(unit, unit)) if value.ndim == 2 else value / unit


def _range(value: Array) -> tuple[float, float]:
    return extreme_eigenvalues(value) if value.ndim == 2 else (value.min(), value.max())


def _retreat(value: Array, slope: Array) -> float:
    """Return how far to go along a slope for the constraint to hold with room to spare."""
    rises = _diagonal(slope)
    if rises.max() <= 0:
        return 0.0
    least, greatest = _range(value)
    room = max(abs(least), 0.003 * greatest) or 1.0
    return max(room - least, 0.0) / rises[rises > 0].min()


def _fitted(c: Array, cones: list[Cone], equalities: Equalities) -> list[Cone]:
    """Scale the multipliers so that they meet the dual equations along c."""
    gradient = np.zeros(len(c))
    for cone in cones:
        cone.add_image(gradient)
    gradient = equalities.reduced(gradient)
    along = c @ gradient if c @ gradient > 0 else np.linalg.norm(c) * np.linalg.norm(gradient)
    return [cone.with_multiplier_times((c @ c) / along) for cone in cones] if along > 0 else cones
