"""The one driver: it runs a strategy's methods in turn, and keeps the best that they find."""

from __future__ import annotations

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.floors import Floors, Refusal
from sparsefir._models.controller import Controller
from sparsefir._problem.covering import SetProver
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.run import Run
from sparsefir._threads import blas_threads


class Method(ABC):
    """One way to advance a search. It may be wrong, since only the checker certifies."""

    def supports(self, problem: Problem) -> bool:
        """Say whether the method can work on this kind of problem."""
        return problem.is_dense_list

    def is_needed(self, search: Search) -> bool:
        """Say whether the method should run now."""
        return not (search.is_settled or search.run.expired)

    @abstractmethod
    def improve(self, search: Search) -> None:
        """Offer designs to the search as they are found, so that an interruption loses none."""


@dataclass(frozen=True)
class Strategy:
    """Methods in order. `check` refuses a problem that they cannot design for.

    With `uses_provers`, any gain at hand may be certified. Without, every proof is a backend's.
    """

    methods: Sequence[Method]
    uses_provers: bool = True
    check: Callable[[Problem, Run], None] | None = None


class Search:
    """A problem, and all that has been found out about it.

    Attributes
    ----------
    mu, level
        The square of the target and the target itself, or None and 0 if the norm is minimized.
    asked
        The structure that the caller gave. Unless the search `is_nested` in another, which takes
        its unknowns, a method may go on with a part of that structure.
    given, P
        A controller that is only to be proved, whose unknowns are the one start, and the user's
        own Lyapunov matrix for it.
    starts
        Unknowns to search from: the initial controller's, and then what methods have proposed.
    designs
        Each was the best when it was added, so the last is the one to return if it can be proved.
    proved
        The best design with certificates.
    refusal, obstacle
        The proof that the goals cannot be met, or another reason for which no search starts.
    floor
        A level that the structure is proved not to go below.
    notes, cause
        What to add to the message of a certified result, and why a method ended without one.
    """

    def __init__(
        self,
        problem: Problem,
        run: Run,
        strategy: Strategy,
        mu: float | None = None,
        starts: Sequence[Array] = (),
        given: Controller | None = None,
        P: object = None,
    ) -> None:
        self.problem, self.run, self.strategy, self.given = problem, run, strategy, given
        self.mu = mu if problem.has_objective else 1.0
        self.level = math.sqrt(self.mu or 0.0)
        self.starts, self.P = list(starts), P
        self.asked, self.is_nested = problem.structure, False
        self.designs: list[Design] = []
        self.proved: Design | None = None
        self.refusal: Refusal | None = None
        self.obstacle: str | None = None
        self.floor = 0.0
        self.notes: list[str] = []
        self.cause: str | None = None
        self.rounds = 0  # of LMI steps, which `max_rounds` bounds
        self._tried: set[Design] = set()

    @functools.cached_property
    def floors(self) -> Floors:
        """The estimated lower bounds."""
        return Floors(self.problem, self.run)

    @property
    def lower_bound(self) -> float | None:
        """The estimate of the least norm under any controller, if a method has made one."""
        return self.floors.norm if "floors" in vars(self) else None

    @property
    def best(self) -> Design:
        return self.designs[-1] if self.designs else Design(self.problem.structure.neutral)

    @property
    def start(self) -> Array | None:
        """The unknowns of the best design if it is stable, or else the last of the starts."""
        if self.best.norm < math.inf:
            return self.best.theta
        return self.starts[-1] if self.starts else None

    @property
    def aim(self) -> float:
        """The norm at which a method may stop: just below the target, or at a lower bound."""
        if self.level:
            return self.level * (
                1 - (tuning.SPARSE_ROOM if self.problem.is_sparse else tuning.ROOM)
            )
        if self.floor and self.best.cost <= (1 + tuning.GLOBAL) * self.floor:
            return self.best.cost
        return max(self.floor, self.floors.within_pattern if "floors" in vars(self) else 0.0)

    @property
    def is_settled(self) -> bool:
        """Whether the target is proved to be met, or there is no point in a search."""
        return bool(self.refusal or self.obstacle or (self.level and self.proved))

    def offer(self, design: Design) -> None:
        """Keep a design if it is the best so far, or has the lowest proved bound."""
        if design.rank < self.best.rank or not self.designs:
            self.designs.append(design)
        ceiling = self.proved.level if self.proved else self.level or math.inf
        if design.certificates and design.level <= ceiling:
            self.proved = design

    def complete(self) -> Search:
        """Run the methods. Ctrl-C acts as the time limit does, here and in any outer search."""
        with blas_threads(self.problem.states), self.run.interruptible():
            for method in self.strategy.methods:
                if method.supports(self.problem) and method.is_needed(self):
                    self._apply(method)
        return self

    def prove(self) -> Design | None:
        """Return the best design that is certified, at the target or else as tightly as can be."""
        if self.problem.is_uncertain:
            return self.proved if self.is_settled else self._proved_for_sets()
        if self.is_settled or not self.strategy.uses_provers or self.problem.has_interior:
            return self.proved
        for design in reversed(self.designs[-1:] if self.level else self.designs):
            if self.proved is not None and self.proved.norm <= design.norm:
                break
            if design.cost < (self.level or math.inf) and design not in self._tried:
                self._tried.add(design)
                if (checked := self._certified(design)).certificates:
                    self.proved = checked
                    break
        return self.proved

    def nested(
        self,
        problem: Problem,
        starts: Sequence[Array],
        share: float = 1.0,
        aim: float | None = None,
    ) -> Search:
        """Return the completed search on a related problem, with a share of the time left.

        An `aim` replaces the target, and is 0 for the lowest norm.
        """
        mu = self.mu if aim is None else aim * aim or None
        inner = Search(problem, self.run.child(share), self.strategy, mu, starts)
        inner.is_nested = True
        return inner.complete()

    @contextlib.contextmanager
    def sharing(self, share: float) -> Iterator[Run]:
        """Within this context, let the methods have only a share of the time that is left."""
        whole, self.run = self.run, self.run.child(share)
        try:
            yield self.run
        finally:
            self.run = whole

    def _apply(self, method: Method) -> None:
        method.improve(self)
        if not self.level and self._drop_exceeded_floors() and method.is_needed(self):
            method.improve(self)  # it stopped at an estimate that was too high
        if self.level:
            self.prove()

    def _drop_exceeded_floors(self) -> bool:
        return "floors" in vars(self) and self.floors.drop_above(self.best)

    def _proved_for_sets(self) -> Design | None:
        """Only the best design is tried, since a proof takes many programs."""
        design = self.best
        is_new = not (design in self._tried or (self.proved and self.proved.norm <= design.norm))
        if is_new and design.cost < (self.level or math.inf):
            prover = SetProver(self.problem.scaled_as(design), design, self.run, self.given)
            with blas_threads(self.problem.states):
                self.designs[-1] = checked = prover.prove(self.level)
            self._tried.add(checked)
            self.cause = prover.cause or None
            self.notes += [] if self.level else prover.looseness(checked)
            self.offer(checked)
        return self.proved

    def _certified(self, design: Design) -> Design:
        problem = self.problem.scaled_as(design)
        with blas_threads(problem.states):
            prover = Prover(problem, design, self.given, self.P)
            return (
                prover.prove(self.level, self.run) if self.level else prover.prove_tightly(self.run)
            )
