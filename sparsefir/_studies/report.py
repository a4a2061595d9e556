"""A study's report: one HTML page that loads nothing and runs no script."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import NamedTuple

from sparsefir._studies.charts import Chart
from sparsefir._studies.markup import Content, document, duration, inline_svg, table, tag
from sparsefir._studies.rows import Mode, Outcome, Row
from sparsefir._studies.sheets import Sheet, ranking_sheet, runs_sheet, solvers_sheet, words
from sparsefir._studies.standings import Rank, Standings, shifted_geometric_mean
from sparsefir._studies.study import Study

POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_FAILURES = {words(outcome) for outcome in Outcome} - {Outcome.SOLVED, Outcome.INFEASIBLE}


class Section(NamedTuple):
    """All that is shown of one mode. `charts` is None without matplotlib."""

    standings: Standings
    ranks: list[Rank]
    sheets: list[Sheet]
    charts: list[Chart] | None


def render_report(study: Study, sections: Sequence[Section], pending: int) -> str:
    """Return the page. `pending` more rows are still to come."""
    rows = [row for section in sections for row in section.standings.rows]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", study.title),
        tag("style", resources.files(__package__).joinpath("report.css").read_text("utf-8")),
    )
    body = tag(
        "body",
        _heading(study, rows, pending),
        (_section(study, each) for each in sections),
        _runs(rows, sections) if rows else None,
        _conditions(study, rows),
    )
    return document(tag("html", head, body, lang="en"))


def _heading(study: Study, rows: Sequence[Row], pending: int) -> Iterator[Content]:
    limits = study.limits
    yield tag("h1", study.title)
    yield tag(
        "p",
        f"{_count(len(rows), 'run')} of {_count(len(study.backends), 'backend')} on "
        f"{_count(len(study.problems), 'problem')}. Each design or program had its own process, "
        f"{_count(limits.threads, 'thread')}, {limits.seconds:g} s and {limits.memory_mb:g} MB. "
        "Solved means that sparsefir's own check passed, whatever the solver said. Means are "
        f"shifted geometric means, with a shift of {study.shift:g}. In the first of them a run "
        "that ended by itself without a solution costs what it took, which makes the mean a lower "
        "bound. Any other failure costs the time limit, or the most iterations that any run took.",
        f" Each run was repeated {study.repeats} times. A figure is the median, with the least and "
        "the most in brackets, and a failure of one repeat is a failure of all."
        if study.repeats > 1
        else None,
    )
    if pending:
        yield _notice(
            f"Unfinished: {_count(pending, 'run')} still to come. The rankings cover only the "
            "instances that every solver in them has had."
        )
    kinds = {(row.machine["processor"], row.machine.get("cores")) for row in _located(rows)}
    if len(kinds) > 1:
        yield _notice("The runs were made on machines of different kinds. Compare times with care.")
    if any(len(numbers) > 1 for numbers in _versions(rows).values()):
        yield _notice("The runs were made with different versions of a package, listed at the end.")


def _section(study: Study, section: Section) -> Iterator[Content]:
    title, explanation = _introduction(study, section.standings)
    wording: dict[tuple[bool, ...], str] = {
        (False,): "Hints are off, so no program carries",
        (True,): "Hints are on, so a solver that takes them gets",
    }
    hints = wording.get(
        study.hints[section.standings.mode], "With hints, a solver that takes them gets"
    )
    yield tag("h2", title)
    yield tag("p", explanation, f" {hints} a starting point and a goal to stop at.")
    yield _ranking(section, study.shift) if section.ranks else None
    if section.charts is None:
        yield _notice("Charts need matplotlib. Install sparsefir[plot], and run the study again.")
    for chart in section.charts or ():
        yield tag("figure", tag("figcaption", chart.caption), inline_svg(chart.image("svg")))
    yield map(_sheet, section.sheets)


def _introduction(study: Study, standings: Standings) -> tuple[str, str]:
    excluded = standings.excluded
    if standings.mode is Mode.SYNTHESIS:
        text = "From the plant to a verified certificate. Each backend follows its own iterates."
        apart = f" Counted apart: {_count(excluded, 'design')} proved infeasible."
        return "Whole syntheses", text + apart * bool(excluded)
    if standings.mode is Mode.SOLVE:
        tolerances = ", ".join(f"{each.tolerance:g}" for each in study.accuracies)
        accepted = ", ".join(f"{each.accept:g}" for each in study.accuracies)
        return "Programs solved to a tolerance", (
            f"Every backend gets the same programs and the same tolerance ({tolerances}), unless "
            "the conditions at the end say otherwise. A program is solved if each of the six "
            f"DIMACS errors, as sparsefir computes them, is within a bound ({accepted}), or if a "
            "checked ray shows that it is infeasible or unbounded."
        )
    text = (
        f"Every backend gets the same programs, recorded from {study.replay.recorder.label}, at "
        f"caps from 1 to {study.replay.iterations}. A step is solved at the lowest cap where its "
        "inequality holds, and takes the time of that solve. Its margin is the least eigenvalue of "
        "that inequality at unit diagonal."
    )
    apart = f" Counted apart: {_count(excluded, 'step')} that no backend satisfied."
    return "Replayed steps", text + apart * bool(excluded)


def _ranking(section: Section, shift: float) -> Content:
    """Return the ranking as the terminal shows it, and also where the time went."""
    sheet = ranking_sheet(section.ranks)
    lines: list[list[Content]] = []
    trials = {str(solver): own for solver, own in section.standings.trials.items()}
    for *line, failures in sheet.lines:
        solved = [trial.figures for trial in trials[line[0]] if trial.solved]
        for part in "seconds", "setup_seconds", "solve_seconds":
            line.append(duration(shifted_geometric_mean((f.get(part, 0) for f in solved), shift)))
        lines.append([*line, tag("span", failures, class_="failed")])
    *first, last = sheet.header
    return table([*first, "Time if solved", "Set-up", "Solve", last], lines, "numbers")


def _sheet(sheet: Sheet) -> Content:
    lines = (
        [tag("span", cell, class_="failed") if cell in _FAILURES else cell for cell in line]
        for line in sheet.lines
    )
    kind = "numbers" if sheet.labels < len(sheet.header) else "messages"
    return tag("h3", sheet.caption), table(sheet.header, lines, kind)


def _runs(rows: Sequence[Row], sections: Sequence[Section]) -> Iterator[Content]:
    failures = dict.fromkeys(
        (row.mode, each.case(row), str(each.solver(row)), words(row.outcome), row.message)
        for each, *_ in sections
        for row in each.rows
        if row.outcome is not Outcome.SOLVED
    )
    yield tag("h2", "Every run"), _sheet(runs_sheet(rows))
    if failures:
        yield tag("h3", "Why runs were not solved")
        yield table(["Mode", "Problem", "Solver", "Outcome", "Message"], failures, "messages")


def _conditions(study: Study, rows: Sequence[Row]) -> Iterator[Content]:
    facts = ("host", "system", "processor", "cores")
    machines = Counter(tuple(str(row.machine.get(f)) for f in facts) for row in _located(rows))
    versions = (f"{name} {' and '.join(sorted(each))}" for name, each in _versions(rows).items())
    caps = ("-".join(map(str, each)) if each else "default" for each in study.caps)
    days = sorted(row.finished for row in rows)
    settings = {
        "Backends": "; ".join(
            f"{each.label} = {each.name} {each.options or ''}".strip()
            if each.label != each.name or each.options
            else each.name
            for each in study.backends
        ),
        "Strategies": ", ".join(study.strategies),
        "Caps": ", ".join(caps),
        "Seeds": ", ".join(map(str, study.seeds)),
        "Repeats": str(study.repeats),
        "Rounds, at most": str(study.max_rounds or "default"),
        "Versions": ", ".join(versions),
        "Run": f"{days[0]} to {days[-1]}" if days else "not yet",
    }
    yield tag("h2", "Conditions")
    yield tag("dl", ((tag("dt", name), tag("dd", value)) for name, value in settings.items()))
    lines = ([*machine, str(count)] for machine, count in machines.items())
    yield table([*map(str.capitalize, facts), "Runs"], lines)
    yield _sheet(solvers_sheet(rows, study.backends)) if rows else None


def _located(rows: Sequence[Row]) -> list[Row]:
    """Return the rows that a process made. The others say nothing of where times were taken."""
    return [row for row in rows if row.versions and "processor" in row.machine]


def _versions(rows: Sequence[Row]) -> dict[str, set[str]]:
    versions = defaultdict(set)
    for row in rows:
        for name, number in row.versions.items():
            versions[name].add(str(number))
    return versions


def _notice(text: str) -> Content:
    return tag("p", text, class_="notice")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
