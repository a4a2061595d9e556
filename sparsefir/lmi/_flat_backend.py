"""The base of backends whose solvers take sparse matrices with independent columns."""

from __future__ import annotations

import copy
import itertools
import time
from abc import abstractmethod
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import EPSILON, Array
from sparsefir.lmi._backend import Backend, Solution, Stop, is_semidefinite, solve_without_unknowns
from sparsefir.lmi._flatten import FlatProgram, Layout, count_nonzeros, flatten
from sparsefir.lmi._program import Program

_SHORTEST_TIME_LIMIT = 1e-6
_MOST_PEELINGS = 8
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
        """Solve a flat program, which has at least one column, and independent ones."""

    def memory(self, program: Program) -> int:
        """Return the bytes that the flat program takes. A subclass adds those of its solver."""
        entries = sum(lmi.order**2 for lmi in program.lmis)
        copies = 2 if self.layout == "full" else 1
        return 60 * copies * count_nonzeros(program) + 100 * entries

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        began = time.perf_counter()
        flat = flatten(program, self.layout)
        varying = [flat.A[rows].nnz > 0 for rows in flat.spans]
        if not all(varying):
            constant = _with_lmis(program, [not each for each in varying])
            if not all(is_semidefinite(lmi.constant) for lmi in constant.lmis):
                return Solution(None, Stop.INFEASIBLE, 0, 0.0, 0.0, "a constant LMI fails")
            flat = flatten(_with_lmis(program, varying), self.layout)
        kept, has_ray = _independent_columns(flat.A, flat.c)
        if len(kept) < program.size:
            flat = replace(flat, c=flat.c[kept], A=flat.A[:, kept], unknowns=kept)
        seconds = time.perf_counter() - began
        if time_limit is not None:
            time_limit = max(time_limit - seconds, _SHORTEST_TIME_LIMIT)
        if not len(kept):
            return replace(solve_without_unknowns(program), setup_seconds=seconds)
        solution = self.run_flat(flat, iterations, time_limit)
        x = None
        if solution.x is not None:
            x = np.zeros(program.size)
            x[kept] = np.ravel(solution.x)
        if has_ray and solution.stop is Stop.OPTIMAL:
            detail = "the objective falls along a direction that no constraint sees"
            solution = replace(solution, stop=Stop.UNBOUNDED, detail=detail)
        return replace(solution, x=x, setup_seconds=solution.setup_seconds + seconds)


def _with_lmis(program: Program, chosen: list[bool]) -> Program:
    part = copy.copy(program)
    part.lmis = tuple(itertools.compress(program.lmis, chosen))
    return part


def _independent_columns(A: scipy.sparse.csc_array, c: Array) -> tuple[Array, bool]:
    """Return a basis of A's columns, and whether c has a component in the null space of A."""
    present = np.flatnonzero(np.diff(A.indptr))
    has_ray = bool(np.delete(c, present).any())
    unit = A[:, present]
    largest = np.maximum.reduceat(np.abs(unit.data), unit.indptr[:-1])
    unit.data /= np.repeat(largest, np.diff(unit.indptr))
    doubtful = _peel(unit)
    if len(doubtful) < 2:
        return present, has_ray
    part = unit[:, doubtful]
    gram = (part.T @ part).toarray()
    lengths = np.sqrt(gram.diagonal())
    gram = gram / lengths / lengths[:, None]
    U, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=(len(gram) + 50) * EPSILON)
    if rank == len(gram):
        return present, has_ray
    basis, rest = pivots[:rank] - 1, pivots[rank:] - 1
    combinations = scipy.linalg.solve_triangular(U[:rank, :rank], U[:rank, rank:])
    cost = c[present[doubtful]] / largest[doubtful] / lengths
    slopes = cost[rest] - cost[basis] @ combinations
    has_ray |= bool(np.abs(slopes).max() > _NEGLIGIBLE * np.abs(cost).max())
    return np.delete(present, doubtful[rest]), has_ray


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
