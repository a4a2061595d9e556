"""Plants and independent checks for the tests of `synthesize` and `minimize`."""

import numpy as np

import sparsefir as sf
from benchmarks.quality import check


def assert_certified(result):
    assert result.status == "certified", result.message
    assert result.norm**2 < result.mu
    assert check.fault(result) is None


def closed_loop(result):
    return [M.astype(float) for M in check.closed_loop(result.plant, result.controller.taps)]


def random_plant(seed):
    """Return a plant, a sparse gain that stabilizes it, and the norm under that gain."""
    random = np.random.default_rng(seed)
    nx, nw, nu, nz, ny = 2 + seed % 5, *random.integers(1, 4, 4)
    shapes = (nx, nx), (nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)
    A, B1, B2, C1, C2, D11, D12, D21 = (random.normal(size=shape) for shape in shapes)
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    K = 0.4 * random.normal(size=(nu, ny)) * (np.eye(nu, ny) + (random.random((nu, ny)) < 0.3))
    plant = sf.Plant(A - B2 @ K @ C2, B1, B2, C1, C2, D11, D12, D21, dt=0.1)
    loop = A, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21
    return plant, K, sf.hinf_norm(*loop, dt=0.1)


def rescaled(plant, seed, K=0.0):
    """Return the plant and a gain with x, u and y in units from 1e-4 to 1e4."""
    random = np.random.default_rng(seed)
    x, u, y = (10 ** random.uniform(-4, 4, n) for n in (plant.nx, plant.nu, plant.ny))
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    rows, y = x[:, None], y[:, None]
    A, B1, B2, C1, C2 = A * x / rows, B1 / rows, B2 * u / rows, C1 * x, C2 * x / y
    return sf.Plant(A, B1, B2, C1, C2, D11, D12 * u, D21 / y, dt=plant.dt), K * (y / u).T


def is_proved(result):
    """Whether the result has certificates, and each holds for its controller."""
    checks = [c.check(result.plants[c.plant], result.controller) for c in result.certificates]
    return bool(checks) and all(each.holds for each in checks)
