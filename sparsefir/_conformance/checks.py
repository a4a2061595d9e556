"""The contract of a backend, one clause a function."""

from __future__ import annotations

import functools
import math
import signal
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._conformance import listening, programs
from sparsefir._errors import SparseFIRError
from sparsefir.lmi import Backend, BlockLMI, Program, Scalar, Solution, Stop, Symmetric, identity

ALL: list[Callable[[Backend], None]] = []

_LAST_SOLVE: ContextVar[tuple[Program, dict[str, Any]] | None] = ContextVar("last solve")
_ACCURACY = 1e-6
_INTERRUPT_ATTEMPTS = 3
_INTERRUPT_PATIENCE = 10.0  # seconds


class ConformanceError(SparseFIRError, AssertionError):
    """A backend breaks the contract. `program` is the one that it failed on, or None."""

    program: Program | None = None


def _check(function: Callable[[Backend], None]) -> Callable[[Backend], None]:
    """List a check, and make its failure name the last solve that it asked for."""

    @functools.wraps(function)
    def check(backend: Backend) -> None:
        _LAST_SOLVE.set(None)
        try:
            function(backend)
        except Exception as error:
            said = str(error) if isinstance(error, ConformanceError) else f"it raises {error!r}"
            program, limits = _LAST_SOLVE.get() or (None, {})
            where = "".join(f" with {name}={limit}" for name, limit in limits.items())
            failure = ConformanceError(f"{said}, on {program!r}{where}" if program else said)
            failure.program = program
            raise failure from error

    ALL.append(check)
    return check


@_check
def describes_itself(backend: Backend) -> None:
    """It has a name, says that it can run, and estimates memory in bytes."""
    _require(isinstance(backend.name, str) and backend.name, "the name is not a word")
    _require(backend.unavailable() is None, f"it cannot run: {backend.unavailable()}")
    small, large = (backend.memory(programs.gramian(order).program) for order in (3, 30))
    _require(0 <= small <= large, f"it needs {small} bytes for a small program, {large} for a big")


@_check
def finds_a_feasible_point(backend: Backend) -> None:
    """With no objective, as in the paper's steps, it returns a point that meets the constraints."""
    program = Program([programs.stability(Symmetric("P", 3), 0.7)], name="stability")
    slack = program.slack(_point(_solve(backend, program), Stop.OPTIMAL))
    _require(slack > -_ACCURACY, f"the point violates the LMI by {-slack:.1e}")


@_check
def solves_for_a_symmetric_matrix(backend: Backend) -> None:
    _require_optimum(backend, programs.gramian())


@_check
def solves_for_a_patterned_matrix(backend: Backend) -> None:
    _require_optimum(backend, programs.completion())


@_check
def solves_several_lmis_with_inequalities(backend: Backend) -> None:
    _require_optimum(backend, programs.mixture())


@_check
def solves_a_linear_program(backend: Backend) -> None:
    _require_optimum(backend, programs.linear())


@_check
def solves_with_equalities(backend: Backend) -> None:
    _require_optimum(backend, programs.equalities())


@_check
def solves_a_sparse_program(backend: Backend) -> None:
    _require_optimum(backend, programs.sparse())


@_check
def gives_the_right_duals(backend: Backend) -> None:
    """A backend that declares duals finds those of a known program, and has them at a cap too.

    Every other check tests them as well, through the DIMACS errors and the rays.
    """
    if not backend.gives_duals:
        return
    program, Z, z = programs.with_known_duals()
    duals = _solve(backend, program).duals
    if duals is None:
        raise ConformanceError("it declares duals and gives none")
    found = np.r_[(duals.lmis[0] @ np.eye(len(Z))).ravel(), duals.inequalities]
    _require(np.allclose(found, np.r_[Z.ravel(), z], atol=_ACCURACY**0.5), f"the duals are {found}")
    capped = _solve(backend, programs.slow(), iterations=2)
    _require(capped.duals is not None, "a capped solve has no duals")


@_check
def copes_with_absent_unknowns(backend: Backend) -> None:
    _require_optimum(backend, programs.with_absent_unknowns())


@_check
def copes_with_dependent_unknowns(backend: Backend) -> None:
    _require_optimum(backend, programs.with_dependent_unknowns())


@_check
def copes_with_constant_constraints(backend: Backend) -> None:
    """An LMI may hold no unknown, as when a pattern is empty, and so may a whole program."""
    P = Symmetric("P", 3)
    for others, variables in ([], []), ([], [P]), ([programs.stability(P, 0.7)], [P]):
        for sign, stop in (1, Stop.OPTIMAL), (-1, Stop.INFEASIBLE):
            lmis = [BlockLMI([[sign * identity(2)]]), *others]
            program = Program(lmis, variables=variables, name=f"constant, {stop}")
            _require_stop(_solve(backend, program), stop)


@_check
def reports_infeasibility(backend: Backend) -> None:
    P = Symmetric("P", 3)
    for objective in None, P.trace():
        program = Program([programs.stability(P, 1.5)], minimize=objective, name="unstable")
        _require_stop(_solve(backend, program), Stop.INFEASIBLE)


@_check
def reports_unboundedness(backend: Backend) -> None:
    """The objective may fall along the cone, or along an unknown that no constraint holds."""
    P = Symmetric("P", 3)
    for objective in -P.trace(), P.trace() + Scalar("absent").entries:
        program = Program([programs.stability(P, 0.7)], minimize=objective, name="unbounded")
        _require_stop(_solve(backend, program), Stop.UNBOUNDED)


@_check
def stops_at_the_cap(backend: Backend) -> None:
    """A capped solve uses exactly its cap, and returns its last iterate."""
    program, points = programs.slow(), []
    for cap in 1, np.int64(2):
        solution = _solve(backend, program, iterations=cap)
        points.append(_point(solution, Stop.ITERATIONS))
        _require(solution.iterations == cap, f"it took {solution.iterations} iterations of {cap}")
    _require(
        not np.array_equal(points[0], points[1]),
        "it returns the same point after 1 and 2 iterations",
    )


@_check
def stops_at_the_time_limit(backend: Backend) -> None:
    """A solve that runs out of time says so, and returns its last iterate."""
    solution = _solve(backend, programs.slow(), time_limit=1e-9)
    _point(solution, Stop.TIME)
    _require(solution.iterations <= 1, f"it took {solution.iterations} iterations with no time")


@_check
def is_unmoved_by_generous_limits(backend: Backend) -> None:
    _require_optimum(backend, programs.gramian(), iterations=100_000, time_limit=1e6)


@_check
def treats_hints_as_hints(backend: Backend) -> None:
    """A bad start does no harm, and `Stop.GOAL` means a feasible point that meets the goal."""
    P, value = Symmetric("P", 3), programs.gramian().value
    lmis = [programs.stability(P, 0.7)]
    program = Program(
        lmis, minimize=P.trace(), start={P: -np.eye(3)}, goal=value - 1, name="bad hints"
    )
    _require_optimum(backend, programs.Case(program, value))
    program = Program(
        lmis, minimize=P.trace(), start={P: 50 * np.eye(3)}, goal=2 * value, name="good hints"
    )
    x = _point(_solve(backend, program), Stop.GOAL, Stop.OPTIMAL)
    met = program.objective(x) <= 2 * value and program.slack(x) > -_ACCURACY * value
    _require(met, "it stops short of the goal")


@_check
def keeps_no_state(backend: Backend) -> None:
    """It changes no program, and an earlier solve has no effect on a later one."""
    program = programs.slow()
    data = [program.c, program.lmis[0].constant]
    copies = [each.copy() for each in data]
    first = _point(_solve(backend, program, iterations=2), Stop.ITERATIONS)
    _solve(backend, program, iterations=1)
    _require_optimum(backend, programs.gramian())
    second = _point(_solve(backend, program, iterations=2), Stop.ITERATIONS)
    _require(np.allclose(first, second, rtol=1e-6, atol=1e-9), "the same solve gives two points")
    _require(all(map(np.array_equal, data, copies)), "it changed the program")


@_check
def passes_on_ctrl_c(backend: Backend) -> None:
    """Ctrl-C during a solve raises KeyboardInterrupt, and the backend still works afterwards.

    This sends SIGINT to its own process. Only the main thread can receive that, so elsewhere the
    check does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    program = programs.slow()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        _solve(backend, program, iterations=1)  # so that the signal does not land in an import
        # A signal that lands in a destructor is lost to any Python program, hence the attempts.
        heard = any(_interrupts(backend, program) for _ in range(_INTERRUPT_ATTEMPTS))
        restored = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    _require(heard, "it swallows Ctrl-C")
    _require(restored, "it leaves its own handler of Ctrl-C in place")
    _require_optimum(backend, programs.gramian())


def _interrupts(backend: Backend, program: Program) -> bool:
    """Solve again and again while a signal arrives, and return whether it came through."""
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    deadline = time.monotonic() + _INTERRUPT_PATIENCE
    try:
        try:
            timer.start()
            while timer.is_alive() and time.monotonic() < deadline:
                backend.solve(program, iterations=50)
        finally:
            timer.cancel()
            timer.join()
    except KeyboardInterrupt:
        return True
    return False


def _solve(backend: Backend, program: Program, **limits: Any) -> Solution:
    """Solve, and check what must hold of every solve: silence, and a well-formed solution."""
    _LAST_SOLVE.set((program, limits))
    with listening.printed() as printed, listening.warned() as warned:
        solution = backend.solve(program, **limits)
    _require(not printed.getvalue(), f"it prints {printed.getvalue()[:80]!r}")
    _require(not warned, f"it warns {warned}")
    x, seconds = solution.x, (solution.setup_seconds, solution.solve_seconds)
    _require(isinstance(solution.stop, Stop), f"{solution.stop!r} is not a Stop")
    _require(x is None or x.shape == (program.size,), "x is not a vector of the unknowns")
    _require(0 <= solution.iterations <= limits.get("iterations", math.inf), "the cap is exceeded")
    _require(all(0 <= each < math.inf for each in seconds), f"the times are {seconds}")
    return solution


def _require_optimum(backend: Backend, case: programs.Case, **limits: Any) -> None:
    solution = _solve(backend, case.program, **limits)
    x, errors = _point(solution, Stop.OPTIMAL), case.program.errors(solution)
    _require(errors.worst <= _ACCURACY, f"its DIMACS errors are {errors}")
    value, slack = case.program.objective(x), case.program.slack(x)
    allowed = _ACCURACY * max(1, abs(case.value))
    _require(abs(value - case.value) <= allowed, f"it finds {value:.9g}, not {case.value:.9g}")
    _require(slack >= -allowed, f"the point violates a constraint by {-slack:.1e}")
    _require(np.abs(x).max() < 1e6, f"the point has an entry of {np.abs(x).max():.1e}")


def _point(solution: Solution, *stops: Stop) -> Array:
    _require_stop(solution, *stops)
    if solution.x is None:
        raise ConformanceError(f"it stops with {solution.stop} and returns no point")
    return solution.x


def _require_stop(solution: Solution, *stops: Stop) -> None:
    found = f"{solution.stop} ({solution.detail})"
    _require(solution.stop in stops, f"it stops with {found}, not {' or '.join(stops)}")


def _require(condition: object, failure: str) -> None:
    if not condition:
        raise ConformanceError(failure)
