"""Plants whose poles crowd together, and the same plant in other units and another basis."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.signal

import sparsefir as sf

Random = np.random.Generator


def companion_weight(random: Random) -> sf.Plant:
    """A lag whose disturbance comes through a narrow Butterworth filter in companion form."""
    order = int(random.integers(2, 9))
    b, a = scipy.signal.butter(order, 10 ** random.uniform(max(-13 / order, -4), -1) / 2)
    A = scipy.linalg.block_diag(random.uniform(-1.2, 1.2), scipy.linalg.companion(a))
    A[0, 1:] = b[1:] - b[0] * a[1:]
    x = np.eye(order + 1)
    return sf.Plant(A, b[0] * x[0] + x[1], x[0], [x[0], 0 * x[0]], x[0], D12=[0, 1], dt=0.001)


def slow_weight(random: Random) -> sf.Plant:
    """Two lags, or a lag and an integrator, under a sensitivity weight with a very slow pole."""
    gain, lag, bandwidth = 10 ** random.uniform(-1, 1, 3)
    slow, other = bandwidth * 10 ** random.uniform(-8, -3), random.choice([0, 1.0])
    A = [[-other, 1, 0], [0, -lag, 0], [-gain, 0, -slow]]
    C1 = [[-gain / 2, 0, bandwidth - slow / 2], [0, 0, 0]]
    plant = sf.Plant(A, [0, 0, 1], [0, 1, 0], C1, [-gain, 0, 0], [0.5, 0], [0, 1], 1, dt=0)
    return _sampled(plant, random)


def fast_sampling(random: Random) -> sf.Plant:
    """A random plant whose time constants span up to five decades."""
    n = int(random.integers(2, 6))
    speeds = 10 ** random.uniform(-random.uniform(0, 5), 0, (n, 1))
    A, B1, B2, *rest = _random_blocks(n, random)
    A = A / math.sqrt(n) - random.uniform(0.5, 2) * np.eye(n)
    return _sampled(sf.Plant(speeds * A, speeds * B1, speeds * B2, *rest, dt=0), random)


def hidden_mode(random: Random) -> sf.Plant:
    """A random plant with a mode beside the boundary that u reaches barely or not at all."""
    n, dt = int(random.integers(2, 5)), random.choice([0.0, 1.0])
    A, B1, B2, *rest = _random_blocks(n, random)
    A = A / (2 * math.sqrt(n)) - (1 - dt) * np.eye(n)
    A[0], B2[0] = 0, B2[0] * random.choice([0, 0, 1e-6, 1e-3])
    A[0, 0] = dt + random.choice([-1, -1, 0, 1]) * 10 ** random.uniform(-9, -2)
    return sf.Plant(A, B1, B2, *rest, dt=dt)


FAMILIES: list[Callable[[Random], sf.Plant]] = [
    companion_weight,
    slow_weight,
    fast_sampling,
    hidden_mode,
]


def _random_blocks(n: int, random: Random) -> list[np.ndarray]:
    nu, ny = random.integers(1, 3, 2)
    nz, nw = nu + 1, ny + 1
    shapes = (n, n), (n, nw), (n, nu), (nz, n), (ny, n), (nz, nw), (nz, nu), (ny, nw)
    return [random.standard_normal(shape) for shape in shapes]


def _sampled(plant: sf.Plant, random: Random) -> sf.Plant:
    return plant if random.random() < 0.25 else plant.discretize(10 ** random.uniform(-3.5, -1))


def twin(plant: sf.Plant, random: Random, exact: bool) -> tuple[sf.Plant, float]:
    """Return the plant in units from 1e-6 to 1e6, and the factor by which its norms grow.

    Unless it is to be `exact`, it is first put in a basis whose condition number is up to 100.
    """
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    if not exact:
        U, V = (np.linalg.qr(random.standard_normal(A.shape))[0] for _ in "UV")
        T = U * np.geomspace(1, 10 ** random.uniform(0, 2), len(A)) @ V
        S, origin = np.linalg.inv(T), bool(plant.dt) * np.eye(len(A))
        A, B1, B2, C1, C2 = S @ (A - origin) @ T + origin, S @ B1, S @ B2, C1 @ T, C2 @ T
    sizes = plant.nx, plant.nu, (plant.ny, 1), (), ()
    x, u, y, w, z = (2.0 ** random.integers(-20, 21, size) for size in sizes)
    A, B1, B2 = (M / x[:, None] for M in (A * x, B1 * w, B2 * u))
    D = z * D11 * w, z * D12 * u, y * D21 * w
    return sf.Plant(A, B1, B2, z * C1 * x, y * C2 * x, *D, dt=plant.dt), float(w * z)
