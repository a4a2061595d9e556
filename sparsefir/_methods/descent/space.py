"""What a descent needs to know of a problem, whether its plants are dense or sparse."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.descent.budget import Budget
from sparsefir._models.poles import TimeConstant
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir.goals._goal import Estimate
from sparsefir.goals._protocols import Model


class MovablePoles(Protocol):
    """A loop's slow poles, and a smooth time constant for them under a change of the gain."""

    @property
    def exponents(self) -> Array: ...

    def time_constant(self, change: Array, power: float, edge: float = 0.0) -> TimeConstant: ...


class Space(ABC):
    """The unknowns as a vector x in balanced units, and each requirement's loop at x.

    ``theta = units * x``, with x between `lower` and `upper`. Of the structure it uses only the
    bounds, the neutral point, the gain and its derivative, so the gain need not be affine in theta.

    Rates are per sample if time is discrete. `fastest` and `slowest` span those of the plant, and
    `pace` is the lowest that the gain moves. Such a pole is kept to a decay of `least_decay`, and
    is slow below `slow_decay`. A norm far below `norm_unit` is as good as zero.
    """

    inside = tuning.INSIDE
    """The share of a hard bound that is left for its proof."""

    accuracy = 1e-6
    """An exact value that exceeds its estimate by a larger share shows that a peak was missed."""

    sharpest = tuning.FINE[-1]
    """A sharper surrogate would resolve less than the estimates and the proofs do."""

    slowest: float
    fastest: float
    pace: float
    least_decay: float
    slow_decay: float
    norm_unit: float

    def __init__(self, problem: Problem, entry_units: Array) -> None:
        """Take a unit for each term of the structure's derivative at its neutral point."""
        self.problem, self.structure, self.dt = problem, problem.structure, problem.plants[0].dt
        self.size, typical = self.structure.size, self.structure.typical
        effects = self.structure.derivative(self.structure.neutral).tocoo()
        logarithms = np.log(entry_units / np.abs(effects.data))
        counts = np.maximum(np.bincount(effects.row, minlength=self.size), 1)
        means = np.bincount(effects.row, logarithms, self.size) / counts
        means = np.where(np.isnan(typical), means, np.log(typical))
        self.units = np.exp2(np.round(means / math.log(2)))
        self.neutral = self.structure.neutral / self.units
        self.lower, self.upper = (
            self.structure.lower / self.units,
            self.structure.upper / self.units,
        )
        for each in problem.requirements:
            held = effects.row[each.goal._held(each.plant)[np.divmod(effects.col, each.plant.ny)]]
            self.lower[held] = self.upper[held] = self.neutral[held]

    def theta(self, x: Array) -> Array:
        return x * self.units

    def point(self, theta: Array) -> Array:
        return theta / self.units

    def budget(self, run: Run) -> Budget:
        return Budget(self.problem, run)

    def measure(self, i: int, x: Array) -> Estimate:
        """Return a requirement's exact value, which is all that some goals have."""
        return self.problem.requirements[i].measure(self.problem.gain(self.theta(x)))

    def confirm(self, x: Array) -> tuple[Design, list[float | None]]:
        """Return the design with its exact values, and the frequency of each one's peak."""
        return self.problem.evaluate_with_peaks(self.theta(x))

    def movable_poles(self, loops: Sequence[Any]) -> list[MovablePoles]:
        """Return the poles that the gain moves in each distinct loop."""
        pairs = zip(self.problem.requirements, loops, strict=True)
        return [self.poles(loop) for loop in {each.loop: loop for each, loop in pairs}.values()]

    @abstractmethod
    def gain(self, x: Array) -> Array:
        """Return the gain's entries. Changes and slopes have the same layout."""

    @abstractmethod
    def pull(self, x: Array, slope: Array) -> Array:
        """Return the gradient in x, given that in the gain."""

    @abstractmethod
    def loops(self, x: Array) -> list[Any]:
        """Return each requirement's closed loop, which knows the `decay` of its slowest pole."""

    @abstractmethod
    def estimate(self, i: int, loop: Any, known: Sequence[float], ceiling: float) -> Estimate:
        """Return the value of a requirement whose goal is `Differentiable`, as that class says."""

    @abstractmethod
    def model(self, i: int, loop: Any, known: Sequence[float]) -> Model | None:
        """Return a smooth model of that value near a loop, unless the estimate has a slope."""

    @abstractmethod
    def poles(self, loop: Any) -> MovablePoles:
        """Return the poles that the gain moves."""

    @abstractmethod
    def metric(self, x: Array, shift: float = 0.0) -> Array:
        """Return the covariance of changes to x that alter the loops by about their own size.

        It is the inverse of the Gram matrix of the unknowns' effects, on a contour `shift` beyond
        the stability boundary, or beyond the poles if they are unstable. So it knows nothing of
        units, and it separates taps that act almost alike. With many entries only its diagonal is
        returned, and if it cannot be had, ones.
        """

    @abstractmethod
    def guesses(self) -> Iterator[Array]:
        """Yield unknowns to start from, in an order along which they improve and then worsen."""


def variances(metric: Array) -> Array:
    """Return the diagonal of a metric, which may be all that it holds."""
    return metric.diagonal() if metric.ndim == 2 else metric


def holding(metric: Array, pinned: Mask) -> Array:
    """Return the metric of the changes that leave some unknowns as they are."""
    if metric.ndim == 1:
        return np.where(pinned, 0.0, metric)
    if not pinned.any():
        return metric
    scales = np.sqrt(metric.diagonal())
    unit = metric / np.outer(scales, scales)
    unit -= unit[:, pinned] @ np.linalg.solve(unit[np.ix_(pinned, pinned)], unit[pinned])
    return unit * np.outer(scales * ~pinned, scales * ~pinned)
