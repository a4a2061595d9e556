"""Rows arranged for comparison: each solver's trial on each instance, and the ranking."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple, TypeVar

import numpy as np

from sparsefir._studies.rows import Mode, Outcome, Row, Solve, Step

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)

_FIGURES = ("seconds", "setup_seconds", "solve_seconds", "cpu_seconds", "iterations")
_LEAST_WORK = 1e-6  # A clock that reads zero must not give an infinite ratio.


@dataclass(frozen=True)
class Trial:
    """One solver's attempt at one instance. `figures` are the medians of its `repeats`."""

    outcome: Outcome
    figures: dict[str, float]
    repeats: Sequence["Trial"] = ()

    @classmethod
    def of(cls, outcome: Outcome, measured: Row | Solve | None) -> "Trial":
        """An attempt that did not end by itself has no figures."""
        names = _FIGURES if outcome in (Outcome.SOLVED, Outcome.UNSOLVED) else ()
        figures = {name: getattr(measured, name, None) for name in names}
        return cls(outcome, {name: value for name, value in figures.items() if value is not None})

    @property
    def solved(self) -> bool:
        return self.outcome is Outcome.SOLVED


class Solver(NamedTuple):
    """A backend's label, and its strategy, caps and hints where the study varies them."""

    backend: str
    variant: str = ""

    def __str__(self) -> str:
        return f"{self.backend}, {self.variant}" if self.variant else self.backend


class Attempt(NamedTuple):
    """A row's trial of an instance: its design, or its program at a `position`."""

    case: str
    position: int
    row: Row
    step: Step | None
    trial: Trial


@dataclass(frozen=True, kw_only=True)
class Rank:
    """A solver's line in the ranking of a mode: it `solved` so many of the `instances`.

    `mean` is the shifted geometric mean of the instances' median `measure`, and `mean_seconds`
    that of their wall time. Each is None if it solved none. `failures` counts the other instances
    by outcome.
    """

    mode: Mode
    solver: str
    solved: int
    instances: int
    measure: str
    mean: float | None
    mean_seconds: float | None
    failures: dict[Outcome, int]


class Standings:
    """The rows of one mode, named by the axes along which they differ.

    `trials` holds each solver's on the instances that all have had, but for the `excluded` ones:
    designs that were proved infeasible, and replayed steps that no solver satisfied.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows, self.mode = rows, rows[0].mode
        places = Counter(axis for axis, _ in {each for row in rows for each in _axes(row).items()})
        self.varied = {axis for axis, count in places.items() if count > 1}
        self.attempts = list(self._attempts())
        table = {
            solver: {
                instance: median_trial([each.trial for each in repeats])
                for instance, repeats in grouped(own, lambda each: each[:2]).items()
            }
            for solver, own in grouped(self.attempts, lambda each: self.solver(each.row)).items()
        }
        common = [
            column
            for instance in next(iter(table.values()), {})
            if len(column := [t[instance] for t in table.values() if instance in t]) == len(table)
        ]
        kept = [column for column in common if self._counts(column)]
        self.excluded = len(common) - len(kept)
        self.trials = dict(zip(table, zip(*kept, strict=True), strict=False))

    def name(self, row: Row, *axes: str) -> str:
        """Name the row's place on those of these axes that the study varies."""
        own = _axes(row)
        return ", ".join(own[axis] for axis in axes if axis in self.varied and axis in own)

    def solver(self, row: Row) -> Solver:
        """The strategy belongs to the solver in a synthesis, and otherwise made the instance."""
        search = ("strategy", "caps") if self.mode is Mode.SYNTHESIS else ()
        return Solver(row.backend, self.name(row, *search, "hints"))

    def case(self, row: Row, tolerance: bool = True) -> str:
        search = () if self.mode is Mode.SYNTHESIS else ("strategy", "caps")
        place = self.name(row, *search, "seed", *["tolerance"] * tolerance)
        return f"{row.problem}, {place}" if place else row.problem

    def ranking(self, measure: str, limit: float, shift: float) -> list[Rank]:
        """Rank by the number solved, and then by the mean, so that a quick failure gains nothing.

        An attempt without figures costs the time limit, or the most iterations that any took.
        """
        most = max((each.trial.figures.get("iterations", 0) for each in self.attempts), default=0)

        def mean(trials: Sequence[Trial], name: str) -> float | None:
            costs = (t.figures.get(name, most if name == "iterations" else limit) for t in trials)
            return shifted_geometric_mean(costs, shift) if any(t.solved for t in trials) else None

        ranks = [
            Rank(
                mode=self.mode,
                solver=str(solver),
                solved=sum(trial.solved for trial in trials),
                instances=len(trials),
                measure=measure,
                mean=mean(trials, measure),
                mean_seconds=mean(trials, "seconds"),
                failures=dict(Counter(trial.outcome for trial in trials if not trial.solved)),
            )
            for solver, trials in self.trials.items()
        ]
        return sorted(ranks, key=lambda rank: (-rank.solved, rank.mean or 0))

    def ratios(self, measure: str) -> dict[Solver, list[float]]:
        """Return each solver's work over the least on each instance that it solved, ascending.

        The share of the instances with a ratio of at most tau is its performance profile at tau
        (Dolan and More, 2002).
        """
        work = {
            solver: [
                max(t.figures.get(measure, math.inf), _LEAST_WORK) if t.solved else math.inf
                for t in trials
            ]
            for solver, trials in self.trials.items()
        }
        least = [min(column) for column in zip(*work.values(), strict=True)]
        return {
            solver: sorted(w / best for w, best in zip(own, least, strict=True) if w < math.inf)
            for solver, own in work.items()
        }

    def _counts(self, trials: Sequence[Trial]) -> bool:
        if self.mode is Mode.REPLAY:
            return any(trial.solved for trial in trials)
        return all(trial.outcome is not Outcome.INFEASIBLE for trial in trials)

    def _attempts(self) -> Iterator[Attempt]:
        """A program that a solver was never given is left out, unless that could not run at all."""
        for case, rows in grouped(self.rows, self.case).items():
            if self.mode is Mode.SYNTHESIS:
                yield from (Attempt(case, 0, row, None, Trial.of(row.outcome, row)) for row in rows)
                continue
            given = [row for row in rows if row.versions]
            known = {step.position: step for row in given for step in row.steps}
            for position in sorted(known) or [0]:
                for row in given:
                    step = next((each for each in row.steps if each.position == position), None)
                    if not step:
                        bare = replace(known[position], solves=()) if known else None
                        yield Attempt(case, position, row, bare, Trial(row.outcome, {}))
                    elif step.outcome:
                        yield Attempt(case, position, row, step, _step_trial(step, step.outcome))


def median_trial(repeats: Sequence[Trial]) -> Trial:
    """Return one trial for the repeats of an attempt. It is solved only if each of them is."""
    if failed := [trial for trial in repeats if not trial.solved]:
        return max(failed, key=lambda trial: trial.figures.get("seconds", math.inf))
    shared = [name for name in _FIGURES if all(name in trial.figures for trial in repeats)]
    figures = {name: median(trial.figures[name] for trial in repeats) for name in shared}
    return Trial(Outcome.SOLVED, figures, repeats)


def shifted_geometric_mean(values: Iterable[float], shift: float) -> float | None:
    """Return ``exp(mean(log(t + shift))) - shift``, or None if there are no values."""
    logarithms = [math.log1p(value / shift) for value in values]
    return shift * math.expm1(math.fsum(logarithms) / len(logarithms)) if logarithms else None


def count_runs(rows: Iterable[Row]) -> dict[tuple[Mode, str], Counter[Outcome]]:
    """Return how the runs of each mode and backend ended."""
    groups = grouped(rows, lambda row: (row.mode, row.backend))
    return {key: Counter(row.outcome for row in own) for key, own in groups.items()}


def grouped(items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _axes(row: Row) -> dict[str, str]:
    axes = {"hints": "hints" if row.hints else "no hints"}
    if tolerance := row.settings.get("tolerance"):
        axes["tolerance"] = f"tolerance {np.format_float_scientific(tolerance, trim='-')}"
    if row.strategy:
        caps = "-".join(map(str, row.caps)) if row.caps else "default"
        axes |= {"strategy": row.strategy, "caps": f"caps {caps}", "seed": f"seed {row.seed}"}
    return axes


def _step_trial(step: Step, outcome: Outcome) -> Trial:
    """A step costs its first solve that holds, or else its longest."""
    if step.certificate:
        return Trial.of(Outcome.SOLVED, step.certificate)
    return Trial.of(outcome, max(step.solves, key=lambda solve: solve.seconds, default=None))
