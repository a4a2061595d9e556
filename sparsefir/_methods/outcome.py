"""Turning what a strategy found into a result, and saying what to try next."""

import math
from collections.abc import Sequence
from typing import Any

from sparsefir._methods import advice
from sparsefir._methods.refusal import Refusal
from sparsefir._models.controller import Controller
from sparsefir._problem.given import model_sentence
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import PLAIN
from sparsefir._problem.result import Reached, Result, Status
from sparsefir._problem.run import Run

_LARGEST_DIAGNOSED_LATE = 150  # states; after the time limit, that takes a fraction of a second


def infeasible(
    problem: Problem, run: Run, refusal: Refusal, mu: float | None, bound: float | None
) -> Result:
    return _result(
        problem, run, Status.INFEASIBLE, refusal.reason, mu, bound, witness=refusal.witness
    )


def not_started(problem: Problem, run: Run, reason: str, mu: float | None) -> Result:
    return _result(problem, run, Status.NOT_FOUND, reason, mu, None)


def conclude(
    problem: Problem,
    run: Run,
    design: Design,
    mu: float | None,
    bound: float | None,
    notes: Sequence[str] = (),
    given: Controller | None = None,
    doubt: str | None = None,
) -> Result:
    """Return the result for a design. `mu` is the target, or None if the norm was minimized.

    A `given` controller is the design's own, and was not searched for. A `doubt` says why the
    goals seem impossible to meet.
    """
    pairs = zip(problem.requirements, design.values, strict=False)
    reached = tuple(Reached(each.goal, each.index, value) for each, value in pairs)
    norm = design.norm
    if not problem.has_objective:
        norm = max((each.value for each in reached if each.goal == problem.goals[0]), default=norm)
    if bound is not None and bound > norm:  # the estimate was wrong
        bound = None
    stopped = "It was interrupted." if run.interrupted else "The time limit was reached."
    stopped = stopped if run.expired else ""
    if not design.certificates:
        words = [_shortfall(problem, run, design, mu, reached, given is not None), stopped]
        words += [] if given else _explanation(problem, run, design, mu, doubt)
        message = " ".join(filter(None, words))
        fields = {"norm": norm, "reached": reached}
        return _result(problem, run, Status.NOT_FOUND, message, mu, bound, **fields)

    controller = given or problem.structure.controller(design.theta + 0.0)
    sentences = [_success(problem, design, reached)]
    loose = problem.has_objective and design.level > (1 + PLAIN) * design.norm > 0
    if given and loose and not problem.has_interior:
        sentences.append("Rounding allows no tighter proof for this loop.")
    if mu is None and not given and (mode := _stubborn_mode(problem, run, design)):
        sentences.append(mode)
    if mu is None and bound and design.norm <= 1.001 * bound:
        sentences.append("That is within 0.1% of the estimated lower bound for any controller.")
    elif mu is None and stopped and not given:
        sentences += [stopped, "To go on, pass this result as initial."]
    return _result(
        problem,
        run,
        Status.CERTIFIED,
        " ".join(
            filter(None, [*sentences, *notes, model_sentence(problem.plants, controller, reached)])
        ),
        design.level * design.level if mu is None else mu,
        bound,
        controller=controller,
        _has_target=mu is not None and problem.has_objective,
        norm=float(norm),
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
        hull=problem.hull,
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
        return f"No stabilizing controller{also} was found."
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
    if mu is None or design.norm < math.sqrt(mu):
        if _left_unproved(run):
            return f"{best}, but the run ended before the solver had proved that."
        return f"{best}, but no certificate for it was found that outweighs rounding."
    share = _share(design.norm / math.sqrt(mu))
    return f"{best}, which misses the target {math.sqrt(mu):.6g} by {share}."


def _explanation(
    problem: Problem, run: Run, design: Design, mu: float | None, doubt: str | None
) -> list[str]:
    """Return the likeliest cause of a failure, with its own remedy, or else what to try."""
    level = math.inf if mu is None else math.sqrt(mu)
    if design.cost < level and _left_unproved(run):
        longer = "" if run.interrupted else "a longer time_limit, or "
        return [f'Try {longer}strategy="auto", which proves whatever gain is at hand.']
    if design.cost < level / (1 + PLAIN):
        return [advice.sensitive_pole(problem, design)]
    if mode := _stubborn_mode(problem, run, design):
        longer = "A longer time_limit may help too." * (run.expired and not run.interrupted)
        return [mode, (doubt or "") * (design.norm < math.inf), longer]
    longer = "A longer time_limit may settle that." * (run.expired and not run.interrupted)
    if doubt:
        return [doubt, longer]
    return [
        "One may exist." if design.norm == math.inf else "A better one may exist.",
        advice.remedies(problem, run, design, mu),
    ]


def _stubborn_mode(problem: Problem, run: Run, design: Design) -> str | None:
    late = run.expired and problem.states * len(problem.plants) > _LARGEST_DIAGNOSED_LATE
    return None if late else advice.stubborn_mode(problem, design)


def _left_unproved(run: Run) -> bool:
    """Whether the clock stopped a strategy whose proofs take a step. The core's need none."""
    return run.expired and run.options.strategy != "auto"


def _name(problem: Problem, reached: Reached) -> str:
    return f"{reached.goal!r}" + (f" on plant {reached.plant}" if len(problem.plants) > 1 else "")


def _share(ratio: float) -> str:
    return f"{100 * (ratio - 1):.3g}%" if ratio < 10 else f"a factor of {ratio:.3g}"
