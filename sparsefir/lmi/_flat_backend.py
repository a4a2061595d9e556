"""The base of backends whose solvers take sparse matrices with independent columns."""

from __future__ import annotations

import copy
import itertools
import time
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import EPSILON, Array
from sparsefir.lmi._backend import SHORTEST_TIME_LIMIT, Backend
from sparsefir.lmi._flatten import FlatProgram, Layout, count_nonzeros, flatten
from sparsefir.lmi._program import Program
from sparsefir.lmi._reduction import constant_ray, solve_without_unknowns, zero_duals
from sparsefir.lmi._solution import Duals, Solution, Stop

_MOST_COMPARED = 4000  # columns of a sparse program, whose Gram matrix is dense
_MOST_PEELINGS = 8
_OPERATIONS_PER_SECOND = 4e10
_NEGLIGIBLE = 1e-7


class FlatBackend(Backend):
    """A backend for a general solver. A subclass sets `name` and `layout`, and gives `run_flat`.

    Unknowns that do not appear, or that others can stand in for, are fixed at zero beforehand:
    few solvers cope with them. LMIs that hold no unknown are tested and left out.
    """

    layout: Layout = "full"

    @abstractmethod
    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        """Solve a flat program, which has at least one column, and independent ones.

        `FlatProgram.duals` turns the solver's multipliers into the solution's duals, or its ray.
        """

    @staticmethod
    def nonzeros(program: Program) -> int:
        """Return a bound on the nonzeros in one triangle of the coefficients, for `memory`."""
        return count_nonzeros(program)

    def memory(self, program: Program) -> int:
        """Return the bytes that the flat program takes. A subclass adds those of its solver."""
        entries = 0 if program.sparse else sum(lmi.order**2 for lmi in program.lmis)
        copies = 2 if self.layout == "full" else 1
        return 60 * copies * count_nonzeros(program) + 100 * entries

    def overrun(self, program: Program) -> float:
        """Take an iteration for the factorization of a dense matrix that fills its `memory`."""
        return (self.memory(program) / 8) ** 1.5 / 3 / _OPERATIONS_PER_SECOND

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        began = time.perf_counter()
        flat = flatten(program, self.layout)
        edges = [0, flat.inequalities, *(rows.stop for rows in flat.spans)]
        varying = np.histogram(flat.A.indices, edges)[0][1:] > 0
        if not varying.all():
            if ray := constant_ray(program, np.flatnonzero(~varying).tolist()):
                return Solution(None, Stop.INFEASIBLE, 0, 0.0, 0.0, "a constant LMI fails", ray=ray)
            part = copy.copy(program)
            part.lmis = tuple(itertools.compress(program.lmis, varying))
            flat = flatten(part, self.layout)
        kept, unseen = _independent_columns(flat.A, flat.c, program.sparse)
        if len(kept) < program.size:
            flat = replace(flat, c=flat.c[kept], A=flat.A[:, kept], unknowns=kept)
        seconds = time.perf_counter() - began
        if time_limit is not None:
            time_limit = max(time_limit - seconds, SHORTEST_TIME_LIMIT)
        if not len(kept):
            return replace(solve_without_unknowns(program), setup_seconds=seconds)
        solution = self.run_flat(flat, iterations, time_limit)

        def restored(part: Any) -> Any:
            """Put zeros in for the unknowns and the LMIs that were left out."""
            if part is None:
                return None
            if isinstance(part, Duals):
                if varying.all():
                    return part
                given, absent = iter(part.lmis), zero_duals(program).lmis
                lmis = (next(given) if v else Z for v, Z in zip(varying, absent, strict=True))
                return replace(part, lmis=tuple(lmis))
            x = np.zeros(program.size)
            x[kept] = np.ravel(part)
            return x

        x, duals, ray = map(restored, (solution.x, solution.duals, solution.ray))
        solution = replace(solution, x=x, duals=duals, ray=ray)
        if unseen.any() and solution.stop is Stop.OPTIMAL:
            detail = "the objective falls along a direction that no constraint sees"
            solution = replace(solution, stop=Stop.UNBOUNDED, detail=detail, duals=None, ray=unseen)
        return replace(solution, setup_seconds=solution.setup_seconds + seconds)


def _independent_columns(A: scipy.sparse.csc_array, c: Array, sparse: bool) -> tuple[Array, Array]:
    """Return a basis of A's columns, and a null vector of A along which c falls, or else zero."""
    present = np.flatnonzero(np.diff(A.indptr))
    unseen = -c
    unseen[present] = 0
    unit = A[:, present]
    if sparse:  # most of its rows are empty, and they may be too many to count
        rows, indices = np.unique(unit.indices, return_inverse=True)
        unit = scipy.sparse.csc_array((unit.data, indices, unit.indptr), (len(rows), len(present)))
    largest = np.maximum.reduceat(np.abs(unit.data), unit.indptr[:-1])
    unit.data /= np.repeat(largest, np.diff(unit.indptr))
    doubtful = _peel(unit)
    if len(doubtful) < 2 or (sparse and len(doubtful) > _MOST_COMPARED):
        return present, unseen
    part = unit[:, doubtful]
    gram = (part.T @ part).toarray()
    lengths = np.sqrt(gram.diagonal())
    gram = gram / lengths / lengths[:, None]
    U, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=(len(gram) + 50) * EPSILON)
    if rank == len(gram):
        return present, unseen
    basis, rest = pivots[:rank] - 1, pivots[rank:] - 1
    combinations = scipy.linalg.solve_triangular(U[:rank, :rank], U[:rank, rank:])
    cost = c[present[doubtful]] / largest[doubtful] / lengths
    slopes = cost[rest] - cost[basis] @ combinations
    if np.abs(slopes).max() > _NEGLIGIBLE * np.abs(cost).max():
        direction = np.zeros(len(doubtful))
        direction[rest], direction[basis] = -slopes, combinations @ slopes
        unseen[present[doubtful]] = direction / largest[doubtful] / lengths
    return np.delete(present, doubtful[rest]), unseen


def _peel(A: scipy.sparse.csc_array) -> Array:
    """Return the columns left after setting aside, in rounds, those that have a row to themselves.

    Those are independent of the rest. A step has few others, so that no large matrix is factored.
    """
    left = np.arange(A.shape[1])
    for _ in range(_MOST_PEELINGS):
        alone = np.bincount(A.indices, minlength=A.shape[0])[A.indices] == 1
        alone &= np.abs(A.data) > _NEGLIGIBLE
        shared = np.flatnonzero(~np.logical_or.reduceat(alone, A.indptr[:-1]))
        if len(shared) == len(left):
            break
        left, A = left[shared], A[:, shared]
    return left
