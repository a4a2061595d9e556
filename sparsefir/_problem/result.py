"""What a synthesis returns."""

from dataclasses import dataclass, field
from enum import StrEnum

from sparsefir._arrays import Array, Mask
from sparsefir._systems.controller import Controller
from sparsefir._systems.plant import Plant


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
    where it was not computed. `seconds` includes `setup_seconds`.
    """

    step: str
    backend: str
    iterations: int
    margin: float
    seconds: float
    setup_seconds: float = 0.0
    stop: str = ""
    norm: float = float("nan")


@dataclass(frozen=True, eq=False)
class H2Certificate:
    """Proof that the closed loop's H2 norm, `norm`, is below `bound`."""

    bound: float
    norm: float
    P: Array = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A controller with its proof, or the reason that there is none.

    `controller` and `P` are None unless the status is "certified". Then ``F(P, K) > 0`` at `mu`,
    which bounds the square of `norm`. Otherwise `mu` is the target, if there was one, and `norm`
    the lowest that was reached, which is infinite if no loop was stable.
    """

    status: Status
    message: str
    plant: Plant = field(repr=False)
    pattern: Mask = field(repr=False)
    controller: Controller | None = None
    P: Array | None = field(default=None, repr=False)
    mu: float | None = None
    norm: float = float("inf")
    lower_bound: float | None = None
    h2: H2Certificate | None = None
    backend: str
    strategy: str
    history: tuple[StepRecord, ...] = field(default=(), repr=False)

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
