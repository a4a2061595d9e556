"""Programs and backends that the tests of the LMI layer and of the backends share."""

import numpy as np
import pytest

from sparsefir import examples, lmi
from sparsefir.formulation import Formulation

BUILT_IN = ["native", "cvxopt", "picos:cvxopt", "picos:mosek", "picos:qics", "clarabel", "scs"]
BUILT_IN += ["csdp", "sdpa", "cvxpy:clarabel", "cvxpy:scs"]


def backend_or_skip(name, **options):
    backend = lmi.get_backend(name, **options)
    if reason := backend.unavailable():
        pytest.skip(reason)
    return backend


def chain_step(masses, uneven=False):
    """The P-step of the chain at the gain -[0 I]."""
    chain = examples.chain(masses, uneven)
    return Formulation(chain.plant, chain.pattern, mu=chain.mu).p_step(-1.0 * chain.pattern)


def example_steps(name):
    """The three steps of one of the paper's designs, by name."""
    example = examples.get(name)
    steps = Formulation(example.plant, example.pattern, order=example.order, mu=example.mu)
    p_step = steps.p_step(np.hstack(example.printed_controller.taps[::-1]))
    P = p_step.unpack(lmi.get_backend("native").solve(p_step, iterations=6).x)[steps.P]
    return {"F0": steps.f0_step(), "P": p_step, "K": steps.k_step(P)}


def random_blocks(seed):
    """Two LMIs with every kind of term and sparse factors, and their variables."""
    random = np.random.default_rng(seed)
    n, m, p, q = (int(each) for each in random.integers(1, 5, 4))

    def matrix(*shape):
        return random.standard_normal(shape) * (random.random(shape) < 0.7)

    def part(M):
        return (M + M.T) / 2

    P, t = lmi.Symmetric("P", n), lmi.Scalar("t")
    K = lmi.Patterned("K", random.random((p, q)) < 0.7)
    A, I = matrix(n, n), lmi.identity
    gain = matrix(m, p) @ K @ matrix(q, n)
    first = lmi.BlockLMI([
        [3 * I(n) + P - A @ P @ A.T, gain.T + P @ matrix(n, m), t * matrix(n, q)],
        [..., (2 + t) * I(m), matrix(m, p) @ K],
        [..., ..., I(q) + part(K.T @ matrix(p, q)) - 0.5 * t * I(q)],
    ])  # fmt: skip
    second = lmi.BlockLMI([[I(n) - P, P @ A], [..., I(n) + part(matrix(n, n) @ (t * A)) + P]])
    return [first, second], (P, K, t)


def random_program(seed):
    """A program of `random_blocks` in a box. Zero is strictly feasible, so it has an optimum."""
    lmis, variables = random_blocks(seed)
    random = np.random.default_rng([seed, 1])
    cost = sum(X.inner(random.standard_normal(X.shape)) for X in variables) + 1.5
    box = [1 + sign * X.entries for X in variables for sign in (1, -1) if X.size]
    return lmi.Program(lmis, minimize=cost, nonnegative=box, name="random")
