"""Discovery and the trade-off curve on jobs of the size that users bring.

    python -m benchmarks.quality.links DATA [NAME ...]

DATA holds the folders `jobs` and `grids`. A name selects the jobs that begin with it.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sparsefir as sf
from benchmarks.quality.check import fault
from sparsefir import examples


def delayed(plant: sf.Plant, samples: int) -> sf.Plant:
    """Return the plant that measures its y twice: at once, and so many samples late."""
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    n, ny, line = plant.nx, plant.ny, samples * plant.ny
    enter, leave = np.eye(line, ny), np.eye(ny, line, k=line - ny)
    return sf.Plant(
        np.block([[A, np.zeros((n, line))], [enter @ C2, np.eye(line, k=-ny)]]),
        np.vstack([B1, enter @ D21]),
        np.vstack([B2, np.zeros((line, plant.nu))]),
        np.hstack([C1, np.zeros((plant.nz, line))]),
        np.block([[C2, np.zeros((ny, line))], [np.zeros((ny, n)), leave]]),
        D11,
        D12,
        np.vstack([D21, 0 * D21]),
        dt=plant.dt,
    )


def jobs(data: Path) -> Iterator[tuple[str, Callable[..., Any]]]:
    chain = examples.get("example3").plant
    for order in 0, 1:
        yield f"example3-order{order}", partial(sf.discover_pattern, chain, order, mu=80)

    path = data / "jobs" / "wide_area.json"
    grid, pattern = sf.load_plant(path), np.asarray(sf.load_pattern(path), dtype=bool)
    remote = pattern[3]
    for gamma in 5.5, 4.8:
        options = {"structure": pattern, "gamma": gamma, "costs": remote}
        yield f"wide-area-{gamma}", partial(sf.discover_pattern, grid, **options)
    yield "wide-area-curve", partial(sf.tradeoff, grid, pattern, costs=remote)

    family, none = [delayed(grid, samples) for samples in (2, 3, 4)], np.zeros_like(remote)
    both = np.array([np.hstack([pattern[0], remote]), np.hstack([pattern[1], none])])
    options = {"structure": both, "costs": np.hstack([none, remote]), "reweightings": 0}
    yield "three-delays-local", partial(sf.minimize, family, both & (options["costs"] == 0))
    discover = partial(sf.discover_pattern, family, **options)
    yield "three-delays-5.02", partial(discover, gamma=5.02)
    yield "three-delays-5.00", partial(discover, gamma=5.0, prune=False)

    england = sf.load_plant(data / "grids" / "new_england_39.json", sample_at=0.02)
    yield "new-england-curve", partial(sf.tradeoff, england, max_norm=1.85)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality.links", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    faults: list[object] = []
    for name, job in jobs(args.data):
        if name.startswith(tuple(args.names)):
            started = time.process_time()
            found = job(seed=args.seed)
            print(f"{name}, in {time.process_time() - started:.1f} CPU seconds: {found.message}")
            if isinstance(found, sf.Discovery):
                print(f"The cost is {found.cost:g}, and the norm {found.result.norm:.6g}.")
            elif isinstance(found, sf.Tradeoff):
                print(found.table())
            designs = getattr(found, "points", [found])
            faults += filter(None, (fault(getattr(each, "result", each)) for each in designs))
            print(flush=True)
    print(*faults, sep="\n", end="")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
