"""What is peculiar to each solver."""

import math
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

from lmi_cases import backend_or_skip, chain_step, example_steps, random_program
from sparsefir import BackendError, InputError, Plant, lmi
from sparsefir._conformance import programs
from sparsefir.formulation import Formulation
from sparsefir.lmi import Stop


def assert_same_iterates(first, second, program, caps=(1, 5)):
    for cap in caps:
        x, y = (backend.solve(program, iterations=cap).x for backend in (first, second))
        assert np.abs(x - y).max() <= 1e-6 * np.abs(y).max()


def test_the_structured_kkt_solver_gives_the_stock_iterates():
    structured, stock = backend_or_skip("cvxopt"), backend_or_skip("cvxopt", kkt="chol")
    assert structured.kkt == "structured"
    cases = [chain_step(6), chain_step(4, uneven=True), *example_steps("example1-order2").values()]
    cases += [programs.with_dependent_unknowns().program, programs.with_absent_unknowns().program]
    for program in (*cases, *map(random_program, range(6))):
        assert_same_iterates(structured, stock, program)


def test_the_structured_kkt_solver_is_as_accurate_on_badly_scaled_states():
    random, units = np.random.default_rng(0), np.array([[1], [1e3], [1e6]])
    A, B, C = (random.standard_normal((3, 3)) / 3 for _ in range(3))
    plant = Plant(units * A / units.T, units * B, units * B, C, C, dt=1)
    program = Formulation(plant, mu=100).p_step(np.zeros((3, 3)))
    assert_same_iterates(backend_or_skip("cvxopt"), backend_or_skip("cvxopt", kkt="chol"), program)


def test_picos_gives_the_iterates_of_raw_cvxopt_in_one_run(monkeypatch):
    through, raw = backend_or_skip("picos:cvxopt"), backend_or_skip("cvxopt", kkt="chol")
    assert_same_iterates(through, raw, random_program(0))
    solvers, calls = pytest.importorskip("cvxopt.solvers"), []
    conelp = solvers.conelp
    monkeypatch.setattr(solvers, "conelp", lambda *a, **k: calls.append(1) or conelp(*a, **k))
    through.solve(random_program(0), iterations=2)
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["cvxopt", "picos:cvxopt"])
def test_the_global_options_of_cvxopt_are_neither_used_nor_changed(name, monkeypatch):
    backend, solvers = backend_or_skip(name), pytest.importorskip("cvxopt.solvers")
    monkeypatch.setitem(solvers.options, "maxiters", 1)
    before = dict(solvers.options)
    assert backend.solve(programs.slow(), iterations=3).iterations == 3
    assert solvers.options == before


@pytest.mark.parametrize("name", ["cvxopt", "picos:cvxopt"])
def test_cvxopt_keeps_its_iterate_when_its_scaling_fails(name, monkeypatch):
    backend, misc = backend_or_skip(name), pytest.importorskip("cvxopt.misc")
    expected = backend.solve(programs.slow(), iterations=2).x
    update, calls = misc.update_scaling, []

    def fails_third(*arguments):
        calls.append(1)
        return math.sqrt(-1) if len(calls) == 3 else update(*arguments)

    monkeypatch.setattr(misc, "update_scaling", fails_third)
    solution = backend.solve(programs.slow())
    assert (solution.stop, solution.iterations) == (Stop.BREAKDOWN, 2)
    np.testing.assert_allclose(solution.x, expected)


def test_scs_counts_in_blocks_of_its_own_iterations():
    solution = backend_or_skip("scs", iteration_scale=7).solve(programs.slow(), iterations=3)
    assert solution.iterations == 3
    assert "after 21 SCS iterations" in solution.detail


def test_clarabel_stops_at_the_next_iteration_after_ctrl_c(monkeypatch):
    backend, clarabel = backend_or_skip("clarabel"), pytest.importorskip("clarabel")
    real, seen = clarabel.DefaultSolver, []

    class Interrupted:
        def __init__(self, *data):
            self.solver = real(*data)
            self.set_termination_callback = self.solver.set_termination_callback

        def solve(self):
            signal.raise_signal(signal.SIGINT)
            seen.append(self.solver.solve().iterations)

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        backend.solve(programs.slow())
    assert seen == [0]


@pytest.mark.parametrize("name", ["cvxopt", "picos:cvxopt", "clarabel", "scs"])
def test_solves_run_in_threads(name):
    backend, case, found = backend_or_skip(name), programs.gramian(), []
    threads = [
        threading.Thread(target=lambda: found.append(backend.solve(case.program))) for _ in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [case.program.objective(each.x) for each in found] == pytest.approx(3 * [case.value])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("clarabel", {"chordal_decomposition_enable": False}),
        ("scs", {"acceleration_lookback": 0}),
        ("picos:qics", {"qics_params": {"toa": False}}),
        ("picos:cvxopt", {"dualize": True}),
        ("csdp", {"minstepfrac": 0.5, "maxstepfrac": 0.6}),
        ("sdpa", {"lambdaStar": 10}),
        ("cvxpy:clarabel", {"max_step_fraction": 0.5}),
    ],
)
def test_settings_reach_the_solver(name, settings):
    program = chain_step(3)
    plain, tuned = backend_or_skip(name), backend_or_skip(name, settings=settings)
    assert not np.allclose(*(each.solve(program, iterations=2).x for each in (plain, tuned)))
    values = [program.objective(each.solve(program).x) for each in (plain, tuned)]
    assert values[0] == pytest.approx(values[1], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cvxopt", {"kkt": "choll"}, "Did you mean 'chol'"),
        ("cvxopt", {"tolerance": "tight"}, "tolerance must be"),
        ("scs", {"iteration_scale": 0}, "iteration_scale must be"),
        ("scs", {"settings": {"normalise": True}}, "Did you mean 'normalize'"),
        ("scs", {"settings": 3}, "must be a table"),
        ("clarabel", {"settings": {"max_thread": 1}}, "Did you mean 'max_threads'"),
        ("clarabel", {"settings": {"max_threads": "all"}}, "Clarabel refuses"),
        ("clarabel", {"settings": {"direct_solve_method": "magic"}}, "Clarabel refuses"),
        ("picos:qics", {"settings": {"qics_param": {}}}, "Did you mean 'qics_params'"),
        ("picos:qics", {"settings": {"qics_params": 3}}, "PICOS refuses"),
    ],
)
def test_bad_options_are_refused(name, options, message):
    backend_or_skip(name)
    with pytest.raises(InputError, match=message):
        lmi.get_backend(name, **options)


def test_dependent_unknowns_with_unequal_costs_are_unbounded():
    s, t = lmi.Scalar("s"), lmi.Scalar("t")
    lmis = [lmi.BlockLMI([[(s + 1e6 * t) * lmi.identity(2) - np.diag([1.0, 2])]])]
    for weight, stop in (1e6, Stop.OPTIMAL), (2e6, Stop.UNBOUNDED):
        program = lmi.Program(lmis, minimize=s.entries + weight * t.entries)
        assert backend_or_skip("cvxopt").solve(program).stop is stop


def test_solve_checks_its_arguments_and_the_answer():
    class Overflows(lmi.Backend):
        name = "overflows"

        def run(self, program, iterations, time_limit):
            solution = lmi.get_backend("native").run(program, iterations, time_limit)
            return replace(solution, x=np.full(program.size, np.inf))

    program = programs.gramian().program
    solution = Overflows().solve(program)
    assert (solution.x, solution.stop) == (None, Stop.BREAKDOWN)
    for limits in {"iterations": 0}, {"iterations": 2.5}, {"time_limit": -1}:
        with pytest.raises(InputError, match="must be"):
            Overflows().solve(program, **limits)
    with pytest.raises(InputError, match="takes a Program"):
        Overflows().solve(lmi.BlockLMI([[lmi.identity(1)]]))


def test_a_missing_solver_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "scs", None)
    assert "pip install 'sparsefir[scs]'" in lmi.backend_status()["scs"]
    assert "scs" not in lmi.available_backends()
    with pytest.raises(BackendError, match="scs cannot run"):
        lmi.get_backend("scs").solve(programs.gramian().program)


def test_qics_gets_a_limit_of_under_a_second_and_no_setting_overrides_the_cap(monkeypatch):
    backend = backend_or_skip("picos:qics", settings={"qics_params": {"max_iter": 50}})
    qics, seen = pytest.importorskip("qics"), []
    real = qics.Solver
    monkeypatch.setattr(qics, "Solver", lambda m, **given: seen.append(given) or real(m, **given))
    assert backend.solve(programs.slow(), iterations=2).iterations == 2
    backend.solve(programs.gramian().program, time_limit=0.99)
    assert seen[0]["max_time"] == math.inf and 0 < seen[1]["max_time"] <= 0.99


@pytest.mark.skipif(os.name != "posix", reason="needs a shell script")
@pytest.mark.parametrize("name", ["csdp", "sdpa"])
def test_a_program_that_crashes_or_is_missing_is_reported(name, tmp_path):
    path = tmp_path / "solver"
    assert "apt install" in lmi.get_backend(name, executable=path).unavailable()
    path.write_text("#!/bin/sh\necho no storage left; exit 205")
    path.chmod(0o700)
    solution = lmi.get_backend(name, executable=path).solve(programs.slow())
    assert solution.stop is Stop.BREAKDOWN and "205: no storage left" in solution.detail


def test_cvxpy_drives_its_other_sdp_solvers_and_names_them():
    case = programs.mixture()
    solution = backend_or_skip("cvxpy:CVXOPT").solve(case.program)
    assert solution.stop is Stop.OPTIMAL
    assert case.program.objective(solution.x) == pytest.approx(case.value)
    assert "no SDP solver OSQP. Choose from" in lmi.get_backend("cvxpy:osqp").unavailable()


def test_clarabel_leaves_the_duals_of_a_large_sparse_program_on_its_cliques(monkeypatch):
    monkeypatch.setattr("sparsefir_backends.clarabel._LARGEST_COMPLETED", 5)
    solution = backend_or_skip("clarabel").solve(programs.sparse().program)
    assert solution.stop is Stop.OPTIMAL and solution.duals.lmis[0].nnz < 36


def test_solves_leave_random_numbers_and_warnings_alone():
    backend_or_skip("picos:cvxopt")
    code = """
import random, warnings
from sparsefir import lmi
from sparsefir._conformance import programs
state = random.getstate()
backends = [lmi.get_backend(name) for name in ("picos:cvxopt", "scs")]
backends = [each for each in backends if not each.unavailable()]
from picos.expressions import vectorizations
vectorizations.CACHE_SIZE, vectorizations.CACHE_BULK_REMOVE = 1, 1
warnings.catch_warnings, filters = None, list(warnings.filters)
for backend in backends:
    for order in 2, 3:
        backend.solve(programs.gramian(order).program)
assert random.getstate() == state and warnings.filters == filters
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_no_solver_is_imported_before_it_is_needed():
    code = """
import sys, sparsefir.lmi
for name in "native", "cvxopt", "picos:mosek", "clarabel", "scs", "cvxpy:scs":
    sparsefir.lmi.get_backend(name)
solvers = {"cvxopt", "picos", "mosek", "qics", "clarabel", "scs", "cvxpy"}
sys.exit(sorted(solvers & set(sys.modules)) or 0)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("settings", [{}, {"static_regularization_constant": 1e-9}])
def test_clarabel_tries_more_regularization_after_a_breakdown_unless_it_is_set(settings):
    backend = backend_or_skip("clarabel", settings=settings)
    attempt = backend._attempt

    def fragile(*arguments):
        solution = attempt(*arguments)
        is_small = arguments[-1].static_regularization_constant < 1e-7
        return replace(solution, stop=Stop.BREAKDOWN, duals=None) if is_small else solution

    backend._attempt = fragile
    t = lmi.Scalar("t")
    solution = backend.solve(lmi.Program([lmi.BlockLMI([[t, 2], [..., t]])], minimize=t))
    assert solution.stop == (Stop.BREAKDOWN if settings else Stop.OPTIMAL)
    assert ("static_regularization_constant" in solution.detail) == (not settings)
    assert solution.x == pytest.approx([2])


@pytest.mark.parametrize(("cap", "stop"), [(None, Stop.OPTIMAL), (2, Stop.BREAKDOWN)])
def test_a_breakdown_at_a_point_that_passes_the_check_is_optimal(cap, stop):
    class Stalls(lmi.Backend):
        name, gives_duals, tolerance = "stalls", True, 1e-7

        def run(self, program, iterations, time_limit):
            solution = lmi.get_backend("native").run(program, cap, time_limit)
            return replace(solution, stop=Stop.BREAKDOWN)

    assert Stalls().solve(programs.slow()).stop is stop


@pytest.mark.parametrize("name", ["clarabel", "cvxpy:clarabel"])
def test_clarabel_gives_its_iterate_at_every_cap_before_it_proves_infeasibility(name):
    backend, program = (
        backend_or_skip(name),
        lmi.Program([programs.stability(lmi.Symmetric("P", 3), 1.05)]),
    )
    raw = backend_or_skip("clarabel", settings={"reduced_tol_infeas_rel": 0.0})
    needed = backend_or_skip("clarabel").solve(program).iterations
    details = [
        backend_or_skip("clarabel").solve(program, iterations=k).detail for k in range(1, needed)
    ]
    assert "AlmostPrimalInfeasible" in details
    cap = 1 + details.index("AlmostPrimalInfeasible")
    solution = backend.solve(program, iterations=cap)
    assert solution.stop is Stop.ITERATIONS
    np.testing.assert_allclose(solution.x, raw.solve(program, iterations=cap).x, rtol=1e-4)


@pytest.mark.parametrize("name", ["clarabel", "scs", "cvxpy:scs"])
def test_a_handler_of_sigterm_ends_a_solve(name):
    class Terminated(BaseException):
        pass

    def handler(*caught):
        raise Terminated

    backend, program = backend_or_skip(name, tolerance=1e-15), programs.gramian(12, 0.999).program
    backend.solve(program, iterations=1)
    previous = signal.signal(signal.SIGTERM, handler)
    timer = threading.Timer(0.05, signal.pthread_kill, [threading.get_ident(), signal.SIGTERM])
    try:
        with pytest.raises(Terminated):
            timer.start()
            for _ in range(1000):
                backend.solve(program, iterations=10**6)
    finally:
        timer.join()
        signal.signal(signal.SIGTERM, previous)
    assert backend.solve(program, iterations=1).stop is Stop.ITERATIONS


def test_sdpa_starts_farther_out_before_it_calls_a_large_optimum_unbounded():
    P, A = lmi.Symmetric("P", 3), programs.dynamics(3, 0.9)
    program = lmi.Program([P - A @ P @ A.T << np.eye(3)], maximize=1e6 * P.trace())
    solution = backend_or_skip("sdpa").solve(program)
    assert solution.stop is Stop.OPTIMAL and "lambdaStar" in solution.detail
    assert program.objective(solution.x) == pytest.approx(1e6 * programs.gramian(3, 0.9).value)


@pytest.mark.skipif(os.name != "posix", reason="needs a shell script")
def test_csdp_makes_no_claim_when_it_is_stuck(tmp_path):
    path, t = tmp_path / "solver", lmi.Scalar("t")
    said = "Stuck at edge of primal feasibility, giving up."
    path.write_text(f"#!/bin/sh\necho {said}; printf '3\\n2 1 1 1 1\\n' > $2; exit 3")
    path.chmod(0o700)
    solution = lmi.get_backend("csdp", executable=path).solve(lmi.Program([t >> 1], minimize=t))
    assert (solution.stop, solution.detail) == (Stop.BREAKDOWN, said)


def test_the_dual_that_picos_gives_cvxopt_has_a_time_limit():
    backend = backend_or_skip("picos:cvxopt", settings={"dualize": True})
    solution = backend.solve(programs.slow(), time_limit=1e-9)
    assert (solution.stop, solution.iterations) == (Stop.TIME, 0) and solution.x is not None


@pytest.mark.parametrize(("name", "options"), [("cvxopt", {"kkt": "chol"}), ("picos:cvxopt", {})])
def test_a_matrix_that_cvxopt_cannot_index_is_refused_with_a_remedy(name, options, monkeypatch):
    backend = backend_or_skip(name, **options)
    monkeypatch.setattr("sparsefir_backends.cvxopt._stock._MOST_ENTRIES", 1000)
    with pytest.raises(BackendError, match=r"9,216 entries.*native"):
        backend.solve(programs.slow())


def test_sdpa_behind_cvxpy_keeps_its_iterate_and_its_silence(capfd):
    solution = backend_or_skip("cvxpy:sdpa").solve(programs.slow(), iterations=2)
    assert (solution.stop, solution.iterations) == (Stop.ITERATIONS, 2) and solution.x is not None
    case = programs.mixture()
    solution = backend_or_skip("cvxpy:sdpa", tolerance=1e-6).solve(case.program)
    assert case.program.objective(solution.x) == pytest.approx(case.value, rel=1e-5)
    assert solution.stop is Stop.OPTIMAL and not capfd.readouterr().out


def test_ctrl_c_as_a_program_starts_leaves_no_process_running(monkeypatch):
    backend, started, popen = backend_or_skip("csdp"), [], subprocess.Popen

    def interrupted(*arguments, **options):
        started.append(popen(*arguments, **options))
        signal.raise_signal(signal.SIGINT)
        return started[0]

    monkeypatch.setattr(subprocess, "Popen", interrupted)
    with pytest.raises(KeyboardInterrupt):
        backend.solve(programs.slow())
    assert started[0].returncode is not None
