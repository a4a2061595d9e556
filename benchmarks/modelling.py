"""Time one bounded-real LMI on `native`, written in `lmi` and in CVXPY, from the matrices on.

python -m benchmarks.modelling [STATES ...]
"""

import argparse
import time

import cvxpy
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.kyp import bounded_real, structure
from sparsefir.lmi import Array, get_backend, register_cvxpy


def in_lmi(A: Array, B: Array, C: Array) -> tuple[str, float]:
    program = bounded_real(A, B, C)
    solution = get_backend("native").solve(program)
    return solution.stop, np.nan if solution.x is None else program.objective(solution.x)


def in_cvxpy(A: Array, B: Array, C: Array) -> tuple[str, float]:
    P, g = cvxpy.Variable(A.shape, symmetric=True), cvxpy.Variable()
    inputs, outputs, D = np.eye(B.shape[1]), np.eye(len(C)), np.zeros((len(C), B.shape[1]))
    rows = [[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -g * inputs, D.T], [C, D, -g * outputs]]
    problem = cvxpy.Problem(cvxpy.Minimize(g), [cvxpy.bmat(rows) << 0, P >> 0])
    norm = problem.solve(method="sparsefir")
    return problem.status, norm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("states", nargs="*", type=int, default=[80])
    arguments = parser.parse_args()
    register_cvxpy()
    in_cvxpy(*structure(1)[:3])  # so that no import is timed
    with threadpool_limits(1):
        for states in arguments.states:
            for solve in in_lmi, in_cvxpy:
                began = time.process_time()
                status, norm = solve(*structure(states // 2)[:3])
                seconds = time.process_time() - began
                print(f"{states} states, {solve.__name__}: {seconds:.2f} s, {status}, {norm:.8g}")


if __name__ == "__main__":
    main()
