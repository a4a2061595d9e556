"""The charts of a study."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median

from sparsefir._studies import charts
from sparsefir._studies.charts import Chart, Pen, Series
from sparsefir._studies.markup import duration
from sparsefir._studies.rows import Mode, Row, Step
from sparsefir._studies.standings import (
    Naming,
    Solver,
    Standings,
    attempts,
    positions,
    row_trial,
    solve_trial,
    step_at,
)
from sparsefir._studies.statistics import Trial, performance_ratios

_Samples = dict[Solver, dict[int, list[float]]]  # each solver's times, by size
_SCALED = {
    Mode.SYNTHESIS: ("a solved synthesis", "states of the closed loop"),
    Mode.REPLAY: ("a P-step at its recorded cap", "states of the closed loop"),
    Mode.SOLVE: ("a solved program", "unknowns"),
}


class Figures:
    """Draws each solver of a study alike in every chart."""

    def __init__(self, backends: Sequence[str], rows: Sequence[Row]) -> None:
        self.naming = Naming(rows)
        self._backends = list(backends)
        self._variants = list(dict.fromkeys(self.naming.solver(row).variant for row in rows))

    def pen(self, solver: Solver) -> Pen:
        variant = self._variants.index(solver.variant) if solver.variant else 0
        return Pen(self._backends.index(solver.backend), variant)

    def overview(self, table: Standings, rows: Sequence[Row]) -> list[Chart]:
        """Return the performance profile of one mode's rows, and their scaling curves."""
        return [*self._profile(table), *self._scaling(table.mode, rows)]

    def margins(self, case: Sequence[Row]) -> Iterator[Chart]:
        """Yield, for each step of one recording, every backend's margin against the cap."""
        for position in positions(case):
            steps = {Solver(row.backend): step for row in case if (step := step_at(row, position))}
            series = [
                Series(
                    str(solver),
                    self.pen(solver),
                    [(each.cap, each.margin) for each in step.solves if each.margin is not None],
                )
                for solver, step in steps.items()
            ]
            if points := [point for each in series for point in each.points]:
                step = next(iter(steps.values()))
                yield Chart(
                    f"replay-margins-{self.naming.case(case[0])}-{position}",
                    f"Step {position}: {step.name}, {step.unknowns} unknowns, cap {step.cap}",
                    charts.count_axis("cap on iterations", int(max(cap for cap, _ in points))),
                    charts.margin_axis("margin", [margin for _, margin in points]),
                    series,
                    shade_above=0,
                )

    def _profile(self, table: Standings) -> Iterator[Chart]:
        ratios = performance_ratios(table.trials)
        finite = {solver: [r for r in each if r < math.inf] for solver, each in ratios.items()}
        if not any(finite.values()):
            return
        reach = max(2, 1.1 * max(max(each, default=1) for each in finite.values()))
        x = charts.log_axis("time over the fastest solver's", [1, reach])
        series = []
        for solver, each in finite.items():
            count = len(ratios[solver])
            corners = [(ratio, rank / count) for rank, ratio in enumerate(each, 1) if ratio > 1]
            points = [(1.0, each.count(1.0) / count), *corners, (x.high, len(each) / count)]
            series.append(Series(str(solver), self.pen(solver), points))
        y = charts.share_axis("instances solved")
        caption = "Performance profile (Dolan and Mor\N{LATIN SMALL LETTER E WITH ACUTE})"
        yield Chart(f"{table.mode}-profile", caption, x, y, series, staircase=True)

    def _scaling(self, mode: Mode, rows: Sequence[Row]) -> Iterator[Chart]:
        """Yield the median and range of time against size, for each family or else all problems.

        Recorded steps of different kinds are different programs, so each kind has its own chart.
        """
        subject, measure = _SCALED[mode]
        families = [each for each in dict.fromkeys(row.family for row in rows) if each]
        for family in families or [""]:
            kinds: dict[str, _Samples] = defaultdict(dict)
            for _, row, step in attempts([r for r in rows if r.family == family], self.naming):
                solved = step if mode is Mode.SOLVE else None
                size, trial = solved.unknowns if solved else row.states, _scaled_trial(row, step)
                if trial and trial.solved and size and trial.seconds > 0:
                    samples = kinds[f"{solved.name}-step" if solved and solved.cap else ""]
                    by_size = samples.setdefault(self.naming.solver(row), {})
                    by_size.setdefault(size, []).append(trial.seconds)
            for kind, samples in kinds.items():
                sizes = {size for by_size in samples.values() for size in by_size}
                times = (t for each in samples.values() for some in each.values() for t in some)
                if len(sizes) > 1:
                    what = f"a solved {kind}" if kind else subject
                    yield Chart(
                        f"{mode}-scaling-{family}-{kind}",
                        f"Scaling of {what}: {family or 'all problems'}",
                        charts.size_axis(measure, sizes),
                        charts.log_axis("time", times, duration),
                        [self._curve(solver, by_size) for solver, by_size in samples.items()],
                    )

    def _curve(self, solver: Solver, by_size: dict[int, list[float]]) -> Series:
        return Series(
            str(solver),
            self.pen(solver),
            [(size, median(by_size[size])) for size in sorted(by_size)],
            [(size, min(t), max(t)) for size, t in by_size.items() if len(t) > 1],
        )


def _scaled_trial(row: Row, step: Step | None) -> Trial | None:
    if row.mode is Mode.SYNTHESIS:
        return row_trial(row)
    if step is None or (row.mode is Mode.REPLAY and step.name != "P"):
        return None
    solve = step.at_recorded_cap if row.mode is Mode.REPLAY else step.certificate
    return solve_trial(solve) if solve else None
