"""What the conformance suite does not reach: each Newton method, goals and large programs."""

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from claims import Static
from sparsefir import examples
from sparsefir.formulation import Formulation
from sparsefir.lmi import BlockLMI, Program, Symmetric, get_backend


@pytest.mark.parametrize("newton", ["direct", "cg", "auto"])
@pytest.mark.parametrize("order", [1, 5, 24])
def test_least_trace_is_that_of_the_lyapunov_solution(newton, order):
    random = np.random.default_rng(order)
    A, B = random.normal(size=(order, order)), random.normal(size=(order, order))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    P = Symmetric("P", order)
    program = Program([BlockLMI([[P - B @ B.T, A @ P], [..., P]])], minimize=P.trace())
    solution = get_backend("native", newton=newton).solve(program)
    expected = np.trace(scipy.linalg.solve_discrete_lyapunov(A, B @ B.T))
    assert solution.stop == "optimal"
    assert program.objective(solution.x) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("step", ["F0", "P", "K"])
def test_conjugate_gradients_reach_the_factorization_s_optimum(step):
    chain = examples.chain(5, uneven=True)
    f = Formulation(chain.plant, chain.pattern, mu=2 * chain.mu)
    K = -np.eye(5, 10, 5)
    program = {"F0": f.f0_step(), "P": f.p_step(K), "K": f.k_step(np.eye(10))}[step]
    direct, cg = (get_backend("native", newton=how).solve(program) for how in ("direct", "cg"))
    assert "factored" not in cg.detail
    assert program.objective(cg.x) == pytest.approx(program.objective(direct.x), rel=1e-6)


@pytest.mark.parametrize("uneven", [False, True])
def test_p_step_of_a_long_chain_ends_in_a_certificate_without_factoring(uneven):
    chain = examples.chain(32, uneven=uneven)
    f, K = Formulation(chain.plant, chain.pattern, mu=chain.mu), -np.eye(32, 64, 32)
    program = f.p_step(K, goal=1e-9)
    solution = get_backend("native").solve(program)
    assert solution.stop == "goal"
    assert "factored" not in solution.detail
    P = program.unpack(solution.x)[f.P]
    assert Static(chain.plant, K).check("gain", chain.mu**0.5, P).holds


@pytest.mark.parametrize("cap", [1, 2, 5])
def test_every_capped_iterate_of_a_margin_step_is_feasible(cap):
    example = examples.chain(4)
    program = Formulation(example.plant, example.pattern, mu=example.mu).f0_step()
    solution = get_backend("native").solve(program, iterations=cap)
    assert (solution.stop, solution.iterations) == ("iterations", cap)
    assert program.slack(solution.x) > 0


def test_a_start_that_meets_the_goal_is_still_improved():
    plant = sf.Plant([[0.5]], [[0.1]], [[1]], [[1]], [[1]], dt=1)
    program = Formulation(plant, mu=9).p_step([[0]], goal=1e-9)
    solution = get_backend("native").solve(program)
    assert (solution.stop, solution.iterations) == ("goal", 1)


def test_a_wrong_option_is_named():
    with pytest.raises(sf.InputError, match="direct"):
        get_backend("native", newton="drect")
