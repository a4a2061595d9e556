"""Diagonal changes of coordinates that remove the effect of units."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.statespace import StateSpace

_SWEEPS = 60


class Normalized(NamedTuple):
    """A system ``(T^-1 A T, T^-1 B / b, C T / c, D / b c)``, with T's diagonal, b and c."""

    system: StateSpace
    state_units: Array
    input_unit: float
    output_unit: float


def normalized(system: StateSpace) -> Normalized:
    """Return a system that has states in balanced units. They are powers of two, so it is exact."""
    A, B, C, D, dt = system
    state_units, input_unit, output_unit = np.ones(len(A)), 1.0, 1.0
    size = 1.0 if dt else np.abs(A).max()
    for _ in range(2):
        b, c = (_power_of_two(np.abs(M).max(initial=0.0) / (size or 1.0)) for M in (B, C))
        B, C, D = B / b, C / c, D / b / c
        t = state_scales(A, B, C)
        A, B, C = A * t / t[:, None], B / t[:, None], C * t
        state_units, input_unit, output_unit = state_units * t, input_unit * b, output_unit * c
        size = np.abs(A - np.eye(len(A)) if dt else A).max()
    return Normalized(StateSpace(A, B, C, D, dt), state_units, input_unit, output_unit)


def in_units(system: StateSpace, t: Array) -> StateSpace:
    """Return the system in the coordinates ``x = t * x_new``."""
    A, B, C, D, dt = system
    return StateSpace(A * t / t[:, None], B / t[:, None], C * t, D, dt)


def in_signal_units(system: StateSpace, inputs: Array, outputs: Array) -> StateSpace:
    """Return the system whose inputs and outputs are counted in these units."""
    A, B, C, D, dt = system
    return StateSpace(A, B * inputs, C / outputs[:, None], D * inputs / outputs[:, None], dt)


def evened(system: StateSpace) -> StateSpace:
    """Return the system in the units of `state_scales`."""
    return in_units(system, state_scales(*system[:3]))


def balanced_states(A: Array) -> Array:
    """Return a matrix in units that even out its rows and columns."""
    t = state_scales(A)
    return A * t / t[:, None]


def state_scales(A: Any, B: Any = None, C: Any = None) -> Array:
    """Return powers of two t, so that in ``x = t * x'`` each state's row and column are alike.

    This is Osborne's balancing of ``[A B; C 0]`` without A's diagonal, on all states at once. The
    matrices may be sparse. A state that nothing drives, or that drives nothing, keeps its unit.
    """
    with np.errstate(all="ignore"):
        diagonal = scipy.sparse.diags_array if scipy.sparse.issparse(A) else np.diag
        coupling = (A - diagonal(A.diagonal())) ** 2
        driven = 0.0 if B is None else (B**2).sum(axis=1)
        seen = 0.0 if C is None else (C**2).sum(axis=0)
        squares, transposed = np.ones(A.shape[0]), coupling.T
        for _ in range(_SWEEPS):
            rows = (coupling @ squares + driven) / squares
            columns = (transposed @ (1 / squares) + seen) * squares
            ratios = rows / columns
            ratios[~(np.isfinite(ratios) & (ratios > 0))] = 1.0
            if np.all((ratios < 2) & (ratios > 0.5)):
                break
            # A full step is the square root. Taken by all states together, it would overshoot.
            squares *= ratios ** (1 / 3)
    return np.exp2(np.clip(np.round(np.log2(squares) / 2), -200, 200))


def logarithmic_units(A: Any, B: Any, C: Any) -> Array:
    """Return powers of two for the states that bring the entries' logarithms nearest to zero.

    Unlike balancing, this also settles the scale between parts that are coupled only one way, and
    the scaled system does not depend on the given units. The matrices may be sparse.
    """
    A, B, C = map(scipy.sparse.csr_array, (A, B, C))
    (nx, nu), ny = B.shape, C.shape[0]
    graph = sparse.joined(
        [[A, B, None], [sparse.zeros(nu, nx), None, None], [C, None, sparse.zeros(ny, ny)]]
    )
    edges = sparse.above(graph, 0.0).astype(bool).astype(float)
    logarithms = sparse.above(graph, 0.0)
    logarithms.data = np.log2(np.abs(logarithms.data))
    edges = edges + edges.T
    laplacian = scipy.sparse.diags_array(edges.sum(axis=1) + 1e-9) - edges
    exponents = sparse.factorized(laplacian).solve(logarithms.sum(axis=1) - logarithms.sum(axis=0))
    return np.exp2(np.clip(exponents[:nx].round(), -200, 200))


def symmetrizing_weights(A: Any, prior: Array) -> Array:
    """Return the d for which the moduli of a sparse ``diag(d) A`` are nearest to symmetric.

    Only links that run both ways count. What they leave open is taken from the `prior`.
    """
    A = abs(scipy.sparse.csr_array(A))
    both = sparse.above(A.multiply(A.T.astype(bool)), 0.0)
    edges, logarithms = both.astype(bool).astype(float), both.copy()
    logarithms.data = np.log(logarithms.data)
    laplacian = scipy.sparse.diags_array(edges.sum(axis=1)) - edges
    wanted = logarithms.sum(axis=0) - logarithms.sum(axis=1)
    solve = sparse.factorized(laplacian + 1e-9 * sparse.eye(len(prior))).solve
    exponents = np.log(prior)
    for _ in range(3):  # which takes out the pull of the prior
        exponents = exponents + solve(wanted - laplacian @ exponents)
    return np.asarray(np.exp(exponents.clip(-300, 300)))


def column_lengths(M: Array) -> Array:
    """Return each column's length, or 1 for a column of zeros."""
    lengths = np.linalg.norm(M, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def unit_columns(M: Array) -> Array:
    """Return M with each column that is not zero scaled to length 1."""
    return M / column_lengths(M)


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1])
