"""The files that show a study. Its folder holds no table or chart of rows that have left it."""

import contextlib
import importlib.util
import re
from collections.abc import Sequence
from pathlib import Path

from sparsefir._io.atomic import check_writable, write_atomically
from sparsefir._studies.charts import Chart, chart_style
from sparsefir._studies.figures import charts_of
from sparsefir._studies.journal import first_version, writing
from sparsefir._studies.latex import as_latex
from sparsefir._studies.report import POLICY, Section, render_report
from sparsefir._studies.rows import ROW_VERSION, Row
from sparsefir._studies.sheets import CAPTIONS, mode_sheets, ranking_sheet, solvers_sheet
from sparsefir._studies.spreadsheet import runs_csv, solves_csv
from sparsefir._studies.standings import Rank, Standings, grouped
from sparsefir._studies.study import Study

REPORT, RUNS, SOLVES = "report.html", "runs.csv", "solves.csv"

# What each file holds if a study wrote it, in every release.
_SIGNATURES = {
    REPORT: POLICY,
    RUNS: '"key","mode","problem","family","states"',
    SOLVES: '"key","problem","backend","strategy","caps"',
    **{f"tables/{name}.tex": f"% {caption}\n" for name, caption in CAPTIONS.items()},
}


def check_folder(folder: Path, study: Study) -> None:
    """Refuse, before anything runs, a folder in which the study would replace a user's file."""
    written = (REPORT, RUNS, SOLVES, "tables/solvers", *(f"tables/{m}-" for m in study.modes))
    for name, signature in _SIGNATURES.items():
        if name.startswith(written) and (folder / name).is_file():
            check_writable(folder / name, signature=signature)


def publish(study: Study, rows: Sequence[Row], pending: int, folder: Path) -> list[Rank]:
    """Write the report, the tables and the figures, and return the rankings of all modes."""
    files: dict[str, str | bytes] = {RUNS: runs_csv(rows), SOLVES: solves_csv(rows)}
    sheets, sections = [solvers_sheet(rows, study.backends)] if rows else [], []
    can_draw = bool(rows and importlib.util.find_spec("matplotlib"))
    with chart_style() if can_draw else contextlib.nullcontext():
        for own in grouped(rows, lambda row: row.mode).values():
            table = Standings(own)
            ranks = table.ranking(study.measure, study.limits.seconds, study.shift)
            charts = list(charts_of(study, table)) if can_draw else None
            sections.append(Section(table, ranks, list(mode_sheets(table)), charts))
            sheets += sections[-1].sheets + ([ranking_sheet(ranks)] if ranks else [])
        files[REPORT] = render_report(study, sections, pending)
        for name, chart in _named([c for each in sections for c in each.charts or ()]).items():
            for kind in study.figures:
                files[f"figures/{name}.{kind}"] = chart.image(kind, _mark(name))
    files |= {f"tables/{sheet.name}.tex": as_latex(sheet) for sheet in sheets}
    _replace(folder, files)
    return [rank for each in sections for rank in each.ranks]


def _replace(folder: Path, files: dict[str, str | bytes]) -> None:
    """Write these files, and remove the others that a study wrote, but not a user's copies."""
    figures = [f"figures/{path.name}" for path in folder.glob("figures/*.*")]
    signatures = {name: _mark(Path(name).stem) for name in figures} | _SIGNATURES
    had_no_marks = first_version(folder) < ROW_VERSION
    with writing(folder):
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            signature = "Matplotlib" if had_no_marks and name in figures else signatures.get(name)
            write_atomically(folder / name, content, signature=signature)
        for name in signatures.keys() - files.keys():
            if (path := folder / name).is_file() and signatures[name].encode() in path.read_bytes():
                path.unlink()


def _mark(name: str) -> str:
    return f"Chart {name} of a sparsefir study"


def _named(charts: Sequence[Chart]) -> dict[str, Chart]:
    """Return the charts by names that are distinct, and that every file system and LaTeX accept."""
    named: dict[str, Chart] = {}
    for chart in charts:
        name = re.sub(r"[^a-z0-9]+", "-", chart.name.lower())[:80].strip("-")
        named[f"{name}-{len(named)}" if name in named else name] = chart
    return named
