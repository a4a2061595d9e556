"""Line charts, and their form as inline SVG."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from sparsefir._studies.markup import tag

# Okabe and Ito's palette for colour-blind readers, with its yellow darkened, and three more.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#333333", "#8c7a00", "#7b4fb5", "#8c564b"),
)
_DASHES = (None, "7 4", "2 3", "9 3 2 3", "12 6", "2 7")
_MARKERS = (
    "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
    "m-2.7-2.7h5.4v5.4h-5.4z",
    "m0-3.8l3.6 6.4h-7.2z",
    "m0-3.8l3.8 3.8l-3.8 3.8l-3.8-3.8z",
    "m0 3.8l3.6-6.4h-7.2z",
)
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 16, 10, 40
_SMALLEST_MARGIN = -9  # Below this power of ten, the scale of margins is linear.


@dataclass(frozen=True)
class Pen:
    """How a solver is drawn: colour and marker by its backend, dashes by its variant."""

    backend: int
    variant: int = 0

    @property
    def colour(self) -> str:
        return _COLOURS[self.backend % len(_COLOURS)]

    @property
    def dashes(self) -> str | None:
        """The lengths of the dashes and the gaps, or None for a solid line."""
        return _DASHES[self.variant % len(_DASHES)]

    def line(self, path: str, *content: Element) -> Element:
        return tag(
            "path",
            *content,
            d=path,
            class_="line",
            stroke=self.colour,
            stroke_dasharray=self.dashes,
        )

    def marker(self, x: float, y: float, *content: Element) -> Element:
        shape = _MARKERS[self.backend % len(_MARKERS)]
        return tag("path", *content, d=f"M{x:.1f} {y:.1f}{shape}", fill=self.colour)

    def swatch(self) -> Element:
        parts = self.line("M0 6H30"), self.marker(15, 6)
        return tag("svg", *parts, viewBox="0 0 30 12", class_="swatch", aria_hidden="true")


@dataclass(frozen=True)
class Series:
    """A solver's points, and at some of their abscissas the least and the most of its repeats."""

    name: str
    pen: Pen
    points: Sequence[tuple[float, float]]
    spreads: Sequence[tuple[float, float, float]] = ()


@dataclass(frozen=True)
class Axis:
    """A range of values, the function that spaces them, and the labelled ones."""

    title: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    warp: Callable[[float], float] = float

    def share(self, value: float) -> float:
        low, high = self.warp(self.low), self.warp(self.high)
        return (self.warp(value) - low) / (high - low) if high > low else 0.5


@dataclass(frozen=True)
class Chart:
    """Lines with markers, or staircases without. `name` is for its file."""

    name: str
    caption: str
    x: Axis
    y: Axis
    series: Sequence[Series]
    staircase: bool = False
    shade_above: float | None = None


def log_axis(
    title: str, values: Iterable[float], label: Callable[[float], str] = "{:g}".format
) -> Axis:
    """Return a logarithmic axis between the round numbers that enclose the values."""
    least, *_, most = sorted(2 * list(values))
    most = max(most, 1.01 * least)
    decades = range(math.floor(math.log10(least)) - 1, math.ceil(math.log10(most)) + 2)
    steps = (1, 2, 5) if most / least < 200 else (1,)
    marks = [step * 10.0**decade for decade in decades for step in steps]
    low, high = max(m for m in marks if m <= least), min(m for m in marks if m >= most)
    ticks = [(mark, label(mark)) for mark in marks if low <= mark <= high]
    return Axis(title, low, high, _thinned(ticks, 9), math.log)


def size_axis(title: str, sizes: Iterable[float]) -> Axis:
    """Return a logarithmic axis with a tick at each size that has room for one."""
    marks = sorted(set(sizes))
    room = math.log(marks[-1] / marks[0]) / 14
    kept = marks[:1]
    for mark in marks[1:]:
        if math.log(mark / kept[-1]) >= room:
            kept.append(mark)
    ticks = [(mark, f"{mark:g}") for mark in kept]
    return Axis(title, marks[0] / 1.04, marks[-1] * 1.04, ticks, math.log)


def count_axis(title: str, highest: int) -> Axis:
    ticks = [(float(count), str(count)) for count in range(1, highest + 1)]
    return Axis(title, 0.7, highest + 0.3, _thinned(ticks, 12))


def share_axis(title: str) -> Axis:
    return Axis(title, -0.02, 1.02, [(n / 4, f"{25 * n}%") for n in range(5)])


def margin_axis(title: str, margins: Sequence[float]) -> Axis:
    """Return an axis that is logarithmic on both sides of zero."""
    powers = [math.log10(abs(margin)) for margin in margins if margin] or [0.0]
    first = max(math.floor(min(powers)), _SMALLEST_MARGIN)

    def warp(value: float) -> float:
        return math.copysign(math.log10(1 + 9 * abs(value) / 10.0**first), value)

    def side(sign: int) -> list[tuple[float, str]]:
        reach = max([sign * margin for margin in margins] + [10.0**first])
        last = min(math.ceil(math.log10(reach) - 1e-9), 300)
        stride = math.ceil((last - first + 1) / 3)
        minus = "\N{MINUS SIGN}" if sign < 0 else ""
        marks = reversed(range(last, first - 1, -stride))
        return [(sign * 10.0**power, minus + _power_of_ten(power)) for power in marks]

    ticks = [*reversed(side(-1)), (0.0, "0"), *side(1)]
    return Axis(title, 1.3 * ticks[0][0], 1.3 * ticks[-1][0], ticks, warp)


def as_svg(chart: Chart, width: int = 520, height: int = 310) -> Element:
    """Return the chart as a figure of the report."""
    caption, x, y, series = chart.caption, chart.x, chart.y, chart.series
    staircase, shade_above = chart.staircase, chart.shade_above
    right, bottom = width - _RIGHT, height - _BOTTOM

    def across(value: float) -> float:
        return _LEFT + x.share(value) * (right - _LEFT)

    def up(value: float) -> float:
        return bottom - y.share(value) * (bottom - _TOP)

    def frame() -> Iterator[Element]:
        if shade_above is not None:
            yield tag(
                "path", d=f"M{_LEFT} {_TOP}H{right}V{up(shade_above):.1f}H{_LEFT}z", class_="good"
            )
        for value, label in x.ticks:
            yield tag("path", d=f"M{across(value):.1f} {_TOP}V{bottom}", class_="grid")
            yield tag("text", label, x=across(value), y=bottom + 15, text_anchor="middle")
        for value, label in y.ticks:
            yield tag("path", d=f"M{_LEFT} {up(value):.1f}H{right}", class_="grid")
            yield tag("text", label, x=_LEFT - 6, y=up(value) + 4, text_anchor="end")
        yield tag("path", d=f"M{_LEFT} {_TOP}V{bottom}H{right}", class_="axis")
        yield tag("text", x.title, x=(_LEFT + right) / 2, y=height - 6, text_anchor="middle")
        turned = f"translate(11 {(_TOP + bottom) / 2}) rotate(-90)"
        yield tag("text", y.title, transform=turned, text_anchor="middle")

    def drawn(each: Series) -> Iterator[Element]:
        places = [(across(a), up(b)) for a, b in each.points]
        move = "H{:.1f}V{:.1f}" if staircase else "L{:.1f} {:.1f}"
        path = "M{:.1f} {:.1f}".format(*places[0]) + "".join(move.format(*p) for p in places[1:])
        yield each.pen.line(path, tag("title", each.name))
        for a, least, most in each.spreads:
            yield Pen(each.pen.backend).line(f"M{across(a):.1f} {up(least):.1f}V{up(most):.1f}")
        if not staircase:
            for (a, b), place in zip(each.points, places, strict=True):
                yield each.pen.marker(*place, tag("title", f"{each.name}: {b:.3g} at {a:g}"))

    lines = (drawn(each) for each in reversed(list(series)) if each.points)
    svg = tag(
        "svg", frame(), lines, viewBox=f"0 0 {width} {height}", role="img", aria_label=caption
    )
    return tag("figure", tag("figcaption", caption), svg)


def _thinned(ticks: list[tuple[float, str]], most: int) -> list[tuple[float, str]]:
    return ticks[:: math.ceil(len(ticks) / most)]


def _power_of_ten(power: int) -> str:
    return f"1e{power}".replace("-", "\N{MINUS SIGN}") if abs(power) > 2 else f"{10.0**power:g}"
