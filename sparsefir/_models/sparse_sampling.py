"""Sampling a sparse plant so that it stays sparse."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_NONZEROS
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import logarithmic_units, state_scales
from sparsefir._numerics.resolvent import SparseResolvent
from sparsefir._numerics.sparse import Sparse, eye, joined, scaled, zeros

NEGLIGIBLE = 1e-15
_PATH_ACCURACY = 1e-10
_SLOW = 1e-3 * (0.6 + 0.8j)  # the s of a slow signal, in radians a sample, which is no likely pole
_MOST_TERMS = 200  # of the exponential's series, which underflow by then for a matrix of norm 1
_MOST_SQUARINGS = 200


def held(blocks: dict[str, Sparse], dt: float) -> tuple[dict[str, Sparse], float]:
    """Sample by zero-order hold, and return the largest entry that was dropped as well.

    The exponential of ``[A B; 0 0] dt`` is dense, but its entries fall quickly with distance in
    the graph. Those below `NEGLIGIBLE` are dropped, in units that owe nothing to the user's: A is
    balanced, and each column of B has a largest entry of 1. If z or y sees only states that w or u
    barely reaches, the threshold is lower. An entry that is nonzero in A or B is always kept.
    """
    A, B = blocks["A"], joined([[blocks["B1"], blocks["B2"]]])
    nx, nw = blocks["B1"].shape
    if nx == 0:
        return blocks, 0.0
    with np.errstate(all="ignore"):
        states = _state_units(blocks, dt)
        inputs = np.exp2(-np.round(np.log2(dt * sparse.largest(scaled(B, 1 / states), 0))))
        units = np.concatenate([states, inputs])
        G = scaled(joined([[A, B], [None, zeros(len(inputs), len(inputs))]]), dt / units, units)
        size = sparse.norm_bound(G[:nx, :nx])
        if size < 2.0**_MOST_SQUARINGS:
            negligible = min(
                NEGLIGIBLE, _PATH_ACCURACY * _weakest_path(blocks, states, G[:nx, :nx])
            )
            E, dropped = _exponential(G, math.ceil(math.log2(max(size, 1.0))), negligible, dt)
            E = scaled(E, units, 1 / units)[:nx]
    if not (size < 2.0**_MOST_SQUARINGS and np.isfinite(E.data).all()):
        raise InputError(
            f"Sampling at {dt:g} overflows. Choose a shorter sample time, and check the units of A."
        )
    return {**blocks, "A": E[:, :nx], "B1": E[:, nx : nx + nw], "B2": E[:, nx + nw :]}, dropped


def _state_units(blocks: dict[str, Sparse], dt: float) -> Array:
    """Return units in which A is balanced, and a link that runs one way has a gain of about 1.

    The entries of w keep their relative sizes, as do those of z, since the norm depends on them.
    """
    A, B1, C1 = blocks["A"], abs(blocks["B1"]), abs(blocks["C1"])
    rates = np.sqrt(abs(A.multiply(A.T)).sum(axis=1))
    rates = np.where((rates > 0) & (rates < math.inf), rates, 1 / dt)
    B = joined([[sparse.frozen(B1.sum(axis=1)[:, None]), blocks["B2"]]])
    C = joined([[sparse.frozen(C1.sum(axis=0)[None])], [blocks["C2"]]])
    units = logarithmic_units(scaled(A, 1 / rates), scaled(B, 1 / rates), C)
    return units * state_scales(scaled(A, 1 / units, units))


def _weakest_path(blocks: dict[str, Sparse], states: Array, A: Sparse) -> float:
    """Return the least share of a slow signal from w or u that is left in the states z or y sees.

    A is in the units `states`, and its time is in samples. A path that does not exist is left out.
    """
    B1, B2 = (scaled(blocks[name], 1 / states) for name in ("B1", "B2"))
    C1, C2 = (abs(scaled(blocks[name], 1.0, states)) for name in ("C1", "C2"))
    B2, C2 = scaled(B2, 1.0, 1 / sparse.largest(B2, 0)), scaled(C2, 1 / sparse.largest(C2, 1))
    random = np.random.default_rng(0)
    driven = np.column_stack([B @ random.standard_normal(B.shape[1]) for B in (B1, B2)])
    signals = np.abs(SparseResolvent(A, eye(len(states))).solve(_SLOW, driven))
    signals /= signals.max(axis=0)
    shares = np.array([(C @ signals).max(axis=0) / C.max() for C in (C1, C2) if C.nnz])
    return float(shares.min(initial=1.0, where=shares > 0))


def _exponential(G: Sparse, squarings: int, negligible: float, dt: float) -> tuple[Sparse, float]:
    """Return ``exp(G)`` by scaling and squaring ``exp(G) - I``, and the largest entry dropped."""
    own = G.astype(bool)
    dropped = 0.0

    def product(left: Sparse, right: Sparse, threshold: float) -> Sparse:
        nonlocal dropped
        parts: list[list[Sparse]] = []
        for rows in sparse.row_blocks(left, right):
            part = left[rows] @ right
            protected = part.multiply(own[rows])
            rest = part - protected
            small = np.abs(rest.data)
            dropped = max(dropped, small[small <= threshold].max(initial=0.0))
            parts.append([sparse.above(rest, threshold) + protected])
            if sum(each.nnz for (each,) in parts) > MAX_NONZEROS:
                raise InputError(
                    f"Sampled at {dt:g}, the plant has more than {MAX_NONZEROS:,} nonzeros, as "
                    "too many states reach each other within a sample. Choose a shorter sample "
                    "time, or design in continuous time."
                )
        return joined(parts)

    threshold = math.ldexp(negligible, -squarings)
    step = term = X = G * math.ldexp(1.0, -squarings)
    for k in range(2, _MOST_TERMS):
        term = product(term, step / k, threshold)
        X = X + term
        if not np.any(np.abs(term.data) > threshold):
            break
    I = eye(G.shape[0])
    for _ in range(squarings):
        threshold *= 2
        X = product(X, X + 2 * I, threshold)
    return X + I, float(dropped)
