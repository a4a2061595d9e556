"""A study's report: one HTML page that loads nothing and runs no script."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from importlib import resources
from statistics import fmean

from sparsefir._studies.charts import as_svg
from sparsefir._studies.figures import Figures
from sparsefir._studies.markup import Content, document, duration, table, tag
from sparsefir._studies.rows import Mode, Outcome, Row
from sparsefir._studies.sections import Section, sections
from sparsefir._studies.sheets import Sheet, ranking_sheet, runs_sheet, solvers_sheet, words
from sparsefir._studies.standings import Solver
from sparsefir._studies.statistics import Trial, shifted_geometric_mean
from sparsefir._studies.study import Study

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_OPEN_RECORDINGS = 2
_FAILURES = {words(outcome) for outcome in Outcome if outcome is not Outcome.SOLVED}


def render_report(study: Study, rows: Sequence[Row], pending: int) -> str:
    """Return the page for these rows. `pending` more are still to come."""
    figures = Figures([backend.label for backend in study.backends], rows)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", study.title),
        tag("style", resources.files(__package__).joinpath("report.css").read_text("utf-8")),
    )
    body = tag(
        "body",
        _heading(study, rows, pending),
        (_section(study, each, figures) for each in sections(study, rows, figures)),
        _runs(rows, figures) if rows else None,
        _conditions(study, rows),
    )
    return document(tag("html", head, body, lang="en"))


def _heading(study: Study, rows: Sequence[Row], pending: int) -> Iterator[Content]:
    limits = study.limits
    yield tag("h1", study.title)
    yield tag(
        "p",
        f"{_count(len(rows), 'run')} of {_count(len(study.backends), 'backend')} on "
        f"{_count(len(study.problems), 'problem')}, each in its own process with "
        f"{_count(limits.threads, 'thread')}, {limits.seconds:g} s and {limits.memory_mb:g} MB. "
        "Solved means that sparsefir's own check passed, whatever the solver said. Means are "
        f"shifted geometric means, with a shift of {study.shift:g} s. In the first of them a "
        "run that ended by itself without a solution costs the time that it took, which makes the "
        "mean a lower bound. Any other failure costs the whole time limit.",
        f" Each run was repeated {study.repeats} times. A time is the median, with the least and "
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


def _section(study: Study, section: Section, figures: Figures) -> Iterator[Content]:
    solvers = dict.fromkeys(map(figures.naming.solver, section.rows))
    legend = tag("p", (_key(solver, figures) for solver in solvers), class_="legend")
    title, explanation = _introduction(study, section)
    hints = "on, so a program carries" if section.rows[0].hints else "off, so no program carries"
    yield tag("h2", title)
    yield tag("p", explanation, f" Hints are {hints} a starting point and a goal to stop at.")
    yield _ranking(section, figures, study.shift) if section.ranks else None
    yield legend, tag("div", map(as_svg, section.charts), class_="charts")
    yield map(_sheet, section.sheets)
    if section.margins:
        yield tag("h3", "Margin against iteration")
        yield tag(
            "p",
            "The least eigenvalue of the step's inequality at unit diagonal, at the point that a "
            "solve with that cap returned. It holds in the shaded part. A line ends where the "
            "solver stopped by itself.",
        )
        yield legend
    for index, (case, charts) in enumerate(section.margins.items()):
        panels = tag("div", (as_svg(each, 350, 235) for each in charts), class_="charts small")
        yield tag(
            "details", tag("summary", case), panels, open="" if index < _OPEN_RECORDINGS else None
        )


def _introduction(study: Study, section: Section) -> tuple[str, str]:
    mode, excluded = section.standings.mode, section.standings.excluded
    if mode is Mode.SYNTHESIS:
        text = "From the plant to a verified certificate. Each backend follows its own iterates."
        return "Whole syntheses", text
    if mode is Mode.SOLVE:
        return "Programs solved to one tolerance", (
            f"Every backend gets the same programs and a tolerance of {study.accuracy.tolerance:g}"
            ", unless the conditions at the end say otherwise. A program is solved if each of the "
            f"six DIMACS errors, as sparsefir computes them, is at most {study.accuracy.accept:g}, "
            "or if a checked ray shows that it is infeasible or unbounded."
        )
    text = (
        f"Every backend gets the same programs, recorded from {study.replay.recorder.label}, at "
        f"caps from 1 to {study.replay.iterations}. A step is solved at the lowest cap where its "
        "inequality holds, and takes the time of that solve."
    )
    if excluded:
        text += (
            f" Left out of the ranking: {_count(excluded, 'step')} that no backend satisfied, and "
            "that may be infeasible."
        )
    return "Replayed steps", text


def _ranking(section: Section, figures: Figures, shift: float) -> Content:
    """Return the ranking as the terminal shows it, and also where the time went."""
    sheet, trials = ranking_sheet(section.ranks), section.standings.trials
    solvers = {str(solver): solver for solver in trials}
    lines = []
    for rank, (_, count, mean, relative, failures) in zip(section.ranks, sheet.lines, strict=True):
        solver = solvers[rank.solver]
        solved = [trial for trial in trials[solver] if trial.solved]
        means = (
            duration(shifted_geometric_mean((getattr(trial, part) for trial in solved), shift))
            for part in ("seconds", "setup_seconds", "solve_seconds")
        )
        rate = [_bar([rank.solved / rank.instances], "rate"), count]
        lines.append(
            [_key(solver, figures), rate, mean, relative, *means, _shares(solved), failures]
        )
    parts = ["set-up", "solve", "core"][: 3 if section.standings.mode is Mode.SYNTHESIS else 2]
    key = (tag("span", name, class_=f"part{i}") for i, name in enumerate(parts))
    *first, last = sheet.header
    return table([*first, "Mean if solved", "Set-up", "Solve", key, last], lines, "ranking")


def _key(solver: Solver, figures: Figures) -> Content:
    return tag("span", figures.pen(solver).swatch(), str(solver), class_="key")


def _shares(solved: Sequence[Trial]) -> Content:
    """Return a bar of the mean shares of set-up, solve and the rest."""
    timed = [trial for trial in solved if trial.seconds > 0]
    if not timed:
        return None
    setup = fmean(trial.setup_seconds / trial.seconds for trial in timed)
    solve = fmean(trial.solve_seconds / trial.seconds for trial in timed)
    return _bar([setup, solve, max(1 - setup - solve, 0)], "shares")


def _bar(shares: Sequence[float], kind: str) -> Content:
    parts = (
        tag("i", class_=f"part{i}", style=f"width:{share:.1%}", title=f"{share:.0%}")
        for i, share in enumerate(shares)
    )
    return tag("span", parts, class_=f"bar {kind}")


def _sheet(sheet: Sheet) -> Content:
    lines = (
        [tag("span", cell, class_="failed") if cell in _FAILURES else cell for cell in line]
        for line in sheet.lines
    )
    kind = "numbers" if sheet.labels < len(sheet.header) else "messages"
    return tag("h3", sheet.caption), table(sheet.header, lines, kind)


def _runs(rows: Sequence[Row], figures: Figures) -> Iterator[Content]:
    naming = figures.naming
    failures = dict.fromkeys(
        (row.mode, naming.case(row), str(naming.solver(row)), words(row.outcome), row.message)
        for row in rows
        if row.outcome is not Outcome.SOLVED
    )
    yield tag("h2", "Every run"), _sheet(runs_sheet(rows))
    if failures:
        yield tag("h3", "Why runs failed")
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
    yield _sheet(solvers_sheet(rows)) if rows else None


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
