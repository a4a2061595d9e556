"""What any true minimum obeys, on small random problems of several structures and goals.

    python -m benchmarks.quality.properties [--first 0] [--count 36]

Neither a second call from the result, nor a further constraint, nor a smaller structure may give a
norm that is lower by over 1%. The exit code is 1 if one does.
"""

import argparse
import math
import sys
from typing import Any

import numpy as np

import sparsefir as sf
from sparsefir import structures
from sparsefir.goals import H2, Hinf, Margins

TOLERANCE = 1.01


def random_plants(random: np.random.Generator, count: int, dt: float) -> list[sf.Plant]:
    """Return plants of two loops that differ in their gain, and are now and then unstable."""
    n = int(random.integers(2, 5))
    A, B1, B2, C1, C2 = (random.normal(size=(n, width)) for width in (n, 2, 2, 2, 2))
    A -= (np.linalg.eigvals(A).real.max() + random.uniform(-0.1, 0.6)) * np.eye(n)
    C1, D12 = np.vstack([C1.T, np.zeros((2, n))]), 0.3 * np.eye(4, 2, -2)
    B1, D21 = np.hstack([B1, np.zeros((n, 2))]), 0.1 * np.eye(2, 4, 2)
    plants = [sf.Plant(A, B1, gain * B2, C1, C2.T, 0, D12, D21, dt=0) for gain in (1, 1.3)[:count]]
    return [plant.discretize(dt) if dt else plant for plant in plants]


def norms(seed: int) -> dict[str, float]:
    """Return the lowest norm of a random problem, as "first", and those that cannot be lower."""
    random, I = np.random.default_rng(seed), np.eye(2)
    larger, smaller = [
        (structures.fir(I, 1), I),
        (structures.pid(I, "pi"), structures.pid(I, "p")),
        (structures.state_space([[1, 0], [0, 0]], 2), structures.state_space([[1, 0], [0, 0]], 1)),
        (np.ones((2, 2)), structures.fir(None, tied=[[1, 2], [2, 1]])),
    ][seed % 4]
    goal = H2() if seed % 3 == 2 else Hinf()
    dt = 0.2 if seed % 4 == 0 or goal == H2() or random.uniform() < 0.5 else 0
    plants = random_plants(random, 2 if seed % 5 == 3 else 1, dt)
    constraint: list[dict[str, Any]] = [
        {"decay_rate": 0.3},
        {"goals": [goal, Margins(2, 10)]},
        {"max_gain": 0.7},
    ]

    def minimize(structure: object, **options: object) -> sf.Result:
        return sf.minimize(plants, structure, **{"goals": [goal], "seed": seed} | options)

    results = {"first": minimize(larger), "smaller": minimize(smaller)}
    results["constrained"] = minimize(larger, **constraint[(seed + seed // 3) % 3])
    if results["first"].status == "certified":
        results["again"] = minimize(larger, initial=results["first"], seed=seed + 1)
    return {
        name: each.norm if each.status == "certified" else math.inf
        for name, each in results.items()
    }


def violations(found: dict[str, float]) -> list[str]:
    return [name for name, norm in found.items() if TOLERANCE * norm < found["first"]]


def main() -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=36)
    args, failures = parser.parse_args(), 0
    for seed in range(args.first, args.first + args.count):
        wrong = violations(found := norms(seed))
        failures += bool(wrong)
        figures = ", ".join(f"{name} {norm:.5g}" for name, norm in found.items())
        print(f"{seed}: {figures}{'. LOWER: ' * bool(wrong)}{', '.join(wrong)}", flush=True)
    print(f"{failures} of {args.count} problems break a property.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
