"""The functions that descent lowers, against finite differences and exact norms."""

import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._methods.descent.bfgs import iterates
from sparsefir._methods.descent.dense_space import DenseSpace
from sparsefir._methods.descent.merit import Merit
from sparsefir._methods.descent.stabilization import Instability
from sparsefir._methods.descent.surrogate import Surrogate
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose
from sparsefir.goals import H2, Decay, Hinf, Margins

GOALS = {
    "norm": [Hinf()],
    "weighted": [Hinf(outputs=[0, 1], weight=([0.5, 0.1], [1, 0.4]))],
    "H2": [H2(inputs=0, outputs=0)],
    "decay": [Decay(None)],
    "margins": [Margins(None, None, "output")],
    "penalized": [Hinf(), H2(inputs=0, outputs=0, below=0.01), Decay(20), Margins(30, 80)],
}


def merit_of(plant, structure, goals=None):
    return Merit(DenseSpace(pose(plant, structure, Options(goals=goals))[0]))


def assert_gradient(function, x, h=1e-6):
    differences = [
        (function(x + h * step)[0] - function(x - h * step)[0]) / (2 * h) for step in np.eye(len(x))
    ]
    gradient = function(x)[1]
    assert gradient == pytest.approx(differences, abs=2e-3 * np.abs(gradient).max())


def stable_start(dt, D22, goals=None):
    example = examples.get("example1-order0")
    model = example.plant if dt else example.continuous
    plant = sf.Plant(*model.matrices, D22=D22 * np.array([[1, 2], [0, -1]]), dt=model.dt)
    merit = merit_of(plant, sf.structures.fir(None, tied=[[[0, 1], [1, 0]]]), goals)
    return merit, merit.space.point(np.array([-1.3, 0.05, -0.6]))


@pytest.mark.parametrize("name", GOALS)
@pytest.mark.parametrize(("dt", "D22"), [(0.1, 0.1), (0, 0.1)])
def test_the_surrogates_gradient(name, dt, D22):
    merit, x = stable_start(dt, D22, GOALS[name])
    surrogate = Surrogate(merit, x, [[]] * len(GOALS[name]), 4)
    assert_gradient(lambda x: surrogate(x, math.inf), 1.02 * x, 1e-4)  # in single precision


@pytest.mark.parametrize("dt", [0.1, 0])
def test_a_sharp_surrogate_gives_the_norm_nearby_and_refuses_an_unstable_loop(dt):
    merit, x = stable_start(dt, 0.1)
    surrogate = Surrogate(merit, x, [[]], 12)
    assert surrogate(1.2 * x, math.inf)[0] == pytest.approx(
        merit(1.2 * x, math.inf, [[]])[0], abs=5e-3
    )
    assert surrogate(0 * x, math.inf)[0] == math.inf


@pytest.mark.parametrize(("dt", "D22"), [(0.1, 0.1), (0, 0)])
def test_the_gradients_of_instability(dt, D22):
    merit, x = stable_start(dt, D22, [Hinf(inputs=0)])
    poles = Instability(merit, x)
    assert_gradient(lambda x: poles(x, poles.excess + 0.05), 1.01 * x)


@pytest.mark.parametrize(("masses", "order"), [(3, 0), (3, 3), (16, 0), (10, 2)])
def test_the_swept_norm_is_the_true_one(masses, order):
    chain = examples.chain(masses, uneven=True)
    merit = merit_of(chain.plant, sf.structures.fir(chain.pattern, order))
    controller = sf.Controller([-0.02 * chain.pattern] + [-0.001 * chain.pattern] * order, 0.5)
    x = merit.space.point(merit.space.problem.structure.parameters(controller))
    A, B, C, D, dt = controller.closed_loop(chain.plant)
    assert merit(x, math.inf, [[]]).norm == pytest.approx(sf.hinf_norm(A, B, C, D, dt=dt), rel=1e-6)


@pytest.mark.parametrize("metric", [np.eye(3), np.ones(3)], ids=["dense", "limited"])
def test_bfgs_finds_a_minimum_on_a_kink(metric):
    def merit(x, _):
        gradient = np.array([np.sign(x[0] - 1), 2 * (x[1] - 2), 20 * (x[2] - 3)])
        return abs(x[0] - 1) + (x[1] - 2) ** 2 + 10 * (x[2] - 3) ** 2, gradient

    x, _ = next(point for point in iterates(merit, np.zeros(3), metric) if point[1] < 1e-7)
    assert x == pytest.approx([1, 2, 3], abs=1e-3)
