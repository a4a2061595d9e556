"""The tables of a study as plain text, for the report, the terminal and LaTeX alike."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median

from sparsefir._studies.markup import duration
from sparsefir._studies.rows import Mode, Outcome, Row, Step
from sparsefir._studies.standings import (
    INSTANCES,
    Instance,
    Naming,
    Rank,
    Solver,
    all_trials,
    attempts,
    by_case,
    count_runs,
    row_trial,
)
from sparsefir._studies.statistics import Trial, median_trial

BLANK = "\N{EN DASH}"


@dataclass(frozen=True)
class Sheet:
    """A table whose first `labels` columns are text, and the rest numbers. `name` is for files."""

    name: str
    caption: str
    header: Sequence[str]
    lines: Sequence[Sequence[str]]
    labels: int = 1


def words(outcome: Outcome) -> str:
    return outcome.replace("_", " ")


def mean_time(rank: Rank) -> str:
    """An unsolved instance would have needed longer than it took, so the mean is a lower bound."""
    bound = rank.mean_seconds is not None and Outcome.UNSOLVED in rank.failures
    return "\N{GREATER-THAN OR EQUAL TO} " * bound + duration(rank.mean_seconds)


def ranking_sheet(ranks: Sequence[Rank]) -> Sheet:
    """Return the ranking of one mode. Times are relative to the first solver's."""

    def relative(rank: Rank) -> str:
        mean, first = rank.mean_seconds, ranks[0].mean_seconds
        comparable = rank is ranks[0] or Outcome.UNSOLVED not in rank.failures
        return (
            f"{mean / first:,.1f}\N{MULTIPLICATION SIGN}"
            if mean and first and comparable
            else BLANK
        )

    lines = [
        [
            rank.solver,
            f"{rank.solved} / {rank.instances}",
            mean_time(rank),
            relative(rank),
            ", ".join(f"{count} {words(outcome)}" for outcome, count in rank.failures.items()),
        ]
        for rank in ranks
    ]
    mode = ranks[0].mode
    header = ["Solver", f"{INSTANCES[mode].capitalize()} solved", "Mean", "Relative", "Failures"]
    return Sheet(f"{mode}-ranking", f"Ranking in the mode {mode}", header, lines)


def runs_sheet(rows: Sequence[Row]) -> Sheet:
    tally = count_runs(rows)
    seen = [each for each in Outcome if any(each in counts for counts in tally.values())]
    lines = [[*names, *(str(counts[each]) for each in seen)] for names, counts in tally.items()]
    return Sheet("runs", "Runs by outcome", ["mode", "backend", *seen], lines, 2)


def times_sheet(mode: Mode, rows: Sequence[Row], naming: Naming) -> Sheet:
    """Return each run's time by problem and solver: the median and the range of its repeats."""
    what = {
        Mode.SYNTHESIS: "Syntheses: time",
        Mode.REPLAY: "Replays: time of all steps at their recorded caps",
        Mode.SOLVE: "Solves: time of all of a problem's programs",
    }
    return _grid(f"{mode}-times", what[mode], rows, naming, lambda trial, _: _time(trial))


def cpu_sheet(rows: Sequence[Row], naming: Naming) -> Sheet:
    caption = "Syntheses: CPU time, with child processes"
    return _grid("synthesis-cpu", caption, rows, naming, lambda t, _: duration(t.cpu_seconds))


def norms_sheet(rows: Sequence[Row], naming: Naming) -> Sheet:
    def norm(_: Trial, repeats: Sequence[Row]) -> str:
        norms = [row.norm for row in repeats if row.norm is not None]
        return f"{median(norms):.5g}" if norms else BLANK

    return _grid("synthesis-norms", "Syntheses: norm of the closed loop", rows, naming, norm)


def accuracy_sheet(rows: Sequence[Row], naming: Naming) -> Sheet:
    """Return a line for each program and solver. Of several repeats it shows the least accurate."""
    trials = all_trials(rows, naming)
    steps: dict[tuple[Instance, Solver], list[Step]] = defaultdict(list)
    names = {}
    for instance, row, step in attempts(rows, naming):
        steps[instance, naming.solver(row)] += [step] if step and step.solves else []
        if step and row.strategy:
            names[instance] = f"{instance.case}, step {step.position} ({step.name})"

    lines = []
    for (instance, solver), repeats in steps.items():
        trial = trials[solver][instance]
        line = [names.get(instance, instance.case), str(solver), words(trial.outcome)]
        solves = [step.solves[0] for step in repeats]
        if solves:
            worst = max(solves, key=lambda s: (not s.holds, largest_error(s.errors) or 0))
            line += [worst.stop, str(worst.iterations), _number(worst.objective, ".9g")]
            line += [_number(error, ".0e") for error in worst.errors or [None] * 6]
            timed = trial.outcome in (Outcome.SOLVED, Outcome.UNSOLVED)
            line += [_time(trial) if timed else BLANK, duration(trial.cpu_seconds)]
        lines.append(line + [BLANK] * (14 - len(line)))
    errors = [f"err{number}" for number in range(1, 7)]
    header = ["Program", "Solver", "Outcome", "Stop", "Iterations", "Objective", *errors]
    caption = "Objectives, DIMACS errors and times"
    return Sheet("solve-accuracy", caption, [*header, "Time", "CPU"], lines, 4)


def solvers_sheet(rows: Sequence[Row]) -> Sheet:
    """Return what each backend was given and what it ran on, as its rows recorded it."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.mode, row.backend].append(row)
    lines = [
        [
            mode,
            backend,
            _each("on" if row.hints else "off" for row in group),
            _each(f"{row.tolerance:g}" for row in group if row.tolerance),
            _each(library for row in group for library in row.blas),
        ]
        for (mode, backend), group in groups.items()
    ]
    header = ["Mode", "Backend", "Hints", "Tolerance", "BLAS"]
    return Sheet("solvers", "Hints, tolerances and BLAS", header, lines, len(header))


def largest_error(errors: Iterable[float | None]) -> float | None:
    return max((abs(error) for error in errors if error is not None), default=None)


def _grid(
    name: str,
    caption: str,
    rows: Sequence[Row],
    naming: Naming,
    figure: Callable[[Trial, Sequence[Row]], str],
) -> Sheet:
    def cell(repeats: list[Row]) -> str:
        if not repeats:
            return ""
        trial = median_trial([row_trial(row) for row in repeats])
        return figure(trial, repeats) if trial.solved else words(trial.outcome)

    solvers = list(dict.fromkeys(map(naming.solver, rows)))
    lines = [
        [case, *(cell([row for row in group if naming.solver(row) == each]) for each in solvers)]
        for case, group in by_case(rows, naming).items()
    ]
    return Sheet(name, caption, ["Problem", *map(str, solvers)], lines)


def _time(trial: Trial) -> str:
    spread = f" [{', '.join(map(duration, trial.spread))}]" if trial.spread else ""
    return duration(trial.seconds) + spread


def _number(value: float | None, style: str) -> str:
    return BLANK if value is None else format(value, style) if value else "0"


def _each(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts)) or "unknown"
