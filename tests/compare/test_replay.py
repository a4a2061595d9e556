import numpy as np
import pytest

from claims import Static
from sparsefir import examples
from sparsefir._configuration import Selection
from sparsefir._models.fir import augment
from sparsefir._studies.check import check_step
from sparsefir._studies.measure import Log
from sparsefir._studies.recording import (
    RecordedStep,
    describe,
    pack_steps,
    program_digest,
    unpack_steps,
)
from sparsefir.formulation import Formulation
from sparsefir.lmi import BlockLMI, Program, Scalar, get_backend, identity

EXAMPLE = examples.get("example1-order0")
GAIN = EXAMPLE.printed_controller.taps[0]


@pytest.mark.parametrize("options", [{}, {"margin": False}])
def test_a_stored_program_is_solved_to_the_same_bits(options):
    steps = Formulation(EXAMPLE.plant, EXAMPLE.pattern, mu=24, **options)
    for program in steps.f0_step(), steps.p_step(GAIN, goal=1e-3):
        [stored] = unpack_steps(pack_steps([RecordedStep(1, 3, True, *describe(program))]))
        copy = stored.program()
        assert program_digest(copy) == program_digest(program)
        first, second = (get_backend("native").solve(p, iterations=3).x for p in (program, copy))
        np.testing.assert_array_equal(first, second)
    assert program_digest(steps.p_step(np.nextafter(GAIN, 0), goal=1e-3)) != program_digest(copy)


def test_the_recorder_keeps_the_first_steps_and_the_last():
    log = Log(hints=True, kept=3)
    recorder = log.relayed(Selection(get_backend("native"))).default
    program = Formulation(EXAMPLE.plant, EXAMPLE.pattern, mu=24).p_step(GAIN)
    for cap in (1, 2, 1, 2, 3):
        recorder.solve(program, iterations=cap)
    assert [each[:2] for each in log.programs] == [(1, 1), (2, 2), (5, 3)]


def test_the_check_of_a_step_is_the_check_of_a_certificate():
    steps = Formulation(EXAMPLE.plant, EXAMPLE.pattern, mu=24)
    program, verdicts = steps.p_step(GAIN), set()
    points = [get_backend("native").solve(program, iterations=cap).x for cap in (1, 2, 30)]
    for x in [*points, points[-1] / 1000]:
        loop = Static(augment(EXAMPLE.plant, 0), GAIN)
        expected = loop.check("gain", 24**0.5, program.unpack(x)[steps.P])
        assert check_step(program, x) == pytest.approx(expected[:2])
        verdicts.add(expected.holds)
    assert verdicts == {True, False}
    cheat = program.pack({steps.P: np.eye(4), steps.t: -1e3})
    assert program.slack(cheat) > 0 and not check_step(program, cheat).holds
    assert not check_step(program, None).holds


def test_the_margin_is_what_a_step_maximizes_whatever_its_name():
    margin, t = Scalar("margin"), Scalar("t")
    lmis = [
        BlockLMI([[(t - margin) * identity(1)]]),
        BlockLMI([[identity(1) - (t + margin) * identity(1)]]),
    ]
    program = Program(lmis, minimize=-margin.entries)
    points = [program.pack({t: value, margin: -9}) for value in (-1, 0.5, 2)]
    assert [check_step(program, x).holds for x in points] == [False, True, False]


def test_backends_get_the_same_steps_and_a_claim_of_success_counts_for_nothing(
    write_study, faulty, compare
):
    study = write_study("""
        backends = ["native", { name = "faulty", options = { fault = "lie" } }]
        modes = ["replay", "synthesis"]
        max_rounds = 2
        replay.iterations = 8
    """)
    honest, liar, _, whole = compare(study).rows
    assert honest.programs == liar.programs == honest.settings["programs"]
    assert [step.digest for step in honest.steps] == [step.digest for step in liar.steps]
    assert (honest.outcome, liar.outcome, whole.outcome) == ("solved", "unsolved", "unsolved")
    solves = honest.steps[0].solves
    assert [solve.cap for solve in solves[:2]] == [1, 2]
    assert all(solve.holds == (solve.margin > 0) for solve in solves)


def test_a_plant_without_a_target_is_minimized(write_study, compare):
    [row] = compare(write_study('problems = [{ plant = "tiny.json" }]\nstrategies = "auto"')).rows
    assert row.outcome == "solved" and 1 < row.norm < 2


def test_replays_say_why_nothing_was_recorded_and_blame_no_solver(write_study, faulty, compare):
    recorder = "{ name = 'faulty', options = { fault = 'licence' } }"
    found = compare(write_study(f"modes = 'solve'\n[replay]\nrecorder = {recorder}"))
    [row] = found.rows
    assert row.outcome == "error" and "The licence has expired" in row.message
    assert not found.ranking
