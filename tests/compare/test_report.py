import math
import re
from html.parser import HTMLParser

import pytest

from sparsefir._studies.figures import Figures
from sparsefir._studies.publication import as_latex, write_for_a_paper
from sparsefir._studies.report import render_report
from sparsefir._studies.rows import Mode, Outcome
from sparsefir._studies.sheets import Sheet
from sparsefir._studies.standings import Naming, Solver, ranking, standings
from sparsefir._studies.statistics import Trial, performance_ratios, shifted_geometric_mean
from sparsefir._studies.study import load_study


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), {}, []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= dict(attributes)

    def handle_data(self, data):
        self.texts.append(data)


def step(position, *margins):
    solves = [
        {"cap": cap, "iterations": cap, "stop": "iterations", "margin": margin}
        | {"holds": (margin or 0) > 0, "setup_seconds": 1, "solve_seconds": cap}
        for cap, margin in enumerate(margins, 1)
    ]
    return {
        "position": position,
        "name": "P",
        "cap": 2,
        "unknowns": 3,
        "digest": "d",
        "solves": solves,
    }


def test_shifted_geometric_mean():
    assert shifted_geometric_mean([1, 7], 1) == pytest.approx(math.sqrt(2 * 8) - 1)
    assert shifted_geometric_mean([], 1) is None


def test_performance_ratios():
    def trials(*times):
        return [Trial(Outcome.SOLVED, t) if t else Trial(Outcome.CRASH, 1e-3) for t in times]

    ratios = performance_ratios({"a": trials(1, 6, 0, 0), "b": trials(2, 2, 5, 0)})
    assert ratios == {"a": [1, 3, math.inf, math.inf], "b": [1, 1, 2, math.inf]}


def test_an_unfinished_study_ranks_only_common_instances(make_row):
    rows = [make_row(backend=b, problem=p, seconds=1) for b, p in ("ax", "bx", "ay")]
    assert [len(t) for t in standings(Mode.SYNTHESIS, rows, Naming(rows)).trials.values()] == [1, 1]


def test_a_step_costs_the_lowest_cap_that_satisfies_it(make_row):
    first = [step(1, -1, 1, 2), step(2, -1, -1), step(3, 1)]
    second = [step(1, -1, -1, -1), step(2, -1), step(3)]
    rows = [
        make_row(mode="replay", backend="a", steps=first),
        make_row(mode="replay", backend="b", steps=second, outcome="timeout"),
    ]
    *_, trials, excluded = standings(Mode.REPLAY, rows, Naming(rows))
    assert excluded == 1
    assert [trial.seconds for trial in trials[Solver("a")]] == [3, 2]
    assert [trial.outcome for trial in trials[Solver("b")]] == ["timeout", "timeout"]


def test_a_failure_costs_the_time_limit(write_study, make_row):
    study = load_study(write_study("[limits]\nseconds = 17\n[report]\nshift = 1"))
    rows = [make_row(problem="x", seconds=1), make_row(problem="y", outcome="crash", seconds=0.1)]
    assert {"1 / 2", "5 s", "1 crash"} <= set(Page(render_report(study, rows, 0)).texts)


def test_a_missed_cap_costs_the_time_it_took_and_ranks_below_a_success(write_study, make_row):
    study = load_study(write_study("backends = ['native', 'scs']\n[report]\nshift = 1"))
    slow, missing = [step(1, -1, -1, -1, -1, 1), step(2, -1, -1, 1)], [step(1, -1, -1), step(2, 1)]
    rows = [
        make_row(mode="replay", backend="scs", steps=missing, outcome="unsolved"),
        make_row(mode="replay", backend="native", steps=slow),
    ]
    first, second = ranking(standings(Mode.REPLAY, rows, Naming(rows)), limit=60, shift=1)
    assert (first.solver, second.solved, second.failures) == ("native", 1, {"unsolved": 1})
    assert second.mean_seconds == pytest.approx(math.sqrt(4 * 3) - 1)
    assert "\N{GREATER-THAN OR EQUAL TO} 2.46 s" in Page(render_report(study, rows, 0)).texts


def test_repeats_give_a_median_and_a_range_and_fail_together(write_study, make_row):
    rows = [make_row(problem="x", repeat=i, seconds=t) for i, t in enumerate([9, 1, 2], 1)]
    rows += [make_row(problem="y", seconds=1), make_row(problem="y", repeat=2, outcome="crash")]
    texts = Page(render_report(load_study(write_study("repeats = 3")), rows, 0)).texts
    assert {"2 s [1 s, 9 s]", "1 / 2", "1 crash"} <= set(texts)


def test_latex_takes_any_name_as_text():
    sheet = Sheet("name", "caption", ["a_b & c", "[50%]"], [["\\input{x}$#^~", "-1e-08"]])
    assert as_latex(sheet).splitlines()[1:6] == [
        r"\begin{tabular}{lr}",
        r"\toprule",
        r"a\_b \& c & {[}50\%{]} \\",
        r"\midrule",
        r"\textbackslash{}input\{x\}\$\#\textasciicircum{}\textasciitilde{} & $-$1e-08 \\",
    ]


def test_charts_become_files_whatever_the_names(write_study, make_row, tmp_path):
    pytest.importorskip("matplotlib")
    name = r"_$\nonsense$ ../x"
    text = (
        f"backends = [{{ name = 'native', label = '{name}' }}]\n[report]\nfigures = ['pdf', 'svg']"
    )
    rows = [
        make_row(problem=str(n), states=n, seconds=n, backend=name, family=name) for n in (1, 2)
    ]
    write_for_a_paper(load_study(write_study(text)), rows, tmp_path)
    stem = tmp_path / "figures" / "synthesis-scaling-nonsense-x"
    pdf, svg = (stem.with_suffix(kind).read_bytes() for kind in (".pdf", ".svg"))
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf and name.encode() in svg


def test_names_stay_text_and_nothing_is_fetched(write_study, make_row):
    name = '</title></svg><script src="x">&amp;</script><img onerror="y">'
    study = load_study(
        write_study(f"title = '{name}'\nbackends = [{{ name = 'native', label = '{name}' }}]")
    )
    named = {"backend": name, "family": name, "message": name, "versions": {name: name}}
    named |= {"machine": {"host": name, "processor": name}, "seconds": 1}
    rows = [
        make_row(mode=mode, problem=name * size, states=size, outcome=outcome, steps=steps, **named)
        for mode, steps in (("synthesis", []), ("replay", [step(1, -1, 1)]))
        for size, outcome in enumerate(["solved", "solved", "error"], 1)
    ]
    text = render_report(study, rows, 0)
    page = Page(text)
    assert name in page.texts
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert not page.attributes.keys() & {"src", "href", "onerror"}
    assert not re.search(r"https?:|url\(|@import", text)
    for figure in ("Performance profile", "Scaling of a solved", "Scaling of a P-step", "Step 1"):
        assert any(each.startswith(figure) for each in page.texts)


@pytest.mark.parametrize("margins", [(), (None,), (0,), (1,), (-1e200, 1e-300), (1e-3, 1e-3)])
@pytest.mark.parametrize("outcome", ["solved", "crash"])
def test_degenerate_figures_are_drawn(write_study, make_row, margins, outcome):
    rows = [
        make_row(outcome=outcome, seconds=0),
        make_row(mode="replay", outcome=outcome, steps=[step(1, *margins)]),
    ]
    text = render_report(load_study(write_study("")), rows, 2)
    assert "Unfinished: 2 runs" in text
    assert not re.search(r' d="[^"]*(nan|inf)', text)


def test_latex_spells_the_symbols_that_pdflatex_lacks():
    sheet = Sheet("name", "caption", ["H\u221e", "\u03bb\u2264\u0394"], [])
    assert r"H$\infty$ & $\lambda$$\leq$$\Delta$ \\" in as_latex(sheet).splitlines()


def test_each_kind_of_solved_step_has_its_own_scaling_chart(make_row):
    def steps(n):
        kinds = enumerate([("F0", n + 1), ("P", n)], 1)
        return [step(at, 1) | {"name": name, "unknowns": size} for at, (name, size) in kinds]

    rows = [make_row(mode="solve", problem=str(n), steps=steps(n), seconds=1) for n in (10, 20)]
    figures = Figures([rows[0].backend], rows)
    _, *curves = figures.overview(standings(Mode.SOLVE, rows, figures.naming), rows)
    assert [[size for size, _ in each.series[0].points] for each in curves] == [[11, 21], [10, 20]]
    assert "P-step" in curves[1].caption
