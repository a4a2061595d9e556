"""Sparse networks of any size, their P-step, and a check that shares no code with the core's."""

import bisect
import math
import os

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import sparsefir as sf
from sparsefir import examples
from sparsefir._methods.sparse.widening import Widening
from sparsefir._numerics.sparse import Sparse
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose
from sparsefir._problem.run import Run
from sparsefir.lmi import Backend, Solution

KINDS = ("grounded", "chain", "lattice", "tree")
_LARGEST = int(os.environ.get("SPARSEFIR_BENCH_MASSES", "250"))
SIZES = [size for size in (100, 1_000, 10_000) if size <= _LARGEST] or [_LARGEST]


def network(kind: str, size: int, sparse: bool = True) -> examples.Example:
    """Return a network of `size` masses or cells. A lattice has the nearest square number."""
    if kind == "lattice":
        return examples.lattice(round(math.sqrt(size)), sparse=sparse)
    if kind == "tree":
        children = np.arange(1, size)
        edges = np.ones(size - 1), (children, (children - 1) // 2)
        half = scipy.sparse.csr_array(edges, shape=(size, size))
        return examples._cells(f"tree{size}", half + half.T, sparse)
    grounded = kind == "grounded"
    return examples.chain(size, uneven=grounded, grounded=grounded, sparse=sparse)


def damped(example: examples.Example, width: int) -> Widening:
    """Return the search on a chain at the gain ``-[0 I]``, with P of this width."""
    run = Run(Options(backend="native", initial=-1.0 * example.pattern))
    problem, theta = pose(example.plant, example.pattern, run.options)
    return Widening(problem, run, theta, width)


class PStep:
    """The grounded chain's P-step at that gain and a bound of 7: one program for every backend."""

    def __init__(self, masses: int) -> None:
        self.example = network("grounded", masses)
        self.search = damped(self.example, width=1)
        self.steps = self.search.steps(math.sqrt(self.example.mu))
        self.program = self.steps.p_step(self.search.theta)

    def certifies(self, solution: Solution) -> bool:
        if solution.x is None:
            return False
        P = self.steps.units.users_P(self.program.unpack(solution.x)[self.steps.P])
        controller = self.search.structure.controller(self.search.theta)
        return proves(self.example.plant, controller, P, self.example.mu)

    def certifying_cap(self, backend: Backend) -> int | None:
        """Return the fewest iterations that certify, since only `native` stops at the goal."""
        caps = range(1, 32)

        def suffices(cap: int) -> bool:
            return self.certifies(backend.solve(self.program, iterations=cap))

        at = bisect.bisect_left(caps, True, key=suffices)
        return caps[at] if at < len(caps) else None


def proves(plant: sf.Plant, controller: sf.Controller, P: Sparse, mu: float) -> bool:
    """Test P > 0 and ``diag(P, mu I) > M diag(P, I) M'`` for ``M = [A B; C D]``, with SuperLU."""
    A, B, C, D, _ = controller.closed_loop(plant)
    M, eye = scipy.sparse.block_array([[A, B], [C, D]], format="csr"), scipy.sparse.eye_array
    outer = scipy.sparse.block_diag([P, mu * eye(C.shape[0])], format="csr")
    inner = scipy.sparse.block_diag([P, eye(B.shape[1])], format="csr")
    return _has_positive_pivots(P) and _has_positive_pivots(outer - M @ inner @ M.T)


def _has_positive_pivots(M: Sparse) -> bool:
    """Factor M at unit diagonal, less its entries below 1e-13 and less a shift that covers them."""
    if M.diagonal().min() <= 0:
        return False
    scale = scipy.sparse.diags_array(M.diagonal() ** -0.5)
    unit = scipy.sparse.csc_array(scale @ M @ scale)
    kept = unit.multiply(abs(unit) > 1e-13)
    shift = abs(unit - kept).sum(axis=0).max() + 1e-13
    shifted = scipy.sparse.csc_array(kept - shift * scipy.sparse.eye_array(M.shape[0]))
    shifted.indices, shifted.indptr = (a.astype(np.intc) for a in (shifted.indices, shifted.indptr))
    options = {"SymmetricMode": True}
    factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0, options=options)
    return np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0
