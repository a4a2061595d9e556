"""A study's report: one HTML page that loads nothing and runs no script."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from importlib import resources

from sparsefir._studies.figures import Figures, words
from sparsefir._studies.markup import Content, document, duration, table, tag
from sparsefir._studies.rows import Mode, Outcome, Row
from sparsefir._studies.standings import Solver, by_case, replay_standings, synthesis_standings
from sparsefir._studies.study import Study

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_OPEN_RECORDINGS = 2


def render_report(study: Study, rows: Sequence[Row], pending: int) -> str:
    """Return the page for these rows. `pending` more are still to come."""
    figures = Figures([backend.label for backend in study.backends], rows)
    syntheses = [row for row in rows if row.mode is Mode.SYNTHESIS]
    replays = [row for row in rows if row.mode is Mode.REPLAY]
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
        _syntheses(study, syntheses, figures) if syntheses else None,
        _replays(study, replays, figures) if replays else None,
        _runs(syntheses, replays, figures) if rows else None,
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
        "failure costs the whole time limit.",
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


def _syntheses(study: Study, rows: Sequence[Row], figures: Figures) -> Iterator[Content]:
    def time_if_solved(row: Row) -> list[float]:
        return [row.seconds] if row.outcome is Outcome.SOLVED and row.seconds else []

    trials = synthesis_standings(rows, figures.naming).trials
    yield tag("h2", "Whole syntheses")
    yield tag(
        "p", "From the plant to a verified certificate. Each backend follows its own iterates."
    )
    yield figures.ranking(trials, study.limits.seconds, study.shift, ["set-up", "solve", "core"])
    yield figures.legend(map(figures.naming.solver, rows))
    curves = figures.scaling(rows, "a solved synthesis", time_if_solved)
    yield tag("div", figures.profile(trials), curves, class_="charts")


def _replays(study: Study, rows: Sequence[Row], figures: Figures) -> Iterator[Content]:
    def p_step_times(row: Row) -> list[float]:
        solves = (step.at_recorded_cap for step in row.steps if step.name == "P")
        return [solve.seconds for solve in solves if solve]

    trials, excluded = replay_standings(rows)
    legend = figures.legend(Solver(row.backend) for row in rows)
    yield tag("h2", "Replayed steps")
    yield tag(
        "p",
        f"Every backend gets the same programs, recorded from {study.replay.recorder.label}, at "
        f"caps from 1 to {study.replay.iterations}. A step is solved at the lowest cap where its "
        "inequality holds, and takes the time of that solve. ",
        f"Left out of the ranking: {_count(excluded, 'step')} that no backend satisfied, and that "
        "may be infeasible."
        if excluded
        else None,
    )
    yield figures.ranking(trials, study.limits.seconds, study.shift, ["set-up", "solve"])
    yield legend
    curves = figures.scaling(rows, "a P-step at its recorded cap", p_step_times)
    yield tag("div", figures.profile(trials), curves, class_="charts")
    yield tag("h3", "Margin against iteration")
    yield tag(
        "p",
        "The least eigenvalue of the step's inequality at unit diagonal, at the point that a solve "
        "with that cap returned. It holds in the shaded part. A line ends where the solver stopped "
        "by itself.",
    )
    yield legend
    for index, case in enumerate(by_case(rows)):
        if panels := list(figures.margins(case)):
            yield tag(
                "details",
                tag("summary", figures.naming.case(case[0])),
                tag("div", panels, class_="charts small"),
                open="" if index < _OPEN_RECORDINGS else None,
            )


def _runs(syntheses: Sequence[Row], replays: Sequence[Row], figures: Figures) -> Iterator[Content]:
    def time(row: Row) -> str:
        return duration(row.seconds)

    def norm(row: Row) -> str:
        return "" if row.norm is None else f"{row.norm:.5g}"

    yield tag("h2", "Every run")
    if syntheses:
        yield tag("h3", "Syntheses: time"), figures.grid(syntheses, time)
        yield tag("h3", "Syntheses: norm of the closed loop"), figures.grid(syntheses, norm)
    if replays:
        yield tag("h3", "Replays: all steps at their recorded caps"), figures.grid(replays, time)
    failures = [
        [
            row.mode,
            figures.naming.case(row),
            str(figures.naming.solver(row)),
            words(row.outcome),
            row.message,
        ]
        for row in (*syntheses, *replays)
        if row.outcome is not Outcome.SOLVED
    ]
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
        "Rounds, at most": str(study.max_rounds or "default"),
        "Versions": ", ".join(versions),
        "Run": f"{days[0]} to {days[-1]}" if days else "not yet",
    }
    yield tag("h2", "Conditions")
    yield tag("dl", ((tag("dt", name), tag("dd", value)) for name, value in settings.items()))
    lines = ([*machine, str(count)] for machine, count in machines.items())
    yield table([*map(str.capitalize, facts), "Runs"], lines)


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
