"""Turning what a search found into a result, and saying what to try next."""

import math
from collections.abc import Sequence

from sparsefir._explain import advice
from sparsefir._methods.descent.dense_space import DenseSpace
from sparsefir._methods.driver import Search
from sparsefir._methods.tuning import GLOBAL
from sparsefir._problem.given import model_sentence
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import BACKEND, PLAIN
from sparsefir._problem.result import Reached, Result, Status
from sparsefir._problem.run import Run
from sparsefir._problem.sensitivity import place

_LARGEST_DIAGNOSED_LATE = 150  # states; after the time limit, that takes a fraction of a second


def conclude(search: Search) -> Result:
    """Return the result of a search that has ended."""
    problem, design = search.problem, search.proved or search.best
    pairs = zip(problem.requirements, design.values, strict=False)
    reached = tuple(Reached(each.goal, each.index, value) for each, value in pairs)
    points = _points(problem, design)
    norm, mu, floor = design.norm, search.mu, None if search.given else search.lower_bound
    if search.proved and mu is None:
        mu = design.level * design.level
    if not problem.has_objective:  # the level is 1, and the first goal stands for the norm
        norm = max((each.value for each in reached if each.goal == problem.goals[0]), default=norm)
        mu, floor = problem.requirements[0].unit ** 2, None
    if floor is not None and floor > norm:  # the estimate was wrong
        floor = None

    controller = None
    if design.norm < math.inf:
        controller = search.given or problem.structure.controller(design.theta + 0.0)
    if search.proved and controller:
        status, sentences = Status.CERTIFIED, _of_success(search, design, reached, floor)
        sentences.append(model_sentence(problem.plants, controller, reached))
    elif search.refusal:
        status, sentences = Status.INFEASIBLE, [search.refusal.reason]
    else:
        status, sentences = Status.NOT_FOUND, _of_miss(search, design, reached)
    if worst := _worst_place(problem, reached, points):
        sentences.insert(1, f"The worst case found is at {worst}.")
    return Result(
        status=status,
        message=" ".join(filter(None, sentences)),
        plant=problem.plants[0],
        _other_plants=problem.plants[1:],
        pattern=search.asked.stacked(search.asked.pattern),
        structure=search.asked.structure,
        goals=problem.goals,
        hull=problem.hull,
        controller=controller if search.proved else None,
        candidate=None if search.proved else controller,
        certificates=design.certificates if search.proved else (),
        witness=search.refusal.witness if search.refusal else None,
        norm=float(norm),
        reached=reached,
        _points=points,
        mu=mu,
        _has_target=search.mu is not None and problem.has_objective,
        lower_bound=floor,
        backend=search.run.backends.name,
        solvers=tuple(search.run.solvers),
        strategy=search.run.options.strategy,
        history=tuple(search.run.history),
    )


def _points(problem: Problem, design: Design) -> tuple[dict[str, float], ...]:
    """Return the values of the parameters at which each requirement is worst, if any has some."""
    if not (problem.is_uncertain and design.values):
        return ()
    points = design.points or problem.evaluate(design.theta).points
    return tuple(members.values(point) for members, point in zip(problem.sets, points, strict=True))


def _worst_place(
    problem: Problem, reached: Sequence[Reached], points: Sequence[dict[str, float]]
) -> str:
    """Name the point at which a hard goal is missed by most, or else the one of the norm."""

    def badness(i: int) -> tuple[bool, bool, float]:
        goal, _, value = reached[i]
        sets_norm = goal.below is None if problem.has_objective else goal == problem.goals[0]
        return value >= (goal.below or math.inf), sets_norm, value / (goal.below or 1)

    return place(points[max(range(len(points)), key=badness)]) if points else ""


def _of_success(
    search: Search, design: Design, reached: Sequence[Reached], floor: float | None
) -> list[str | None]:
    problem = search.problem
    sentences: list[str | None] = [_success(problem, design, reached)]
    if search.level:
        sentences.append(_limit(search.run) if search.run.options.objective else None)
    elif search.given:
        loose = design.level > (1 + PLAIN) * design.norm > 0
        if loose and problem.is_dense_list:
            sentences.append("Rounding allows no tighter proof for this loop.")
    else:
        sentences.append(_unmoved_mode(search, design))
        if floor and design.norm <= 1.001 * floor:
            sentences.append("That is within 0.1% of the estimated lower bound for any controller.")
        elif search.run.expired:
            sentences += [_limit(search.run), "To go on, pass this result as initial."]
        if 0 < design.norm <= (1 + GLOBAL) * search.floor:
            sentences.append(
                f"The problem is convex, and this is its global optimum to within {GLOBAL:.1%}: "
                f"a checked dual bound shows that the structure cannot go below {search.floor:.6g}."
            )
        sentences += _cost_of_rounding(search, design)
    return [*sentences, _provers(problem, design), *search.notes]


def _provers(problem: Problem, design: Design) -> str | None:
    """Name the provers of a sparse plant's certificates, unless a solver found them all."""
    names = dict.fromkeys(f'"{each.prover}"' for each in design.certificates)
    if not problem.is_sparse or all(each.prover == BACKEND for each in design.certificates):
        return None
    return f"The prover{' was' if len(names) == 1 else 's were'} {' and '.join(names)}."


def _of_miss(search: Search, design: Design, reached: Sequence[Reached]) -> list[str | None]:
    if search.obstacle:
        return [search.obstacle]
    sentences = [_shortfall(search, design, reached), _limit(search.run), *search.notes]
    if search.cause or search.given:
        return [*sentences, search.cause]
    return [*sentences, *_explanation(search, design)]


def _limit(run: Run) -> str | None:
    """Name the limit that ended the search, if one did."""
    if run.interrupted:
        return "It was interrupted."
    return "The time limit was reached." if run.expired else None


def _cost_of_rounding(search: Search, design: Design) -> list[str]:
    """Say so if rounding has cost more than 5%, in the norm or in its proof."""
    problem, best = search.problem, search.best
    if not (search.strategy.uses_provers and problem.is_dense_list):
        return []
    if design.norm > 1.05 * best.norm:
        cost = f"A norm of {best.norm:.6g} was reached, by a loop too sensitive to prove."
    elif design.level > 1.05 * design.norm:
        cost = "The loop is so sensitive that rounding allows no tighter proof."
    else:
        return []
    vanishes = design.norm <= max(search.aim, 1e-6 * DenseSpace(problem).norm_unit)
    return [] if vanishes else [cost, advice.sensitive_pole(problem, best)]


def _success(problem: Problem, design: Design, reached: Sequence[Reached]) -> str:
    if not problem.has_objective:
        return "Certified: every goal is proved to hold."
    about = "at least " if problem.is_sparse else ""  # the highest gain that a search has found
    sentence = f"Certified: the norm is {about}{design.norm:.6g}, proved below {design.level:.6g}."
    minimized = [each for each in reached if each.goal.below is None]
    if len(minimized) > 1:
        sentence += f" It is set by {_name(problem, max(minimized, key=lambda each: each.value))}."
    return sentence + (" The hard goals are proved too." if len(minimized) < len(reached) else "")


def _shortfall(search: Search, design: Design, reached: Sequence[Reached]) -> str:
    problem, run, mu, given = search.problem, search.run, search.mu, search.given is not None
    if design.norm == math.inf:
        if given and not reached:
            return "The loop is not proved stable."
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
        if search.cause:
            return f"{best}, but it has no proof."
        if _left_unproved(search):
            return f"{best}, but the run ended before the solver had proved that."
        return f"{best}, but no certificate for it was found that outweighs rounding."
    share = _share(design.norm / math.sqrt(mu))
    return f"{best}, which misses the target {math.sqrt(mu):.6g} by {share}."


def _explanation(search: Search, design: Design) -> list[str | None]:
    """Return the likeliest cause of a failure, with its own remedy, or else what to try."""
    problem, run, level = search.problem, search.run, search.level or math.inf
    out_of_time = run.expired and not run.interrupted
    if design.cost < level and _left_unproved(search):
        longer = "a longer time_limit, or " if out_of_time else ""
        return [f'Try {longer}strategy="auto", which proves whatever gain is at hand.']
    if design.cost < level / (1 + PLAIN) and not problem.is_sparse:
        return [advice.sensitive_pole(problem, design)]
    doubt = search.floors.doubt(level) if not problem.is_sparse else None
    if mode := _unmoved_mode(search, design):
        longer = "A longer time_limit may help too." if out_of_time else ""
        return [mode, doubt if design.norm < math.inf else None, longer]
    if doubt:
        return [doubt, "A longer time_limit may settle that." if out_of_time else None]
    return [
        "One may exist." if design.norm == math.inf else "A better one may exist.",
        advice.remedies(search, design),
    ]


def _unmoved_mode(search: Search, design: Design) -> str | None:
    problem = search.problem
    late = search.run.expired and problem.states * len(problem.plants) > _LARGEST_DIAGNOSED_LATE
    return None if late or problem.is_sparse else advice.unmoved_mode(problem, design)


def _left_unproved(search: Search) -> bool:
    """Whether the clock stopped a strategy whose proofs take a step."""
    return search.run.expired and not search.strategy.uses_provers


def _name(problem: Problem, reached: Reached) -> str:
    return f"{reached.goal!r}" + (f" on plant {reached.plant}" if len(problem.plants) > 1 else "")


def _share(ratio: float) -> str:
    return f"{100 * (ratio - 1):.3g}%" if ratio < 10 else f"a factor of {ratio:.3g}"
