"""Compare designs of the plant's own order with slycot's optimum, on COMPleib's plants.

Few of those plants are regular as published. So where D12 or D21 lacks rank, z also gets u, or y
also gets noise, times 0.1. Run ``python -m benchmarks.full_order FOLDER``, with the folder that
holds the plants as JSON files.
"""

import argparse
import contextlib
import json
import math
import time
from pathlib import Path

import numpy as np
import slycot

import sparsefir as sf
from benchmarks.markdown import table

_BLOCKS = "A", "B1", "B2", "C1", "C2", "D11", "D12", "D21"
_COST = 0.1


def regular_plant(path: Path) -> sf.Plant:
    data = json.loads(path.read_text(encoding="utf-8"))
    A, B1, B2, C1, C2, D11, D12, D21 = (np.array(data[key], dtype=float) for key in _BLOCKS)
    nu, ny = B2.shape[1], len(C2)
    if np.linalg.matrix_rank(D12) < nu:
        C1, D11 = (np.pad(M, [(0, nu), (0, 0)]) for M in (C1, D11))
        D12 = np.vstack([D12, _COST * np.eye(nu)])
    if np.linalg.matrix_rank(D21) < ny:
        B1, D11 = (np.pad(M, [(0, 0), (0, ny)]) for M in (B1, D11))
        D21 = np.hstack([D21, _COST * np.eye(ny)])
    return sf.Plant(A, B1, B2, C1, C2, D11, D12, D21, dt=0)


def slycot_optimum(plant: sf.Plant) -> float:
    """Return the least norm of a stable loop under slycot's controllers, or NaN if there is none.

    slycot's own search can end at a level that its controller misses, so each loop is measured.
    """
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    sizes = plant.nx, B.shape[1], len(C), plant.nu, plant.ny
    low, high, best = 1e-8, 1e8, math.inf
    while high > 1.0001 * low:
        level, norm = math.sqrt(low * high), math.inf
        with contextlib.suppress(slycot.exceptions.SlycotError):
            loop = slycot.sb10ad(*sizes, level, np.array(plant.A), B, C, D, job=4)[5:9]
            norm = sf.hinf_norm(*loop, dt=0)
        low, high = (low, level) if norm < 1.0001 * level else (level, high)
        best = min(best, norm)
    return best if best < math.inf else math.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    rows = []
    for path in sorted(parser.parse_args().folder.glob("*.json")):
        plant, began = regular_plant(path), time.process_time()
        result = sf.minimize(plant, sf.structures.state_space(None, plant.nx))
        seconds, optimum = time.process_time() - began, slycot_optimum(plant)
        figures = f"{result.norm:.6g}", f"{result.norm / optimum:.4f}", f"{seconds:.2f}"
        rows.append([path.stem, plant.nx, result.status, *figures, "global" in result.message])
    print(table(["Plant", "States", "Status", "Norm", "To slycot", "CPU s", "Proved global"], rows))


if __name__ == "__main__":
    main()
