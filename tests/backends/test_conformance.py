import signal
import threading
import warnings
from dataclasses import replace

import pytest

from lmi_cases import BUILT_IN, backend_or_skip, chain_step, example_steps, random_program
from sparsefir import testing
from sparsefir.lmi import Backend, Duals, Stop, get_backend, read_sdpa


@pytest.mark.parametrize("check", testing.CHECKS)
@pytest.mark.parametrize("name", BUILT_IN)
def test_conformance(name, check):
    check(backend_or_skip(name))


@pytest.mark.parametrize("kkt", ["chol", "qr", "ldl"])
def test_conformance_of_the_stock_kkt_solvers(kkt):
    testing.check_backend(backend_or_skip("cvxopt", kkt=kkt))


@pytest.fixture(scope="module")
def optima():
    """Programs, each with the optimal value that native finds."""
    first, second = example_steps("example1-order0"), example_steps("example2-order1")
    programs = [first["P"], first["K"], second["P"], chain_step(3), chain_step(2, uneven=True)]
    programs += map(random_program, range(8))
    return [(each, each.objective(get_backend("native").solve(each).x)) for each in programs]


@pytest.mark.parametrize("name", BUILT_IN[1:])
def test_optimal_values_agree(name, optima):
    backend = backend_or_skip(name)
    for program, value in optima:
        found = program.objective(backend.solve(program).x)
        allowed = 10 * backend.tolerance
        assert found == pytest.approx(value, rel=allowed, abs=allowed), program


@pytest.mark.parametrize("name", ["cvxopt", "picos:cvxopt", "picos:qics"])
@pytest.mark.parametrize("example", ["example1-order0", "example1-order1", "example2-order1"])
def test_optimal_values_agree_on_the_degenerate_first_step(name, example):
    program = example_steps(example)["F0"]
    ours, theirs = (backend_or_skip(each).solve(program).x for each in ("native", name))
    assert program.objective(theirs) == pytest.approx(program.objective(ours), abs=1e-6)


class Faulty(Backend):
    """Native, with one fault."""

    name = "faulty"

    def __init__(self, fault):
        self.fault = fault

    def run(self, program, iterations, time_limit):
        return self.fault(get_backend("native").run, program, iterations, time_limit)


class WithFaultyDuals(Backend):
    """CVXOPT, with a fault in its duals or rays."""

    name, gives_duals = "faulty", True

    def __init__(self, fault):
        self.fault = fault

    def run(self, program, iterations, time_limit):
        return self.fault(backend_or_skip("cvxopt").run(program, iterations, time_limit))


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("gives_the_right_duals", lambda s: replace(s, duals=None)),
        (
            "gives_the_right_duals",
            lambda s: replace(s, duals=replace(s.duals, lmis=(-s.duals.lmis[0],))),
        ),
        (
            "solves_a_linear_program",
            lambda s: replace(s, duals=Duals((), 2 * s.duals.inequalities)),
        ),
        ("reports_infeasibility", lambda s: replace(s, ray=None)),
        ("reports_unboundedness", lambda s: replace(s, ray=-s.ray)),
    ],
)
def test_the_suite_catches_faults_in_duals(check, fault):
    (check,) = (each for each in testing.CHECKS if each.__name__ == check)
    with pytest.raises(testing.ConformanceError):
        check(WithFaultyDuals(fault))


def test_a_backend_without_duals_conforms():
    testing.check_backend(Faulty(lambda run, *rest: replace(run(*rest), duals=None, ray=None)))


def swallows_ctrl_c(run, *arguments):
    signal.signal(signal.SIGINT, lambda *caught: None)  # The check restores the user's handler.
    return run(*arguments)


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("stops_at_the_cap", lambda run, program, cap, limit: run(program, None, limit)),
        ("stops_at_the_cap", lambda run, *rest: replace(run(*rest), x=None)),
        ("stops_at_the_time_limit", lambda run, program, cap, limit: run(program, cap, None)),
        ("reports_infeasibility", lambda run, *rest: replace(run(*rest), stop=Stop.OPTIMAL)),
        ("solves_a_linear_program", lambda run, *rest: replace(run(*rest), x=1.001 * run(*rest).x)),
        ("solves_a_linear_program", lambda run, *rest: print("solving") or run(*rest)),
        ("passes_on_ctrl_c", swallows_ctrl_c),
    ],
)
def test_the_suite_catches_faults(check, fault):
    (check,) = (each for each in testing.CHECKS if each.__name__ == check)
    with pytest.raises(testing.ConformanceError):
        check(Faulty(fault))


def test_all_failures_are_listed_together():
    with pytest.raises(testing.ConformanceError, match=r"(?s)faulty fails.*infeasib.*ZeroDivision"):
        testing.check_backend(Faulty(lambda *_: 1 / 0))


def test_a_failure_names_its_program_and_exports_it(tmp_path, monkeypatch):
    wanted = "stops_at_the_cap", "solves_a_linear_program"
    monkeypatch.setattr(testing, "CHECKS", [c for c in testing.CHECKS if c.__name__ in wanted])
    uncapped = Faulty(
        lambda run, program, cap, limit: run(program, None if cap == 1 else cap, limit)
    )
    words = r"stops_at_the_cap: .*<Program gramian: 36 unknowns.*iterations=1, written to"
    with pytest.raises(testing.ConformanceError, match=words):
        testing.check_backend(uncapped, export=tmp_path / "failed")
    assert read_sdpa(tmp_path / "failed" / "stops_at_the_cap.dat-s").size == 36
    assert not list(tmp_path.glob("failed/solves_*"))


def test_a_warning_is_heard_even_if_the_user_ignores_it():
    warnings.simplefilter("ignore")
    noisy = Faulty(lambda run, *rest: warnings.warn("careful", stacklevel=1) or run(*rest))
    with pytest.raises(testing.ConformanceError, match=r"it warns .*careful"):
        testing.CHECKS[1](noisy)


def test_another_threads_warnings_and_filters_are_left_alone():
    def elsewhere():
        warnings.warn("not the backend's", stacklevel=1)
        warnings.filterwarnings("error", "set meanwhile")

    def fault(run, *rest):
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        return run(*rest)

    warnings.simplefilter("ignore")
    before = list(warnings.filters)
    testing.CHECKS[1](Faulty(fault))
    assert warnings.filters[0][1].pattern == "set meanwhile" and warnings.filters[1:] == before
