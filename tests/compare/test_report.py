import math
import re
import shutil
import sys
from html.parser import HTMLParser

import pytest

from sparsefir._studies.charts import chart_style
from sparsefir._studies.figures import charts_of
from sparsefir._studies.latex import as_latex
from sparsefir._studies.publication import publish
from sparsefir._studies.sheets import Sheet
from sparsefir._studies.standings import Solver, Standings, shifted_geometric_mean
from sparsefir._studies.study import load_study

pytest.importorskip("matplotlib")


@pytest.fixture
def report(write_study, tmp_path):
    def render(text, rows, pending=0):
        publish(load_study(write_study(text)), rows, pending, tmp_path)
        return (tmp_path / "report.html").read_text("utf-8")

    return render


@pytest.fixture
def charts(write_study):
    with chart_style():
        yield lambda rows: list(charts_of(load_study(write_study("")), Standings(rows)))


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


def step(position, *margins, outcome="unsolved"):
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
        "outcome": outcome,
    }


def test_shifted_geometric_mean():
    assert shifted_geometric_mean([1, 7], 1) == pytest.approx(math.sqrt(2 * 8) - 1)
    assert shifted_geometric_mean([], 1) is None


def test_performance_ratios(make_row):
    rows = [
        make_row(
            backend=name, problem=str(n), seconds=t or 1e-3, outcome="solved" if t else "crash"
        )
        for name, times in (("a", (1, 6, 0, 0)), ("b", (2, 2, 5, 0)))
        for n, t in enumerate(times)
    ]
    assert Standings(rows).ratios("seconds") == {Solver("a"): [1, 3], Solver("b"): [1, 1, 2]}


def test_an_unfinished_study_ranks_only_common_instances(make_row):
    rows = [make_row(backend=b, problem=p, seconds=1) for b, p in ("ax", "bx", "ay")]
    assert [len(t) for t in Standings(rows).trials.values()] == [1, 1]


def test_the_measure_decides_the_ranking(make_row):
    rows = [
        make_row(backend=name, seconds=s, cpu_seconds=c, iterations=i)
        for name, s, c, i in (("a", 1, 2, 3), ("b", 2, 1, 2), ("c", 3, 3, 1))
    ]
    measures = "seconds", "cpu_seconds", "iterations"
    assert [Standings(rows).ranking(each, 9, 1)[0].solver for each in measures] == ["a", "b", "c"]


def test_a_step_costs_the_lowest_cap_that_satisfies_it(make_row):
    first = [step(1, -1, 1, 2), step(2, -1, -1), step(3, 1)]
    second = [step(1, -1, -1, -1), step(2, -1), step(3, outcome="timeout")]
    rows = [
        make_row(mode="replay", backend="a", steps=first),
        make_row(mode="replay", backend="b", steps=second, outcome="timeout"),
    ]
    trials = Standings(rows).trials
    assert Standings(rows).excluded == 1
    assert [trial.figures["seconds"] for trial in trials[Solver("a")]] == [3, 2]
    assert [trial.outcome for trial in trials[Solver("b")]] == ["unsolved", "timeout"]


def test_a_failure_costs_the_time_limit(report, make_row):
    study = "[limits]\nseconds = 17\n[report]\nshift = 1"
    rows = [make_row(problem="x", seconds=1), make_row(problem="y", outcome="crash", seconds=0.1)]
    assert {"1 / 2", "5 s", "1 crash"} <= set(Page(report(study, rows)).texts)


def test_a_missed_cap_costs_the_time_it_took_and_ranks_below_a_success(report, make_row):
    study = "modes = 'replay'\nbackends = ['native', 'scs']\n[report]\nshift = 1"
    slow, missing = [step(1, -1, -1, -1, -1, 1), step(2, -1, -1, 1)], [step(1, -1, -1), step(2, 1)]
    rows = [
        make_row(mode="replay", backend="scs", steps=missing, outcome="unsolved"),
        make_row(mode="replay", backend="native", steps=slow),
    ]
    first, second = Standings(rows).ranking("seconds", limit=60, shift=1)
    assert (first.solver, second.solved, second.failures) == ("native", 1, {"unsolved": 1})
    assert second.mean_seconds == pytest.approx(math.sqrt(4 * 3) - 1)
    assert "\N{GREATER-THAN OR EQUAL TO} 2.46 s" in Page(report(study, rows)).texts


def test_repeats_give_a_median_and_a_range_and_fail_together(report, make_row):
    rows = [make_row(problem="x", repeat=i, seconds=t) for i, t in enumerate([9, 1, 2], 1)]
    rows += [make_row(problem="y", seconds=1), make_row(problem="y", repeat=2, outcome="crash")]
    texts = Page(report("repeats = 3", rows)).texts
    assert {"2 s [1 s, 9 s]", "1 / 2", "1 crash"} <= set(texts)


def test_latex_takes_any_name_as_text():
    sheet = Sheet("runs", ["a_b & c", "[50%]"], [["\\input{x}$#^~", "1e-08"]])
    assert as_latex(sheet).splitlines()[1:6] == [
        r"\begin{tabular}{lr}",
        r"\toprule",
        r"a\_b \& c & {[}50\%{]} \\",
        r"\midrule",
        r"\textbackslash{}input\{x\}\$\#\textasciicircum{}\textasciitilde{} & $10^{-8}$ \\",
    ]


def test_names_stay_text_and_stale_files_go(report, make_row, tmp_path):
    name = r'_$\nonsense$ ../</title></svg><script src="x">&amp;</script><img onerror="y">'
    study = f"title = '{name}'\nbackends = [{{ name = 'native', label = '{name}' }}]\n"
    study += "modes = ['synthesis', 'replay']\nreport.figures = 'pdf'"
    named = {"backend": name, "family": "$a/b$", "message": name, "versions": {name: name}}
    named |= {"machine": {"host": name, "processor": name}, "seconds": 1}
    rows = [make_row(problem=name * size, states=size, **named) for size in (1, 2)]
    rows.append(make_row(mode="replay", steps=[step(1, -1, 1)], outcome="error", **named))
    text = report(study, rows)
    page = Page(text)
    assert page.texts.count(name) > 4 and "svg" in page.tags
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert not page.attributes.keys() & {"src", "onerror"}
    assert not re.search(r'https?:|url\([^#]|href="[^#]|@import', text)
    figure = tmp_path / "figures" / "synthesis-scaling-a-b.pdf"
    assert figure.read_bytes().startswith(b"%PDF") and b"/Type3" not in figure.read_bytes()

    mine = {shutil.copy(figure, figure.with_stem(figure.stem + "-final"))}
    mine.add(shutil.copy(tmp_path / "tables" / "solvers.tex", tmp_path / "tables" / "mine.tex"))
    report(study, [])
    assert set(tmp_path.glob("*/*")) == mine


def test_without_matplotlib_a_report_says_that_it_has_no_charts(report, make_row, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "sparsefir[plot]" in report("", [make_row(seconds=1)])


def test_degenerate_figures_are_drawn(report, make_row):
    margins = (), (None,), (0,), (-1e200, 1e-300)
    rows = [make_row(problem=str(n), states=n, outcome="crash", seconds=0) for n in (1, 2)]
    rows.append(make_row(mode="replay", steps=[step(n, *m) for n, m in enumerate(margins, 1)]))
    text = report("modes = ['synthesis', 'replay']\nreport.figures = 'svg'", rows, 2)
    assert "Unfinished: 2 runs" in text and text.count("<svg") == 2
    assert not re.search(r' d="[^"]*(nan|inf)', text)


def test_a_scaling_chart_counts_masses_and_marks_failures(charts, make_row):
    outcomes = {2: "solved", 3: "unsolved", 4: "solved", 5: "timeout"}
    rows = [make_row(problem=str(n), masses=n, seconds=n, outcome=o) for n, o in outcomes.items()]
    [[panel]] = (chart.panels for chart in charts(rows))
    drawn = [(line.get_marker(), list(line.get_xdata())) for line in panel.lines]
    assert panel.get_xlabel() == "masses" and drawn == [("o", [2, 4]), ("x", [3]), ("x", [5])]


def test_the_chart_of_caps_counts_the_designs_solved(charts, make_row):
    rows = [
        make_row(problem=name, caps=(9, k1, 2), outcome="solved" if k1 > need else "unsolved")
        for name, need in (("x", 0), ("y", 3))
        for k1 in (2, 5)
    ]
    assert [text.get_text() for text in charts(rows)[-1].panels[0].texts] == ["1/2", "2/2"]


def test_latex_spells_the_symbols_that_pdflatex_lacks():
    sheet = Sheet("runs", ["H\u221e", "\u03bb\u2264\u0394"], [])
    assert r"H$\infty$ & $\lambda$$\leq$$\Delta$ \\" in as_latex(sheet).splitlines()


def test_each_kind_of_solved_step_has_its_own_scaling_chart(make_row, charts):
    def steps(n):
        kinds = enumerate([("F0", n + 1), ("P", n)], 1)
        return [step(at, 1) | {"name": name, "unknowns": size} for at, (name, size) in kinds]

    curves = charts([make_row(mode="solve", problem=str(n), steps=steps(n)) for n in (10, 20)])
    assert [list(each.panels[0].lines[0].get_xdata()) for each in curves] == [[11, 21], [10, 20]]
    assert "P-step" in curves[1].caption
