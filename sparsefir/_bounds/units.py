"""Units in which a plant's structure shows, whatever units it came in."""

import numpy as np

from sparsefir._arrays import Array


def logarithmic_units(A: Array, B: Array, C: Array) -> Array:
    """Return powers of two for the states that bring the entries' logarithms nearest to zero.

    Unlike balancing, this also settles the scale between parts that are coupled only one way.
    """
    nx, nu = B.shape
    graph = np.zeros((nx + nu + len(C),) * 2)
    graph[:nx, : nx + nu], graph[nx + nu :, :nx] = np.hstack([A, B]), C
    edges = (graph != 0).astype(float)
    logarithms = np.log2(np.abs(np.where(edges, graph, 1.0)))
    laplacian = np.diag((edges + edges.T).sum(axis=1) + 1e-9) - edges - edges.T
    exponents = np.linalg.solve(laplacian, (logarithms - logarithms.T).sum(axis=1))
    return np.exp2(np.clip(exponents[:nx].round(), -100, 100))


def column_lengths(M: Array) -> Array:
    """Return each column's length, or 1 for a column of zeros."""
    lengths = np.linalg.norm(M, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def unit_columns(M: Array) -> Array:
    """Return M with each column that is not zero scaled to length 1."""
    return M / column_lengths(M)
