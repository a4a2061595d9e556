"""A slice of the campaign, and proof that its judge can tell a false verdict."""

import dataclasses
import json
import sys

import numpy as np
import pytest

import sparsefir as sf
from benchmarks import campaign
from benchmarks.campaign import __main__ as command
from benchmarks.campaign import judge
from benchmarks.campaign.draw import Case
from benchmarks.campaign.model import Model
from sparsefir.goals import H2, Decay, Hinf, Margins


@pytest.mark.parametrize("seed", range(40))
def test_a_slice_has_no_fault(seed):
    assert campaign.run(seed).faults == ()


def lag(*goals):
    """Return x' = x + w + u, z = y = x under u = -3 y, whose closed loop is 1 / (s + 2)."""
    plant, law = sf.Plant(1, 1, 1, 1, 1, dt=0), sf.Controller([[[-3.0]]], 0)
    models = [Model(*plant.matrices, plant.D22, 0.0)]
    pattern = np.ones((1, 1), dtype=bool)
    case = Case(models=models, judged=models, pattern=pattern, reference=law, goals=list(goals))
    return case, sf.certify(plant, law)


@pytest.mark.parametrize(
    ("true", "false"),
    [
        (Hinf(below=0.50001), Hinf(below=0.49999)),
        (H2(below=0.50001), H2(below=0.49999)),
        (Decay(1.999), Decay(2.001)),
        (Margins(9.5, None), Margins(9.6, None)),
        (Margins(None, 70), Margins(None, 71)),
    ],
    ids=repr,
)
def test_the_judge_draws_the_line_where_the_closed_form_does(true, false):
    assert not list(judge.faults(*lag(true), False))
    assert "false certificate" in next(judge.faults(*lag(false), False))


def test_the_judge_refutes_a_false_infeasible():
    case, result = lag(Hinf(below=0.6))
    result = dataclasses.replace(result, status=sf.Status.INFEASIBLE)
    assert "false infeasible" in next(judge.faults(case, result, False))


def test_a_run_resumes_after_a_line_that_was_cut_short(tmp_path, monkeypatch, capsys):
    ran, rows = [], tmp_path / "rows.jsonl"

    def run(seed, *_):
        ran.append(seed)
        return campaign.Row(seed, ("sampled",), ("certified",), (), "", 0.1)

    rows.write_text(json.dumps(run(0)._asdict()) + '\n{"seed": 1, "fea')
    monkeypatch.setattr(command, "run", run)
    monkeypatch.setattr(sys, "argv", ["campaign", "--count", "3", "--rows", str(rows)])
    assert not command.main()
    assert ran == list(command.finished(rows)) == [0, 1, 2]
    assert "| sampled | 3 | 3 |" in capsys.readouterr().out
