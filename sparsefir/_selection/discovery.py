"""Pattern discovery: guess by Algorithm 2, confirm by a synthesis, add links or prune them."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefir._api import synthesize
from sparsefir._arrays import Array, Mask, positive_number, whole_number
from sparsefir._bounds.bound import cheap_lower_bound
from sparsefir._bounds.diagnosis import diagnose
from sparsefir._configuration import BackendChoice, select_backends
from sparsefir._errors import InputError
from sparsefir._problem.problem import Design
from sparsefir._problem.request import checked_request, checked_target
from sparsefir._problem.result import Result, Status, StepRecord
from sparsefir._search.acceptance import clip_gain, loop_norm
from sparsefir._selection.groups import allowed_pattern, checked_groups
from sparsefir._selection.pruning import Pruner, Sparse
from sparsefir._selection.reweighting import Settings, reweighted_l1
from sparsefir._systems.fir import gain_to_taps, taps_to_gain
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads

_ROOM = 2e-3  # how far below the target a pruned design stays, so that it can be certified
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


def discover_pattern(
    plant: Plant,
    order: int = 0,
    *,
    gamma: float | None = None,
    mu: float | None = None,
    group: str = "link",
    costs: object = None,
    forbidden: object = None,
    threshold: float = 1e-3,
    epsilon: float = 1e-3,
    reweightings: int = 6,
    prune: bool = True,
    backend: BackendChoice = None,
    strategy: str = "auto",
    iterations: Sequence[int] | None = None,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: Callable[[StepRecord], object] | None = None,
    config: str | os.PathLike[str] | None = None,
    max_gain: float | None = None,
    decay_rate: float | None = None,
    h2: float | None = None,
) -> Discovery:
    """Find a sparse pattern on which a certified controller meets an H-infinity target.

    The search is a heuristic, so a sparser pattern may exist. A time limit or Ctrl-C keeps the
    sparsest certified design so far. Options not listed here are those of `synthesize`.

    Parameters
    ----------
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
    options: dict[str, Any] = {
        "backend": select_backends(backend, config),
        "strategy": strategy,
        "iterations": iterations,
        "max_rounds": max_rounds,
        "seed": seed,
        "max_gain": max_gain,
        "decay_rate": decay_rate,
        "h2": h2,
    }
    request = checked_request(
        plant, order=order, time_limit=time_limit, progress=progress, **options
    )
    target = checked_target(gamma, mu)
    allowed = allowed_pattern(request.problem, forbidden)
    settings = Settings(
        positive_number("threshold", threshold),
        positive_number("epsilon", epsilon),
        whole_number("reweightings", reweightings),
        None if request.caps is None else request.caps[0],
    )
    if settings.threshold >= 1:
        raise InputError("threshold is a share of the largest entry, so it must be below 1.")
    pruner = Pruner(request.problem, checked_groups(allowed, group, costs), request.run)
    search = _Search(pruner, target, options)
    with blas_threads(request.problem.augmented.nx):
        try:
            search.find(settings)
            if prune:
                search.prune()
        except KeyboardInterrupt:
            if search.result is None or search.result.controller is None:
                raise
            request.run.interrupt()
    return search.discovery()


class _Search:
    """`result` is the sparsest certified design so far, on `chosen`, or else the last failure."""

    def __init__(self, pruner: Pruner, mu: float, options: dict[str, Any]) -> None:
        self.pruner, self.groups, self.run = pruner, pruner.groups, pruner.run
        self.mu, self.goal, self.options = mu, math.sqrt(mu) * (1 - _ROOM), options
        self.chosen = self.groups.all
        self.result: Result | None = None
        self.guess: Mask | None = None
        self.story: list[str] = []

    def find(self, settings: Settings) -> None:
        """Reach a first certified design."""
        whole, free = self.pruner.problem(self.chosen), self.chosen & (self.groups.costs == 0)
        hopeless = diagnose(whole) or self.mu <= (cheap_lower_bound(whole.plant) or 0.0) ** 2
        if hopeless or np.array_equal(free, self.chosen):
            self._confirm(self.chosen)
            return
        zero = np.zeros(whole.mask.shape)
        if loop_norm(whole, zero) < self.goal and self._confirm(free, zero):
            self.story.append("The target is met with no feedback.")
            return
        if settings.rounds and self._confirm_a_guess(settings):
            return
        if self.guess is not None and np.array_equal(self.guess, self.groups.all):
            return
        if self._confirm(self.groups.all) and self.guess is not None:
            self._add_to(self.guess)
        elif self._best():
            self.story.append("The search began from a dense design.")

    def prune(self) -> None:
        """Drop groups in batches, which shrink on a failure, until not even one can go."""
        first = sparse = self._best()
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
        result = dataclasses.replace(self.result, history=tuple(self.run.history))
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
        deadline = self.run.deadline
        self.run.deadline -= (1 - _SHARE_FOR_THE_GUESS) * (self.run.time_left or 0.0)
        try:
            whole = self.pruner.problem(self.groups.all)
            guess = reweighted_l1(whole, self.groups, self.mu, self.run, settings)
        finally:
            self.run.deadline = deadline
        if guess is None:
            self.story.append("F_0 gave no guess.")
            return False
        self.guess, problem = guess.chosen, self.pruner.problem(guess.chosen)
        self.story.append(f"Algorithm 2 proposed {self.groups.counted(guess.chosen)}.")
        gains = (clip_gain(problem, K) for K in guess.gains)
        start = next((K for K in gains if loop_norm(problem, K) < self.goal), None)
        return self._confirm(guess.chosen, start)

    def _add_to(self, guess: Mask) -> None:
        """Add the groups that the dense design relies on most, twice as many at each try."""
        dense = self._best()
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
            if not self.run.expired and not diagnose(self.pruner.problem(trial.chosen)):
                yield self.pruner.mend(trial, self.goal, restarts=True)

    def _accept(self, sparse: Sparse) -> bool:
        return sparse.design.norm <= self.goal and self._confirm(sparse.chosen, sparse.design.K)

    def _confirm(self, chosen: Mask, K: Array | None = None) -> bool:
        """Run a synthesis on these groups, from K if it is given, and say whether it certified."""
        result = synthesize(
            self.pruner.problem(chosen).plant,
            self.groups.pattern(chosen),
            mu=self.mu,
            initial=None if K is None else gain_to_taps(K, self.groups.order),
            time_limit=self.run.time_left,
            progress=self.run.record,
            **self.options,
        )
        certified = result.status == Status.CERTIFIED
        if certified or (self._best() is None and np.array_equal(chosen, self.groups.all)):
            self.chosen, self.result = chosen, result
        return certified

    def _best(self) -> Sparse | None:
        if self.result is None or self.result.controller is None:
            return None
        K = taps_to_gain(self.result.controller.taps)
        return Sparse(self.chosen, Design(K, self.result.norm))
