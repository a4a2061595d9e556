"""The contract between the core and a solver."""

from __future__ import annotations

import numbers
import time
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from sparsefir._arrays import positive_number, whole_number
from sparsefir._errors import BackendError, InputError
from sparsefir._memory import OutOfMemoryError, format_bytes, free_memory
from sparsefir.lmi import _accuracy, _reduction
from sparsefir.lmi._entry_points import BUILT_IN
from sparsefir.lmi._program import Program
from sparsefir.lmi._rays import cleaned, is_nearly_feasible, is_nearly_optimal
from sparsefir.lmi._solution import Duals, Solution, Stop
from sparsefir.lmi._terms import ListedLMI

SHORTEST_TIME_LIMIT = 1e-6
_ALWAYS_FITS = 2**24  # bytes; it spares small steps the cost of reading the limits
_UNSTATED_TOLERANCE = 1e-6
_SMALL_ORDER = 200


class Backend(ABC):
    """A solver of programs. A subclass sets `name` and implements `run`.

    Its options are the keyword arguments of its constructor, which does not import the solver.
    One of them should be ``tolerance``, kept in an attribute of that name.
    """

    name: str
    gives_duals = False
    """Whether its solutions have duals, and rays behind their claims."""
    takes_equalities = False
    """Whether `run` takes equalities. If not, they are eliminated first."""
    takes_sparse = False
    """Whether `run` takes a sparse program. If not, it gets dense data and variables."""
    takes_hints = False
    """Whether it uses a program's `start`, `goal` or `gap`. Only a study's report reads this."""

    @classmethod
    def variants(cls) -> tuple[str, ...]:
        """Return the variants to list, if the name has a colon and a variant, as ``picos:qics``.

        The constructor then takes the variant as its first argument, and refuses an unknown one.
        """
        return ()

    def unavailable(self) -> str | None:
        """Return why this backend cannot run here and what to do about it, or None if it can."""
        return None

    def memory(self, program: Program) -> int:
        """Return an estimate of the bytes that solving this program takes, or 0 if unknown."""
        return 0

    def overrun(self, program: Program) -> float:
        """Return an estimate of the seconds that a solve may take past its time limit, or 0."""
        return 0.0

    @abstractmethod
    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        """Solve the program. `solve` calls this, with arguments that it has checked."""

    def _accepts(self, program: Program, solution: Solution) -> bool:
        """Whether `solve` would call this solution optimal. A solver may ask before it stops."""
        return _doubt_of_optimum(self, _cheapest_to_check(program), solution) is None

    def solve(
        self, program: Program, *, iterations: int | None = None, time_limit: float | None = None
    ) -> Solution:
        """Solve the program, within a cap on iterations and a limit in seconds if given.

        A solver looks at the clock between iterations, so it may overrun by one. A program that
        will not fit in memory is refused before any work is done. The stop is `Stop.INACCURATE`
        if the solver claims an optimum whose errors exceed its tolerance, or has a ray that fails.
        """
        if not isinstance(program, Program):
            raise InputError(f"solve takes a Program, such as Program([lmi]), not {type(program)}.")
        if iterations is not None:
            iterations = whole_number("iterations", iterations, minimum=1)
        if time_limit is not None:
            time_limit = positive_number("time_limit", time_limit)
        if reason := self.unavailable():
            raise BackendError(f"Backend {self.name} cannot run: {reason}")
        try:
            return _judged(self, program, _reduced_and_run(self, program, iterations, time_limit))
        except MemoryError as error:
            remedy = _remedy(self, program, free_memory()[0])
            raise OutOfMemoryError(
                f"Backend {self.name} ran out of memory on {program!r}. {remedy}"
            ) from error


def _reduced_and_run(
    backend: Backend, program: Program, iterations: int | None, time_limit: float | None
) -> Solution:
    """Run the backend on a program that needs only the abilities that it declares."""
    began, reductions = time.perf_counter(), []
    if len(program.f) and not (backend.takes_equalities and _has_a_cone(program)):
        reduction = _reduction.without_equalities(program)
        if isinstance(reduction, Solution):
            return reduction
        reductions.append(reduction)
        program = reduction.program
    if not _has_a_cone(program):
        solution = _reduction.solve_without_unknowns(program)
    else:
        if not (backend.takes_sparse and program.sparse):
            if program.sparse:
                _check_memory(backend, program, _dense_bytes(program))
                program = program.dense()
            if not _reduction.has_plain_variables(program):
                reductions.append(_reduction.with_plain_variables(program))
                program = reductions[-1].program
        _check_memory(backend, program, backend.memory(program))
        seconds = time.perf_counter() - began if reductions else 0.0
        time_limit = time_limit and max(time_limit - seconds, min(time_limit, SHORTEST_TIME_LIMIT))
        solution = backend.run(program, iterations, time_limit)
        if solution.x is not None and not np.isfinite(solution.x).all():
            solution = replace(solution, x=None, duals=None, stop=Stop.BREAKDOWN)
        if reductions:
            solution = replace(solution, setup_seconds=solution.setup_seconds + seconds)
    for each in reversed(reductions):
        solution = each.restore(solution)
    return solution


def _has_a_cone(program: Program) -> bool:
    return bool(program.size and (program.lmis or len(program.h)))


def _judged(backend: Backend, program: Program, solution: Solution) -> Solution:
    """Check a claim. Of a backend that gives no duals, only a point can be checked.

    Solvers often break down at the optimum, so such an iterate is optimal if it passes the check.
    """
    program = _cheapest_to_check(program)
    if solution.stop == Stop.BREAKDOWN and backend.gives_duals:
        is_optimal = not _doubt_of_optimum(backend, program, solution)
        return replace(solution, stop=Stop.OPTIMAL) if is_optimal else solution
    if solution.stop == Stop.OPTIMAL:
        if not (doubt := _doubt_of_optimum(backend, program, solution)):
            return solution
    elif solution.stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        ray = solution.ray
        if ray is None and not backend.gives_duals:
            return solution
        fits = isinstance(ray, Duals) == (solution.stop == Stop.INFEASIBLE)
        if ray is not None and fits and (ray := cleaned(program, ray, refine=True)) is not None:
            return replace(solution, ray=ray)
        doubt = "no ray proves it"
    else:
        return solution
    detail = f"claimed {solution.stop}, but {doubt}; {solution.detail}".removesuffix("; ")
    return replace(solution, stop=Stop.INACCURATE, detail=detail, ray=None)


def _cheapest_to_check(program: Program) -> Program:
    """SciPy's calls would cost more than many a small solve."""
    small = all(isinstance(lmi, ListedLMI) and lmi.order <= _SMALL_ORDER for lmi in program.lmis)
    return program.dense() if small else program


def _doubt_of_optimum(backend: Backend, program: Program, solution: Solution) -> str | None:
    """Return why a solution is not optimal to the backend's tolerance, or None if it is."""
    tolerance = getattr(backend, "tolerance", None)
    tolerance = float(tolerance) if isinstance(tolerance, numbers.Real) else _UNSTATED_TOLERANCE
    if not backend.gives_duals:
        tolerance = max(tolerance, _UNSTATED_TOLERANCE)
    x, duals = solution.x, solution.duals
    if x is None or (backend.gives_duals and duals is None):
        return "no point or no duals came with it"
    if not (errors := _accuracy.errors(program, x, duals, tolerance)).worst <= tolerance:
        return f"its worst error is {errors.worst:.1e}, for a tolerance of {tolerance:g}"
    is_inside = not (errors.primal_cone or errors.primal_residual)
    if not (is_inside or is_nearly_feasible(program, x, tolerance)):
        return "its point violates a constraint or a margin that is small beside the tolerance"
    if duals and not is_nearly_optimal(program, x, duals, tolerance):
        return "its duals do not show that, since the objective is small beside the tolerance"
    return None


def _dense_bytes(program: Program) -> int:
    return 24 * sum(lmi.order**2 for lmi in program.lmis)  # the constant, and the terms' factors


def _check_memory(backend: Backend, program: Program, needed: int) -> None:
    if needed < _ALWAYS_FITS:
        return
    free, owner = free_memory()
    if needed > free:
        raise OutOfMemoryError(
            f"Backend {backend.name} needs about {format_bytes(needed)} of memory for "
            f"{program!r}, and {owner} leaves {format_bytes(free)}. "
            + _remedy(backend, program, free)
        )


def _remedy(backend: Backend, program: Program, free: float) -> str:
    """Name one of our backends that can hold the program. No plug-in is imported for this."""
    for name, point in BUILT_IN.items():
        kind = point.load()
        if kind.variants() or (program.sparse and not kind.takes_sparse):
            continue
        other = kind()
        needed = other.memory(program)
        is_smaller = name != backend.name or needed < backend.memory(program)
        if 0 < needed <= free and is_smaller and not other.unavailable():
            how = " with its default options" if name == backend.name else ""
            return f"Use backend {name}{how}, which needs about {format_bytes(needed)}."
    return "No backend of ours can hold it. Use more memory, fewer states or a lower order."
