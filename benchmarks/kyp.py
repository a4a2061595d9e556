"""Time `native` on bounded-real LMIs of lightly damped structures, whose norm it must find.

python -m benchmarks.kyp [STATES ...] [--write]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import sparsefir as sf
from benchmarks.markdown import table, write_section
from sparsefir.lmi import Array, BlockLMI, Program, Scalar, Symmetric, get_backend, identity

System = tuple[Array, Array, Array, float]


def structure(modes: int, damping: float = 0.02, dt: float = 0.0, seed: int = 0) -> System:
    """Return A, B, C and dt of modes from 1 to 100 rad/s, with two inputs and two outputs."""
    random = np.random.default_rng(seed)
    frequencies = np.sort(10 ** random.uniform(0, 2, modes))
    A = scipy.linalg.block_diag(*([[0, 1], [-(w**2), -2 * damping * w]] for w in frequencies))
    B, C = np.zeros((2 * modes, 2)), np.zeros((2, 2 * modes))
    B[1::2], C[:, 1::2] = random.normal(size=(modes, 2)), random.normal(size=(2, modes))
    return (scipy.linalg.expm(dt * A), dt * B, C, dt) if dt else (A, B, C, dt)


def bounded_real(A: Array, B: Array, C: Array, dt: float = 0.0) -> Program:
    """Return the program whose optimal value is the H-infinity norm."""
    P, g = Symmetric("P", len(A)), Scalar("g")
    inputs, outputs = g * identity(B.shape[1]), g * identity(len(C))
    if dt:
        rows = [[P - A.T @ P @ A, -A.T @ P @ B, -C.T], [..., inputs - B.T @ P @ B, 0]]
    else:
        rows = [[-(A.T @ P + P @ A), -P @ B, -C.T], [..., inputs, 0]]
    return Program([BlockLMI([*rows, [..., ..., outputs]]), BlockLMI([[P]])], minimize=g.entries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("states", nargs="*", type=int, default=[80, 130, 160])
    parser.add_argument("--damping", type=float, default=0.02)
    parser.add_argument("--dt", type=float, default=0.0, help="0 for continuous time")
    parser.add_argument("--write", action="store_true", help="update docs/results/native.md")
    arguments, rows = parser.parse_args(), []
    for states in arguments.states:
        A, B, C, dt = structure(states // 2, arguments.damping, arguments.dt)
        program, began = bounded_real(A, B, C, dt), time.process_time()
        with threadpool_limits(1):
            solution = get_backend("native").solve(program)
        seconds = time.process_time() - began
        norm = sf.hinf_norm(A, B, C, np.zeros((2, 2)), dt=dt)
        found = np.nan if solution.x is None else program.objective(solution.x)
        error = f"{abs(found / norm - 1):.0e}"
        rows.append([len(A), f"{program.size:,}", solution.stop, f"{seconds:.2g}", error])
    print(text := table(["States", "Unknowns", "Stop", "Seconds", "Error of the norm"], rows))
    if arguments.write:
        write_section(Path(__file__).parent.parent / "docs/results/native.md", "kyp", text)


if __name__ == "__main__":
    main()
