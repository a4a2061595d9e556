"""Turn the saved measurements into the tables and the plot of docs/performance.md."""

import ast
import importlib.metadata
import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.headline import GROWTH_SIZES, QICS, Case, Row
from benchmarks.markdown import table, write_section
from benchmarks.suite.workloads import STOCK

Grid = dict[tuple[Any, int], float | None]
"""An asv benchmark's values by its two parameters: NaN where skipped, None where failed."""

_SMALLEST_FITTED = 8  # below it, the interpreter's overhead hides the growth


def write(results: Path, headline: Path, docs: Path) -> None:
    """Rewrite the page from the newest asv run and the headline run."""
    runs = [path for path in results.glob("*/*.json") if path.name != "machine.json"]
    run = json.loads(max(runs, key=lambda path: path.stat().st_mtime).read_text())
    suite = {name.removeprefix("chain."): _grid(*v[:2]) for name, v in run["results"].items()}
    rows = {Case(*map(row.get, Case._fields)): row for row in json.loads(headline.read_text())}
    sections = {
        "machine": _machine(run["params"]),
        "peers": _peers(rows),
        "synthesis": _syntheses(rows),
        "growth": _growth(rows),
        "suite": _suite(suite),
    }
    for name, text in sections.items():
        write_section(docs / "performance.md", name, text)
    _plot(suite, rows).savefig(docs / "images" / "performance.png", dpi=100)


def _grid(values: list[float | None] | None, parameters: list[list[str]]) -> Grid:
    keys = itertools.product(*([ast.literal_eval(text) for text in axis] for axis in parameters))
    return {(a, b): v for (a, b), v in zip(keys, values or itertools.repeat(None), strict=False)}


def _machine(machine: Mapping[str, str]) -> str:
    names = ("numpy", "scipy", "cvxopt", "qics", "picos", "clarabel", "scs")
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in names if name in installed)
    memory = int(machine["ram"]) / 2**30
    return f"{machine['cpu']}, {machine['num_cpu']} cores, {memory:.0f} GiB; {versions}."


def _peers(rows: Mapping[Case, Row]) -> str:
    lines = []
    for case, native in sorted(rows.items(), key=lambda item: item[0].masses):
        if case.work == "certificate":
            stock, qics, ours = (
                rows[case._replace(work="capped", backend=peer)] for peer in (STOCK, QICS, "cvxopt")
            )
            distance = np.abs(np.subtract(ours["x"], stock["x"])).max() / np.abs(stock["x"]).max()
            lines.append([
                _chain(case),
                f"{_time(native)} ({native['iterations']} iterations)",
                _time(stock),
                _time(qics),
                f"**{_factor(min(stock['seconds'], qics['seconds']) / native['seconds'])}**",
                _time(ours),
                _factor(stock["seconds"] / ours["seconds"]),
                f"{distance:.0e}",
            ])  # fmt: skip
    head = ["Masses", "`native`, to a certificate", "Stock CVXOPT", "QICS", "Speed-up"]
    return table([*head, "`cvxopt`, our KKT solver", "Speed-up", "Iterates differ by"], lines)


def _syntheses(rows: Mapping[Case, Row]) -> str:
    lines = [
        [_chain(case), f"`{case.work}`", ", ".join(row["steps"]), _time(row), _bytes(row["peak"])]
        for case, row in sorted(rows.items(), key=lambda item: item[0].masses)
        if "steps" in row
    ]
    return table(
        ["Masses", "Strategy", "Steps", "Time to a certified design", "Peak memory"], lines
    )


def _growth(rows: Mapping[Case, Row]) -> str:
    cases = (Case("capped", "native", masses) for masses in GROWTH_SIZES)
    found = {case.masses: rows[case] for case in cases if case in rows}
    measures: dict[str, tuple[Callable[[Row], float], Callable[[float], str]]] = {
        "Time": (lambda row: row["seconds"], _seconds),
        "Peak memory of the process": (lambda row: row["peak"], _bytes),
        "Peak memory of the step's arrays": (lambda row: row["allocated"], _bytes),
    }
    lines = []
    for name, (read, show) in measures.items():
        values = {masses: read(row) for masses, row in found.items()}
        lines.append([name, *map(show, values.values()), _exponent(values)])
    return table(["Masses", *map(str, found), "Exponent"], lines)


def _suite(suite: Mapping[str, Grid]) -> str:
    tables: list[tuple[str, str, Callable[[float], str]]] = [
        ("P-step, 5 iterations", "PStep.time_step", _seconds),
        ("F_0 step, 10 iterations", "F0Step.time_step", _seconds),
        ("K-step, 2 iterations", "KStep.time_step", _seconds),
        ("P-step to a certificate", "Certificate.time_certificate", _seconds),
        ("Whole `lmi` synthesis", "Synthesis.time_synthesis", _seconds),
        ("Peak memory of a P-step's process", "PStep.peakmem_step", _bytes),
        ("P-step at 8 masses, by FIR order", "FIROrder.time_step", _seconds),
    ]
    parts = []
    for title, name, show in tables:
        labels, sizes = _axes(suite[name])
        lines = [
            [f"`{label}`", *(_cell(suite[name][label, size], show) for size in sizes)]
            for label in labels
        ]
        head = [title, *map(str, sizes)]
        if name == "PStep.time_step":
            head.append("Exponent")
            for line, label in zip(lines, labels, strict=True):
                times = _series(suite[name], label)
                line.append(_exponent({m: t for m, t in times.items() if m >= _SMALLEST_FITTED}))
        parts.append(table(head, lines))
    return "\n\n".join(parts)


def _plot(suite: Mapping[str, Grid], rows: Mapping[Case, Row]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    labels, sizes = _axes(suite["PStep.time_step"])
    for label in labels:
        times = _series(suite["PStep.time_step"], label)
        if row := rows.get(Case("capped", QICS if label == "picos:qics" else label, 32)):
            times.setdefault(32, row["seconds"])
        width = 2.5 if label == "native" else 1.2
        left.loglog(*zip(*sorted(times.items()), strict=True), "o-", ms=4, lw=width, label=label)
    for label, name in {
        "F_0 step, 10 iterations": "F0Step.time_step",
        "P-step to a certificate": "Certificate.time_certificate",
        "K-step, 2 iterations": "KStep.time_step",
        "whole synthesis": "Synthesis.time_synthesis",
        "whole synthesis, uneven chain": "UnevenSynthesis.time_synthesis",
    }.items():
        times = _series(suite[name], "native")
        right.loglog(list(times), list(times.values()), "o-", ms=4, lw=1.2, label=label)
    left.set(title="P-step, 5 iterations", ylabel="seconds")
    right.set(title="native")
    for axes in (left, right):
        axes.set_xlabel("masses")
        axes.set_xticks(sizes, map(str, sizes))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, loc="upper left", fontsize=9)
    return figure


def _axes(grid: Grid) -> tuple[list[str], Sequence[int]]:
    return list(dict.fromkeys(label for label, _ in grid)), sorted({size for _, size in grid})


def _series(grid: Grid, label: str) -> dict[int, float]:
    return {size: v for (each, size), v in grid.items() if each == label and v and v > 0}


def _exponent(values: Mapping[int, float]) -> str:
    """Return the slope of the least-squares line on log-log axes."""
    if len(values) < 2:
        return ""
    return f"{np.polyfit(_logs(values), _logs(values.values()), 1)[0]:.2f}"


def _logs(values: Iterable[float]) -> list[float]:
    return [math.log(value) for value in values]


def _cell(value: float | None, show: Callable[[float], str]) -> str:
    return "failed" if value is None else "skipped" if math.isnan(value) else show(value)


def _chain(case: Case) -> str:
    return f"{case.masses}, uneven" if case.uneven else str(case.masses)


def _time(row: Row) -> str:
    return _seconds(row["seconds"]) + ("" if row.get("certified", True) else ", **not certified**")


def _factor(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}"


def _seconds(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.0f} ms"
    return f"{seconds:.1f} s" if seconds < 100 else f"{seconds:.0f} s"


def _bytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"
