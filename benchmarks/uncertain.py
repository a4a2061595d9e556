"""Design for three uncertain plants, and judge each result with no use of sparsefir's search.

The column is Skogestad and Postlethwaite's, whose D-K iteration reaches a mu of 1.0189. The motor
is from MathWorks's examples of systune, and differential evolution reaches 1.4915 on its corners.
Run ``python -m benchmarks.uncertain``.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import slycot

import sparsefir as sf
from benchmarks.campaign.model import response
from benchmarks.markdown import table, write_section
from sparsefir.uncertain import Real

_POINTS = 1j * np.geomspace(1e-5, 1e4, 1500)
_MOTOR = {
    "R": (2, 1.2, 2.8),
    "L": (0.5, 0.3, 0.7),
    "K": (0.015, 0.012, 0.019),
    "Kf": (0.2, 0.1, 0.3),
    "J": (0.02, 0.016, 0.024),
}


class Outcome(NamedTuple):
    result: sf.Result
    cpu_seconds: float
    judged: str


def _timed(design: Callable[[], sf.Result], judge: Callable[[Any], str]) -> Outcome:
    started = time.process_time()
    result = design()
    seconds, controller = time.process_time() - started, result.controller or result.candidate
    return Outcome(result, seconds, judge(controller.state_space()[:4]) if controller else "")


def _at(fraction: Any, s: Any = _POINTS) -> Any:
    return np.polyval(fraction[0], s) / np.polyval(fraction[1], s)


def column() -> Outcome:
    """A distillation column, with an error of 20% or more in each valve, at order 6."""
    gains, I = np.array([[87.8, -86.4], [108.2, -109.6]]), np.eye(2)
    W1, W = ([5, 0.5], [10, 1e-5]), ([1, 0.2], [0.5, 1])
    plant = sf.Plant.mixed_sensitivity((-I / 75, gains / 75, I, 0 * I), W1, input_uncertainty=W)

    def judge(law: Any) -> str:
        peak = 0.0
        for s, K in zip(_POINTS, response(law, _POINTS), strict=True):
            G = gains / (75 * s + 1)
            error = np.linalg.solve(I + G @ K, np.hstack([-G, I]))
            M = np.vstack([_at(W, s) * K @ error, _at(W1, s) * error])
            peak = max(peak, slycot.ab13md(M, np.array([1, 1, 2]), np.full(3, 2))[0])
        return f"mu = {peak:.4f}"

    return _timed(lambda: sf.minimize(plant, sf.structures.state_space(None, 6)), judge)


def motor() -> Outcome:
    """A DC motor with five parameters, under a PID with a region for its poles."""
    W1, W3 = ([1, 2], [1.25, 1e-4]), ([0.1, 0], [0.001, 1])

    def process(R: Any, L: Any, K: Any, Kf: Any, J: Any) -> Any:
        return [K], [J * L, J * R + Kf * L, K**2 + Kf * R]

    parameters = {
        name: Real(name, x, within=(low, high)) for name, (x, low, high) in _MOTOR.items()
    }
    plant = sf.Plant.mixed_sensitivity(process(**parameters), W1, W3=W3)
    goals = [sf.goals.Hinf(outputs=0), sf.goals.Hinf(outputs=1), sf.goals.Poles(0.1, 0.6, 30)]
    pid = sf.structures.pid(derivative_filter=(1e-3, 10))

    def judge(law: Any) -> str:
        K, w1, w3, peak = response(law, _POINTS)[:, 0, 0], _at(W1), _at(W3), 0.0
        for point in itertools.product(*(np.linspace(*each[1:], 5) for each in _MOTOR.values())):
            S = 1 / (1 + K * _at(process(*point)))
            peak = max(peak, np.abs([w1 * S, w3 * (1 - S)]).max())
        return f"{peak:.5g} on 3,125 plants"

    return _timed(lambda: sf.minimize(plant, pid, goals=goals), judge)


def resonances() -> Outcome:
    """Two lightly damped modes in series, which meet inside the range of one's stiffness."""

    def matrices(k: Any) -> Any:
        A = [[0, 1, 0, 0], [-k, -0.04, 0, 0], [0, 0, 0, 1], [1, 0, -1.37, -0.04]]
        return A, np.eye(4, 1, -1), np.eye(4, 1, -3), np.eye(1, 4, 2), np.eye(1, 4, 3)

    plant = sf.Plant(*matrices(Real("k", 2.5, within=(0.5, 3))), dt=0)

    def judge(law: Any) -> str:
        peaks = {}
        for k in np.linspace(0.5, 3, 501):
            A, B1, B2, C1, C2 = matrices(k)
            loop = A + B2 @ law[3] @ C2, B1, C1, np.zeros((1, 1))
            peaks[k] = np.abs(response(loop, 1j * np.linspace(0.6, 1.8, 1201))).max()
        worst = max(peaks, key=peaks.__getitem__)
        return f"{peaks[worst]:.5g} at k = {worst:.3f}"

    return _timed(lambda: sf.minimize(plant, max_gain=0.05), judge)


JOBS = {"column": column, "motor": motor, "resonances": resonances}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--write", type=Path, metavar="PAGE", help="such as docs/uncertainty.md")
    args, rows = parser.parse_args(), []
    for name in args.jobs:
        result, seconds, judged = JOBS[name]()
        bound = f"{result.bound:.5g}" if result.bound else str(result.status)
        rows.append([name, f"{result.norm:.5g}", bound, judged, f"{seconds:.0f}"])
    print(text := table(["Job", "Worst found", "Proved", "Judge", "CPU seconds"], rows))
    if args.write:
        write_section(args.write, "uncertain", text)


if __name__ == "__main__":
    main()
