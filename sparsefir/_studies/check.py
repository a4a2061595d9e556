"""The core's verdict on the point that a backend returned for a recorded step."""

from dataclasses import replace

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._certificates.checks import Definiteness, definiteness
from sparsefir.lmi import AffineLMI, Program, Scalar


def check_step(program: Program, x: Array | None) -> Definiteness:
    """Test the step's own inequality, F > 0 or F_0 > 0, allowing for rounding.

    That inequality is the program's first LMI without the margin t, which a solver may have set
    to anything. The other constraints only keep the iterates bounded.
    """
    if x is None:
        return Definiteness(False, -np.inf)
    lmi, point = program.lmis[0], program.unpack(x)
    point |= {X: np.zeros(()) for X in point if isinstance(X, Scalar) and X.name == "t"}
    moduli = {X: np.abs(value) for X, value in point.items()}
    roundings = max(sum(X.shape) for X in point) + len(lmi.terms) + 2
    with np.errstate(all="ignore"):
        error = roundings * EPSILON / 2 * _in_moduli(lmi).evaluate(moduli)
        return definiteness(lmi.evaluate(point), error)


def _in_moduli(lmi: AffineLMI) -> AffineLMI:
    """Return the LMI with each number replaced by its modulus, which bounds rounding."""
    terms = tuple(
        replace(
            term,
            left=None if term.left is None else np.abs(term.left),
            right=None if term.right is None else np.abs(term.right),
            scale=abs(term.scale),
        )
        for term in lmi.terms
    )
    return AffineLMI(lmi.sizes, np.abs(lmi.constant), terms)
