"""Turning what a strategy found into a result, and saying what to try next."""

import math
from collections.abc import Sequence
from typing import Any

from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import Reached, Result, Status, h2_shorthand
from sparsefir._problem.run import Run
from sparsefir._systems.controller import Controller

_SHORTHANDS = "max_gain", "decay_rate", "h2"


def infeasible(
    problem: Problem, run: Run, reason: str, mu: float | None, bound: float | None
) -> Result:
    return _result(problem, run, Status.INFEASIBLE, reason, mu, bound)


def conclude(
    problem: Problem,
    run: Run,
    design: Design,
    mu: float | None,
    bound: float | None,
    notes: Sequence[str] = (),
    given: Controller | None = None,
) -> Result:
    """Return the result for a design. `mu` is the target, or None if the norm was minimized.

    A `given` controller is the design's own, and was not searched for.
    """
    pairs = zip(problem.requirements, design.values, strict=False)
    reached = tuple(Reached(each.goal, each.index, value) for each, value in pairs)
    norm = design.norm
    if not problem.has_objective:
        norm = max((each.value for each in reached if each.goal is problem.goals[0]), default=norm)
    stopped = "It was interrupted." if run.interrupted else "The time limit was reached."
    stopped = stopped if run.expired else ""
    if not design.certificates:
        words = [_shortfall(problem, run, design, mu, reached, given is not None), stopped]
        words += [] if given else [_advice(problem, run, design, mu)]
        message = " ".join(filter(None, words))
        fields = {"norm": norm, "reached": reached}
        return _result(problem, run, Status.NOT_FOUND, message, mu, bound, **fields)

    sentences = [_success(problem, design, reached)]
    if mu is None and bound and design.norm <= 1.001 * bound:
        sentences.append("That is within 0.1% of the best that any controller can do.")
    elif mu is None and stopped and not given:
        sentences += [stopped, "To go on, pass this result as initial."]
    return _result(
        problem,
        run,
        Status.CERTIFIED,
        " ".join([*sentences, *notes]),
        design.level * design.level if mu is None else mu,
        bound,
        controller=given or problem.structure.controller(design.theta + 0.0),
        P=design.certificates[0]._rounded,
        norm=float(norm),
        h2=h2_shorthand(run.options.h2, design.certificates, reached),
        certificates=design.certificates,
        reached=reached,
    )


def _result(
    problem: Problem,
    run: Run,
    status: Status,
    message: str,
    mu: float | None,
    bound: float | None,
    **fields: Any,
) -> Result:
    if not problem.has_objective:  # the level is 1, and the first goal stands for the norm
        mu, bound = problem.requirements[0].unit ** 2, None
    return Result(
        status=status,
        message=message,
        plant=problem.plants[0],
        _other_plants=problem.plants[1:],
        pattern=problem.structure.pattern,
        structure=problem.structure.structure,
        goals=problem.goals,
        mu=mu,
        lower_bound=bound,
        backend=run.backends.name,
        solvers=tuple(run.solvers),
        strategy=run.options.strategy,
        history=tuple(run.history),
        **fields,
    )


def _success(problem: Problem, design: Design, reached: Sequence[Reached]) -> str:
    if not problem.has_objective:
        return "Certified: every goal is proved to hold."
    sentence = f"Certified: the norm is {design.norm:.6g}, proved below {design.level:.6g}."
    minimized = [each for each in reached if each.goal.below is None]
    if len(minimized) > 1:
        sentence += f" It is set by {_name(problem, max(minimized, key=lambda each: each.value))}."
    return sentence + (" The hard goals are proved too." if len(minimized) < len(reached) else "")


def _shortfall(
    problem: Problem,
    run: Run,
    design: Design,
    mu: float | None,
    reached: Sequence[Reached],
    given: bool,
) -> str:
    if design.norm == math.inf:
        if given:
            unstable = next(each for each in reached if each.value == math.inf)
            return f"{_name(problem, unstable)} is infinite: the loop is unstable or ill posed."
        also = " within max_gain" if run.options.max_gain else ""
        return f"No stabilizing controller{also} was found, though one may exist."
    best = "The controller" if given else "The best controller found"
    missed = [each for each in reached if each.value >= (each.goal.below or math.inf)]
    if missed:
        misses = [
            f"{_name(problem, each)} reaches {each.goal._describe(each.value)}, which misses it "
            f"by {_share(each.value / (each.goal.below or 1))}"
            for each in missed
        ]
        return f"{best} does not meet every hard goal: {'; '.join(misses)}."
    best += f" has a norm of {design.norm:.6g}" if problem.has_objective else " meets the goals"
    if mu is None or design.norm**2 < mu:
        return f"{best}, but no certificate for it was found that outweighs rounding."
    share = _share(design.norm / math.sqrt(mu))
    return f"{best}, which misses the target {math.sqrt(mu):.6g} by {share}. A better may exist."


def _name(problem: Problem, reached: Reached) -> str:
    return f"{reached.goal!r}" + (f" on plant {reached.plant}" if len(problem.plants) > 1 else "")


def _share(ratio: float) -> str:
    return f"{100 * (ratio - 1):.3g}%" if ratio < 10 else f"a factor of {ratio:.3g}"


def _advice(problem: Problem, run: Run, design: Design, mu: float | None) -> str:
    structure, options, remedies = problem.structure, run.options, []
    if run.expired and not run.interrupted:
        remedies.append("a longer time_limit")
    if mu is not None and problem.has_objective and design.cost < math.inf:
        remedies.append(f"gamma={1.02 * max(design.norm, math.sqrt(mu)):.4g}")
    if options.strategy != "auto":
        remedies.append('strategy="auto"')
    remedies += [f"a looser {name}" for name in _SHORTHANDS if getattr(options, name)]
    if any(goal.below for goal in options.goals or ()):
        remedies.append("looser goals")
    taps = structure.is_fir and structure.dt
    remedies.append(f"order={len(structure.pattern)}" if taps else "a structure with more states")
    if not structure.pattern.all():
        remedies.append("more links")
    return f"Try {', '.join(remedies)}, another seed, or a known controller as initial."
