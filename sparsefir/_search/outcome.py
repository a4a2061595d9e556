"""Turning what a strategy found into a result, and saying what to try next."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.request import Request
from sparsefir._problem.result import Result, Status
from sparsefir._systems.controller import Controller
from sparsefir._systems.fir import gain_to_taps
from sparsefir._systems.h2 import root_variance
from sparsefir._systems.plant import close_loop
from sparsefir._systems.statespace import spectral_radius


def infeasible(request: Request, reason: str, mu: float | None, bound: float | None) -> Result:
    return _result(request, Status.INFEASIBLE, reason, mu=mu, lower_bound=bound)


def below_the_bound(request: Request, mu: float, bound: float) -> Result:
    reason = (
        f"The target {math.sqrt(mu):.6g} is below the lower bound {bound:.6g}, which no controller "
        "of any order or pattern goes under. Raise the target, or call minimize."
    )
    return infeasible(request, reason, mu, bound)


def below_the_channels(request: Request, mu: float, floor: float, bound: float | None) -> Result:
    pattern = request.problem.pattern
    u, y = pattern.any(axis=(0, 2)), pattern.any(axis=(0, 1))
    reason = (
        f"The target {math.sqrt(mu):.6g} is below {floor:.6g}, the lower bound for any controller "
        f"on the {y.sum()} of {y.size} sensors and {u.sum()} of {u.size} actuators that the "
        "pattern uses. Raise the target, or add links to the others."
    )
    return infeasible(request, reason, mu, bound)


def conclude(
    request: Request,
    design: Design,
    mu: float | None,
    bound: float | None,
    notes: Sequence[str] = (),
) -> Result:
    """Return the result for a design. `mu` is the target, or None if the norm was minimized."""
    problem, run = request.problem, request.run
    stopped = ""
    if run.expired:
        stopped = "It was interrupted." if run.interrupted else "The time limit was reached."
    broken = _broken_condition(problem, design) if math.isfinite(design.norm) else None
    if design.P is None or design.mu is None or broken:
        words = _shortfall(problem, design, mu, broken), stopped, _advice(request, design, mu)
        message = " ".join(filter(None, words))
        fields = {"mu": mu, "norm": design.norm, "lower_bound": bound}
        return _result(request, Status.NOT_FOUND, message, **fields)

    sentences = [f"Certified: the norm is {design.norm:.6g}, proved below {design.mu**0.5:.6g}."]
    if mu is None and bound and design.norm <= 1.001 * bound:
        sentences.append("That is within 0.1% of the best that any controller can do.")
    elif mu is None and stopped:
        sentences += [stopped, "To go on, pass this result as initial."]
    return _result(
        request,
        Status.CERTIFIED,
        " ".join([*sentences, *notes]),
        controller=Controller(gain_to_taps(design.K + 0.0, problem.order), problem.plant.dt),
        P=design.P,
        mu=float(design.mu),
        norm=float(design.norm),
        lower_bound=bound,
        h2=design.h2,
    )


def _result(request: Request, status: Status, message: str, **fields: Any) -> Result:
    return Result(
        status=status,
        message=message,
        plant=request.problem.plant,
        pattern=request.problem.pattern,
        backend=request.backend,
        strategy=request.strategy,
        history=tuple(request.run.history),
        **fields,
    )


def _broken_condition(problem: Problem, design: Design) -> str | None:
    """Check, for every strategy alike, what was asked beside ``F(P, K) > 0``."""
    loop, largest = close_loop(problem.augmented, design.K), np.abs(design.K).max()
    if design.K[~problem.mask].any():
        return "it leaves the pattern"
    if problem.max_gain is not None and largest > problem.max_gain:
        return f"it has a tap of {largest:.6g}, above max_gain"
    if problem.radius < 1 and (radius := spectral_radius(loop.A)) >= problem.radius:
        return f"its decay rate is only {-math.log(radius) / loop.dt:.6g}"
    if problem.h2 is not None and design.h2 is None:
        h2 = root_variance(loop)
        if h2 >= problem.h2 or design.P is not None:
            return f"its H2 norm, {h2:.6g}, is not proved to be below {problem.h2:.6g}"
    return None


def _side_conditions(problem: Problem) -> list[str]:
    asked = {"max_gain": problem.max_gain, "decay_rate": problem.radius < 1, "h2": problem.h2}
    return [name for name, value in asked.items() if value]


def _shortfall(problem: Problem, design: Design, mu: float | None, broken: str | None) -> str:
    if not math.isfinite(design.norm):
        conditions = " and ".join(_side_conditions(problem))
        also = f" that meets {conditions}" if conditions else ""
        return f"No stabilizing controller{also} was found, though one may exist."
    best = f"The best controller found has a norm of {design.norm:.6g}"
    if broken:
        return f"{best}, but {broken}."
    if mu is None or design.norm**2 < mu:
        return f"{best}, but no certificate for it was found that outweighs rounding."
    excess = 100 * (design.norm / math.sqrt(mu) - 1)
    share = f"{excess:.3g}%" if excess < 900 else f"a factor of {1 + excess / 100:.3g}"
    return f"{best}, which misses the target {math.sqrt(mu):.6g} by {share}. A better may exist."


def _advice(request: Request, design: Design, mu: float | None) -> str:
    problem, remedies = request.problem, []
    if request.run.expired and not request.run.interrupted:
        remedies.append("a longer time_limit")
    if mu is not None and math.isfinite(design.norm):
        remedies.append(f"gamma={1.02 * max(design.norm, math.sqrt(mu)):.4g}")
    if request.strategy != "auto":
        remedies.append('strategy="auto"')
    remedies += [f"a looser {name}" for name in _side_conditions(problem)]
    remedies.append(f"order={problem.order + 1}")
    if not problem.pattern.all():
        remedies.append("more links")
    return f"Try {', '.join(remedies)}, another seed, or a known controller as initial."
