"""The figures by which solvers are ranked."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from sparsefir._studies.rows import Outcome

Name = TypeVar("Name", bound=Hashable)

_SHORTEST_SECONDS = 1e-6  # A clock that reads zero must not give an infinite ratio.


@dataclass(frozen=True)
class Trial:
    """One solver's attempt at one instance. The times count only if it is solved."""

    outcome: Outcome
    seconds: float = 0.0
    setup_seconds: float = 0.0
    solve_seconds: float = 0.0

    @property
    def solved(self) -> bool:
        return self.outcome is Outcome.SOLVED


def shifted_geometric_mean(times: Iterable[float], shift: float) -> float | None:
    """Return ``exp(mean(log(t + shift))) - shift``, or None if there are no times."""
    logarithms = [math.log1p(time / shift) for time in times]
    return shift * math.expm1(math.fsum(logarithms) / len(logarithms)) if logarithms else None


def performance_ratios(trials: Mapping[Name, Sequence[Trial]]) -> dict[Name, list[float]]:
    """Return each solver's times over the best on each instance, ascending, failures as infinity.

    The share of a solver's ratios that are at most tau is its performance profile at tau (Dolan
    and More, 2002). Every solver has one trial for each instance, in the same order.
    """
    times = {
        name: [max(t.seconds, _SHORTEST_SECONDS) if t.solved else math.inf for t in attempts]
        for name, attempts in trials.items()
    }
    best = [min(column) for column in zip(*times.values(), strict=True)]
    return {
        name: sorted(t / b if t < math.inf else t for t, b in zip(row, best, strict=True))
        for name, row in times.items()
    }
