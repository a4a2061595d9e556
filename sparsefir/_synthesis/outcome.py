"""Turning what a strategy found into a result."""

import math

from sparsefir._synthesis.problem import Design, Problem
from sparsefir._synthesis.request import Request
from sparsefir._synthesis.result import Result, Status
from sparsefir._systems.controller import Controller
from sparsefir._systems.fir import gain_to_taps


def conclude(request: Request, design: Design, mu: float | None, bound: float | None) -> Result:
    ok = (
        design.P is not None
        and request.problem.h2 is None
        and request.problem.radius == 1
        and request.problem.max_gain is None
    )
    problem: Problem = request.problem
    return Result(
        status=Status.CERTIFIED if ok else Status.NOT_FOUND,
        message="Certified." if ok else "No controller was found.",
        plant=problem.plant,
        pattern=problem.pattern,
        controller=Controller(gain_to_taps(design.K, problem.order), problem.plant.dt)
        if ok
        else None,
        P=design.P if ok else None,
        mu=design.mu if ok else mu,
        norm=design.norm if math.isfinite(design.norm) else math.inf,
        lower_bound=bound,
        backend=request.backend,
        strategy=request.strategy,
        history=tuple(request.run.history),
    )
