"""Diagonal changes of state coordinates that remove the effect of units."""

import numpy as np

from sparsefir._arrays import Array

_SWEEPS = 60


def state_scales(A: Array, B: Array, C: Array) -> Array:
    """Return powers of two t, so that in ``x = t * x'`` each state's row and column are alike.

    This is Osborne's balancing of ``[A B; C 0]`` without A's diagonal, on all states at once.
    A state that nothing drives, or that drives nothing, keeps its unit.
    """
    with np.errstate(all="ignore"):
        coupling = np.square(A)
        np.fill_diagonal(coupling, 0.0)
        driven, seen = np.square(B).sum(axis=1), np.square(C).sum(axis=0)
        squares = np.ones(len(A))
        for _ in range(_SWEEPS):
            rows = (coupling @ squares + driven) / squares
            columns = ((1 / squares) @ coupling + seen) * squares
            ratios = rows / columns
            ratios[~(np.isfinite(ratios) & (ratios > 0))] = 1.0
            if np.all((ratios < 2) & (ratios > 0.5)):
                break
            # A full step is the square root. Taken by all states together, it would overshoot.
            squares *= ratios ** (1 / 3)
    return np.exp2(np.clip(np.round(np.log2(squares) / 2), -200, 200))
