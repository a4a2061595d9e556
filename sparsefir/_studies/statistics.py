"""The figures by which solvers are ranked."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import TypeVar

from sparsefir._studies.rows import Outcome

Name = TypeVar("Name", bound=Hashable)

_SHORTEST_SECONDS = 1e-6  # A clock that reads zero must not give an infinite ratio.


@dataclass(frozen=True)
class Trial:
    """One solver's attempt at one instance, with the median times of its repeats.

    `spread` holds the least and the most `seconds` of a repeat, if there were several.
    """

    outcome: Outcome
    seconds: float = 0.0
    setup_seconds: float = 0.0
    solve_seconds: float = 0.0
    cpu_seconds: float | None = None
    spread: tuple[float, float] | None = None

    @property
    def solved(self) -> bool:
        return self.outcome is Outcome.SOLVED

    def cost(self, limit: float) -> float:
        """Return the time taken by an attempt that ended by itself, and else the time limit."""
        return self.seconds if self.outcome in (Outcome.SOLVED, Outcome.UNSOLVED) else limit


def median_trial(repeats: Sequence[Trial]) -> Trial:
    """Return one trial for the repeats of an attempt. It is solved only if each of them is."""
    if failed := [trial for trial in repeats if not trial.solved]:
        return max(failed, key=lambda trial: trial.cost(math.inf))
    seconds = [trial.seconds for trial in repeats]
    cpu = [trial.cpu_seconds for trial in repeats if trial.cpu_seconds is not None]
    return Trial(
        Outcome.SOLVED,
        median(seconds),
        median(trial.setup_seconds for trial in repeats),
        median(trial.solve_seconds for trial in repeats),
        median(cpu) if cpu else None,
        (min(seconds), max(seconds)) if len(repeats) > 1 else None,
    )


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
