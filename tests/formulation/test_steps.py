"""The programs of the steps, against the paper's matrices and closed forms."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._models.fir import augment
from sparsefir._models.plant import close_loop
from sparsefir.formulation import Formulation
from sparsefir.lmi import get_backend

SCALAR = sf.Plant(1.5, 1.0, 1.0, 1.0, 1.0, dt=1)  # the loop is 1 / (z - 1.5 - K)


def solved(program):
    x = get_backend("native").solve(program).x
    assert program.slack(x) > -1e-6
    return program.unpack(x), program.objective(x)


def test_F_is_the_bounded_real_lemma_and_F_0_agrees_with_it_at_the_identity():
    example, random = examples.get("example1-order1"), np.random.default_rng(0)
    steps = Formulation(example.plant, example.pattern, order=1, mu=9)
    K = steps.K.unpack(random.standard_normal(steps.K.size))
    P = steps.P.unpack(random.standard_normal(steps.P.size))
    A, B, C, D, _ = close_loop(augment(example.plant, 1), K)
    zero = np.zeros((6, 3))
    lemma = np.block([
        [P, A @ P, B, zero],
        [P @ A.T, P, zero, P @ C.T],
        [B.T, zero.T, np.eye(3), D.T],
        [zero.T, C @ P, D, 9 * np.eye(3)],
    ])  # fmt: skip
    np.testing.assert_allclose(steps.F.evaluate({steps.P: P, steps.K: K}), lemma, atol=1e-13)
    point = {steps.P: np.eye(6), steps.K: K}
    np.testing.assert_allclose(steps.F_0.evaluate(point), steps.F.evaluate(point), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "edge"), [("mu", 4.0), ("h2", (4 / 3) ** 0.5)], ids=["H-infinity", "H2"]
)
def test_the_margin_changes_sign_at_the_norm(name, edge):
    for factor in (0.99, 1.01):
        steps = Formulation(SCALAR, **{"mu": 100.0, name: factor * edge})
        point, _ = solved(steps.p_step([[-1.0]]))
        assert (point[steps.t] > 0) == (factor > 1)


def test_the_K_step_keeps_to_the_side_conditions():
    def gain(matrices=None, **options):
        steps = Formulation(SCALAR, mu=100, objective="l1", **options)
        point, cost = solved(steps.k_step([[50.0]], **matrices or {}))
        assert cost == pytest.approx(abs(point[steps.K].item()), abs=1e-6)
        return point[steps.K].item()

    # The least gain leaves the largest pole a with X - a X a - 1 >= 0.
    assert gain({"X": [[4 / 3]]}, h2=10) == pytest.approx(0.5 - 1.5, abs=1e-6)
    assert gain({"Y": [[4 / 3]]}, radius=0.4) == pytest.approx(0.2 - 1.5, abs=1e-6)
    assert gain() == pytest.approx((1 - 1 / 50) ** 0.5 * 0.5**0.5 - 1.5, abs=1e-6)
    steps = Formulation(SCALAR, mu=100, max_gain=1.2)
    assert solved(steps.k_step([[2.0]]))[0][steps.K].item() == pytest.approx(-1.2, abs=1e-5)


@pytest.mark.parametrize("objective", ["norms", "gain", "l1"])
def test_an_objective_is_what_its_name_says(objective):
    example = examples.get("example1-order1")
    steps = Formulation(example.plant, order=1, mu=24, objective=objective)
    point, cost = solved(steps.f0_step())
    taps = np.hsplit(point[steps.K], 2)
    gain = sum(np.linalg.norm(Q, 2) for Q in taps)
    values = {"norms": gain + np.linalg.norm(point[steps.P], 2), "gain": gain}
    assert cost == pytest.approx(values.get(objective, np.abs(taps).sum()), rel=1e-4)


def test_the_papers_steps_have_no_objective_and_no_margin():
    steps = Formulation(SCALAR, mu=4, margin=False)
    for program in steps.f0_step(), steps.p_step([[-1.0]]), steps.k_step([[2.0]]):
        assert not program.c.any()
        assert steps.t not in program.variables


def test_mistakes_are_named():
    with pytest.raises(sf.InputError, match="Did you mean 'norms'"):
        Formulation(SCALAR, mu=1, objective="norm")
    with pytest.raises(sf.InputError, match="needs X"):
        Formulation(SCALAR, mu=1, h2=2).k_step([[1.0]])
    with pytest.raises(sf.InputError, match="continuous"):
        Formulation(sf.Plant(1, 1, 1, 1, 1, dt=0), mu=1)
    with pytest.raises(sf.InputError, match="h2 must be"):
        Formulation(SCALAR, mu=1, h2=0)
