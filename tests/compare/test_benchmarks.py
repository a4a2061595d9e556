"""The pages of the speed benchmarks, from rows that are written here."""

import json

import pytest

from benchmarks.__main__ import main
from sparsefir._studies.rows import row_to_line

pytest.importorskip("matplotlib")


def page(folder):
    return main(["page", "--results", str(folder), "--docs", str(folder / "docs")])


def test_a_page_is_written_for_what_was_measured_and_no_other(tmp_path, capsys):
    assert page(tmp_path) == 2 and "no results" in capsys.readouterr().err
    results = {"chain.PStep.time_step": [[0.001, 0.008], [["'native'"], ["8", "16"]]]}
    run = {"params": {"cpu": "x", "num_cpu": "2"}, "results": results}
    (tmp_path / "results" / "host").mkdir(parents=True)
    (tmp_path / "results" / "host" / "run.json").write_text(json.dumps(run))
    assert page(tmp_path) == 0
    [written] = (tmp_path / "docs" / "results").iterdir()
    assert "| `native` | 1 ms | 8 ms | 3.00 |" in written.read_text("utf-8")


def test_the_speed_up_is_over_the_fastest_peers_solve_alone(tmp_path, make_row):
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
    assert "| 8 | 2 s | 80 s | 60 s, inaccurate | timeout | **30** |" in text
    assert (tmp_path / "docs" / "images" / "performance.png").stat().st_size
