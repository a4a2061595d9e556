"""Pattern discovery: guess by Algorithm 2, confirm by a synthesis, add links or prune them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefir._arrays import Array, Mask, positive_number, whole_number
from sparsefir._errors import InputError
from sparsefir._problem.options import Options, checked_target, takes_options
from sparsefir._problem.posing import pose, target_of
from sparsefir._problem.problem import Design
from sparsefir._problem.result import Result, Status
from sparsefir._problem.run import Run
from sparsefir._search.refusal import Floors, fixed_mode
from sparsefir._search.strategies import meet
from sparsefir._search.tuning import ROOM
from sparsefir._selection.groups import allowed_pattern, checked_groups
from sparsefir._selection.pruning import Pruner, Sparse
from sparsefir._selection.reweighting import Settings, reweighted_l1
from sparsefir._sparse.discovery import discover
from sparsefir._sparse.network import is_sparse, unsupported
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads

_SHARE_FOR_THE_GUESS = 0.5  # of a time limit


@dataclass(frozen=True, eq=False)
class Discovery:
    """A pattern of shape (nu, ny), and the synthesis on it, which has the pattern of each tap.

    If `result` is not certified, no pattern was found, and `pattern` holds every allowed link.
    `guess` is what Algorithm 2 proposed, or None, and `message` says how one became the other.
    """

    pattern: Mask = field(repr=False)
    result: Result = field(repr=False)
    guess: Mask | None = field(repr=False)
    cost: float
    message: str

    @property
    def links(self) -> int:
        """The number of links from a sensor to an actuator."""
        return int(self.pattern.sum())


@takes_options(without=["initial", "objective"])
def discover_pattern(
    plant: Plant | Sequence[Plant],
    order: int = 0,
    *,
    structure: object = None,
    gamma: float | None = None,
    mu: float | None = None,
    group: str = "link",
    costs: object = None,
    forbidden: object = None,
    threshold: float = 1e-3,
    epsilon: float = 1e-3,
    reweightings: int = 6,
    prune: bool = True,
    **options: Any,
) -> Discovery:
    """Find a sparse pattern on which a certified controller meets an H-infinity target.

    The search is a heuristic, so a sparser pattern may exist. A time limit or Ctrl-C keeps the
    sparsest certified design so far. Options not listed here are those of `synthesize`.

    Parameters
    ----------
    structure
        A structure or a pattern, among whose links to choose. The default is a dense FIR filter.
    group
        What is kept or dropped as one: "link" (all taps from one sensor to one actuator),
        "entry" (one entry of one tap, as in the paper), "sensor" or "actuator".
    costs
        The cost of each group, of shape (nu, ny), (ny,) or (nu,); for entries also
        (order + 1, nu, ny). The default is 1. A group that costs 0 is always kept.
    forbidden
        Ones at the links that must not be used, of shape (nu, ny) or (order + 1, nu, ny).
    threshold
        Algorithm 2 keeps a group whose largest entry is above this share of the largest of all.
    epsilon
        The weights are ``cost / (size + epsilon)``, where size is that same share.
    reweightings
        The most solves of Algorithm 2. With 0, the search starts from a dense design.
    prune
        Whether to drop the groups that the certified design can do without.

    Examples
    --------
    >>> plant = Plant([[2]], [[1]], [[1, 0]], [[1]], [[1]], dt=1)
    >>> discover_pattern(plant, gamma=1.5).pattern.tolist()
    [[True], [False]]
    """
    run = Run(Options(order=order if structure is None else order or None, **options))
    settings = Settings(
        positive_number("threshold", threshold),
        positive_number("epsilon", epsilon),
        whole_number("reweightings", reweightings),
        None if run.options.iterations is None else run.options.iterations[0],
    )
    if settings.threshold >= 1:
        raise InputError("threshold is a share of the largest entry, so it must be below 1.")
    if is_sparse(plant):
        if structure is not None:
            raise unsupported("a structure or a pattern to discover within")
        choices = {"group": group, "costs": costs, "forbidden": forbidden}
        target = checked_target(gamma, mu)
        return Discovery(*discover(plant, target, run, settings, prune=prune, **choices))
    problem, _ = pose(plant, structure, run.options)
    target, allowed = target_of(problem, gamma, mu), allowed_pattern(problem, forbidden)
    pruner = Pruner(problem, checked_groups(allowed, group, costs), run)
    search = _Search(pruner, target)
    with blas_threads(problem.states):
        try:
            search.find(settings)
            if prune:
                search.prune()
        except KeyboardInterrupt:
            if search.result is None or search.result.controller is None:
                raise
            run.interrupt()
    return search.discovery()


class _Search:
    """`result` is the sparsest certified design so far, on `chosen`, or else the last failure."""

    def __init__(self, pruner: Pruner, mu: float) -> None:
        self.pruner, self.groups, self.run = pruner, pruner.groups, pruner.run
        self.mu, self.goal, self.chosen = mu, math.sqrt(mu) * (1 - ROOM), self.groups.all
        self.result: Result | None = None
        self.best: Sparse | None = None
        self.guess: Mask | None = None
        self.story: list[str] = []

    def find(self, settings: Settings) -> None:
        """Reach a first certified design."""
        whole, free = self.pruner.problem(self.chosen), self.chosen & (self.groups.costs == 0)
        refused = fixed_mode(whole) or Floors(whole).raise_by().refusal(math.sqrt(self.mu))
        if refused or np.array_equal(free, self.chosen):
            self._confirm(self.chosen)
            return
        if self._accept(self.pruner.moved(free, whole, [whole.structure.neutral])):
            self.story.append("The target is met with no feedback.")
            return
        if settings.rounds and self._confirm_a_guess(settings):
            return
        if self.guess is not None and np.array_equal(self.guess, self.groups.all):
            return
        if self._confirm(self.groups.all) and self.guess is not None:
            self._add_to(self.guess)
        elif self.best:
            self.story.append("The search began from a dense design.")

    def prune(self) -> None:
        """Drop groups in batches, which shrink on a failure, until not even one can go."""
        first = sparse = self.best
        if first is None or sparse is None:
            return
        count = math.ceil(self.pruner.droppable(sparse.chosen).sum() / 2)
        while count and not self.run.expired:
            found = next(filter(self._accept, self._trials(sparse, count)), None)
            sparse = found or sparse
            left = int(self.pruner.droppable(sparse.chosen).sum())
            count = min(count, math.ceil(left / 2)) if found else count // 2
        if dropped := first.chosen.sum() - sparse.chosen.sum():
            self.story.append(f"Pruning dropped {dropped}.")

    def discovery(self) -> Discovery:
        assert self.result is not None
        result = dataclasses.replace(
            self.result, history=tuple(self.run.history), solvers=tuple(self.run.solvers)
        )
        pattern = result.pattern.max(axis=0)
        if result.status != Status.CERTIFIED:
            story = ["No pattern was found, even with every allowed link.", result.message]
        else:
            story = [f"Certified with {pattern.sum()} of {pattern.size} links.", *self.story]
            if self.run.expired:
                story.append("The search was cut short, so more links may be dropped.")
        guess = None if self.guess is None else self.groups.pattern(self.guess).max(axis=0)
        return Discovery(pattern, result, guess, self.groups.cost(self.chosen), " ".join(story))

    def _confirm_a_guess(self, settings: Settings) -> bool:
        whole, run = self.pruner.problem(self.groups.all), self.run.child(_SHARE_FOR_THE_GUESS)
        with np.errstate(all="ignore"):
            guess = reweighted_l1(whole, self.groups, math.sqrt(self.mu), run, settings)
        if guess is None:
            self.story.append("F_0 gave no guess.")
            return False
        self.guess = guess.chosen
        self.story.append(f"Algorithm 2 proposed {self.groups.counted(guess.chosen)}.")
        starts = (self.pruner.moved(guess.chosen, whole, [theta]) for theta in guess.gains)
        return any(map(self._accept, starts)) or self._confirm(guess.chosen)

    def _add_to(self, guess: Mask) -> None:
        """Add the groups that the dense design relies on most, twice as many at each try."""
        dense = self.best
        assert dense is not None
        others = [label for label in self.pruner.ranking(dense) if not guess[label]]
        count = 1
        while count < len(others) and not self.run.expired:
            if self._accept(self.pruner.without(dense, others[:-count], self.goal)):
                break
            count *= 2
        added = self.chosen.sum() - guess.sum()
        self.story.append(f"No controller was found there, and it took {added} more.")

    def _trials(self, sparse: Sparse, count: int) -> Iterator[Sparse]:
        """Yield designs with `count` groups fewer. The last chance includes random starts."""
        failed = []
        for trial in self.pruner.smaller(sparse, count, self.goal):
            yield trial
            failed.append(trial)
        for trial in failed if count == 1 and self.pruner.small else ():
            if not self.run.expired and not fixed_mode(trial.problem):
                yield self.pruner.descend(trial, self.goal, restarts=True)

    def _accept(self, sparse: Sparse) -> bool:
        return sparse.design.cost <= self.goal and self._confirm(sparse.chosen, sparse.design.theta)

    def _confirm(self, chosen: Mask, theta: Array | None = None) -> bool:
        """Design on these groups, from theta if it is given, and say whether that certified."""
        problem = self.pruner.problem(chosen)
        result = meet(problem, self.mu, self.run, theta)
        if result.controller is not None:
            theta, values = (
                problem.structure.parameters(result.controller),
                tuple(each.value for each in result.reached),
            )
            self.best = Sparse(chosen, problem, Design(theta, *problem.summarize(values), values))
        if result.controller is not None or (not self.best and (chosen == self.groups.all).all()):
            self.chosen, self.result = chosen, result
        return result.controller is not None
