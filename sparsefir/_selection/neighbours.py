"""Algorithm 2 on a sparse plant: reweighted l1 over the links between neighbours."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._explain.outcome import conclude
from sparsefir._methods.driver import Search
from sparsefir._methods.overrun import lacks_time
from sparsefir._methods.sparse import graph
from sparsefir._methods.sparse.method import offer_proved
from sparsefir._methods.sparse.units import Units
from sparsefir._methods.sparse.widening import Widening
from sparsefir._methods.strategies import solve
from sparsefir._models.sparse_pattern import sparse_tap_pattern
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, Stack
from sparsefir._problem.posing import checked_plants, pose
from sparsefir._problem.problem import Problem
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._selection.reweighting import Settings
from sparsefir.formulation._sparsity import Sparsity
from sparsefir.goals._conditions import with_margin
from sparsefir.structures._sparse_taps import SparseTaps

_AXES = {"entry": (0, 1, 2), "link": (1, 2), "actuator": (1,), "sensor": (2,)}
_FREE = 1e-3  # the weight of a group that costs nothing, as a share of the least other
_SHARE_FOR_THE_GUESS = 0.5  # of a time limit
_PRUNINGS, _ROUNDS_AFTER_PRUNING = 3, 2
_CAP, _GAP = 50, 0.01


class Found(NamedTuple):
    """The fields of a `Discovery`. The patterns are sparse, of shape (nu, ny)."""

    pattern: Any
    result: Result
    guess: Any
    cost: float
    message: str


def discover(
    plant: object, mu: float, run: Run, settings: Settings, *, prune: bool, **choices: object
) -> Found:
    """Find a pattern. `settings` are Algorithm 2's, and `choices` group, costs and forbidden."""
    whole = _among_neighbours(plant, run, choices["forbidden"])
    lacks_time(whole, run)
    links = _Links(whole, choices["group"], choices["costs"], settings, mu)
    story, everything = [], np.ones(len(links.costs), dtype=bool)
    guess = links.reweight(Widening(whole, run.child(_SHARE_FOR_THE_GUESS)), everything, None)
    tries = [everything] if guess is None or guess.all() else [guess, everything]
    story.append(
        "F_0 gave no guess." if guess is None else f"Algorithm 2 kept {guess.sum()} of the groups."
    )
    for chosen in tries:
        if (search := solve(links.problem(chosen), run, mu)).proved:
            break
    if search.proved and chosen is not tries[0]:
        story.append("No controller was found there, so the search began from every candidate.")
    first = chosen
    with run.interruptible():
        for _ in range(_PRUNINGS if prune else 0):
            if not (fewer := links.pruned(search, chosen)):
                break
            search, chosen = fewer
    if dropped := first.sum() - chosen.sum():
        story.append(f"Pruning dropped {dropped}.")
    result = conclude(search)
    kept, candidates = _union(result.pattern), _union(whole.structure.pattern).nnz
    if result.controller is None:
        story = ["No pattern was found, even with every link between neighbours.", result.message]
    else:
        story.insert(0, f"Certified with {kept.nnz} of {candidates} links between neighbours.")
        story += ["The search was cut short, so more links may be dropped."] * run.expired
    guessed = None if guess is None else _union(links.problem(guess).structure.pattern)
    return Found(kept, result, guessed, float(links.costs[chosen].sum()), " ".join(story))


def _union(pattern: Any) -> Sparse:
    return sum(pattern[1:], pattern[0])


def _among_neighbours(plant: Any, run: Run, forbidden: object) -> Problem:
    """Pose the problem on the links from each sensor to the actuators at most one hop away."""
    first = checked_plants(plant)[0]
    no_links = sparse.zeros(first.nu, first.ny)
    static, _ = pose(plant, no_links, dataclasses.replace(run.options, order=0))
    near = graph.neighbours(Units.of(static, 1.0).plant(first))
    problem, _ = pose(plant, near, run.options)
    if forbidden is None:
        return problem
    try:
        barred = sparse_tap_pattern(first, forbidden, run.options.order or 0)
    except InputError as error:
        raise InputError(f"forbidden is given like a pattern. {error}") from error
    pairs = zip(problem.structure.pattern, barred, strict=True)
    return problem.on(problem.structure.restricted(Stack(tap > bar for tap, bar in pairs)))  # type: ignore[arg-type]


class _Links:
    """The groups of the candidate entries. A choice of groups is a vector of booleans."""

    def __init__(
        self, whole: Problem, group: object, costs: Any, settings: Settings, mu: float
    ) -> None:
        self.whole, self.settings, self.mu = whole, settings, mu
        assert isinstance(whole.structure, SparseTaps)
        self.taps = whole.structure
        rows, columns, _ = self.taps.entries
        delay, sensor = np.divmod(columns, self.taps.ny)
        axes = _AXES[one_of("group", group, _AXES)]
        places = tuple((self.taps.order - delay, rows, sensor)[axis] for axis in axes)
        shape = tuple(self.taps.pattern.shape[axis] for axis in axes)
        keys = np.ravel_multi_index(places, shape)
        _, first, self.labels = np.unique(keys, return_index=True, return_inverse=True)
        self.costs = np.ones(len(first))
        if costs is not None and len(first):
            is_sparse = scipy.sparse.issparse(costs)
            values = (sparse.sparse_matrix if is_sparse else real_array)("costs", costs)
            if values.shape not in (shape, shape[-2:]):
                raise InputError(
                    f"costs has shape {values.shape}. With group={group!r}, give one cost for "
                    f"each {group}, in shape {shape}."
                )
            if values.min() < 0:
                raise InputError("A cost is negative. Give 0 for what is free.")
            self.costs = np.ravel(values[tuple(at[first] for at in places[-values.ndim :])])

    def problem(self, chosen: Mask) -> Problem:
        """Return the problem on these groups."""
        mask = self.taps.gain(chosen[self.labels])
        return self.whole.on(self.taps.restricted(self.taps.taps(mask)))

    def reweight(self, widening: Widening, chosen: Mask, theta: Array | None) -> Mask | None:
        """Return the groups that reweighted l1 keeps, of those chosen, and leave its unknowns.

        With no design, it works on F_0. With one, it works on F, at a P of the widest margin.
        """
        settings, steps = self.settings, widening.steps(math.sqrt(self.mu))
        costs, free = self.costs[chosen], self.costs[chosen] == 0
        if free.all() or (theta is None and not settings.rounds):
            return None
        program = steps.f0_step() if theta is None else steps.p_step(theta)
        program.goal = None  # a wide margin leaves the most room to drop links
        start = widening.solve(steps, program)
        if start is None or start[steps.t] < steps.needed:
            return None
        if theta is None:
            lmi, blocks = steps.F_0()
            name, first, conditions = "F0", [steps.P], with_margin(lmi, steps.t, blocks)
        else:
            name, first, start = "K", [], start | steps.gain.point(theta)
            conditions = steps.steps.conditions.fix({steps.P: start[steps.P]})
            conditions += steps.gain.within_bounds()
        conditions = conditions.fix({steps.t: np.array(steps.needed / 2)})
        groups = (chosen.cumsum() - 1)[self.labels[chosen[self.labels]]]
        sparsity = Sparsity(name, conditions, steps.gain, groups)
        costs = np.where(free, _FREE * costs[~free].min(), costs)
        weights, kept = costs, None
        for _ in range(max(settings.rounds, 1)):
            program = sparsity.step(weights / weights.mean(), first, start, _GAP)
            if (point := widening.solve(steps, program, _CAP)) is None:
                break
            widening.theta, sizes = steps.gain.theta(point), sparsity.sizes(point, len(costs))
            sizes /= sizes.max() or 1.0
            before, kept = kept, (sizes > settings.threshold) | free
            if before is not None and np.array_equal(before, kept):
                break
            weights = costs / (sizes + settings.epsilon)
        if kept is None:
            return None
        fewer = chosen.copy()
        fewer[chosen] = kept
        return fewer

    def pruned(self, search: Search, chosen: Mask) -> tuple[Search, Mask] | None:
        """Return a search that has a proved design on fewer groups, if one is found."""
        if search.proved is None:
            return None
        widening = Widening(search.problem, search.run)
        while widening.pattern.nnz < search.proved.certificates[0].P.size and widening.widen():
            pass
        fewer = self.reweight(widening, chosen, search.proved.theta)
        if fewer is None or np.array_equal(fewer, chosen):
            return None
        problem, theta = (
            self.problem(fewer),
            widening.theta[fewer[self.labels[chosen[self.labels]]]],
        )
        trial = Widening(problem, search.run, theta, widening.width)
        if (proved := trial.meet(self.mu, _ROUNDS_AFTER_PRUNING)) is None:
            return None
        found = Search(problem, search.run, search.strategy, self.mu)
        offer_proved(found, proved, trial.norm(proved.theta))
        return found, fewer
