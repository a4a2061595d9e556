"""Jobs of the size that users bring, each with the default options and a reference norm.

    python -m benchmarks.quality.jobs DATA [NAME ...]

DATA holds the folders `jobs`, `grids` and `compleib`, and `continuous_problems.json`. A name
selects the jobs that begin with it.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sparsefir as sf
from benchmarks.markdown import table, write_section
from benchmarks.quality.check import fault
from benchmarks.quality.run import PAGE, describe_machine
from sparsefir import examples

MODELS = (0.5, 1.0), (0.3, 0.8), (0.8, 1.3), (0.3, 1.3), (0.8, 0.8)
"""The lag and the mass of the platoon's cars. The first is nominal."""


class Job(NamedTuple):
    name: str
    plants: Any
    structure: Any
    reference: float


def platoon(cars: int, lag: float = 0.5, mass: float = 1.0) -> sf.Plant:
    """Return cars in a row, each with a spacing error, a speed difference and an acceleration."""
    I, behind = np.eye(cars), np.eye(cars, k=-1)
    own = np.array([[0, 1, -0.8], [0, 0, -1], [0, 0, -1 / lag]])
    A = np.kron(I, own) + np.kron(behind, [[0, 0, 0], [0, 0, 1], [0, 0, 0]])
    force = np.kron(I, [[0], [0], [1 / (lag * mass)]])
    B1 = np.hstack([force, 0.2 * np.eye(3 * cars)[:, [1]]])
    C1, D12 = (
        np.vstack([np.kron(I, [1, 0, 0]), np.zeros((cars, 3 * cars))]),
        np.vstack([0 * I, I / 2]),
    )
    return sf.Plant(A, B1, force, C1, np.eye(3 * cars), D12=D12, dt=0, sample_at=0.1)


def platoon_structure(cars: int, tied: bool) -> Any:
    """Tap 0 reads a car's own states, and tap 1 those of the car ahead."""
    labels = np.array([np.kron(np.eye(cars, k=-k), np.arange(1, 4) + 3 * k) for k in (0, 1)], int)
    return sf.structures.fir(labels > 0, 1, tied=labels if tied else None)


def jobs(data: Path) -> Iterator[Job]:
    noise = sf.load_plant(data / "jobs" / "noise_control.json")
    for taps, optimum in (16, 0.67798), (32, 0.17707), (64, 0.17547), (256, 0.17547):
        yield Job(f"noise-{taps}", noise, sf.structures.fir(None, taps - 1), optimum)
    yield Job("platoon-50", platoon(50), platoon_structure(50, False), 0.9061)
    yield Job("tied-platoon-50", platoon(50), platoon_structure(50, True), 0.9061)
    family = [platoon(20, *model) for model in MODELS]
    yield Job("robust-platoon-20", family, platoon_structure(20, True), 0.8915)
    path = data / "jobs" / "wide_area.json"
    yield Job("wide-area", sf.load_plant(path), sf.load_pattern(path), 4.7045)
    for name, norm in ("power_pst_ne", 2.451), ("new_england_39", 1.503), ("power_pst_50", 7.057):
        path = data / "grids" / f"{name}.json"
        yield Job(f"grid-{name}", sf.load_plant(path, sample_at=0.02), sf.load_pattern(path), norm)
    chain = examples.get("example3")
    for order in 0, 4, 16:
        yield Job(
            f"chain-order{order}", chain.plant, sf.structures.fir(chain.pattern, order), 8.29086
        )
    for row in json.loads((data / "continuous_problems.json").read_text()):
        A, B1, B2, *rest = sf.load_plant(data / "compleib" / f"{row['plant']}.json").matrices
        scales, D22 = row.get("scales", [(1, 1)]), row.get("D22")
        plants = [sf.Plant(a * A, B1, b * B2, *rest, D22=D22, dt=0) for a, b in scales]
        kind = "several" if len(plants) > 1 else "single"
        name = f"continuous-{kind}-{row['plant']}-{row['states']}{'-D22' * bool(D22)}"
        yield Job(name, plants, sf.structures.state_space(None, row["states"]), row["hifoo"])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality.jobs", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--docs", action="store_true", help="write the table into the results page")
    args, faults, lines = parser.parse_args(), 0, []
    for job in jobs(args.data):
        if job.name.startswith(tuple(args.names)):
            started = time.process_time()
            result = sf.minimize(job.plants, job.structure, seed=args.seed)
            seconds, wrong = time.process_time() - started, fault(result)
            norm, excess = wrong or f"{result.norm:.6g}", result.norm / job.reference - 1
            lines.append([job.name, f"{job.reference:g}", norm, f"{excess:+.2%}", f"{seconds:.1f}"])
            print(*lines[-1], file=sys.stderr)
            faults += wrong is not None
    heading = ["Job", "Reference", "Certified norm", "Above the reference", "CPU seconds"]
    print(text := f"{table(heading, lines)}\n\nMeasured on {describe_machine()}.")
    if args.docs:
        write_section(PAGE, "jobs", text)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
