"""What the one driver does for every method: misses, starts, limits and Ctrl-C."""

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir import examples
from sparsefir._bounds.diagnosis import Diagnosis
from sparsefir._explain import advice
from sparsefir._methods import strategies
from sparsefir._methods.driver import Method, Strategy
from sparsefir._numerics import connections
from sparsefir.structures import fir, laguerre

I = np.eye(2)
LAG = sf.Plant(0.5, 1, 1, [1, 0], 1, D12=[0, 1], dt=1)


def pendulum(stiffness=1.0):
    A = [[0.2, 1.0], [-stiffness, -0.5]]
    return sf.Plant(A, I, I, np.eye(4, 2), I, D12=0.5 * np.eye(4, 2, -2), dt=0)


def stop_at(step):
    def progress(record):
        if record.step == step:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
def test_a_miss_keeps_its_best_controller_and_a_later_call_resumes_from_it(strategy):
    only_first = [[1, 0], [0, 0]]
    best = sf.minimize(pendulum(), only_first).norm
    miss = sf.synthesize(pendulum(), only_first, gamma=0.999 * best, strategy=strategy)
    assert (miss.controller, miss.certificates) == (None, ())
    assert sf.certify(pendulum(), miss.candidate).norm == pytest.approx(miss.norm)
    resumed = sf.minimize(pendulum(), only_first, initial=miss, time_limit=1e-9)
    assert resumed.status == "certified" and resumed.candidate is None
    assert resumed.norm == pytest.approx(miss.norm)


def test_a_sparse_miss_keeps_its_best_controller():
    I = scipy.sparse.eye_array(2)
    plant = sf.Plant(I / 2, I, I, I, I, dt=1, sparse=True)  # no gain goes below 1
    miss = sf.synthesize(plant, I, gamma=0.9, strategy="lmi", max_rounds=4)
    assert miss.status == "not_found"
    assert sf.certify(plant, miss.candidate).norm == pytest.approx(miss.norm, rel=1e-3)


def test_a_hull_keeps_the_proof_of_its_initial_result_only_for_the_same_plants():
    corners = [pendulum(0.5), pendulum(2.0)]
    first = sf.synthesize(corners, I, gamma=1, hull=True)
    again = sf.minimize(corners, I, hull=True, initial=first, time_limit=1e-9)
    assert again.bound <= 1 and sf.verify(again)
    wider = sf.minimize([corners[0], pendulum(90)], I, hull=True, initial=first, time_limit=1e-9)
    assert wider.status == "not_found" and wider.candidate is not None


def test_ctrl_c_while_an_objective_is_lowered_keeps_the_proved_design():
    result = sf.synthesize(pendulum(), gamma=2, objective="gain", progress=stop_at("K"))
    assert result.status == "certified" and "interrupted" in result.message
    assert sf.verify(result)


def test_ctrl_c_with_nothing_to_keep_is_passed_on():
    with pytest.raises(KeyboardInterrupt):
        sf.synthesize(
            sf.Plant(2, 1, 1, 1, 1, dt=1), gamma=9, strategy="lmi", progress=stop_at("F0")
        )


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
def test_bounds_that_end_on_an_ill_posed_loop_are_no_obstacle(strategy):
    plant = sf.Plant(-1, 1, 1, [1, 0], 1, D12=[0, 1], D22=0.5, dt=0)
    result = sf.synthesize(plant, fir(bounds=(2, 7)), gamma=20, strategy=strategy)
    assert result.status == "certified" and 2 < result.controller.taps.item() <= 7
    with pytest.raises(sf.InputError, match="ill posed"):
        sf.synthesize(plant, fir(fixed=2), gamma=20, strategy=strategy)


def test_a_long_filter_is_refused_without_a_factorization_for_each_term(monkeypatch):
    calls, eigvals = [], np.linalg.eigvals
    monkeypatch.setattr(connections.np.linalg, "eigvals", lambda A: calls.append(1) or eigvals(A))
    result = sf.minimize(pendulum().discretize(0.1), laguerre(None, 400, 0.5), time_limit=0.1)
    assert "too short" in result.message and len(calls) < 10


def test_a_method_is_one_class_and_one_entry_in_a_list(monkeypatch):
    class Deadbeat(Method):
        def improve(self, search):
            search.offer(search.problem.evaluate(np.array([-0.5])))

    monkeypatch.setitem(strategies.STRATEGIES, "deadbeat", Strategy([Deadbeat()]))
    result = sf.minimize(LAG, strategy="deadbeat")
    assert result.status == "certified" and result.norm == pytest.approx(1.25**0.5)


def test_the_papers_algorithm_names_the_step_at_which_a_solver_left_no_point(monkeypatch):
    solve = sf.lmi.Backend.solve

    def no_P(backend, program, **limits):
        if program.name == "P":
            return sf.lmi.Solution(None, sf.lmi.Stop.BREAKDOWN, 0, 0.0, 0.0)
        return solve(backend, program, **limits)

    monkeypatch.setattr(sf.lmi.Backend, "solve", no_P)
    result = sf.synthesize(LAG, gamma=9, strategy="paper", initial=[[0.0]])
    assert "P step, where native ended as 'breakdown'" in result.message
    assert "gamma=" not in result.message


def test_the_papers_algorithm_runs_on_a_sparse_plant():
    example = examples.lattice(2, sparse=True)
    result = sf.synthesize(example.plant, example.pattern, gamma=3, strategy="paper", max_rounds=5)
    assert result.status == "certified" and scipy.sparse.issparse(result.P)
    assert {record.backend for record in result.history} == {"native"}
    assert sf.verify(result)


@pytest.mark.parametrize("sparse", [False, True])
def test_certify_takes_a_multiple_of_the_users_own_P(sparse):
    plant, records = sf.Plant(-2, 1, 1, 1, 1, dt=0, sparse=sparse), []
    options = {"P": [[37.0]], "time_limit": 1e3, "progress": records.append, "backend": "native"}
    result = sf.certify(plant, sf.Controller([[[-2.0]]], 0), **options)
    assert 0.25 < result.bound < 0.2502 and result.certificates[0].prover == "given"
    assert records and not result.solvers


def test_a_suspected_mode_that_gains_move_is_not_blamed(monkeypatch):
    suspicion = Diagnosis(1.0, "The mode at 1 is barely controllable.")
    monkeypatch.setattr(advice, "suspected", lambda *_: [suspicion])
    result = sf.minimize(sf.Plant(1, 1, 1, 1, 1, dt=0), max_gain=0.5, time_limit=1e-9)
    assert result.status == "not_found" and "controllable" not in result.message
