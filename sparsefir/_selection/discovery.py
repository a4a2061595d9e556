"""Pattern discovery: reach a target from a proposal or the free links, and then with fewer."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefir._arrays import Mask, positive_number, whole_number
from sparsefir._configuration import configured
from sparsefir._errors import InputError
from sparsefir._explain.outcome import conclude
from sparsefir._methods import tuning
from sparsefir._methods.floors import Floors, fixed_mode
from sparsefir._methods.overrun import lacks_time
from sparsefir._methods.strategies import solve
from sparsefir._models.pattern import union
from sparsefir._models.plant import Plant
from sparsefir._problem.options import Options, takes_options
from sparsefir._problem.posing import target_of
from sparsefir._problem.problem import Problem
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._selection.lattice import Lattice, Node
from sparsefir._selection.reweighting import Settings, reweighted_l1
from sparsefir._threads import blas_threads
from sparsefir.structures import Structure


@dataclass(frozen=True, eq=False)
class Discovery:
    """A pattern of shape (nu, ny), and the synthesis on it, which has the pattern of each tap.

    If `result` is not certified, no pattern was found, and `pattern` holds every allowed link.
    `guess` is what Algorithm 2 proposed, or None, and `message` says what each stage did.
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


@takes_options(without=["objective"])
def discover_pattern(
    plant: Plant | Sequence[Plant],
    order: Any = 0,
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

    A group with a nonzero fixed gain is always kept, and tied links are kept or dropped one by one.
    With `hull`, patterns are compared on the corners and certified on the hull. Each solve of
    Algorithm 2 is capped at 20 iterations, or at the first of `iterations`, so on a large plant its
    proposal depends on the backend.

    Parameters
    ----------
    structure
        A structure or a pattern, among whose links to choose. The default is a dense FIR filter.
        A structure may also stand in the place of that filter's `order`.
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
        The most solves of Algorithm 2. With 0, it proposes nothing.
    prune
        Whether to drop the groups that the certified design can do without.
    initial
        A controller or a result, whose links and gains stand in for Algorithm 2's proposal.

    Examples
    --------
    >>> plant = Plant([[2]], [[1]], [[1, 0]], [[1]], [[1]], dt=1)
    >>> discover_pattern(plant, gamma=1.5).pattern.tolist()
    [[True], [False]]
    """
    if isinstance(order, Structure) and structure is None:  # where `minimize` takes it
        structure, order = order, 0
    run = Run(Options(order=order or None, **configured(options)))
    settings = Settings(
        positive_number("threshold", threshold),
        positive_number("epsilon", epsilon),
        whole_number("reweightings", reweightings),
        None if run.options.iterations is None else run.options.iterations[0],
    )
    if settings.threshold >= 1:
        raise InputError("threshold is a share of the largest entry, so it must be below 1.")
    lattice = Lattice(plant, structure, run, group, costs, forbidden, (gamma, mu))
    kind = _SparseDiscovery if lattice.is_sparse else _Discovery
    search = kind(lattice, target_of(lattice.posed, gamma, mu))
    with blas_threads(lattice.posed.states), run.interruptible():
        search.find(settings)
        if prune:
            search.improve()
    if run.interrupted and search.best is None:
        raise KeyboardInterrupt
    return search.discovery()


class _Discovery:
    """`best` is the cheapest certified node so far, and `notes` say how it was reached."""

    def __init__(self, lattice: Lattice, mu: float) -> None:
        self.lattice, self.groups, self.run, self.mu = lattice, lattice.groups, lattice.run, mu
        lattice.goal = math.sqrt(mu) * (1 - tuning.ROOM)
        self.free = lattice.node(self.groups.kept)
        self.best: Node | None = None
        self.guess: Mask | None = None
        self.notes: list[str] = []

    def find(self, settings: Settings) -> None:
        """Reach a first certified design, on the least of the starts that has one."""
        lattice, densest, start = self.lattice, self.lattice.densest, self.lattice.initial
        whole = densest.problem
        if lacks_time(whole, self.run, start is not None):
            self._certify(densest)
            return
        if fixed_mode(whole) or Floors(whole, self.run).raise_by().refusal(math.sqrt(self.mu)):
            self._certify(densest)
            return
        met = start is not None and self._accept(start)
        if self.free and self._accept(self._briefly(self.free)):
            links = "the free links alone" if self.free.chosen.any() else "no feedback"
            self.notes.append(f"The target is met with {links}.")
            return
        if start is None and settings.rounds and densest.size:
            start = self._proposal(settings)
        elif start is not None:
            self.notes.append(f"The initial controller has {self.groups.counted(start.chosen)}.")
        if met or (start and self._accept(self._briefly(start))):
            return
        for node in filter(None, (self.free, start)):
            if node.start is not None and node.design.norm < math.inf:
                densest.offer(node.controller)
        if not self._certify(lattice.search(densest)):
            return
        self._grow(start or self.free)
        assert self.best is not None
        if start is not None:
            self.notes.append(f"The target took {self.best.size - start.size} more.")
        elif self.best is densest:
            self.notes.append("The search began from a dense design.")
        else:
            self.notes.append(
                f"Adding by the gradient gave {self.groups.counted(self.best.chosen)}."
            )

    def improve(self) -> None:
        """Prune, try to grow a cheaper pattern from the free links, and exchange groups."""
        if (first := self.best) is None:
            return
        try:
            self._prune()
            self._grow(self.free)
            for _ in range(first.size):
                self._prune()
                if not self._exchange():
                    break
        finally:
            if self.best is not None and self.best is not first:
                self.notes.append(
                    f"Pruning and exchanges left {self.groups.counted(self.best.chosen)}."
                )

    def discovery(self) -> Discovery:
        node = self.best or self.lattice.densest
        assert node.result is not None
        history, solvers = tuple(self.run.history), tuple(self.run.solvers)
        result = dataclasses.replace(node.result, history=history, solvers=solvers)
        pattern, allowed = union(result.pattern), self.groups.links(self.groups.all)
        if self.best is None:
            notes = ["No pattern was found, even with every allowed link.", result.message]
        else:
            notes = [f"Certified with {pattern.sum()} of {allowed} links.", *self.notes]
            if self.run.expired and node.size:
                notes.append("The search was cut short, so more links may be dropped.")
        guess = None if self.guess is None else union(self.groups.pattern(self.guess))
        return Discovery(pattern, result, guess, node.cost, " ".join(notes))

    @functools.cached_property
    def _whole(self) -> Problem:
        """The problem that Algorithm 2 is posed on."""
        return self.lattice.densest.problem

    def _briefly(self, node: Node) -> Node:
        """Search on a node that may well fail, and leave time for those that follow."""
        with self.lattice.sharing(tuning.SHARE_FOR_A_STAGE):
            return self.lattice.search(node)

    def _proposal(self, settings: Settings) -> Node | None:
        whole, run = self._whole, self.run.child(tuning.SHARE_FOR_A_STAGE)
        with np.errstate(all="ignore"):
            guess = reweighted_l1(whole, self.groups, math.sqrt(self.mu), run, settings)
        if guess is None:
            self.notes.append("Algorithm 2 proposed nothing.")
            return None
        self.guess, node = guess.chosen, self.lattice.node(guess.chosen)
        self.notes.append(f"Algorithm 2 proposed {self.groups.counted(guess.chosen)}.")
        if node is not None:
            for theta in guess.gains:
                node.offer(whole.structure.controller(theta))
        return node

    def _grow(self, node: Node | None) -> None:
        """Add groups to a node until it meets the target, or costs as much as the best."""
        base = node.size if node else 0
        for size in self.lattice.sizes()[1:]:
            size = min(base + size, self.lattice.densest.size)
            if node is None or self.best is None or node.cost >= self.best.cost:
                return
            node = self.lattice.move(node, size) if size > node.size else None
            if node and self._accept(node):
                return

    def _prune(self) -> None:
        """Drop groups in batches, which shrink on a failure, until not even one can go."""
        assert self.best is not None
        list(self.lattice.thinned(self.best, 0.5, self._accept))

    def _exchange(self) -> bool:
        """Look for a cheaper node around the best that have one group fewer, and say if one is."""
        assert self.best is not None
        lattice, n = self.lattice, self.best.size
        path = [(n - 1, n - 2), (n - 2, n - 1), (n - 1, n), (n, n - 1)]
        for size, other in path * tuning.SWEEPS_OF_SIZES:
            for node in lattice.leaders(size) if other >= 0 else ():
                if any(map(self._accept, lattice.moves(node, other))):
                    return True
        return any(self._accept(lattice.search(node)) for node in lattice.leaders(n - 1))

    def _accept(self, node: Node) -> bool:
        """Say whether a node is cheaper than the best and can be certified, and so replaces it."""
        cheaper = self.best is None or node.cost < self.best.cost
        met = node.design.cost < math.sqrt(self.mu)
        return cheaper and met and node.result is None and self._certify(node)

    def _certify(self, node: Node) -> bool:
        if node.result is None:
            node.adopt(
                result := conclude(solve(self.lattice.asked(node), self.run, self.mu, node.start))
            )
            self.best = self.best if result.controller is None else node
        return self.best is node


class _SparseDiscovery(_Discovery):
    """A proof is dear on a network, so groups are only dropped, and only the end is proved."""

    def find(self, settings: Settings) -> None:
        lattice, densest, start = self.lattice, self.lattice.densest, self.lattice.initial
        lattice.goal = math.sqrt(self.mu) * (1 - tuning.SPARSE_ROOM)
        lacks_time(self._whole, self.run)
        if start is None and settings.rounds and densest.size and self._whole.is_plain:
            start = self._proposal(settings)
        start = start or (self.free if self.groups.kept.any() else None) or densest
        if not self._certify(start) and start is not densest:
            densest.offer(start.controller)
            if self._certify(densest):
                self.notes.append("That was too few, so the search went on from every link.")

    def improve(self) -> None:
        if (first := self.best) is None:
            return
        ceiling, trail = math.sqrt(self.mu) * (1 - tuning.SPARSE_ROOM / 4), []
        with self.lattice.sharing(tuning.SHARE_FOR_A_STAGE), self.run.interruptible():
            for node in self.lattice.thinned(first, 0.5, lambda x: x.design.cost < ceiling):
                trail.append(node)
        if last := next(filter(self._accept, reversed(trail)), None):
            self.notes.append(f"Pruning left {self.groups.counted(last.chosen)}.")

    @functools.cached_property
    def _whole(self) -> Problem:
        return self.lattice.asked(self.lattice.densest)
