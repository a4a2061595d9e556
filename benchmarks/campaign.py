"""Seeded hard problems, with every verdict judged in rational arithmetic.

Run ``python -m benchmarks.campaign --count 10000``. Each problem is minimized as drawn, and again
in other units and perhaps another basis. That twin is then given a target near its lowest norm.
"""

import argparse
import collections
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

import sparsefir as sf
from benchmarks import rational

Random = np.random.Generator


class Row(NamedTuple):
    """What one problem gave. `gaps` are how far above their norms the proofs were, relatively."""

    seed: int
    family: str
    statuses: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()
    gaps: tuple[float, ...] = ()
    change: float | None = None  # of the lowest norm, from the problem to its twin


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


def run(seed: int) -> Row:
    """Draw one problem, solve it three times, and judge the results."""
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    try:
        plant = family(random)
        # Rounding in a change of basis would make another plant of these two families.
        exact = family in (companion_weight, hidden_mode) or random.random() < 0.5
        other, factor = twin(plant, random, exact)
        options: dict[str, Any] = {"order": int(random.integers(2))} if plant.dt else {}
        first, second = sf.minimize(plant, **options), sf.minimize(other, **options)
        level = second.norm if 0 < second.norm < math.inf else factor
        third = sf.synthesize(other, gamma=level * 2 ** random.uniform(-1, 0.5), **options)
        faults = [*_faults(first, []), *_faults(second, [third]), *_faults(third, [second])]
    except Exception as error:
        return Row(seed, family.__name__, faults=(f"crash: {error!r}",))
    lowest = [each for each in (first, second) if each.status == "certified"]
    gaps = tuple(math.sqrt(each.mu or 0) / each.norm - 1 for each in lowest)
    change = abs(second.norm / factor / first.norm - 1) if len(lowest) == 2 else math.inf
    statuses = tuple(str(each.status) for each in (first, second, third))
    return Row(seed, family.__name__, statuses, tuple(faults), gaps, change if lowest else None)


def _faults(result: sf.Result, others: list[sf.Result]) -> Iterator[str]:
    """A certificate must hold exactly. No other controller for the plant may belie a witness."""
    plant = result.plant
    if result.status != "not_found" and not (check := sf.verify(result)):
        yield f"rejected by verify: {check.reasons[0]}"
    if result.status == "certified" and not _proves(result):
        yield "false certificate"
    if result.status == "infeasible":
        rivals = [sf.certify(plant, sf.Controller(np.zeros((1, plant.nu, plant.ny)), plant.dt))]
        rivals = [each for each in rivals + others if each.status == "certified" and _proves(each)]
        stable = result.mu is None and rational.is_stable(rational.of(plant.A), plant.dt)
        if stable or any((each.mu or 0) <= (result.mu or math.inf) for each in rivals):
            yield "false infeasible"


def _proves(result: Any) -> bool:
    (certificate,) = result.certificates
    loop = rational.closed_loop(*result.controller._as_gain(result.plant))
    P = rational.lyapunov_matrix(certificate.P, certificate.basis)
    return rational.bounded_real_holds(loop, P, result.mu, result.plant.dt)


def summary(rows: list[Row]) -> str:
    gaps = [gap for row in rows for gap in row.gaps]
    changes = [row.change for row in rows if row.change is not None]
    statuses = collections.Counter(status for row in rows for status in row.statuses)
    return (
        f"{len(rows)} problems: {dict(statuses)}\n"
        f"With a false verdict or a crash: {sum(bool(row.faults) for row in rows)}\n"
        f"Proofs within 1% of the norm: {sum(gap < 0.01 for gap in gaps)} of {len(gaps)}\n"
        f"Norms that the twin moves by under 1%: {sum(x < 0.01 for x in changes)} of {len(changes)}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seconds", type=float, default=math.inf, help="a limit on CPU time")
    arguments, rows = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        if time.process_time() > arguments.seconds:
            break
        rows.append(row := run(seed))
        if row.faults or max([row.change or 0, *row.gaps]) >= 0.01:
            print(row, flush=True)
    print(summary(rows))
    return any(row.faults for row in rows)


if __name__ == "__main__":
    sys.exit(main())
