"""The diagonal scaling D of a margin, and its inverse.

A scaling is an array with a row ``[gain, zero, pole, zero, pole, ...]`` for each channel, which
stands for ``gain (s - zero) / (s - pole) ...``, or the same in z. The norm of ``D M D^-1`` bounds
mu for any such D that is stable with its inverse, so the fit needs no trust.
"""

import math
from fractions import Fraction

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof.claims import System

MOST_SECTIONS = 4


def realized(scaling: Array, channels: int) -> tuple[System, System]:
    """Return D and its inverse. The inverse's gains are rounded up, which only adds to the norm.

    Each pole less its zero must be exact in double precision, so that nothing else is rounded.
    """
    rows = scaling.ndim == 2 and len(scaling) == channels and scaling.shape[1] % 2
    bounded = rows and scaling.shape[1] <= 1 + 2 * MOST_SECTIONS and np.abs(scaling).max() < 1e150
    if not (bounded and scaling[:, 0].min() > 1e-150):
        raise InputError(
            f"A certificate's scaling must have a row for each of the {channels} channels, with a "
            f"positive gain and then up to {MOST_SECTIONS} pairs of a zero and a pole."
        )
    for zero, pole in scaling[:, 1:].reshape(-1, 2).tolist():
        if Fraction(pole) - Fraction(zero) != Fraction(pole - zero):
            raise InputError(
                "In a certificate's scaling, a pole less its zero is not exact in double precision."
            )
    gains, zeros, poles = scaling[:, 0], scaling[:, 1::2], scaling[:, 2::2]
    inverse_gains = np.nextafter(1 / gains, math.inf)
    return _diagonal(gains, zeros, poles), _diagonal(inverse_gains, poles, zeros)


def _diagonal(gains: Array, zeros: Array, poles: Array) -> System:
    entries = map(_sections, gains, zeros, poles)
    return System(*(scipy.linalg.block_diag(*parts) for parts in zip(*entries, strict=True)))


def _sections(gain: float, zeros: Array, poles: Array) -> System:
    """Each section adds its state to its input, so no entry is a product."""
    steps, poles = (poles - zeros)[poles != zeros], poles[poles != zeros]
    A = np.diag(poles) + np.tri(len(poles), k=-1) * steps[:, None]
    return System(A, steps[:, None], np.full((1, len(A)), gain), np.full((1, 1), gain))
