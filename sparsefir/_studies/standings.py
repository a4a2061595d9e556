"""Rows arranged for comparison: each solver's trial on each instance."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from sparsefir._studies.rows import Mode, Outcome, Row, Step
from sparsefir._studies.statistics import Trial


class Solver(NamedTuple):
    """A backend's label, and the strategy and caps where the study varies them."""

    backend: str
    variant: str = ""

    def __str__(self) -> str:
        return f"{self.backend}, {self.variant}" if self.variant else self.backend


class Standings(NamedTuple):
    """Trials on the instances that every solver has been given, and how many were `excluded`."""

    trials: dict[Solver, list[Trial]]
    excluded: int = 0


class Naming:
    """Names that mention only the axes along which these rows differ."""

    def __init__(self, rows: Sequence[Row]) -> None:
        axes = ("strategy", "caps", "seed")
        self._varies = {axis for axis in axes if len({getattr(row, axis) for row in rows}) > 1}

    def variant(self, row: Row) -> str:
        caps = "caps " + ("-".join(map(str, row.caps)) if row.caps else "default")
        parts = {"strategy": row.strategy, "caps": caps}
        return ", ".join(text for axis, text in parts.items() if axis in self._varies)

    def solver(self, row: Row) -> Solver:
        """In a replay the strategy made the steps, so it belongs to the instance."""
        return Solver(row.backend, self.variant(row) if row.mode is Mode.SYNTHESIS else "")

    def case(self, row: Row) -> str:
        variant = self.variant(row) if row.mode is Mode.REPLAY else ""
        seed = f"seed {row.seed}" if "seed" in self._varies else ""
        return ", ".join(filter(None, [row.problem, variant, seed]))


def synthesis_standings(rows: Sequence[Row], naming: Naming) -> Standings:
    """An instance is a problem with a seed."""
    entries = []
    for row in rows:
        times = row.seconds or 0, row.setup_seconds or 0, row.solve_seconds or 0
        entries.append((naming.solver(row), (row.problem, row.seed), Trial(row.outcome, *times)))
    return Standings(_aligned(entries))


def replay_standings(rows: Sequence[Row]) -> Standings:
    """An instance is a recorded step that some backend satisfied. The rest may be infeasible."""
    entries = []
    steps, satisfied = set(), set()
    for case in by_case(rows):
        for position in positions(case):
            instance = _case_of(case[0]), position
            trials = [_step_trial(row, step_at(row, position)) for row in case]
            steps.add(instance)
            if any(trial.solved for trial in trials):
                satisfied.add(instance)
                entries += [
                    (Solver(row.backend), instance, trial)
                    for row, trial in zip(case, trials, strict=True)
                ]
    return Standings(_aligned(entries), len(steps - satisfied))


def by_case(rows: Iterable[Row]) -> list[list[Row]]:
    """Group the replays of each recording."""
    groups = defaultdict(list)
    for row in rows:
        groups[_case_of(row)].append(row)
    return list(groups.values())


def positions(case: Iterable[Row]) -> list[int]:
    return sorted({step.position for row in case for step in row.steps})


def step_at(row: Row, position: int) -> Step | None:
    return next((step for step in row.steps if step.position == position), None)


def _case_of(row: Row) -> Hashable:
    return row.problem, row.strategy, row.caps, row.seed


def _step_trial(row: Row, step: Step | None) -> Trial:
    if step and (solve := step.certificate):
        return Trial(Outcome.SOLVED, solve.seconds, solve.setup_seconds, solve.solve_seconds)
    return Trial(Outcome.UNSOLVED if row.outcome is Outcome.SOLVED else row.outcome)


def _aligned(entries: Iterable[tuple[Solver, Hashable, Trial]]) -> dict[Solver, list[Trial]]:
    """Keep the instances that all solvers have, which is all of them once the study has ended."""
    table: dict[Solver, dict[Hashable, Trial]] = defaultdict(dict)
    for solver, instance, trial in entries:
        table[solver][instance] = trial
    first = next(iter(table.values()), {})
    common = [each for each in first if all(each in trials for trials in table.values())]
    return {solver: [trials[each] for each in common] for solver, trials in table.items() if common}
