import numpy as np
import pytest

import sparsefir as sf


@pytest.fixture
def make_plant():
    def make(nu=2, ny=3, dt=0.1, feedthrough=0.0, seed=0):
        normal = np.random.default_rng(seed).normal
        A = 0.2 * normal(size=(3, 3)) - (0 if dt else np.eye(3))
        shapes = (3, 2), (3, nu), (2, 3), (ny, 3), (2, 2), (2, nu), (ny, 2)
        blocks = [normal(size=shape) for shape in shapes]
        return sf.Plant(A, *blocks, D22=feedthrough * normal(size=(ny, nu)), dt=dt)

    return make
