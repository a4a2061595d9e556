"""The charts of a study."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparsefir._studies.charts import Chart, Point, pen
from sparsefir._studies.rows import Mode, Outcome, Row
from sparsefir._studies.sheets import largest_error
from sparsefir._studies.standings import Attempt, Solver, Standings, Trial, grouped, median_trial
from sparsefir._studies.study import MEASURES, Study

_SIZES = ("masses", "unknowns", "states of the closed loop")
_MOST_VARIANTS = 4  # There are no more kinds of dashes.
_LINEAR_BELOW = 1e-6  # the margin below which its scale is not logarithmic


def charts_of(study: Study, table: Standings) -> Iterator[Chart]:
    """Yield the charts that one mode's rows have something to show in."""
    figures = _Figures(study, table)
    if len(figures.variants) <= _MOST_VARIANTS:
        yield from figures.profile()
        yield from figures.scaling()
    if "tolerance" in table.varied:
        yield figures.precision()
    if table.mode is Mode.SYNTHESIS and "caps" in table.varied:
        yield from figures.caps()
    if table.mode is Mode.REPLAY:
        yield from figures.margins()


class _Figures:
    """Draws each solver alike in every chart."""

    def __init__(self, study: Study, table: Standings) -> None:
        self.table, self.measure, self.mode = table, study.measure, table.mode
        self.backends = [backend.label for backend in study.backends]
        self.variants = list(dict.fromkeys(table.solver(row).variant for row in table.rows))
        self.work = MEASURES[study.measure] + " (s)" * (study.measure != "iterations")

    def pen(self, solver: Solver) -> dict[str, Any]:
        return pen(self.backends.index(solver.backend), self.variants.index(solver.variant))

    def by_solver(self, attempts: Sequence[Attempt]) -> dict[Solver, list[Attempt]]:
        return grouped(attempts, lambda each: self.table.solver(each.row))

    def point(self, x: float, trial: Trial) -> Point:
        return Point(x, trial.figures.get(self.measure) or None, trial.solved)

    def profile(self) -> Iterator[Chart]:
        ratios = self.table.ratios(self.measure)
        if len(ratios) < 2 or not any(ratios.values()):
            return
        reach = max(2, 1.2 * max(itertools.chain(*ratios.values())))
        caption = "Performance profile (Dolan and Mor\N{LATIN SMALL LETTER E WITH ACUTE})"
        x = f"{MEASURES[self.measure]} over the best solver's"
        chart = Chart(f"{self.mode}-profile", caption, [""], x, "instances solved (%)")
        [panel] = chart.panels
        for solver, own in ratios.items():
            count = len(self.table.trials[solver])
            taus = sorted({1.0, *own, reach})
            shares = 100 * np.searchsorted(own, taus, side="right") / count
            style = self.pen(solver) | {"drawstyle": "steps-post", "marker": ""}
            chart.draw(panel, str(solver), style, list(map(Point, taus, shares)))
        panel.set(xscale="log", xlim=(1, reach), ylim=(-2, 102))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("{x:g}" if reach < 6 else "")
        yield chart.finished()

    def scaling(self) -> Iterator[Chart]:
        """Yield the median and range of work against size, for each family and kind of step."""
        counted = [
            each
            for each in self.table.attempts
            if each.trial.outcome not in (Outcome.INFEASIBLE, Outcome.UNAVAILABLE)
        ]
        named = [each for each in counted if each.row.family] or counted
        for (family, kind), own in grouped(named, lambda a: (a.row.family, _kind(a))).items():
            sizes = {axis: {_size(axis, each) for each in own} for axis in _SIZES}
            axis = next((name for name, each in sizes.items() if len(each) > 1 and all(each)), None)
            if axis is None:
                continue
            size = functools.partial(_size, axis)
            panels = grouped(own, lambda each: self.table.name(each.row, "tolerance"))
            what = kind or ("a synthesis" if self.mode is Mode.SYNTHESIS else "a program")
            caption = f"Scaling of {what}: {family or 'all problems'}"
            name = f"{self.mode}-scaling-{family}-{kind.removeprefix('the ')}"
            chart = Chart(name, caption, list(panels), axis, self.work)
            chart.size_ticks(sizes[axis])
            for panel, attempts in zip(chart.panels, panels.values(), strict=True):
                for solver, tried in self.by_solver(attempts).items():
                    points = []
                    for x, same in sorted(grouped(tried, size).items()):
                        trial = median_trial([each.trial for each in same])
                        points.append(self.point(x, trial))
                        if len(work := [t.figures.get(self.measure, 0) for t in trial.repeats]) > 1:
                            panel.vlines(x, min(work), max(work), self.pen(solver)["color"], lw=0.8)
                    chart.draw(panel, str(solver), self.pen(solver), points)
            yield chart.finished()

    def precision(self) -> Chart:
        """Return, for each problem, the work of all its programs against their worst error."""
        rows = [row for row in self.table.rows if row.outcome is not Outcome.UNAVAILABLE]
        cases = grouped(rows or self.table.rows, lambda row: self.table.case(row, tolerance=False))
        caption, x = "Work against precision, with a point for each tolerance", "worst DIMACS error"
        chart = Chart("solve-precision", caption, list(cases), x, self.work)
        chart.panels[0].set(xscale="log", yscale="log")
        for panel, case in zip(chart.panels, cases.values(), strict=True):
            for solver, own in grouped(case, self.table.solver).items():
                points = []
                for tolerance, same in sorted(
                    grouped(own, lambda r: r.settings["tolerance"]).items()
                ):
                    error = largest_error(each for row in same for each in row.errors)
                    trial = median_trial([Trial.of(row.outcome, row) for row in same])
                    points.append(self.point(error or tolerance, trial))
                chart.draw(panel, str(solver), self.pen(solver), points)
        return chart.finished()

    def caps(self) -> Iterator[Chart]:
        """Yield the designs solved at each (k1, k2), in a panel for each solver and k0."""
        table = self.table
        infeasible = {table.case(row) for row in table.rows if row.outcome is Outcome.INFEASIBLE}
        rows = [row for row in table.rows if row.caps and table.case(row) not in infeasible]

        def solver(row: Row) -> str:
            return str(Solver(row.backend, table.name(row, "strategy", "hints")))

        cells = grouped(rows, lambda row: (solver(row), row.caps or ()))
        if not cells:
            return
        solvers = list(dict.fromkeys(map(solver, rows)))
        k0s, k1s, k2s = (sorted({caps[i] for _, caps in cells}) for i in range(3))
        places = list(itertools.product(solvers, k0s))
        titles = [f"{name}, k\N{SUBSCRIPT ZERO} = {k0}" for name, k0 in places]
        x, y = "$k_1$, the cap of the P-step", "$k_2$, the cap of the K-step"
        chart = Chart(
            "synthesis-caps", "Designs solved against the caps", titles, x, y, max(len(k0s), 3)
        )
        for panel, (name, k0) in zip(chart.panels, places, strict=True):
            shares = np.full((len(k2s), len(k1s)), np.nan)
            for (i, k2), (j, k1) in itertools.product(enumerate(k2s), enumerate(k1s)):
                if cases := grouped(cells.get((name, (k0, k1, k2)), []), table.case).values():
                    solved = sum(all(row.outcome is Outcome.SOLVED for row in c) for c in cases)
                    shares[i, j] = solved / len(cases)
                    colour = "w" if shares[i, j] > 0.6 else "k"
                    panel.text(j, i, f"{solved}/{len(cases)}", ha="center", va="center", c=colour)
            panel.imshow(shares, "Blues", vmin=0, vmax=1, origin="lower", aspect="auto")
            panel.set_xticks(range(len(k1s)), map(str, k1s))
            panel.set_yticks(range(len(k2s)), map(str, k2s))
            panel.grid(False)
        yield chart.finished()

    def margins(self) -> Iterator[Chart]:
        """Yield, for each recording, every solver's margin against the cap, step by step."""
        for case, attempts in grouped(self.table.attempts, lambda each: each.case).items():
            steps = grouped(
                (each for each in attempts if each.step and each.step.solves),
                lambda a: a.step and f"Step {a.position}: {a.step.name}, cap {a.step.cap}",
            )
            if not steps:
                continue
            caption = f"Margin against the cap: {case}"
            titles, x = list(map(str, steps)), "cap on iterations"
            chart = Chart(f"replay-margins-{case}", caption, titles, x, "margin")
            chart.panels[0].set_yscale("symlog", linthresh=_LINEAR_BELOW)
            chart.panels[0].yaxis.get_major_locator().set_params(numticks=7)
            chart.panels[0].xaxis.get_major_locator().set_params(integer=True)
            for panel, own in zip(chart.panels, steps.values(), strict=True):
                panel.axhline(0, color="k", linewidth=0.8)
                for solver, (first, *_) in self.by_solver(own).items():
                    solves = first.step.solves if first.step else ()
                    points = [Point(each.cap, each.margin) for each in solves]
                    chart.draw(panel, str(solver), self.pen(solver), points)
            yield chart.finished()


def _size(axis: str, attempt: Attempt) -> int:
    row, step = attempt.row, attempt.step
    return (row.masses or 0, step.unknowns if step else 0, row.states)[_SIZES.index(axis)]


def _kind(attempt: Attempt) -> str:
    """Recorded steps of different kinds are different programs."""
    return f"the {attempt.step.name}-step" if attempt.step and attempt.step.cap else ""
