"""The early stops that a program's hints `goal` and `gap` allow."""

from collections.abc import Sequence

import numpy as np

from sparsefir.lmi import Array, Program
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._equalities import Equalities
from sparsefir_backends.native._progress import Measures
from sparsefir_backends.native._step import least_rate, step_length


def point_at_goal(program: Program, now: Measures, equalities: Equalities) -> Array | None:
    """Return a feasible point that meets a hint: the iterate, or one down the objective."""
    x, cones, *_ = now.iterate
    if (program.goal is None and program.gap is None) or not fits(cones, now.residuals):
        return None
    value, gap = program.objective(x), now.difference
    if program.gap and now.dual_error <= program.gap and gap <= program.gap * abs(value):
        return x
    if program.goal is None or (excess := value - program.goal) > 2 * gap:
        return None
    if excess <= 0:
        return x
    c = equalities.reduced(program.c)
    dx = equalities.step(-excess * c / (c @ c))
    dS = [cone.apply(dx) for cone in cones]

    def fits_at(length: float) -> bool:
        residuals = now.residuals or [np.zeros(())] * len(dS)
        return fits(cones, [length * S + r for S, r in zip(dS, residuals, strict=True)])

    if not fits_at(1.0):
        return None
    length = step_length(least_rate(cones, dS) / 0.99, longest=10.0)
    while length > 1 and not fits_at(length):
        length *= 0.8
    return x + max(1 + 1e-12, length) * dx


def fits(cones: Sequence[Cone], dS: Sequence[Array]) -> bool:
    """Whether the slacks stay inside their cones after this change, which may be none."""
    return all(cone.contains(S) for cone, S in zip(cones, dS, strict=False))
