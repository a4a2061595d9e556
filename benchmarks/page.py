"""Turn the saved measurements into pages of docs/results."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.headline import SOLVERS, Cases, saved
from benchmarks.markdown import table
from sparsefir import InputError
from sparsefir._studies.markup import duration
from sparsefir._studies.rows import Outcome, Row
from sparsefir._studies.sheets import largest_error, solvers_sheet, words

_LABELS = [solver["label"] for solver in SOLVERS.values()]
_LEAST_SHARE_OF_A_CORE = 0.8


def write(results: Path, docs: Path) -> Iterator[str]:
    """Write a page for each benchmark that has results, leave the others, and say which."""
    p_steps, designs = saved(results / "headline"), saved(results / "designs")
    pages = {
        "headline": ("The P-step beside other solvers", p_steps and _p_steps(p_steps)),
        "designs": ("Whole designs for long chains", designs and _designs(designs)),
    }
    if not any(parts for _, parts in pages.values()):
        raise InputError(f"{results} has no results. Run headline or designs first.")
    (docs / "results").mkdir(parents=True, exist_ok=True)
    for name, (title, parts) in pages.items():
        path = docs / "results" / f"{name}.md"
        if not parts:
            yield f"Left {path} as it is: `python -m benchmarks {name}` has not been run."
            continue
        origin = (
            f"`python -m benchmarks {name}` measured this, and `python -m benchmarks page` wrote "
            "it. [Performance](../performance.md) explains the figures."
        )
        path.write_text("\n\n".join([f"# {title}", origin, *parts]) + "\n", encoding="utf-8")
        yield f"Wrote {path}"


def _p_steps(cases: Cases) -> list[str]:
    labels, lines, notes = _labels(cases), [], []
    for masses in sorted({masses for masses, _ in cases}):
        own = {label: cases[masses, label] for label in labels if (masses, label) in cases}
        accurate = (rows for label, rows in own.items() if label != "native" and _solved(rows))
        peers = [t for rows in accurate if (t := _charged(rows))]
        native = _charged(own["native"]) if "native" in own and _solved(own["native"]) else None
        factor = f"**{_factor(min(peers) / native)}**" if peers and native else ""
        cells = (_summary(own[label]) if label in own else "not run" for label in labels)
        lines.append([masses, *cells, factor])
        if len({(r[0].settings["problem"], r[0].settings["tolerance"]) for r in own.values()}) > 1:
            notes.append(f"**At {masses} masses the programs or the tolerances differed.**")

    def details(masses: int, label: str, rows: list[Row]) -> list[object]:
        row, error = rows[-1], largest_error(e for each in rows for e in each.errors)
        return [
            *(masses, label, words(row.outcome), len(rows), row.iterations or ""),
            "" if row.objective is None else f"{row.objective:.9g}",
            "" if error is None else f"{error:.1e}",
            *(_median(rows, part) for part in ("setup_seconds", "solve_seconds", "cpu_seconds")),
            *_time_and_memory(rows),
        ]

    head = ["Masses", "Solver", "Outcome", "Runs", "Iterations", "Objective", "Worst error"]
    head += ["Set-up", "Solve", "CPU", "Whole time", "Memory"]
    return [
        "Times are medians. `native` is charged its whole time, and a peer its solve alone. The "
        "speed-up is over the fastest peer whose answer was accurate.",
        table(["Masses", *labels, "Speed-up"], lines),
        *notes,
        "## Every case",
        table(head, (details(*case, rows) for case, rows in cases.items())),
        *_conditions(cases),
    ]


def _designs(cases: Cases) -> list[str]:
    lines = [
        [
            *case,
            words(rows[-1].outcome),
            rows[-1].iterations or 0,
            len(rows),
            *_time_and_memory(rows),
        ]
        for case, rows in cases.items()
    ]
    head = ["Masses", "Strategy", "Outcome", "SDP iterations", "Runs", "Time", "Memory"]
    return [table(head, lines), *_conditions(cases)]


def _conditions(cases: Cases) -> list[str]:
    rows = [row for repeats in cases.values() for row in repeats if row.versions]
    machines = {
        f"{row.machine['processor']}, {row.machine['cores']} cores, of which a run had "
        f"{row.settings['threads']}"
        for row in rows
    }
    versions = {f"{name} {number}" for row in rows for name, number in row.versions.items()}
    sheet = solvers_sheet(rows)
    shares = [row.cpu_seconds / row.seconds for row in rows if row.cpu_seconds and row.seconds]
    busy = bool(shares) and median(shares) < _LEAST_SHARE_OF_A_CORE
    warning = "**The machine was busy: most runs had well under one core. Measure again.**"
    return [
        *[warning] * busy,
        "## Conditions",
        f"{'; '.join(sorted(machines))}. {', '.join(sorted(versions))}.",
        table(sheet.header[1:], (line[1:] for line in sheet.lines)),
    ]


def _labels(cases: Cases) -> list[str]:
    present = [label for _, label in cases]
    return list(dict.fromkeys([*(label for label in _LABELS if label in present), *present]))


def _solved(rows: list[Row]) -> bool:
    return all(row.outcome is Outcome.SOLVED for row in rows)


def _charged(rows: list[Row]) -> float | None:
    """Return the median time that counts, or None if a run did not end by itself."""
    times = [row.seconds if row.backend == "native" else row.solve_seconds for row in rows]
    return None if None in times else median(time or 0.0 for time in times)


def _summary(rows: list[Row]) -> str:
    if (time := _charged(rows)) is None:
        return words(next(row.outcome for row in rows if row.seconds is None))
    return duration(time) + ("" if _solved(rows) else ", inaccurate")


def _median(rows: list[Row], field: str) -> str:
    values = [value for row in rows if (value := getattr(row, field)) is not None]
    return duration(median(values)) if values else ""


def _time_and_memory(rows: list[Row]) -> list[str]:
    times = [row.seconds for row in rows if row.seconds is not None]
    spread = f" [{duration(min(times))}, {duration(max(times))}]" if len(times) > 1 else ""
    memory = max(row.memory_mb or 0 for row in rows)
    return [_median(rows, "seconds") + spread, _bytes(2**20 * memory)]


def _factor(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio < 10 else f"{ratio:,.0f}"


def _bytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"
