"""What the search loses without each of its heuristics.

    python -m benchmarks.ablation DATA [--count 40] [--seed 0] [--strategy lmi] [NAME ...]

The problems are the plants of DATA/problems.json under random patterns, orders and sample times,
so a seed that has not been tried gives problems that nothing was tuned on. `minimize` is judged
against the lowest norm of any variant, and `synthesize` is asked for 1.2 times that.
"""

import argparse
import contextlib
import functools
import json
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import sparsefir as sf

Problem = tuple[sf.Plant, Any]

WITHOUT: dict[str, dict[str, Any]] = {
    "the centralized start": {"tuning.CONTROL_WEIGHTS": ()},
    "the start from a simpler structure": {"descent.method.FromSimpler.improve": lambda *_: None},
    "the start from the LMI steps": {"tuning.FAR": math.inf},
    "recognizing a known minimum": {"descent.local.Local._follows": lambda self: None},
    "renewing the metric": {"tuning.STALE_METRIC": math.inf},
    "the metric": {"descent.dense_space.DenseSpace.metric": lambda self, *_: np.eye(self.size)},
    "the blunt surrogate": {"tuning.ROUGH": range(8, 9)},
    "the barrier on slow poles": {"tuning.BARRIER": 0.0},
    "starting afresh": {"tuning.CONVERGED": 1.0},
}
WITHOUT_FOR_LMI: dict[str, dict[str, Any]] = {
    "random starts": {"tuning.LMI_STARTS": 0},
    "the growing reach": {"tuning.REACH_FACTOR": 1.0},
    "the bound on P": {"tuning.LARGEST_P": None},
    "raising a cap": {"steps.joint.JointSteps._lengthen": lambda *arguments: None},
    "learning the weights": {"steps.joint._corrected": lambda R, S: R},
}
WITHOUT_FOR_A_TARGET: dict[str, dict[str, Any]] = {
    "the F_0 step coming first": {"tuning.LARGEST_FOR_LMI_FIRST": -1},
}


def problems(data: Path, count: int, seed: int) -> Iterator[Problem]:
    """Yield problems for which no mode is fixed."""
    random = np.random.default_rng(seed)
    rows = [row for row in json.loads((data / "problems.json").read_text()) if row["states"] <= 12]
    for row in random.permutation(np.array(rows * 3))[: 3 * count]:
        model = sf.load_plant(data / "compleib" / f"{row['plant']}.json")
        plant = model.discretize(row["dt"] * random.choice([0.3, 3.0]))
        pattern = random.random((plant.nu, plant.ny)) < 0.7
        structure = sf.structures.fir(pattern, int(random.choice([0, 0, 2, 3])))
        if (
            pattern.any()
            and count
            and sf.minimize(plant, structure, time_limit=1e-9).status != "infeasible"
        ):
            count -= 1
            yield plant, structure


def measure(changes: dict[str, Any], calls: list[Callable[[], sf.Result]]) -> tuple[Any, float]:
    """Return each call's certified norm, or infinity, and the CPU seconds of all."""
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch(f"sparsefir._methods.{name}", value))
        started, results = time.process_time(), [call() for call in calls]
    norms = [result.norm if result.status == "certified" else math.inf for result in results]
    return np.array(norms), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=[""], help="parts of the heuristics' names")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--strategy", choices=("auto", "lmi"), default="auto")
    args = parser.parse_args()

    def variants(table: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        return {"nothing": {}} | {k: v for k, v in table.items() if any(n in k for n in args.names)}

    chosen = list(problems(args.data, args.count, args.seed))
    table = WITHOUT_FOR_LMI if args.strategy == "lmi" else WITHOUT
    calls: list[Any] = [
        functools.partial(sf.minimize, *problem, strategy=args.strategy) for problem in chosen
    ]
    runs = {name: measure(changes, calls) for name, changes in variants(table).items()}
    best = np.min([norms for norms, _ in runs.values()], axis=0)
    solved = np.flatnonzero(np.isfinite(best))
    print(f"| `minimize` without | Within 1%, of {len(solved)} | Within 10% | CPU seconds |")
    print("| --- " * 4 + "|")
    for name, (norms, seconds) in runs.items():
        near = [np.sum(norms[solved] <= share * best[solved] + 1e-6) for share in (1.01, 1.1)]
        print(f"| {name} | {near[0]} | {near[1]} | {seconds:.1f} |")
    if args.strategy == "lmi":
        return
    calls = [
        functools.partial(sf.synthesize, *chosen[i], gamma=1.2 * best[i] + 1e-6) for i in solved
    ]
    print(f"\n| `synthesize` without | Certified, of {len(solved)} | CPU seconds |")
    print("| --- " * 3 + "|")
    for name, changes in variants(WITHOUT_FOR_A_TARGET).items():
        norms, seconds = measure(changes, calls)
        print(f"| {name} | {np.isfinite(norms).sum()} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
