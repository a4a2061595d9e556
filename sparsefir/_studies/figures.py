"""The tables and charts of a report."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element

from sparsefir._studies import charts
from sparsefir._studies.charts import Pen, Series
from sparsefir._studies.markup import Content, duration, table, tag
from sparsefir._studies.rows import Outcome, Row
from sparsefir._studies.standings import Naming, Solver, positions, step_at
from sparsefir._studies.statistics import Trial, performance_ratios, shifted_geometric_mean

Trials = dict[Solver, list[Trial]]


class Figures:
    """Draws each solver of a study alike in every figure."""

    def __init__(self, backends: Sequence[str], rows: Sequence[Row]) -> None:
        self.naming = Naming(rows)
        self._backends = list(backends)
        self._variants = list(dict.fromkeys(map(self.naming.variant, rows)))

    def pen(self, solver: Solver) -> Pen:
        variant = self._variants.index(solver.variant) if solver.variant else 0
        return Pen(self._backends.index(solver.backend), variant)

    def key(self, solver: Solver) -> Element:
        return tag("span", self.pen(solver).swatch(), str(solver), class_="key")

    def legend(self, solvers: Iterable[Solver]) -> Element:
        return tag("p", map(self.key, dict.fromkeys(solvers)), class_="legend")

    def ranking(self, trials: Trials, limit: float, shift: float, parts: Sequence[str]) -> Element:
        """Return success rates, mean times with failures charged, and where the time went."""
        means = {
            solver: shifted_geometric_mean((t.seconds if t.solved else limit for t in each), shift)
            for solver, each in trials.items()
            if any(trial.solved for trial in each)
        }
        best = min(filter(None, means.values()), default=None)

        def line(solver: Solver, each: list[Trial]) -> list[Content]:
            solved, mean = [trial for trial in each if trial.solved], means.get(solver)
            failures = Counter(trial.outcome for trial in each if not trial.solved)
            return [
                self.key(solver),
                [_bar([len(solved) / len(each)], "rate"), f"{len(solved)} / {len(each)}"],
                duration(mean),
                f"{mean / best:,.1f}\N{MULTIPLICATION SIGN}" if mean and best else duration(None),
                *(
                    duration(shifted_geometric_mean((getattr(t, part) for t in solved), shift))
                    for part in ("seconds", "setup_seconds", "solve_seconds")
                ),
                _time_shares(solved),
                ", ".join(f"{count} {words(outcome)}" for outcome, count in failures.items()),
            ]

        header = ["Solver", "Solved", "Mean", "Relative", "Mean if solved", "Set-up", "Solve"]
        key = (tag("span", name, class_=f"part{i}") for i, name in enumerate(parts))
        ranked = sorted(trials, key=lambda solver: means.get(solver) or math.inf)
        lines = (line(solver, trials[solver]) for solver in ranked)
        return table([*header, key, "Failures"], lines, "ranking")

    def profile(self, trials: Trials) -> Element | None:
        ratios = performance_ratios(trials)
        finite = {solver: [r for r in each if r < math.inf] for solver, each in ratios.items()}
        if not any(finite.values()):
            return None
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
        return charts.chart(caption, x, y, series, staircase=True)

    def scaling(
        self, rows: Sequence[Row], subject: str, times: Callable[[Row], Iterable[float]]
    ) -> Iterator[Element]:
        """Yield the median of these times against size, for each family or else all problems."""
        families = [each for each in dict.fromkeys(row.family for row in rows) if each]
        for family in families or [""]:
            samples: dict[Solver, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
            for row in rows:
                for time in times(row):
                    if row.family == family and row.states and time > 0:
                        samples[self.naming.solver(row)][row.states].append(time)
            series = [
                Series(
                    str(solver),
                    self.pen(solver),
                    [(size, statistics.median(by_size[size])) for size in sorted(by_size)],
                )
                for solver, by_size in samples.items()
            ]
            points = [point for each in series for point in each.points]
            if len({size for size, _ in points}) > 1:
                x = charts.size_axis("states of the closed loop", (size for size, _ in points))
                y = charts.log_axis("time", (time for _, time in points), duration)
                yield charts.chart(
                    f"Scaling of {subject}: {family or 'all problems'}", x, y, series
                )

    def margins(self, case: Sequence[Row]) -> Iterator[Element]:
        """Yield, for each step of one recording, every backend's margin against the cap."""
        for position in positions(case):
            steps = {Solver(row.backend): step for row in case if (step := step_at(row, position))}
            series = [
                Series(
                    str(solver),
                    self.pen(solver),
                    [
                        (solve.cap, solve.margin)
                        for solve in step.solves
                        if solve.margin is not None
                    ],
                )
                for solver, step in steps.items()
            ]
            if points := [point for each in series for point in each.points]:
                step = next(iter(steps.values()))
                yield charts.chart(
                    f"Step {position}: {step.name}, {step.unknowns} unknowns, cap {step.cap}",
                    charts.count_axis("cap on iterations", int(max(cap for cap, _ in points))),
                    charts.margin_axis("margin", [margin for _, margin in points]),
                    series,
                    size=(350, 235),
                    shade_above=0,
                )

    def grid(self, rows: Sequence[Row], figure: Callable[[Row], str]) -> Element:
        """Return each run's figure or failure, by problem and solver."""
        cells: dict[str, dict[Solver, Element]] = defaultdict(dict)
        for row in rows:
            solved = row.outcome is Outcome.SOLVED
            cells[self.naming.case(row)][self.naming.solver(row)] = tag(
                "span",
                figure(row) if solved else words(row.outcome),
                class_=None if solved else "failed",
                title=row.message or None,
            )
        solvers = list(dict.fromkeys(map(self.naming.solver, rows)))
        lines = ([case, *map(line.get, solvers)] for case, line in cells.items())
        return table(["Problem", *map(str, solvers)], lines, "numbers")


def words(outcome: Outcome) -> str:
    return outcome.replace("_", " ")


def _time_shares(solved: Sequence[Trial]) -> Element | None:
    """Return a bar of the mean shares of set-up, solve and the rest."""
    timed = [trial for trial in solved if trial.seconds > 0]
    if not timed:
        return None
    setup = statistics.fmean(trial.setup_seconds / trial.seconds for trial in timed)
    solve = statistics.fmean(trial.solve_seconds / trial.seconds for trial in timed)
    return _bar([setup, solve, max(1 - setup - solve, 0)], "shares")


def _bar(shares: Sequence[float], kind: str) -> Element:
    parts = (
        tag("i", class_=f"part{i}", style=f"width:{share:.1%}", title=f"{share:.0%}")
        for i, share in enumerate(shares)
    )
    return tag("span", parts, class_=f"bar {kind}")
