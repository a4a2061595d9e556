"""Sampling a sparse plant, and delaying its measurements, so that it stays sparse."""

import math

import numpy as np

from sparsefir._errors import InputError
from sparsefir._limits import MAX_NONZEROS, MAX_SPARSE_SIZE, check_count
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.sparse import Sparse, eye, joined, scaled, zeros

NEGLIGIBLE = 1e-15
_MOST_TERMS = 25  # of the exponential's series, for a matrix of norm 1
_MOST_SQUARINGS = 200


def held(blocks: dict[str, Sparse], dt: float) -> tuple[dict[str, Sparse], float]:
    """Sample by zero-order hold, and return the largest entry that was dropped as well.

    The exponential of ``[A B; 0 0] dt`` is dense, but its entries fall quickly with distance in
    the graph. Those below `NEGLIGIBLE` are dropped, in units in which A is balanced and each
    column of B has a largest entry of 1. An entry that is nonzero in A or B is always kept.
    """
    A, B = blocks["A"], joined([[blocks["B1"], blocks["B2"]]])
    nx, nw = blocks["B1"].shape
    if nx == 0:
        return blocks, 0.0
    with np.errstate(all="ignore"):
        states = state_scales(A)
        inputs = np.exp2(-np.round(np.log2(dt * sparse.largest(scaled(B, 1 / states), 0))))
        units = np.concatenate([states, inputs])
        G = scaled(joined([[A, B], [None, zeros(len(inputs), len(inputs))]]), dt / units, units)
        size = sparse.norm_bound(G[:nx, :nx])
        if size < 2.0**_MOST_SQUARINGS:
            E, dropped = _exponential(G, math.ceil(math.log2(max(size, 1.0))), dt)
            E = scaled(E, units, 1 / units)[:nx]
    if not (size < 2.0**_MOST_SQUARINGS and np.isfinite(E.data).all()):
        raise InputError(
            f"Sampling at {dt:g} overflows. Choose a shorter sample time, and check the units of A."
        )
    return {**blocks, "A": E[:, :nx], "B1": E[:, nx : nx + nw], "B2": E[:, nx + nw :]}, dropped


def _exponential(G: Sparse, squarings: int, dt: float) -> tuple[Sparse, float]:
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

    threshold = math.ldexp(NEGLIGIBLE, -squarings)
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


def delayed(blocks: dict[str, Sparse]) -> dict[str, Sparse]:
    """Store y in new states, after x, and measure those."""
    (ny, nx), nz = blocks["C2"].shape, blocks["C1"].shape[0]
    check_count("With the delayed measurements, the number of states", nx + ny, MAX_SPARSE_SIZE)
    return {
        **blocks,
        "A": joined([[blocks["A"], None], [blocks["C2"], zeros(ny, ny)]]),
        "B1": joined([[blocks["B1"]], [blocks["D21"]]]),
        "B2": joined([[blocks["B2"]], [blocks["D22"]]]),
        "C1": joined([[blocks["C1"], zeros(nz, ny)]]),
        "C2": eye(ny, nx + ny, nx),
        "D21": zeros(*blocks["D21"].shape),
        "D22": zeros(*blocks["D22"].shape),
    }
