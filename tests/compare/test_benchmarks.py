"""The pages of the speed benchmarks, from rows that are written here."""

import pytest

from benchmarks import scaling
from benchmarks.__main__ import main
from sparsefir import testing
from sparsefir._studies.charts import Chart
from sparsefir._studies.rows import row_to_line
from sparsefir._studies.workers import Workers

pytest.importorskip("matplotlib")


def page(folder):
    return main(["page", "--results", str(folder), "--docs", str(folder / "docs")])


def test_a_page_needs_results(tmp_path, capsys):
    assert page(tmp_path) == 2 and "no results" in capsys.readouterr().err


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Run the command on backends whose P-step takes (masses / 8)^3 s, and return what it ran."""
    calls = []

    def run(self, call):
        _, label, masses = call.arguments
        calls.append((label, masses))
        return {"outcome": "solved", "cpu_seconds": (masses / 8) ** 3, "memory_mb": masses**2.0}

    def command(*words, code=0):
        calls.clear()
        assert main(["scaling", "--docs", str(tmp_path), "--workloads", "P", *words]) == code
        return calls

    monkeypatch.setattr(Workers, "run", run)
    monkeypatch.setattr(Chart, "image", lambda *_, **__: b"")
    return command


def test_a_larger_budget_only_adds_rows_and_one_backend_can_be_redone(sweep, tmp_path):
    assert sweep("--backends", "native", "--seconds", "4") == [("native", n) for n in (2, 4, 8, 12)]
    assert sweep("--backends", "native", "--seconds", "30") == [("native", 16), ("native", 24)]
    assert sweep("--backends", "native", "--seconds", "999", "--memory", "0.9") == []
    text = (tmp_path / "results" / "scaling.md").read_text("utf-8")
    assert "| native | 24 | 27 s | 576 MiB | 3.0 | 2.0 |" in text and "MOSEK has not" in text
    assert sweep("--backends", "native", "--masses", "2", "--redo") == [("native", 2)]


def test_mosek_is_added_after_the_conformance_suite_and_no_row_is_lost(
    sweep, tmp_path, monkeypatch
):
    def refuse(backend):
        raise testing.ConformanceError(backend.name)

    pytest.importorskip("picos")
    monkeypatch.setattr("sparsefir_backends.picos.PicosBackend.unavailable", lambda _: None)
    path, mosek = (
        tmp_path / "results" / "scaling.csv",
        ("--backends", "picos:mosek", "--masses", "2"),
    )
    sweep("--backends", "native", "--masses", "4")
    published = path.read_text()
    monkeypatch.setattr(testing, "check_backend", refuse)
    assert sweep(*mosek, code=2) == [] and path.read_text() == published
    monkeypatch.setattr(testing, "check_backend", lambda _: None)
    assert sweep(*mosek) == [("picos:mosek", 2)] and set(published.splitlines()) < set(
        path.read_text().splitlines()
    )
    assert "PICOS + MOSEK" in path.with_suffix(".md").read_text("utf-8")


@pytest.mark.parametrize("name", scaling.WORKLOADS)
def test_each_workload_runs(name):
    workload = scaling.WORKLOADS[name]
    *_, found = scaling.measure(b"", workload.benchmark, "native", workload.sizes[0])
    assert found["outcome"] == "solved" and found["iterations"] > 0


def test_the_speed_up_is_over_the_fastest_accurate_peers_solve_alone(tmp_path, make_row):
    about = {"settings": {"problem": "p", "tolerance": 1e-8, "threads": 1}}
    about |= {"mode": "solve", "machine": {"processor": "x", "cores": 2}}
    for backend, outcome, times in [
        ("native", "solved", [(1, 0.5), (2, 0.5), (9, 0.5)]),
        ("CSDP", "solved", [(90, 80)]),
        ("SDPA", "unsolved", [(70, 60)]),
        ("QICS", "timeout", [(None, None)]),
    ]:
        named = {"backend": backend, "outcome": outcome, **about}
        rows = (make_row(key=str(t), seconds=t, solve_seconds=s, **named) for t, s in times)
        case = tmp_path / "headline" / f"8-{backend}"
        case.mkdir(parents=True)
        (case / "rows.jsonl").write_text("".join(map(row_to_line, rows)))
    assert page(tmp_path) == 0
    text = (tmp_path / "docs" / "results" / "headline.md").read_text("utf-8")
    assert "| 8 | 2 s | 80 s | 60 s, inaccurate | timeout | **40** |" in text
