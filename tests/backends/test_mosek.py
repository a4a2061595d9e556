"""MOSEK, as far as it can be tested without a licence.

A stand-in for ``Task.optimize`` reads the task back and solves it with CVXOPT. Real solves are in
the conformance suite, which skips them where there is no licence.
"""

import numpy as np
import pytest

from lmi_cases import chain_step, example_steps, random_program
from sparsefir import BackendError, lmi
from sparsefir._conformance import programs
from sparsefir.lmi import Stop
from sparsefir_backends import _packages, picos

pytest.importorskip("picos")
cvxopt, mosek = pytest.importorskip("cvxopt"), pytest.importorskip("mosek")
pytestmark = pytest.mark.filterwarnings("error")
ITR = mosek.soltype.itr


def solve_elsewhere(task):
    """Solve the dual of: maximize c'x + <C, X> with A x + <A_i, X> = b, x >= 0 and X >= 0."""
    assert task.getobjsense() == mosek.objsense.maximize
    count = task.getnumcon()
    keys, b, _ = task.getconboundslice(0, count)
    assert set(keys) == {mosek.boundkey.fx}
    A = np.zeros((count, task.getnumvar()))
    rows, columns, values = task.getatrip()
    A[rows, columns] = values
    keys, lower, _ = task.getvarboundslice(0, task.getnumvar())
    assert set(keys) <= {mosek.boundkey.lo, mosek.boundkey.fx}
    assert not np.any(lower)
    signed = np.array([key == mosek.boundkey.lo for key in keys])
    orders = [task.getdimbarvarj(j) for j in range(task.getnumbarvar())]
    As, Cs = [np.zeros((count, n, n)) for n in orders], [np.zeros((n, n)) for n in orders]
    for i, j, row, column, value in zip(*task.getbarablocktriplet()[1:], strict=True):
        As[j][i, row, column] = As[j][i, column, row] = value
    for j, row, column, value in zip(*task.getbarcblocktriplet()[1:], strict=True):
        Cs[j][row, column] = Cs[j][column, row] = value
    G = -np.vstack([A.T[signed], *(each.reshape(count, -1).T for each in As)])
    h = -np.concatenate([np.array(task.getc())[signed], *(each.ravel() for each in Cs)])
    dims = {"l": int(signed.sum()), "q": [], "s": orders}
    options = {"show_progress": False, "reltol": 1e-8, "abstol": 1e-8, "feastol": 1e-8}
    found = cvxopt.solvers.conelp(*map(cvxopt.matrix, (np.array(b), G, h)), dims, options=options)
    if found["x"] is not None:
        task.puty(ITR, np.ravel(found["x"]))
    if found["z"] is not None:
        linear, *blocks = np.split(np.ravel(found["z"]), np.cumsum([dims["l"], *np.square(orders)]))
        x = np.zeros(len(signed))
        x[signed] = linear
        task.putxx(ITR, x)
        for j, n in enumerate(orders):
            task.putbarxj(ITR, j, blocks[j].reshape(n, n)[np.triu_indices(n)])


@pytest.fixture
def stand_in(monkeypatch):
    """Return a function that solves a program on picos:mosek, with this outcome of ``optimize``."""

    def solve(program, code, problem_status, solution_status, tolerance=None, **limits):
        tasks = []

        def optimize(task):
            tasks.append(task)
            solve_elsewhere(task)
            return code

        info = {mosek.iinfitem.optimize_response: int(code), mosek.iinfitem.intpnt_iter: 4}
        monkeypatch.setattr(picos, "unlicensed_mosek", lambda: None)
        monkeypatch.setattr(mosek.Task, "optimize", optimize)
        monkeypatch.setattr(mosek.Task, "getintinf", lambda task, item: info[item])
        monkeypatch.setattr(mosek.Task, "getprosta", lambda task, which: problem_status)
        monkeypatch.setattr(mosek.Task, "getsolsta", lambda task, which: solution_status)
        return lmi.get_backend("picos:mosek", tolerance=tolerance).solve(program, **limits), tasks[
            0
        ]

    return solve


@pytest.mark.parametrize(
    "build",
    [
        lambda: chain_step(2),
        lambda: example_steps("example1-order1")["K"],
        lambda: random_program(1),
    ],
)
def test_mosek_is_given_the_dual_of_the_program(stand_in, build):
    program = build()
    solution, task = stand_in(
        program, mosek.rescode.ok, mosek.prosta.prim_and_dual_feas, mosek.solsta.optimal
    )
    assert task.getnumcon() == program.size  # and not one for each entry of an LMI
    assert solution.stop is Stop.OPTIMAL
    ours = program.objective(lmi.get_backend("native").solve(program).x)
    assert program.objective(solution.x) == pytest.approx(ours, rel=1e-6, abs=1e-6)
    assert program.slack(solution.x) > -1e-6


@pytest.mark.parametrize(
    ("code", "stop"),
    [
        (mosek.rescode.trm_max_iterations, Stop.ITERATIONS),
        (mosek.rescode.trm_max_time, Stop.TIME),
        (mosek.rescode.trm_stall, Stop.OPTIMAL),  # since the iterate passes the check
    ],
)
def test_the_limits_reach_mosek_and_its_reason_and_iterate_come_back(stand_in, code, stop):
    program = chain_step(2)
    solution, task = stand_in(
        program,
        code,
        mosek.prosta.unknown,
        mosek.solsta.unknown,
        tolerance=1e-6,
        iterations=4,
        time_limit=0.9,
    )
    assert task.getintparam(mosek.iparam.intpnt_max_iterations) == 4
    assert 0 < task.getdouparam(mosek.dparam.optimizer_max_time) <= 0.9
    for residual in mosek.dparam.intpnt_co_tol_pfeas, mosek.dparam.intpnt_co_tol_dfeas:
        assert task.getdouparam(residual) == pytest.approx(1e-7)
    assert (solution.stop, solution.iterations) == (stop, 4)
    assert program.slack(solution.x) > -1e-6


@pytest.mark.parametrize(
    ("problem_status", "solution_status", "stop"),
    [
        (mosek.prosta.dual_infeas, mosek.solsta.dual_infeas_cer, Stop.INFEASIBLE),
        (mosek.prosta.prim_infeas, mosek.solsta.prim_infeas_cer, Stop.UNBOUNDED),
    ],
)
def test_a_certificate_about_the_dual_is_a_ray(stand_in, problem_status, solution_status, stop):
    P = lmi.Symmetric("P", 3)
    radius = 1.5 if stop is Stop.INFEASIBLE else 0.7
    program = lmi.Program([programs.stability(P, radius)], minimize=-P.trace() * (radius < 1))
    solution, _ = stand_in(program, mosek.rescode.ok, problem_status, solution_status)
    assert (solution.stop, solution.x) == (stop, None)
    assert program.proves(solution.ray)


def test_other_licence_errors_are_told_apart_and_a_server_needs_no_licence(monkeypatch):
    def refuse(environment, feature):
        raise mosek.Error(mosek.rescode.err_license_expired, "")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    _packages._check_licence.cache_clear()
    reason = lmi.get_backend("picos:mosek").unavailable()
    assert "has expired" in reason and "mosek.lic" not in reason
    remote = lmi.get_backend("picos:mosek", settings={"mosek_server": "never contacted"})
    assert remote.unavailable() is None


def test_without_a_licence_it_is_unavailable_and_says_why(monkeypatch):
    def refuse(environment, feature):
        raise mosek.Error(mosek.rescode.err_missing_license_file, "no file in /home/someone")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    _packages._check_licence.cache_clear()
    reason = lmi.backend_status()["picos:mosek"]
    assert "err_missing_license_file" in reason
    assert "someone" not in reason
    with pytest.raises(BackendError, match="licence"):
        lmi.get_backend("picos:mosek").solve(chain_step(1))


@pytest.mark.parametrize("tolerance", [5e-2, 1e-10])
def test_any_tolerance_reaches_mosek(stand_in, tolerance):
    unknown = mosek.prosta.unknown, mosek.solsta.unknown
    _, task = stand_in(chain_step(1), mosek.rescode.trm_max_time, *unknown, tolerance=tolerance)
    assert task.getdouparam(mosek.dparam.intpnt_co_tol_pfeas) == pytest.approx(tolerance / 10)


def test_cvxpy_is_told_to_keep_moseks_iterate_at_a_cap():
    interface = pytest.importorskip("cvxpy.reductions.solvers.conic_solvers.mosek_conif")
    with mosek.Task() as task:
        options = lmi.get_backend("cvxpy:mosek")._options(3, 10.0)
        assert interface.MOSEK.handle_options(task, False, options)["accept_unknown"]
        assert task.getintparam(mosek.iparam.intpnt_max_iterations) == 3
