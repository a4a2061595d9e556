"""The table that an engineer files: each goal on each plant, reached against asked."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from sparsefir._io.tables import text_table
from sparsefir._numerics.mu import MOST_CHANNELS
from sparsefir._problem.given import model_name
from sparsefir._problem.saturated import statement
from sparsefir._problem.sensitivity import sensitivity_sentences
from sparsefir._threads import blas_threads
from sparsefir.goals import Margins
from sparsefir.goals._goal import Goal

if TYPE_CHECKING:
    from sparsefir._problem.result import Result

_COLUMNS = "goal", "plant", "reached", "asked", "verdict"
_MOST_MARGIN_STATES = 1_000


class Row(NamedTuple):
    """A goal's `value` on the plant of this index, the bound that was `asked`, and that `proved`.

    A row that is not `requested` gives margins for information.
    """

    goal: Goal
    plant: int
    value: float
    asked: float | None = None
    proved: float | None = None
    worst: bool = False
    requested: bool = True
    words: str | None = None  # for what is reached of each of several limits

    def _cells(self) -> tuple[str, ...]:
        goal = self.goal
        name = f"Margins at the {goal.at}" if isinstance(goal, Margins) else repr(goal)
        name += (
            f", with {list(goal.opened)} opened"
            if goal.opened and isinstance(goal, Margins)
            else ""
        )
        reached = goal._describe(self.value) if math.isfinite(self.value) else "no finite value"
        reached = self.words or reached
        asked = "" if self.asked is None else goal._describe(self.asked)
        if not self.requested:
            verdict = "for information"
        elif self.proved is not None:
            verdict = "certified" if asked else f"certified: {goal._describe(self.proved)}"
        elif self.value >= (self.asked or math.inf):
            verdict = "MISSED"
        else:
            verdict = "not certified"
        return name, str(self.plant), reached, asked or "-", verdict + ", worst" * self.worst


@dataclass(frozen=True, repr=False)
class Report:
    """What a design reached. `str` gives it as text, and a notebook shows its `html`."""

    summary: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [text_table(_COLUMNS, (row._cells() for row in self.rows))] if self.rows else []
        return "\n\n".join("\n".join(part) for part in (self.summary, lines, self.notes) if part)

    def html(self) -> str:
        """Return the report as a fragment of HTML."""

        def tagged(tag: str, texts: tuple[str, ...], style: str = "") -> str:
            return "".join(f"<{tag}{style}>{html.escape(text)}</{tag}>" for text in texts)

        left = ' style="text-align: left"'
        rows = [tagged("th", _COLUMNS, left), *(tagged("td", r._cells(), left) for r in self.rows)]
        table = ["<table>", *(f"<tr>{row}</tr>" for row in rows), "</table>"] if self.rows else []
        return "\n".join([tagged("p", self.summary), *table, tagged("p", self.notes)])

    _repr_html_ = html


def report_of(result: Result) -> Report:
    """Return the report. It measures the margins that no goal asked for, and checks no proof."""
    proved = {(each.goal, each.plant): each.bound for each in result.certificates}
    target = math.sqrt(result.mu) if result.mu and result.controller is None else None
    worst = result.worst if len(result.reached) > 1 else None
    rows = [
        Row(*each, each.goal.below or target, proved.get(each[:2]), each == worst)
        for each in result.reached
    ]
    summary = [f"Status: {result.status}.", result.message]
    if (unit := result.plant.time_unit) != "s":
        summary.append(f"Times are in {unit}, and frequencies in rad/{unit}.")
    if worst is not None:
        summary.append(f"The worst is {worst.goal!r} on plant {worst.plant}.")
    summary += sensitivity_sentences(result)
    if result.controller is None:
        notes = (
            ["These values are of the best controller at hand, which is not certified."]
            if rows
            else []
        )
        return Report(tuple(summary), tuple(rows), tuple(notes))
    if (model := model_name(result.plants)) and model not in result.message:
        summary.append(f"The proof is for {model}.")
    saturated = statement(result.plants, result.controller, result.saturation, result.hull)
    if saturated not in result.message:
        summary.append(saturated)
    summary.append(repr(result.controller).strip("<>") + ".")
    if result.hull:
        summary.append(
            "The values are those of the plants given. The bounds hold between them too."
        )
    for i, (goal, index, *_) in enumerate(rows):
        if goal._limits is not None:
            plant = result.plants[index].at(**(result._points[i] if result._points else {}))
            loop = goal._loop(plant, result.controller)
            rows[i] = rows[i]._replace(words=goal._reached(loop))
    asked = {
        (x.goal.at, x.plant) for x in rows if isinstance(x.goal, Margins) and not x.goal.opened
    }
    notes = ["The disk margins hold for changes in all channels at once."]
    if result._points:
        notes.append(
            "Each goal's value is its own worst case. Margins for information are nominal."
        )
    states = max(plant.nx for plant in result.plants) + result.controller.state_space().A.shape[0]
    if states > _MOST_MARGIN_STATES:
        notes = [f"Margins are not measured unasked above {_MOST_MARGIN_STATES:,} states."]
        return Report(tuple(summary), tuple(rows), tuple(notes))
    channels = max(result.plant.nu, result.plant.ny)
    if channels > MOST_CHANNELS:
        notes.append(f"With over {MOST_CHANNELS} channels, they allow for coupled changes too.")
    elif channels > 1:
        notes.append("Those reached are from a sweep of mu. Only those certified are proved.")
    with blas_threads(states):
        for i, row in enumerate(rows):
            if isinstance(row.goal, Margins) and not result.plants[row.plant]._uncertainty:
                value = row.goal._attained(result.plants[row.plant], result.controller)
                rows[i] = row._replace(value=value)
        for goal in Margins(None, None, "input"), Margins(None, None, "output"):
            for index, plant in enumerate(result.plants):
                if (goal.at, index) not in asked:
                    value = goal._attained(plant.at()._dense(), result.controller._dense())
                    rows.append(Row(goal, index, value, requested=False))
    return Report(tuple(summary), tuple(rows), tuple(notes))
