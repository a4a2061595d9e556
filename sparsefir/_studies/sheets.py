"""The tables of a study as plain text, for the report, the terminal and LaTeX alike."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from sparsefir._studies.contenders import Contender
from sparsefir._studies.markup import BLANK, duration
from sparsefir._studies.rows import Mode, Outcome, Row
from sparsefir._studies.standings import Rank, Standings, Trial, count_runs, grouped, median_trial

_INSTANCES = {Mode.SYNTHESIS: "Designs", Mode.REPLAY: "Steps", Mode.SOLVE: "Programs"}
_TABLE_OF = {"seconds": "times", "cpu_seconds": "cpu", "iterations": "iterations"}
CAPTIONS = {
    **{f"{mode}-ranking": f"Ranking in the mode {mode}" for mode in _INSTANCES},
    "synthesis-times": "Syntheses: time",
    "synthesis-cpu": "Syntheses: CPU time, with child processes",
    "synthesis-iterations": "Syntheses: iterations of all steps",
    "synthesis-norms": "Syntheses: norm of the closed loop",
    "replay-times": "Replays: time of all steps at their recorded caps",
    "replay-cpu": "Replays: CPU time of all steps at their recorded caps",
    "replay-iterations": "Replays: iterations of all steps at their recorded caps",
    "solve-times": "Solves: time of all of a problem's programs",
    "solve-cpu": "Solves: CPU time of all of a problem's programs",
    "solve-iterations": "Solves: iterations of all of a problem's programs",
    "solve-accuracy": "Objectives, DIMACS errors and times",
    "solvers": "Hints, tolerances and BLAS",
    "runs": "Runs by outcome",
}
"""A table's file begins with its caption, by which later releases know it as theirs to replace."""


@dataclass(frozen=True)
class Sheet:
    """A table whose first `labels` columns are text, and the rest numbers. `name` is for files."""

    name: str
    header: Sequence[str]
    lines: Sequence[Sequence[str]]
    labels: int = 1

    @property
    def caption(self) -> str:
        return CAPTIONS[self.name]


def words(outcome: Outcome) -> str:
    return outcome.replace("_", " ")


def amount(value: float | None, measure: str) -> str:
    return (
        f"{round(value, 1):g}" if measure == "iterations" and value is not None else duration(value)
    )


def ranking_sheet(ranks: Sequence[Rank]) -> Sheet:
    """Return the ranking of one mode. An unsolved instance makes a mean a lower bound."""
    first, lines = ranks[0], []
    for rank in ranks:
        is_bound, mean = Outcome.UNSOLVED in rank.failures, amount(rank.mean, rank.measure)
        relative = BLANK
        if rank.mean and first.mean and (rank is first or not is_bound):
            relative = f"{rank.mean / first.mean:,.1f}\N{MULTIPLICATION SIGN}"
        if rank.mean and is_bound:
            mean = f"\N{GREATER-THAN OR EQUAL TO} {mean}"
        failures = ", ".join(f"{count} {words(each)}" for each, count in rank.failures.items())
        lines.append([rank.solver, f"{rank.solved} / {rank.instances}", mean, relative, failures])
    of = {"seconds": "", "cpu_seconds": " CPU time", "iterations": " iterations"}[first.measure]
    header = ["Solver", f"{_INSTANCES[first.mode]} solved", f"Mean{of}", "Relative", "Failures"]
    return Sheet(f"{first.mode}-ranking", header, lines)


def runs_sheet(rows: Sequence[Row]) -> Sheet:
    tally = count_runs(rows)
    seen = [each for each in Outcome if any(each in counts for counts in tally.values())]
    lines = [[*names, *(str(counts[each]) for each in seen)] for names, counts in tally.items()]
    return Sheet("runs", ["mode", "backend", *seen], lines, 2)


def mode_sheets(table: Standings) -> Iterator[Sheet]:
    """Yield each measure by problem and backend, and then the norms or the errors."""
    for measure, name in _TABLE_OF.items():
        yield _grid(name, table, lambda trial, _: _with_range(trial, measure))  # noqa: B023
    if table.mode is Mode.SYNTHESIS:
        yield _grid("norms", table, lambda _, rows: f"{median(r.norm or 0 for r in rows):.5g}")
    elif table.mode is Mode.SOLVE:
        yield _accuracy_sheet(table)


def solvers_sheet(rows: Sequence[Row], contenders: Sequence[Contender] = ()) -> Sheet:
    """Return what each backend was given and what it ran on, as its rows recorded it."""
    deaf = {each.label for each in contenders if not each.takes_hints}
    lines = [
        [
            *(mode, backend),
            _each(("not taken" if backend in deaf else "on") if r.hints else "off" for r in group),
            _each(f"{row.tolerance:g}" for row in group if row.tolerance),
            _each(library for row in group for library in row.blas),
        ]
        for (mode, backend), group in grouped(rows, lambda row: (row.mode, row.backend)).items()
    ]
    return Sheet("solvers", ["Mode", "Backend", "Hints", "Tolerance", "BLAS"], lines, 5)


def largest_error(errors: Iterable[float | None]) -> float | None:
    return max((abs(error) for error in errors if error is not None), default=None)


def _accuracy_sheet(table: Standings) -> Sheet:
    """Return a line for each program and solver. Of several repeats it shows the least accurate."""
    lines = []
    groups = grouped(table.attempts, lambda each: (*each[:2], table.solver(each.row)))
    for (name, position, solver), repeats in groups.items():
        trial, (*_, row, step, _) = median_trial([each.trial for each in repeats]), repeats[0]
        if step and row.strategy:
            name += f", step {position} ({step.name})"
        line = [name, str(solver), words(trial.outcome)]
        if solves := [each.step.solves[0] for each in repeats if each.step and each.step.solves]:
            worst = max(solves, key=lambda s: (not s.holds, largest_error(s.errors) or 0))
            line += [worst.stop, str(worst.iterations), _number(worst.objective, ".9g")]
            line += [_number(error, ".0e") for error in worst.errors or [None] * 6]
            line += [_with_range(trial, "seconds"), duration(trial.figures.get("cpu_seconds"))]
        lines.append(line + [BLANK] * (14 - len(line)))
    errors = [f"err{number}" for number in range(1, 7)]
    header = ["Program", "Solver", "Outcome", "Stop", "Iterations", "Objective", *errors]
    return Sheet("solve-accuracy", [*header, "Time", "CPU"], lines, 4)


def _grid(name: str, table: Standings, figure: Callable[[Trial, Sequence[Row]], str]) -> Sheet:
    """Return a column for each backend, after one for each axis that the study varies."""

    def cell(repeats: list[Row]) -> str:
        if not repeats:
            return ""
        trial = median_trial([Trial.of(row.outcome, row) for row in repeats])
        return figure(trial, repeats) if trial.solved else words(trial.outcome)

    def place(row: Row) -> tuple[str, ...]:
        return row.problem, *(table.name(row, axis).removeprefix(f"{axis} ") for axis in axes)

    axes = [a for a in ("strategy", "caps", "seed", "tolerance", "hints") if a in table.varied]
    backends = list(dict.fromkeys(row.backend for row in table.rows))
    lines = [
        [*labels, *(cell([row for row in group if row.backend == each]) for each in backends)]
        for labels, group in grouped(table.rows, place).items()
    ]
    header = ["Problem", *map(str.capitalize, axes), *backends]
    return Sheet(f"{table.mode}-{name}", header, lines, 1 + len(axes))


def _with_range(trial: Trial, measure: str) -> str:
    """Return a median, with the least and the most of the repeats if they differ."""
    values = {each.figures.get(measure, 0) for each in trial.repeats}
    ends = f" [{amount(min(values), measure)}, {amount(max(values), measure)}]" if values else ""
    return amount(trial.figures.get(measure), measure) + ends * (len(values) > 1)


def _number(value: float | None, style: str) -> str:
    return BLANK if value is None else format(value, style) if value else "0"


def _each(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts)) or "unknown"
