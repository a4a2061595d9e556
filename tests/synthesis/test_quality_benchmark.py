import dataclasses
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import sparsefir as sf
from benchmarks.quality import run
from benchmarks.quality.check import fault

PLANT = {"A": [[2]], "B1": [[1]], "B2": [[1]], "C1": [[1]], "C2": [[1]]}


def test_runs_a_folder_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(run, "ProcessPoolExecutor", lambda jobs, _: ThreadPoolExecutor(jobs))
    monkeypatch.setattr(os, "environ", dict(os.environ))
    (tmp_path / "scalar.json").write_text(json.dumps(PLANT | {"dt": 1}))
    problems = [{"plant": "scalar", "pattern": [[1]], "best_known": known} for known in (1, 0.1)]
    (tmp_path / "problems.json").write_text(json.dumps(problems))
    rows = tmp_path / "rows.jsonl"
    for modes in ["auto"], ["auto", "minimize"]:
        monkeypatch.setattr(
            sys, "argv", ["", str(tmp_path), "--rows", str(rows), "--modes", *modes]
        )
        assert run.main() == 0
        printed = capsys.readouterr().out
    assert "| `auto` | 1 of 2 (50%)" in printed
    assert "rejected 0 of 3" in printed
    assert len(rows.read_text().splitlines()) == 4


def test_the_independent_check_rejects_a_spoiled_certificate():
    result = sf.synthesize(sf.Plant(**PLANT, dt=1), gamma=1.5)
    assert fault(result) is None
    assert fault(dataclasses.replace(result, mu=0.9))
    spoilt = dataclasses.replace(result.certificates[0], P=result.P / 100)
    assert fault(dataclasses.replace(result, certificates=(spoilt,)))
    assert fault(dataclasses.replace(result, controller=sf.Controller([[[-0.5]]], 1)))
