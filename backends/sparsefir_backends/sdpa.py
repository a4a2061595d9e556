"""SDPA, the program."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from sparsefir.lmi import Array, FlatProgram, Program, Solution, Stop
from sparsefir_backends._executable import DATA, RESULT, ExecutableBackend, answer
from sparsefir_backends._iterates import solve_with_rays
from sparsefir_backends._options import OWN_TOLERANCE

_STOPS = {
    "pdOPT": Stop.OPTIMAL,
    "pINF_dFEAS": Stop.INFEASIBLE,
    "dUNBD": Stop.INFEASIBLE,
    "pdINF": Stop.INFEASIBLE,
    "pFEAS_dINF": Stop.UNBOUNDED,
    "pUNBD": Stop.UNBOUNDED,
}
_START, _LARGER_START = "lambdaStar", 1e10
_PUNCTUATION = str.maketrans("{},", "   ")


class SdpaBackend(ExecutableBackend):
    """The infeasible primal-dual method of Yamashita, Fujisawa, Kojima and others.

    Parameters
    ----------
    tolerance
        On the DIMACS errors. SDPA often stalls at about 1e-7.
    settings
        Further parameters of ``param.sdpa``, such as ``lambdaStar``, the size of the start.
    executable
        The path of the program, if it is not ``sdpa`` on the search path.
    """

    name = "sdpa"
    package = "sdpa"
    defaults: ClassVar[Mapping[str, float]] = {  # in the order of the file
        "lambdaStar": 1e2,
        "omegaStar": 2.0,
        "lowerBound": -1e15,  # at its own 1e5, any larger optimum passes for unbounded
        "upperBound": 1e15,
        "betaStar": 0.1,
        "betaBar": 0.2,
        "gammaStar": 0.9,
    }

    def __init__(
        self,
        *,
        tolerance: float = 1e-6,
        settings: Mapping[str, Any] | None = None,
        executable: str | None = None,
    ) -> None:
        super().__init__(tolerance, settings, executable)

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        """Solve, and after a claim that no ray proves, solve once more from a larger start.

        SDPA says that there is no optimum when it finds none within a multiple of its start.
        """
        first = super().run(program, iterations, time_limit)
        spent = first.setup_seconds + first.solve_seconds
        is_claim = first.stop in (Stop.INFEASIBLE, Stop.UNBOUNDED)
        has_time = time_limit is None or spent < time_limit
        if not (is_claim and has_time) or _START in self.settings or program.proves(first.ray):
            return first
        wider = copy.copy(self)
        wider.settings = self.settings | {_START: _LARGER_START}
        second = wider.run(program, iterations, time_limit and time_limit - spent)
        kept = second if program.errors(second).worst <= self.tolerance**0.5 else first
        seconds = spent + second.setup_seconds + second.solve_seconds - kept.setup_seconds
        detail = f"{first.detail}, then {second.detail} with {_START}={_LARGER_START:g}"
        return replace(kept, solve_seconds=seconds, detail=detail)

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        return solve_with_rays(super().run_flat, flat, iterations, time_limit)

    def prepare(self, folder: Path, cap: int) -> list[str]:
        own = OWN_TOLERANCE * self.tolerance
        numbers = [cap, own, *{**self.defaults, **self.settings}.values(), own]
        formats = ["%+.17e", "NOPRINT", "%+.17e", "%+.17e"]  # of x, the slack, the duals, the rest
        # It skips the line after a format that has no remark.
        (folder / "parameters").write_text(
            "".join(f"{each} remark\n" for each in numbers + formats)
        )
        threads = os.environ.get("OMP_NUM_THREADS", "")
        limit = ["-numThreads", threads] if threads.isdigit() else []
        return ["-ds", DATA, "-o", RESULT, "-p", "parameters", *limit]

    def read(self, flat: FlatProgram, result: str, ended: Any, cap: int) -> Solution:
        phase, used = (
            re.findall(rf"{key} *= *(\w+)", result)[0] for key in ("phase.value", "Iteration")
        )
        x = _numbers(result, "xVec", len(flat.c))
        z = np.roll(_numbers(result, "yMat", flat.A.shape[0]), flat.inequalities)
        stop = _STOPS.get(phase, Stop.ITERATIONS if int(used) >= cap else Stop.BREAKDOWN)
        if not flat.c.any() and stop is not Stop.ITERATIONS and _is_feasible(flat, x):
            stop, z = Stop.OPTIMAL, 0 * z  # it seeks an interior dual point, and there may be none
        return answer(stop, x, flat.duals(z), int(used), phase)


def _is_feasible(flat: FlatProgram, x: Array) -> bool:
    whole = np.zeros(flat.program.size)
    whole[flat.unknowns] = x
    return bool(np.isfinite(x).all()) and flat.program.slack(whole) >= 0


def _numbers(result: str, name: str, count: int) -> Array:
    words = result.partition(f"{name} =")[2].translate(_PUNCTUATION).split(maxsplit=count)
    return np.array(words[:count], dtype=float).reshape(count)
