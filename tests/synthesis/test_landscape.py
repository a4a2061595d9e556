import math

import numpy as np
import pytest

from design_checks import random_plant
from sparsefir import examples
from sparsefir._problem.problem import Problem
from sparsefir._search.acceptance import loop_norm
from sparsefir._search.bfgs import iterates
from sparsefir._search.landscape import Landscape


def landscape_and_point(seed, **conditions):
    plant, K, _ = random_plant(seed)
    order = seed % 3
    landscape = Landscape(Problem(plant, np.tile(K != 0, (order + 1, 1, 1)), **conditions))
    return landscape, landscape.entries(np.hstack([1e-3 * K] * order + [K]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["norm", "penalized", "H2", "radius", "excess"])
def test_gradients_agree_with_differences(name, seed):
    conditions = {"radius": 0.5, "h2": 0.1} if name == "penalized" else {}
    landscape, x = landscape_and_point(seed, **conditions)
    merit = {
        "H2": lambda x: landscape.smooth_merit(x, math.inf),
        "radius": lambda x: landscape.instability(x, None),
        "excess": lambda x: landscape.instability(x, 0.7),
    }.get(name, lambda x: landscape.merit(x, math.inf))
    step = 1e-6 * np.random.default_rng(seed).normal(size=len(x))
    difference = (merit(x + step)[0] - merit(x - step)[0]) / 2
    assert merit(x)[1] @ step == pytest.approx(difference, rel=5e-3)


@pytest.mark.parametrize(("masses", "order"), [(3, 0), (3, 3), (16, 0), (10, 2)])
def test_the_swept_norm_is_the_true_one(masses, order):
    chain = examples.chain(masses, uneven=True)
    problem = Problem(chain.plant, np.tile(chain.pattern, (order + 1, 1, 1)))
    K = np.hstack([-0.001 * chain.pattern] * order + [-0.02 * chain.pattern])
    landscape = Landscape(problem)
    landscape.merit(landscape.entries(K), math.inf)
    assert landscape.best.norm == pytest.approx(loop_norm(problem, K), rel=1e-6)


@pytest.mark.parametrize("metric", [np.eye(3), np.ones(3)], ids=["dense", "limited"])
def test_bfgs_finds_a_minimum_on_a_kink(metric):
    def merit(x, _):
        gradient = np.array([np.sign(x[0] - 1), 2 * (x[1] - 2), 20 * (x[2] - 3)])
        return abs(x[0] - 1) + (x[1] - 2) ** 2 + 10 * (x[2] - 3) ** 2, gradient

    x, _ = next(point for point in iterates(merit, np.zeros(3), metric) if point[1] < 1e-7)
    assert x == pytest.approx([1, 2, 3], abs=1e-3)
