"""The programs of the steps, against the paper's matrices and closed forms."""

import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._models.fir import augment
from sparsefir._models.loop import close_loop
from sparsefir.formulation import Formulation
from sparsefir.formulation._builder import Steps, Target
from sparsefir.formulation._gain import Gain
from sparsefir.formulation._objectives import find_objective
from sparsefir.goals import H2, Decay, Hinf
from sparsefir.goals._inequalities import F_0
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


def steps_of(plant, *bounds, order=0, objective=None, max_gain=math.inf):
    """Return the builder's steps for some pairs of a goal and its bound, and their gain."""
    structure = sf.structures.fir(order=order)._fitted(plant).bounded(max_gain)
    targets = [Target(goal, structure.augment(plant), bound) for goal, bound in bounds]
    gain = Gain(structure)
    return Steps(gain, targets, True, find_objective(objective)), gain.K


@pytest.mark.parametrize(("goal", "edge"), [(Hinf(), 2.0), (H2(), (4 / 3) ** 0.5)], ids=repr)
def test_the_margin_changes_sign_at_the_norm(goal, edge):
    for factor in (0.99, 1.01):
        steps, K = steps_of(SCALAR, (goal, factor * edge))
        point, _ = solved(steps.p_step({K: [[-1.0]]}, None, None))
        assert (point[steps.t] > 0) == (factor > 1)


def test_the_K_step_keeps_to_the_side_conditions():
    def gain(*bounds, P=50.0, **options):
        steps, K = steps_of(SCALAR, (Hinf(), 10), *bounds, **options)
        given = dict(zip(steps.lyapunov, [[[P]], [[4 / 3]]], strict=False))
        return solved(steps.k_step(given, None))[0][K].item()

    # The least gain leaves the largest pole a with X - a X a - 1 >= 0.
    slow = Decay(None), -1 / math.log(0.4)
    assert gain((H2(), 10), objective="l1") == pytest.approx(0.5 - 1.5, abs=1e-6)
    assert gain(slow, objective="l1") == pytest.approx(0.2 - 1.5, abs=1e-6)
    assert gain(objective="l1") == pytest.approx((1 - 1 / 50) ** 0.5 * 0.5**0.5 - 1.5, abs=1e-6)
    assert gain(P=2.0, max_gain=1.2) == pytest.approx(-1.2, abs=1e-5)


@pytest.mark.parametrize("objective", ["norms", "gain", "l1"])
def test_an_objective_is_what_its_name_says(objective):
    plant = examples.get("example1-order1").plant
    steps, K = steps_of(plant, (Hinf(), 24**0.5), order=1, objective=objective)
    (P,), augmented = steps.lyapunov, steps.targets[0].plant
    point, cost = solved(steps.f0_step(F_0(augmented, P, K, 24.0)))
    taps = np.hsplit(point[K], 2)
    gain = sum(np.linalg.norm(Q, 2) for Q in taps)
    values = {"norms": gain + np.linalg.norm(point[P], 2), "gain": gain}
    assert cost == pytest.approx(values.get(objective, np.abs(taps).sum()), rel=1e-4)


def test_the_papers_steps_have_no_objective_and_no_margin():
    steps = Formulation(SCALAR, mu=4, margin=False)
    for program in steps.f0_step(), steps.p_step([[-1.0]]), steps.k_step([[2.0]]):
        assert not program.c.any()
        assert steps.t not in program.variables


def test_mistakes_are_named():
    with pytest.raises(sf.InputError, match="continuous"):
        Formulation(sf.Plant(1, 1, 1, 1, 1, dt=0), mu=1)
    with pytest.raises(sf.InputError, match="mu must be"):
        Formulation(SCALAR, mu=0)
