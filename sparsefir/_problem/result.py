"""What a design returns."""

import copy
import functools
import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from sparsefir._arrays import Array, Mask
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._problem.given import given_norm
from sparsefir._problem.report import Report, report_of
from sparsefir._problem.saturated import SaturationCertificate
from sparsefir._problem.witness import Witness
from sparsefir.goals._goal import Certificate, Goal
from sparsefir.structures._structure import Structure


class Status(StrEnum):
    """How a synthesis ended. Each member equals its string."""

    CERTIFIED = "certified"
    INFEASIBLE = "infeasible"
    NOT_FOUND = "not_found"


@dataclass(frozen=True)
class StepRecord:
    """One step of a synthesis.

    `backend` is "core" for a step that used no solver. `margin` is the least eigenvalue of the
    step's inequality at unit diagonal, and `norm` the closed loop's after the step; each is NaN
    where it was not computed. A norm that is `estimated` may have missed a peak, and so be too low.
    `seconds` includes `setup_seconds`. The step "notice" does no work, and its `stop` warns that
    the run may pass its time limit.
    """

    step: str
    backend: str
    iterations: int
    margin: float
    seconds: float
    setup_seconds: float = 0.0
    stop: str = ""
    norm: float = float("nan")
    estimated: bool = False


class Reached(NamedTuple):
    """The exact value of a goal on the plant of this index."""

    goal: Goal
    plant: int
    value: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A controller with its proof, or the reason that there is none.

    `norm` is the largest value of the goals that have no bound of their own, or if all have one,
    that of the first goal. If the status is "certified", it is proved below `bound`, whose square
    is `mu`, and there is one of `certificates` for each goal and plant. Otherwise there is no
    `controller`, `mu` is the target if there was one, and `norm` and `reached` describe the
    `candidate`, which is the best controller found and has no proof. The norm is infinite if no
    loop was stable. The status "infeasible" has a
    checked `witness`. `lower_bound` is an estimate, and no proof.

    `backend` is what was chosen, and `solvers` names the backends that did work, if any did.
    `plant` is the first of `plants`. With `hull`, `mu` and the hard goals hold for every plant in
    their convex hull, while `norm` and `reached` are still those of `plants`. On an
    uncertain plant they are the highest that were found in its set, at `worst_case`.

    If the controller has `limits`, `saturation` proves each plant's loop stable under them.
    """

    status: Status
    message: str
    plant: Plant = field(repr=False)
    pattern: Mask = field(repr=False)
    controller: Controller | None = None
    candidate: Controller | None = field(default=None, repr=False)
    mu: float | None = None
    norm: float = float("inf")
    lower_bound: float | None = None
    backend: str
    strategy: str
    history: tuple[StepRecord, ...] = field(default=(), repr=False)
    structure: Structure | None = field(default=None, repr=False)
    goals: tuple[Goal, ...] = field(default=(), repr=False)
    certificates: tuple[Certificate, ...] = field(default=(), repr=False)
    reached: tuple[Reached, ...] = field(default=(), repr=False)
    solvers: tuple[str, ...] = ()
    witness: Witness | None = field(default=None, repr=False)
    hull: bool = False
    saturation: tuple[SaturationCertificate, ...] = field(default=(), repr=False)
    _other_plants: tuple[Plant, ...] = field(default=(), repr=False)
    _points: tuple[dict[str, float], ...] = field(default=(), repr=False)  # one for each reached
    _has_target: bool = field(default=False, repr=False)  # mu was asked for, and not just proved

    def __post_init__(self) -> None:
        if self.controller is None or self.controller._plant is self.plant:
            return
        is_late = any(source.delay_measurement for source in self.plant._sources)
        if self.plant.names or is_late or self.controller._plant:
            named = copy.copy(self.controller)  # it may be the user's own
            named.reset()
            named._plant = self.plant
            object.__setattr__(self, "controller", named)

    @property
    def plants(self) -> tuple[Plant, ...]:
        """The plants, as they were when the design began."""
        return self.plant, *self._other_plants

    @property
    def bound(self) -> float | None:
        """The proved bound on `norm`, or None if the result is not certified."""
        certified = self.status == Status.CERTIFIED
        return math.sqrt(self.mu) if certified and self.mu is not None and self.mu >= 0 else None

    @property
    def worst_case(self) -> dict[str, float] | None:
        """The parameters' values at which `norm` is attained, or None if no plant is uncertain."""
        return None if self._setter is None else dict(self._points[self._setter])

    @property
    def _setter(self) -> int | None:
        """The position in `reached` of the value that is the norm, if it has a worst case."""
        if not self._points:
            return None
        measured = [goal for goal in self.goals if goal.below is None] or self.goals[:1]
        own = [i for i, each in enumerate(self.reached) if each.goal in measured]
        return max(own, key=lambda i: self.reached[i].value, default=None)

    @property
    def P(self) -> Array | None:
        """The first certificate's Lyapunov matrix, rounded, for the loop or its transpose.

        It is empty for an uncertain plant, whose certificate has `pieces`.
        """
        return self.certificates[0]._rounded if self.certificates else None

    @functools.cached_property
    def given_norm(self) -> float | None:
        """An estimate of the norm on the model as given: between samples, or with dead times.

        It is None if the plants are as they were given, or have over 2,000 states and signals at
        a finer sampling, or are sampled and the norm is not that of an `Hinf` goal.

        It divides each sample into 7 to 61 steps, so it can miss a mode above 30 times the sample
        rate. It takes dead times as approximants of order 16. A w that y reads directly stays held.

        It can rightly be far above `bound`. A load at a multiple of the sample rate is sampled as a
        constant, so an integrator leaves an offset, which a nearly integrating weight magnifies.
        """
        controller = self.controller or self.candidate
        return given_norm(self.plants, controller, self.reached) if controller else None

    def _withdrawn(self, message: str) -> "Result":
        """Return the result with no verdict, and with any controller as a mere candidate."""
        return replace(
            self,
            status=Status.NOT_FOUND,
            message=message,
            controller=None,
            candidate=self.controller or self.candidate,
            mu=self.mu if self._has_target or self.controller is None else None,
            certificates=(),
            saturation=(),
            witness=None,
        )

    @property
    def worst(self) -> Reached | None:
        """The goal and plant that are furthest beyond a bound, or else that set the norm."""
        missed = [each for each in self.reached if each.value >= (each.goal.below or math.inf)]
        minimized = [each for each in self.reached if each.goal.below is None]
        candidates = missed or minimized or self.reached
        return max(candidates, key=lambda each: each.value / (each.goal.below or 1), default=None)

    def report(self) -> Report:
        """Return a table of each goal on each plant, reached against asked, and the margins."""
        return report_of(self)

    @property
    def order(self) -> int:
        """The highest delay. `pattern` has shape (order + 1, nu, ny)."""
        return len(self.pattern) - 1

    @property
    def gap(self) -> float | None:
        """The share of `norm` that the best controller of any structure could remove, at most."""
        if self.lower_bound is None or self.controller is None:
            return None
        return max(0.0, 1 - self.lower_bound / self.norm) if self.norm else 0.0
