"""The page and the figures of time and memory against the number of masses."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import linear_regression, median
from typing import NamedTuple

from benchmarks.markdown import table
from benchmarks.scaling import WORKLOADS, Measurement
from benchmarks.suite.workloads import STOCK
from sparsefir._studies.charts import Chart, Point, chart_style, pen
from sparsefir._studies.markup import duration
from sparsefir._studies.rows import Outcome
from sparsefir._studies.standings import grouped

# A solver keeps its colour under a modelling layer, and takes other dashes.
_KNOWN = {
    "native": ("native", pen(0) | {"linewidth": 2.2}),
    "cvxopt": ("CVXOPT, our blocks", pen(1) | {"linewidth": 2.2}),
    STOCK: ("CVXOPT, stock", pen(1, 1) | {"marker": "o", "markerfacecolor": "w"}),
    "picos:cvxopt": ("PICOS + CVXOPT", pen(1, 2) | {"marker": "+"}),
    "picos:qics": ("PICOS + QICS", pen(2, 2)),
    "picos:mosek": ("PICOS + MOSEK", pen(9, 2)),
    "clarabel": ("Clarabel", pen(3)),
    "cvxpy:clarabel": ("CVXPY + Clarabel", pen(3, 2)),
    "scs": ("SCS (first order)", pen(5)),
    "cvxpy:scs": ("CVXPY + SCS", pen(5, 2)),
    "csdp": ("CSDP", pen(6)),
    "sdpa": ("SDPA", pen(8)),
}
_THREE_WAYS = ("cvxopt", STOCK, "picos:cvxopt")
_FITTED, _SMALLEST_FITTED = 3, 8
_LEAST_SHARE_OF_A_CORE = 0.8


class _Quantity(NamedTuple):
    """A field of a measurement. Values below `least` are mostly noise."""

    field: str
    label: str
    least: float


TIME = _Quantity("cpu_seconds", "CPU time (s)", 1e-4)
MEMORY = _Quantity("added_mb", "memory added (MiB), where 4 or more", 4.0)


def write(rows: Sequence[Measurement], docs: Path) -> Path:
    """Write the page and its figures, and return the page's path."""
    order = list(dict.fromkeys([*_KNOWN, *(row.backend for row in rows)]))
    rows = sorted(rows, key=lambda row: (order.index(row.backend), row.masses))
    panels = {name: own for name in WORKLOADS if (own := [r for r in rows if r.workload == name])}
    for folder in "images", "results":
        (docs / folder).mkdir(parents=True, exist_ok=True)
    with chart_style():
        drawn = {"scaling-time": (panels, TIME), "scaling-memory": (panels, MEMORY)}
        drawn |= {"scaling": ({"P": panels["P"]}, TIME)} if "P" in panels else {}
        for name, (shown, quantity) in drawn.items():
            image = _chart(shown, quantity, order).image("png", dpi=150)
            (docs / "images" / f"{name}.png").write_bytes(image)
    path = docs / "results" / "scaling.md"
    path.write_text("\n\n".join(_parts(rows, panels)) + "\n", encoding="utf-8")
    return path


def exponent(series: Sequence[Measurement], quantity: _Quantity) -> float | None:
    """Return the least-squares slope on log-log axes, through the largest few solved sizes."""
    points = [
        (math.log(row.masses), math.log(value))
        for row in series
        if row.outcome == Outcome.SOLVED
        and row.masses >= _SMALLEST_FITTED
        and (value := getattr(row, quantity.field)) >= quantity.least
    ]
    if len(points) < 2:
        return None
    x, y = zip(*points[-_FITTED:], strict=True)
    return linear_regression(x, y).slope


def _chart(panels: dict[str, list[Measurement]], quantity: _Quantity, order: list[str]) -> Chart:
    titles = [WORKLOADS[name].title for name in panels]
    chart = Chart("", "", titles, "masses, $N_m$", quantity.label)
    chart.figure.set_size_inches(
        (9, 2.9 * math.ceil(len(panels) / 3)) if titles[1:] else (5.2, 3.2)
    )
    rows = [row for own in panels.values() for row in own]
    shown = [row for row in rows if getattr(row, quantity.field) >= quantity.least or not row.ended]
    chart.size_ticks(row.masses for row in shown or rows)
    for panel, own in zip(chart.panels, panels.values(), strict=True):
        for label, series in grouped(own, lambda row: row.backend).items():
            name, style = _KNOWN.get(label, (label, pen(order.index(label), 3)))
            if len(panels) == 1 and (slope := exponent(series, quantity)):
                name += f" ({slope:.1f})"
            points = [
                Point(row.masses, value if row.ended else None, row.outcome == Outcome.SOLVED)
                for row in series
                if (value := getattr(row, quantity.field)) >= quantity.least or not row.ended
            ]
            chart.draw(panel, name, style, points)
        if len(panels) == 1:
            panel.set_title(f"{titles[0]} (in brackets, the fitted exponent)")
    return chart.finished("no certificate or point; at the top, stopped")


def _parts(rows: Sequence[Measurement], panels: dict[str, list[Measurement]]) -> Iterator[str]:
    yield "# Time and memory against the number of masses"
    yield (
        "`python -m benchmarks scaling` measured [these rows](scaling.csv) and wrote this page. "
        "[Performance](../performance.md#against-the-number-of-masses) gives the method. A capped "
        "step counts as solved if it leaves a point, and a whole design if it is certified."
    )
    if all(row.backend != "picos:mosek" for row in rows):
        yield "MOSEK has not been run, for want of a licence."
    if len({row.machine for row in rows}) > 1:
        yield "**The backends ran on different machines, listed at the end. Compare with care.**"
    shares = [row.cpu_seconds / row.seconds for row in rows if row.seconds]
    if shares and median(shares) < _LEAST_SHARE_OF_A_CORE:
        yield "**The machine was busy, which disturbs even CPU times.**"
    yield "![CPU time against masses, for each step and backend](../images/scaling-time.png)"
    yield "![Memory against masses, for each step and backend](../images/scaling-memory.png)"
    yield from _three_ways(panels.get("P", []))
    for name, own in panels.items():
        yield f"## {WORKLOADS[name].title}"
        head = ["Backend", "Largest solved", "Its time", "Its memory", "Time exponent"]
        series = grouped(own, lambda row: row.backend).values()
        yield table([*head, "Memory exponent", "Budget", "Failures, by masses"], map(_line, series))
    yield "## Conditions"
    conditions = dict.fromkeys((_name(row.backend), row.machine, row.versions) for row in rows)
    yield table(["Backend", "Machine", "Versions"], conditions)


def _three_ways(p_steps: Sequence[Measurement]) -> Iterator[str]:
    times = {(row.backend, row.masses): row.cpu_seconds for row in p_steps if row.ended}
    sizes = [n for label, n in times if label == _THREE_WAYS[0] and (STOCK, n) in times]
    if sizes:
        yield "## CVXOPT in three ways"
        yield "The capped P-step, with the same solver and the same iterates."
        lines = (
            [
                n,
                *(duration(times.get((label, n))) for label in _THREE_WAYS),
                f"{times[STOCK, n] / times[_THREE_WAYS[0], n]:.1f}",
            ]
            for n in sizes
        )
        yield table(["Masses", *map(_name, _THREE_WAYS), "Stock over ours"], lines)


def _line(series: Sequence[Measurement]) -> list[object]:
    solved = [row for row in series if row.outcome == Outcome.SOLVED]
    largest = [[r.masses, duration(r.cpu_seconds), f"{r.added_mb:,.0f} MiB"] for r in solved[-1:]]
    slopes = (exponent(series, quantity) for quantity in (TIME, MEMORY))
    failures = grouped((row for row in series if row not in solved), lambda row: row.outcome)
    return [
        _name(series[0].backend),
        *(largest[0] if largest else ["none", "", ""]),
        *("" if slope is None else f"{slope:.1f}" for slope in slopes),
        f"{series[-1].budget_seconds:g} s, {series[-1].budget_mb / 1024:g} GiB",
        "; ".join(
            f"{outcome.replace('_', ' ')}: {', '.join(str(row.masses) for row in failed)}"
            for outcome, failed in failures.items()
        ),
    ]


def _name(label: str) -> str:
    return _KNOWN.get(label, (label,))[0]
