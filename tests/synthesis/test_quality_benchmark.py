import dataclasses
import json
import subprocess
import sys

import sparsefir as sf
from benchmarks.quality.check import fault

PLANT = {"A": [[2]], "B1": [[1]], "B2": [[1]], "C1": [[1]], "C2": [[1]]}


def test_runs_a_folder_and_resumes(tmp_path, pytestconfig):
    (tmp_path / "scalar.json").write_text(json.dumps(PLANT | {"dt": 1}))
    problems = [{"plant": "scalar", "pattern": [[1]], "best_known": known} for known in (1, 0.1)]
    (tmp_path / "problems.json").write_text(json.dumps(problems))
    rows, root = tmp_path / "rows.jsonl", pytestconfig.rootpath
    for modes in ["auto"], ["auto", "minimize"]:
        command = [sys.executable, "-m", "benchmarks.quality", tmp_path, "--rows", rows]
        printed = subprocess.check_output([*command, "--modes", *modes], cwd=root, text=True)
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
