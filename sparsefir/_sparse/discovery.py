"""Algorithm 2 on a sparse plant: reweighted l1 over the links between neighbours."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._models.plant import Plant
from sparsefir._models.sparse_pattern import sparse_tap_pattern
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, Stack
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._sparse import design, graph
from sparsefir._sparse.network import Network, checked_plant
from sparsefir._sparse.search import Proved, Search
from sparsefir._sparse.units import Units

_AXES = {"entry": (0, 1, 2), "link": (1, 2), "actuator": (1,), "sensor": (2,)}
_FREE = 1e-3  # the weight of a group that costs nothing, as a share of the least other
_SHARE_FOR_THE_GUESS = 0.5  # of a time limit
_PRUNINGS, _ROUNDS_AFTER_PRUNING = 3, 2
_CAP = 50


class Found(NamedTuple):
    """The fields of a `Discovery`. The patterns are sparse, of shape (nu, ny)."""

    pattern: Any
    result: Result
    guess: Any
    cost: float
    message: str


def discover(
    plant: object, mu: float, run: Run, settings: Any, *, prune: bool, **choices: object
) -> Found:
    """Find a pattern. `settings` are Algorithm 2's, and `choices` group, costs and forbidden."""
    checked = checked_plant(plant, run.options)
    pattern = _candidates(checked, run.options.order or 0, choices["forbidden"])
    whole = Network(checked, pattern, run.options.max_gain)
    links = _Links(whole, choices["group"], choices["costs"], settings, mu)
    story, everything = [], np.ones(len(links.costs), dtype=bool)
    guess = links.reweight(Search(whole, run.child(_SHARE_FOR_THE_GUESS), None), everything, None)
    tries = [everything] if guess is None or guess.all() else [guess, everything]
    story.append(
        "F_0 gave no guess." if guess is None else f"Algorithm 2 kept {guess.sum()} of the groups."
    )
    for chosen in tries:
        search = Search(links.network(chosen), run, None)
        if proved := search.meet(mu, design.rounds(run)):
            break
    if proved and chosen is not tries[0]:
        story.append("No controller was found there, so the search began from every candidate.")
    first = chosen
    with run.interruptible():
        for _ in range(_PRUNINGS if prune else 0):
            if not (proved and (fewer := links.pruned(search, chosen, proved))):
                break
            search, chosen, proved = fewer
    if dropped := first.sum() - chosen.sum():
        story.append(f"Pruning dropped {dropped}.")
    result = design.outcome(search, proved, mu)
    kept, candidates = _union(result.pattern), _union(pattern).nnz
    if result.controller is None:
        story = ["No pattern was found, even with every link between neighbours.", result.message]
    else:
        story.insert(0, f"Certified with {kept.nnz} of {candidates} links between neighbours.")
        story += ["The search was cut short, so more links may be dropped."] * run.expired
    guessed = None if guess is None else _union(links.network(guess).pattern)
    return Found(kept, result, guessed, float(links.costs[chosen].sum()), " ".join(story))


def _union(pattern: Any) -> Sparse:
    return sum(pattern[1:], pattern[0])


def _candidates(plant: Plant, order: int, forbidden: object) -> Stack:
    """Return the links from each sensor to the actuators at most one hop away, less some."""
    scaled = Units.of(plant, 0, 1.0).plant(plant)
    near = graph.neighbours(scaled)
    pattern = sparse_tap_pattern(plant, near, order)
    if forbidden is None:
        return pattern
    try:
        barred = sparse_tap_pattern(plant, forbidden, order)
    except InputError as error:
        raise InputError(f"forbidden is given like a pattern. {error}") from error
    return Stack(tap > bar for tap, bar in zip(pattern, barred, strict=True))


class _Links:
    """The groups of the candidate entries. A choice of groups is a vector of booleans."""

    def __init__(self, whole: Network, group: object, costs: Any, settings: Any, mu: float) -> None:
        self.whole, self.settings, self.mu = whole, settings, mu
        self.rows, self.columns = whole.mask.nonzero()
        delay, sensor = np.divmod(self.columns, whole.plant.ny)
        axes = _AXES[one_of("group", group, _AXES)]
        places = tuple((whole.order - delay, self.rows, sensor)[axis] for axis in axes)
        shape = tuple(whole.pattern.shape[axis] for axis in axes)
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

    def network(self, chosen: Mask) -> Network:
        """Return the problem on these groups."""
        kept = chosen[self.labels]
        entries = np.ones(kept.sum(), dtype=bool), (self.rows[kept], self.columns[kept])
        mask = scipy.sparse.csr_array(entries, shape=self.whole.mask.shape)
        return dataclasses.replace(self.whole, pattern=self.whole.taps(mask))

    def reweight(self, search: Search, chosen: Mask, proved: Proved | None) -> Mask | None:
        """Return the groups that reweighted l1 keeps, of those chosen, and leave its gain in K.

        With no design, it works on F_0. With one, it works on F, at a P of the widest margin.
        """
        settings, steps = self.settings, search.steps(math.sqrt(self.mu))
        costs, free = self.costs[chosen], self.costs[chosen] == 0
        if free.all() or not (proved or settings.rounds):
            return None
        K: Sparse = None if proved is None else steps.units.scaled_gain(proved.K)
        program = steps.f0_step() if K is None else steps.p_step(K)
        program.goal = None  # a wide margin leaves the most room to drop links
        start = search.solve(steps, program)
        if start is None or start[steps.t] < steps.needed:
            return None
        start = {steps.K: K, **start}
        groups = (chosen.cumsum() - 1)[self.labels[chosen[self.labels]]]
        costs = np.where(free, _FREE * costs[~free].min(), costs)
        weights, kept = costs, None
        for _ in range(max(settings.rounds, 1)):
            program = steps.l1_step(start, groups, weights, relaxed=K is None)
            if (point := search.solve(steps, program, _CAP)) is None:
                break
            search.K = steps.units.users_gain(point[steps.K])
            sizes: Array = np.zeros(len(costs))
            np.maximum.at(sizes, groups, np.abs(steps.K.pack(point[steps.K])))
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

    def pruned(
        self, search: Search, chosen: Mask, proved: Proved
    ) -> tuple[Search, Mask, Proved] | None:
        """Return a proved design on fewer groups, if one is found."""
        fewer = self.reweight(search, chosen, proved)
        if fewer is None or np.array_equal(fewer, chosen):
            return None
        network = self.network(fewer)
        trial = Search(network, search.run, search.K.multiply(network.mask), search.width)
        found = trial.meet(self.mu, _ROUNDS_AFTER_PRUNING)
        return None if found is None else (trial, fewer, found)
