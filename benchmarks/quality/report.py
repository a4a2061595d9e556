"""The figures of a run, as Markdown."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.markdown import table

MODES = ("auto", "lmi", "paper", "minimize", "minimize-lmi")
TARGET = 1.5

Row = dict[str, Any]


def solved(row: Row) -> bool:
    return row["status"] == "certified" and not row["fault"]


def ratio(row: Row) -> float:
    return row["norm"] / row["best_known"] if solved(row) and row["best_known"] else float("inf")


def share(rows: Sequence[Row], test: Callable[[Row], bool]) -> str:
    count = sum(map(test, rows))
    return f"{count} of {len(rows)} ({count / len(rows):.0%})" if rows else "none"


def seconds(rows: Sequence[Row], summary: Callable[..., float] = statistics.median) -> str:
    return f"{summary(row['seconds'] for row in rows):.2f}" if rows else "none"


def one_by_one(rows: Sequence[Row]) -> str:
    heading = ["Plant", "States", "Order", "Links", "Reference", "Certified norm", "CPU seconds"]
    lines = [
        [
            *(row.get(key) for key in ("plant", "states", "order", "links")),
            row["best_known"] or "none",
            f"{row['norm']:.6g}" if solved(row) else row["fault"] or row["status"],
            f"{row['seconds']:.1f}",
        ]
        for row in rows
    ]
    return table(heading, lines)


def by_backend(rows: Sequence[Row]) -> str:
    lines = []
    for backend in dict.fromkeys(row["options"]["backend"] for row in rows):
        runs = [row for row in rows if row["options"]["backend"] == backend]
        near = [share(runs, lambda row, most=most: ratio(row) <= most) for most in (1.01, 1.1)]  # type: ignore[misc]
        lines.append([f"`{backend or 'native'}`", share(runs, solved), *near, seconds(runs)])
    return table(["Backend", "Certified", "Within 1%", "Within 10%", "Median CPU seconds"], lines)


def report(rows: Sequence[Row], machine: str) -> str:
    """Return the figures as Markdown."""
    by_mode = {mode: [row for row in rows if row["mode"] == mode] for mode in MODES}
    parts, lines, best, steps = [], [], by_mode.pop("minimize"), by_mode.pop("minimize-lmi")
    for mode, runs in by_mode.items():
        small = [row for row in runs if row["order"] == 0 and row["states"] <= 6]
        if runs:
            lines.append([f"`{mode}`", share(runs, solved), share(small, solved), seconds(runs)])
    if lines:
        heading = ["Strategy", "Certified", "Static, up to 6 states", "Median CPU seconds"]
        parts += [f"`synthesize` at {TARGET} times the best known norm:", table(heading, lines)]
    if len(best) > 10:
        small = [row for row in best if row["states"] <= 10]
        known = [row for row in best if row["best_known"]]
        lines = [
            ["Certified", share(best, solved)],
            ["Within 1% of the best known", share(known, lambda row: ratio(row) <= 1.01)],
            ["Within 10%", share(known, lambda row: ratio(row) <= 1.1)],
            ["Better by more than 1%", share(known, lambda row: ratio(row) < 0.99)],
            ["Median CPU seconds, up to 10 states", seconds(small)],
            ["Most CPU seconds", seconds(best, max)],
        ]
        parts.append(table(["`minimize`", "Result"], lines))
        apart = sorted((row for row in known if not 0.99 <= ratio(row) <= 1.01), key=ratio)
        if apart:
            parts += ["Where `minimize` is more than 1% from the best known:", one_by_one(apart)]
    elif best:
        parts.append(one_by_one(best))
    if steps:
        parts += ['`minimize(strategy="lmi")`:', by_backend(steps)]
    certified = [row for row in rows if row["status"] == "certified"]
    false, errors = (sum(map(test, rows)) for test in (has_fault, has_error))
    parts.append(
        f"The independent check rejected {false} of {len(certified)} certificates, and {errors} "
        f"runs raised an error. Measured on {machine}."
    )
    return "\n\n".join(parts)


def has_fault(row: Row) -> bool:
    return row["fault"] is not None


def has_error(row: Row) -> bool:
    return row["status"] == "error"
