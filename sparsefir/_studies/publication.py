"""A study's tables as LaTeX, and its charts as files drawn by matplotlib."""

import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from sparsefir._extras import import_extra
from sparsefir._io.atomic import write_atomically
from sparsefir._studies.charts import Chart
from sparsefir._studies.figures import Figures
from sparsefir._studies.journal import writing
from sparsefir._studies.rows import Row
from sparsefir._studies.sections import sections
from sparsefir._studies.sheets import Sheet, ranking_sheet, solvers_sheet
from sparsefir._studies.study import Study

_MARKERS = "os^Dv"
_COLUMN_INCHES = 3.5  # one column of a two-column page
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = f"{_CAPITALS} {_CAPITALS.lower()} alpha beta epsilon zeta eta iota kappa mu nu rho tau chi"


def _greek(name: str) -> str:
    case, spelling = "SMALL" if name.islower() else "CAPITAL", name.upper().replace("MBDA", "MDA")
    return unicodedata.lookup(f"GREEK {case} LETTER {spelling}")


_LATEX = {
    **{_greek(name): f"$\\{name}$" for name in _GREEK.split()},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which would follow a \\
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\N{EN DASH}": "--",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{MINUS SIGN}": "$-$",
    "\N{INFINITY}": r"$\infty$",
}


def write_for_a_paper(study: Study, rows: Sequence[Row], folder: Path) -> None:
    """Write each table to ``tables/``, and each chart to ``figures/`` in the study's formats."""
    tables, charts = [solvers_sheet(rows)] if rows else [], []
    for each in sections(study, rows, Figures([b.label for b in study.backends], rows)):
        tables += [ranking_sheet(each.ranks), *each.sheets] if each.ranks else each.sheets
        charts += [*each.charts, *(chart for case in each.margins.values() for chart in case)]
    files = {f"tables/{sheet.name}.tex": as_latex(sheet).encode() for sheet in tables}
    for chart, name in zip(charts, _file_names(charts), strict=True):
        files |= {f"figures/{name}.{kind}": as_image(chart, kind) for kind in study.figures}
    for name, content in files.items():
        with writing(folder):
            (folder / name).parent.mkdir(exist_ok=True)
        write_atomically(folder / name, content)


def as_latex(sheet: Sheet) -> str:
    """Return a tabular for the package booktabs, to be put in a float with ``\\input``."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_escaped, cells)) + r" \\"

    columns = "l" * sheet.labels + "r" * (len(sheet.header) - sheet.labels)
    head = [f"% {sheet.caption}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    body = [line(sheet.header), r"\midrule", *map(line, sheet.lines)]
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])


def as_image(chart: Chart, kind: str) -> bytes:
    """Draw the chart on the report's axes, without the caption, which a paper sets itself."""
    matplotlib = import_extra("matplotlib", "plot")
    from matplotlib.figure import Figure

    # Publishers refuse PDF fonts of Type 3, which are matplotlib's default.
    style = {"font.size": 8, "pdf.fonttype": 42, "text.parse_math": False, "text.usetex": False}
    with matplotlib.rc_context(style):
        figure = Figure(
            figsize=(_COLUMN_INCHES, 2.5 + 0.09 * len(chart.series)), layout="constrained"
        )
        axes, x, y = figure.subplots(), chart.x.share, chart.y.share
        drawn = [each for each in chart.series if each.points]
        for each in drawn:
            pen = each.pen
            axes.plot(
                [x(a) for a, _ in each.points],
                [y(b) for _, b in each.points],
                color=pen.colour,
                linewidth=1.1,
                linestyle=(0, [int(n) / 2 for n in pen.dashes.split()]) if pen.dashes else "-",
                drawstyle="steps-post" if chart.staircase else "default",
                marker="" if chart.staircase else _MARKERS[pen.backend % len(_MARKERS)],
                markersize=3,
            )
            for a, least, most in each.spreads:
                axes.vlines(x(a), y(least), y(most), color=pen.colour, linewidth=0.8)
        legend = figure.legend(
            axes.lines, [" "] * len(drawn), loc="outside lower center", ncols=2, frameon=False
        )
        for text, each in zip(legend.get_texts(), drawn, strict=True):
            text.set_text(each.name)  # Older versions drop a label that starts with an underscore.
        if chart.shade_above is not None:
            axes.axhspan(y(chart.shade_above), 1, color="#edf7f1", zorder=0)
        for axis, scale in (axes.xaxis, chart.x), (axes.yaxis, chart.y):
            axis.set_ticks([scale.share(v) for v, _ in scale.ticks], [t for _, t in scale.ticks])
            axis.set_label_text(scale.title)
        axes.set(xlim=(0, 1), ylim=(0, 1))
        axes.grid(alpha=0.3, linewidth=0.5)
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=300)
    return buffer.getvalue()


def _escaped(text: str) -> str:
    escaped = "".join(_LATEX.get(each, each if each.isprintable() else " ") for each in text)
    return re.sub(r"^-(?=\d)", "$-$", escaped)


def _file_names(charts: Sequence[Chart]) -> list[str]:
    """Return names that are distinct, and that every file system and LaTeX accept."""
    names: list[str] = []
    for chart in charts:
        name = re.sub(r"[^a-z0-9]+", "-", chart.name.lower())[:80].strip("-")
        names.append(f"{name}-{len(names)}" if name in names else name)
    return names
