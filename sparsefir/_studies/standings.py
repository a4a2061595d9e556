"""Rows arranged for comparison: each solver's trial on each instance, and the ranking."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sparsefir._studies.rows import Mode, Outcome, Row, Solve, Step
from sparsefir._studies.statistics import Trial, median_trial, shifted_geometric_mean

INSTANCES = {Mode.SYNTHESIS: "designs", Mode.REPLAY: "steps", Mode.SOLVE: "programs"}
"""What the ranking of each mode counts."""


class Solver(NamedTuple):
    """A backend's label, and the strategy and caps where the study varies them."""

    backend: str
    variant: str = ""

    def __str__(self) -> str:
        return f"{self.backend}, {self.variant}" if self.variant else self.backend


class Instance(NamedTuple):
    """A design problem with a seed, or the program at a `position` of a case."""

    case: str
    position: int = 0


class Standings(NamedTuple):
    """Each solver's `trials` on the `instances` that all of them have been given."""

    mode: Mode
    instances: list[Instance]
    trials: dict[Solver, list[Trial]]
    excluded: int = 0


@dataclass(frozen=True, kw_only=True)
class Rank:
    """A solver's line in the ranking of a mode: it `solved` so many of the `instances`.

    `mean_seconds` is the shifted geometric mean of the instances' median times, or None if it
    solved none. `failures` counts the other instances by outcome.
    """

    mode: Mode
    solver: str
    solved: int
    instances: int
    mean_seconds: float | None
    failures: dict[Outcome, int]


class Naming:
    """Names that mention only the axes along which these rows differ."""

    def __init__(self, rows: Sequence[Row]) -> None:
        axes, designs = ("strategy", "caps", "seed"), [row for row in rows if row.strategy]
        self._varies = {axis for axis in axes if len({getattr(row, axis) for row in designs}) > 1}

    def variant(self, row: Row) -> str:
        caps = "caps " + ("-".join(map(str, row.caps)) if row.caps else "default")
        parts = {"strategy": row.strategy, "caps": caps}
        return ", ".join(text for axis, text in parts.items() if axis in self._varies)

    def solver(self, row: Row) -> Solver:
        """The strategy belongs to the solver in a synthesis, and otherwise made the instance."""
        return Solver(row.backend, self.variant(row) if row.mode is Mode.SYNTHESIS else "")

    def case(self, row: Row) -> str:
        if not row.strategy:
            return row.problem
        variant = "" if row.mode is Mode.SYNTHESIS else self.variant(row)
        seed = f"seed {row.seed}" if "seed" in self._varies else ""
        return ", ".join(filter(None, [row.problem, variant, seed]))


def standings(mode: Mode, rows: Sequence[Row], naming: Naming) -> Standings:
    """Keep the instances that all solvers have, which is all of them once the study has ended.

    A replayed step that no backend satisfied may be infeasible, and is excluded.
    """
    table = all_trials([row for row in rows if row.mode is mode], naming)
    first = next(iter(table.values()), {})
    common = [each for each in first if all(each in trials for trials in table.values())]
    kept = [
        each
        for each in common
        if mode is not Mode.REPLAY or any(trials[each].solved for trials in table.values())
    ]
    aligned = {solver: [trials[each] for each in kept] for solver, trials in table.items() if kept}
    return Standings(mode, kept, aligned, len(common) - len(kept))


def all_trials(rows: Sequence[Row], naming: Naming) -> dict[Solver, dict[Instance, Trial]]:
    """Return the trials of one mode's rows, each the median of its repeats."""
    repeats: dict[Solver, dict[Instance, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for instance, row, step in attempts(rows, naming):
        trial = row_trial(row) if row.mode is Mode.SYNTHESIS else _step_trial(row, step)
        repeats[naming.solver(row)][instance].append(trial)
    return {
        solver: {instance: median_trial(each) for instance, each in trials.items()}
        for solver, trials in repeats.items()
    }


def attempts(rows: Sequence[Row], naming: Naming) -> Iterator[tuple[Instance, Row, Step | None]]:
    """Yield each instance with each row that was given it, and the step that the row made of it."""
    for name, case in by_case(rows, naming).items():
        for position in positions(case) or [0]:
            yield from ((Instance(name, position), row, step_at(row, position)) for row in case)


def ranking(table: Standings, limit: float, shift: float) -> list[Rank]:
    """Rank by the number solved, and then by mean time, so that a quick failure gains nothing."""
    ranks = []
    for solver, trials in table.trials.items():
        solved = sum(trial.solved for trial in trials)
        mean = shifted_geometric_mean((trial.cost(limit) for trial in trials), shift)
        rank = Rank(
            mode=table.mode,
            solver=str(solver),
            solved=solved,
            instances=len(trials),
            mean_seconds=mean if solved else None,
            failures=dict(Counter(trial.outcome for trial in trials if not trial.solved)),
        )
        ranks.append(rank)
    return sorted(ranks, key=lambda rank: (-rank.solved, rank.mean_seconds or math.inf))


def count_runs(rows: Iterable[Row]) -> dict[tuple[Mode, str], Counter[Outcome]]:
    """Return how the runs of each mode and backend ended."""
    tally: dict[tuple[Mode, str], Counter[Outcome]] = defaultdict(Counter)
    for row in rows:
        tally[row.mode, row.backend][row.outcome] += 1
    return tally


def by_case(rows: Iterable[Row], naming: Naming) -> dict[str, list[Row]]:
    """Group the rows of one mode that were given the same problem or the same programs."""
    groups = defaultdict(list)
    for row in rows:
        groups[naming.case(row)].append(row)
    return groups


def positions(case: Iterable[Row]) -> list[int]:
    return sorted({step.position for row in case for step in row.steps})


def step_at(row: Row, position: int) -> Step | None:
    return next((step for step in row.steps if step.position == position), None)


def row_trial(row: Row) -> Trial:
    times = row.seconds or 0, row.setup_seconds or 0, row.solve_seconds or 0
    return Trial(row.outcome, *times, row.cpu_seconds)


def solve_trial(solve: Solve) -> Trial:
    times = solve.seconds, solve.setup_seconds, solve.solve_seconds, solve.cpu_seconds
    return Trial(Outcome.SOLVED, *times)


def _step_trial(row: Row, step: Step | None) -> Trial:
    """A step that the solver gave up, or missed at every cap, takes its longest solve's time."""
    if step and step.certificate:
        return solve_trial(step.certificate)
    run_ended = row.outcome in (Outcome.SOLVED, Outcome.UNSOLVED)
    if step and step.solves and (run_ended or any(each.ended_itself for each in step.solves)):
        longest = max(step.solves, key=lambda solve: solve.seconds)
        return replace(solve_trial(longest), outcome=Outcome.UNSOLVED)
    return Trial(Outcome.UNSOLVED if run_ended else row.outcome)
