"""SCS, a first-order method."""

from __future__ import annotations

import concurrent.futures
import contextlib
import io
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import scipy.sparse

from sparsefir.lmi import (
    FlatBackend,
    FlatProgram,
    InputError,
    Program,
    Solution,
    Stop,
    one_of,
    positive_number,
    whole_number,
)
from sparsefir_backends._options import OWN_TOLERANCE, solver_settings
from sparsefir_backends._packages import missing

ITERATION_SCALE = 100
_STOPS = {1: Stop.OPTIMAL, -1: Stop.UNBOUNDED, -2: Stop.INFEASIBLE}
_INACCURATE = (2, -6, -7)
_WITH_A_POINT = (1, 2)
_INTERRUPTED = -5
_MOST_ITERATIONS = 100_000
_LARGEST_CAP = 2**31 - 1
_SETTINGS = (
    "acceleration_interval",
    "acceleration_lookback",
    "adaptive_scale",
    "alpha",
    "eps_infeas",
    "linear_solver",
    "normalize",
    "rho_x",
    "scale",
)
_GLOBAL_STATE = threading.Lock()  # SCS takes over the handler of Ctrl-C, and we take sys.stdout


class ScsBackend(FlatBackend):
    """SCS. Its iterations are cheap and many, so caps and counts are in blocks of them.

    Parameters
    ----------
    iteration_scale
        The SCS iterations that count as one. `Solution.detail` gives the count in SCS's own.
    tolerance
        On the DIMACS errors. At SCS's own 1e-4, infeasible steps pass as solved.
    settings
        Further settings of SCS, such as ``linear_solver``.
    """

    name = "scs"
    layout = "lower"
    gives_duals = True

    def __init__(
        self,
        *,
        iteration_scale: int = ITERATION_SCALE,
        tolerance: float = 1e-7,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.iteration_scale = whole_number("iteration_scale", iteration_scale, minimum=1)
        self.tolerance = positive_number("tolerance", tolerance)
        self.settings = solver_settings(settings)
        for name in self.settings:
            one_of("SCS setting", name, _SETTINGS)

    def unavailable(self) -> str | None:
        return missing("scs", "scs")

    def memory(self, program: Program) -> int:
        # The factor of the KKT matrix fills in to about a triangle of the order of the unknowns.
        return 3 * super().memory(program) + 10 * program.size**2

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        import scs

        began = time.perf_counter()
        cap = min(self.iteration_scale * iterations, _LARGEST_CAP) if iterations else None
        own = OWN_TOLERANCE * self.tolerance
        settings = {"eps_abs": own, "eps_rel": own, "verbose": False}
        settings |= {"max_iters": cap or _MOST_ITERATIONS, "time_limit_secs": time_limit or 0.0}
        data = {"A": scipy.sparse.csc_matrix(flat.A), "b": flat.b, "c": flat.c}
        cone = {"l": flat.inequalities, "s": list(flat.orders)}
        with _muffled():
            try:
                solver = scs.SCS(data, cone, **settings, **self.settings)
            except (TypeError, ValueError) as error:
                if self.settings:
                    raise InputError(f"SCS refuses {self.settings}: {error}") from error
                seconds = time.perf_counter() - began
                return Solution(None, Stop.BREAKDOWN, 0, seconds, 0.0, str(error))
        ready = time.perf_counter()
        found = run_interruptibly(lambda: solver.solve(warm_start=False))
        seconds = time.perf_counter() - ready
        status, used = found["info"]["status_val"], found["info"]["iter"]
        pass_on_interrupt(found["info"])
        if status in _STOPS:
            stop = _STOPS[status]
        elif used >= settings["max_iters"]:
            stop = Stop.ITERATIONS
        else:
            stop = Stop.TIME if time_limit and status in _INACCURATE else Stop.BREAKDOWN
        blocks = math.ceil(max(used, 0) / self.iteration_scale)
        detail = f"{found['info']['status']} after {used} SCS iterations"
        account = stop, blocks, ready - began, seconds, detail
        if status in _WITH_A_POINT:
            return Solution(found["x"], *account, flat.duals(found["y"]))
        rays = {Stop.INFEASIBLE: flat.duals(found["y"]), Stop.UNBOUNDED: found["x"]}
        return Solution(None, *account, ray=rays.get(stop))


def pass_on_interrupt(info: Mapping[str, Any]) -> None:
    """Raise the Ctrl-C that SCS has swallowed, if there was one."""
    if info["status_val"] == _INTERRUPTED:
        raise KeyboardInterrupt


def run_interruptibly(solve: Callable[[], Any]) -> Any:
    """Return the result of a call of SCS, during which a handler of SIGTERM can run.

    Python runs handlers only in the main thread, and not while that is inside SCS. So another
    thread makes the call. If a handler raises, SCS is stopped by the SIGINT that it listens for.
    """

    def silently() -> Any:
        with _muffled():
            return solve()

    if not (
        threading.current_thread() is threading.main_thread()
        and callable(signal.getsignal(signal.SIGTERM))
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    ):
        return silently()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        call = pool.submit(silently)
        try:
            return call.result()
        finally:
            while not call.done():
                with contextlib.suppress(KeyboardInterrupt):  # if SCS is not listening just now
                    signal.raise_signal(signal.SIGINT)
                concurrent.futures.wait([call], timeout=0.05)


@contextlib.contextmanager
def _muffled() -> Iterator[None]:
    """Let one thread at a time run SCS, in silence."""
    with _GLOBAL_STATE, contextlib.redirect_stdout(_Muffled()):
        yield


class _Muffled(io.StringIO):
    """Drops what this thread prints, since SCS prints its failures. Other threads get through."""

    def __init__(self) -> None:
        super().__init__()
        self._stream, self._thread = sys.stdout, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)
