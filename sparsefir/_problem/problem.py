"""What is asked of a design, apart from its H-infinity target."""

import functools
from dataclasses import dataclass

from sparsefir._arrays import Array, Mask
from sparsefir._problem.result import H2Certificate
from sparsefir._systems.fir import augment, taps_to_gain
from sparsefir._systems.plant import Plant


@dataclass(frozen=True, eq=False)
class Problem:
    """A discrete plant, a pattern of shape (order + 1, nu, ny), and side conditions, all checked.

    `max_gain` bounds each tap entry's modulus, `radius` each closed-loop pole's, and `h2` the H2
    norm. The algorithms see only a static gain K within `mask`, on the `augmented` plant.
    """

    plant: Plant
    pattern: Mask
    max_gain: float | None = None
    radius: float = 1.0
    h2: float | None = None

    @property
    def order(self) -> int:
        return len(self.pattern) - 1

    @functools.cached_property
    def augmented(self) -> Plant:
        return augment(self.plant, self.order)

    @functools.cached_property
    def mask(self) -> Mask:
        return taps_to_gain(self.pattern)


@dataclass(frozen=True, eq=False)
class Design:
    """A gain and the closed loop's norm. If P is not None, the core found ``F(P, K) > 0`` at mu.

    Everything is in the user's coordinates.
    """

    K: Array
    norm: float
    P: Array | None = None
    mu: float | None = None
    h2: H2Certificate | None = None
