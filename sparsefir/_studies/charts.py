"""Charts of a few panels, drawn by matplotlib for the report and for a paper alike."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sparsefir._extras import import_extra
from sparsefir._studies.markup import printable

# Okabe and Ito's palette for colour-blind readers, with its yellow darkened, and three more.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#333333", "#8c7a00", "#7b4fb5", "#8c564b"),
)
_DASHES, _MARKERS = ("-", "--", ":", "-."), "os^Dv<>ph"
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.grid": True,
    "axes.formatter.min_exponent": 3,
    "grid.alpha": 0.3,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # Publishers refuse fonts of Type 3, which are the default.
    "svg.fonttype": "none",
}
_FAILED = {"marker": "x", "markersize": 6, "linestyle": "", "clip_on": False}


class Point(NamedTuple):
    """A measurement. One that failed is a cross, which stands above the panel if it has no `y`."""

    x: float
    y: float | None
    solved: bool = True


@contextlib.contextmanager
def chart_style() -> Iterator[None]:
    """Draw and save charts in this context, so that a user's own settings do not matter."""
    style = import_extra("matplotlib.style", "plot")
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of glyphs, and of panels with no points
        yield


def pen(backend: int, variant: int = 0) -> dict[str, Any]:
    """Return how a solver is drawn: colour and marker by its backend, dashes by its variant."""
    return {
        "color": _COLOURS[backend % len(_COLOURS)],
        "marker": _MARKERS[backend % len(_MARKERS)],
        "linestyle": _DASHES[variant % len(_DASHES)],
    }


class Chart:
    """Titled panels with common axes and one legend. `name` is for its file.

    One panel is as wide as a journal's column, and more are as wide as its page.
    """

    def __init__(
        self, name: str, caption: str, titles: Sequence[str], x: str, y: str, columns: int = 3
    ) -> None:
        from matplotlib.figure import Figure

        self.name, self.caption = name, caption
        columns = min(len(titles), 2 if len(titles) == 4 > columns else columns)
        rows = math.ceil(len(titles) / columns)
        size = (3.5, 2.5) if len(titles) == 1 else (max(7, 1.5 * columns), 0.3 + 2.1 * rows)
        self.figure = Figure(size, layout="constrained")
        self.panels: list[Any] = []
        self._legend: dict[str, dict[str, Any]] = {}
        self._failures: dict[Any, list[tuple[float, str]]] = {}
        for index, title in enumerate(titles):
            first = self.panels[0] if self.panels else None
            panel = self.figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first)
            panel.set_title(_text(title))
            panel.set_xlabel(x if index + columns >= len(titles) else "")
            panel.set_ylabel("" if index % columns else y)
            panel.tick_params(which="both", labelleft=index % columns == 0)
            self.panels.append(panel)

    def draw(self, panel: Any, name: str, style: dict[str, Any], points: Sequence[Point]) -> None:
        """Join the points that were solved, and mark the others."""
        self._legend[name] = style
        solved = [point for point in points if point.solved and point.y is not None]
        panel.plot([point.x for point in solved], [point.y for point in solved], **style)
        for x, y, _ in (point for point in points if not point.solved):
            stack = self._failures.setdefault(panel, [])
            if y is None:
                edge = panel.get_xaxis_transform()
                height = 0.97 - 0.04 * sum(x == other for other, _ in stack)
                panel.plot(x, height, color=style["color"], transform=edge, **_FAILED)
                panel.update_datalim([(x, 1)], updatey=False)
                stack.append((x, name))
            else:
                panel.plot(x, y, color=style["color"], **_FAILED)

    def size_ticks(self, sizes: Iterable[float]) -> None:
        """Make both axes logarithmic, with a tick at each size that has room for one."""
        marks = sorted(set(sizes))
        kept, room = marks[:1], (marks[-1] / marks[0]) ** 0.1
        for mark in marks[1:]:
            if mark >= room * kept[-1]:
                kept.append(mark)
        self.panels[0].set(xscale="log", yscale="log", xlim=(marks[0] / 1.1, marks[-1] * 1.1))
        self.panels[0].set_xticks(kept, [f"{mark:g}" for mark in kept])
        self.panels[0].set_xticks([], minor=True)

    def finished(self, failure: str = "failed (at the top: left no figure)") -> "Chart":
        """Add the legend below the panels, and make room for crosses at the top."""
        from matplotlib.lines import Line2D

        if any(self._failures.values()):
            self.panels[0].margins(y=0.15)
        legend = self._legend | ({failure: _FAILED | {"color": "k"}} if self._failures else {})
        if legend:
            width, height = self.figure.get_size_inches()
            columns = max(int(width / (0.55 + 0.06 * max(map(len, legend)))), 1)
            handles = [Line2D([], [], **style) for style in legend.values()]
            drawn = self.figure.legend(
                handles,
                [" "] * len(legend),
                loc="outside lower center",
                ncols=columns,
                frameon=False,
            )
            for text, name in zip(drawn.get_texts(), legend, strict=True):
                text.set_text(_text(name))  # A label that starts with an underscore is dropped.
            self.figure.set_figheight(height + 0.17 * math.ceil(len(legend) / columns))
        return self

    def image(self, kind: str, title: str = "", dpi: int = 300) -> bytes:
        """Return a file of the chart, without the caption, which a paper sets itself."""
        buffer = io.BytesIO()
        self.figure.savefig(
            buffer, format=kind, dpi=dpi, metadata={"Title": title} if title else {}
        )
        return buffer.getvalue()


def _text(name: str) -> str:
    """Return a user's name in a form that matplotlib does not read as mathematics."""
    return printable(name).replace("$", r"\$")
