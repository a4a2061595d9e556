"""Why each solver stopped and after how many iterations, which PICOS's solution leaves out."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import picos

from sparsefir.lmi import Stop
from sparsefir_backends.cvxopt._stock import Monitor

Outcome: TypeAlias = tuple[Stop, int, str]


def general(problem: picos.Problem, found: picos.Solution, cap: int) -> Outcome:
    """Read what PICOS tells of any solver. Where no count is known, the iterations are 0."""
    used = (found.info.get("cvxopt_sol") or {}).get("iterations", 0)
    stop = _verdict(found) or (Stop.BREAKDOWN if 0 < used < cap else Stop.ITERATIONS)
    return stop, used, found.primalStatus


def cvxopt(monitor: Monitor, problem: picos.Problem, found: picos.Solution, cap: int) -> Outcome:
    return monitor.outcome(found.info["cvxopt_sol"], cap)


def dual_cvxopt(
    monitor: Monitor, problem: picos.Problem, found: picos.Solution, cap: int
) -> Outcome:
    stop, used, detail = general(problem, found, cap)
    return Stop.TIME if monitor.expired else stop, used, detail


def qics(problem: picos.Problem, found: picos.Solution, cap: int) -> Outcome:
    info = found.info["qics_info"]
    limits = {"max_iter": Stop.ITERATIONS, "max_time": Stop.TIME}
    stop = limits.get(info["exit_status"]) or _verdict(found) or Stop.BREAKDOWN
    return stop, info["num_iter"], f"{info['sol_status']}, {info['exit_status']}"


def mosek(problem: picos.Problem, found: picos.Solution, cap: int) -> Outcome:
    """PICOS drops MOSEK's count and termination code, but its task keeps them."""
    from mosek import iinfitem, rescode

    task = problem.strategy.solver.int
    code = rescode(task.getintinf(iinfitem.optimize_response))
    limits = {rescode.trm_max_iterations: Stop.ITERATIONS, rescode.trm_max_time: Stop.TIME}
    stop = _verdict(found) or limits.get(code, Stop.BREAKDOWN)
    return stop, task.getintinf(iinfitem.intpnt_iter), f"{found.primalStatus}, {code}"


BY_SOLVER: dict[str, Callable[[picos.Problem, picos.Solution, int], Outcome]] = {
    "qics": qics,
    "mosek": mosek,
}


def _verdict(found: picos.Solution) -> Stop | None:
    if found.primalStatus == "optimal":
        return Stop.OPTIMAL
    return {"infeasible": Stop.INFEASIBLE, "unbounded": Stop.UNBOUNDED}.get(found.problemStatus)
