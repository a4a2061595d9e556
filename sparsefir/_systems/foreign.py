"""State-space matrices from the systems of python-control and `scipy.signal`.

Neither library is imported: a user who holds such a system has done that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array, real_array
from sparsefir._errors import InputError


class ForeignSystem(NamedTuple):
    """A whole system. `dt` is None if its time base is open, and True if it is merely discrete."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: object
    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()


def realize(system: Any) -> ForeignSystem:
    """Return the matrices, the time base and the signal names of a linear system."""
    libraries = {cls.__module__.partition(".")[0] for cls in type(system).__mro__}
    if "scipy" in libraries and hasattr(system, "to_ss"):
        if not hasattr(system, "A"):
            raise InputError(
                "A scipy.signal transfer function has one input, and a plant needs a disturbance "
                "and a control. Give a scipy.signal.StateSpace, or a python-control system."
            )
        dt = 0 if system.dt is None else system.dt  # here None means continuous
        return ForeignSystem(system.A, system.B, system.C, system.D, dt)
    if "control" in libraries and hasattr(system, "A"):
        labels = system.state_labels, system.input_labels, system.output_labels
        return ForeignSystem(system.A, system.B, system.C, system.D, system.dt, *labels)
    if "control" in libraries and hasattr(system, "den"):
        A, B, C, D = _realize_transfer_matrix(system.num, system.den)
        return ForeignSystem(A, B, C, D, system.dt, (), system.input_labels, system.output_labels)
    raise InputError(
        "Give a linear state-space or transfer-function system from python-control, or a "
        f"scipy.signal.StateSpace, not {type(system).__name__}. For matrices, call Plant itself."
    )


def _realize_transfer_matrix(numerators: Any, denominators: Any) -> tuple[Array, ...]:
    """Realize each entry alone, and then merge the poles that entries share.

    A second copy of an unstable pole could be neither moved nor seen, so that no controller would
    stabilize the plant.
    """
    outputs, inputs = len(numerators), len(numerators[0])
    D = np.zeros((outputs, inputs))
    As, Bs, Cs = [], [], []
    for row, column in np.ndindex(outputs, inputs):
        name = f"The transfer function from input {column} to output {row}"
        a, b, c, D[row, column] = _companion(
            name, numerators[row][column], denominators[row][column]
        )
        As.append(a)
        Bs.append(np.outer(b, np.eye(inputs)[column]))
        Cs.append(np.outer(np.eye(outputs)[row], c))
    A, B, C = scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    if len(A):
        A, B, C = _reachable_part(A, B, C)
        A, C, B = (M.T for M in _reachable_part(A.T, C.T, B.T))
    return A, B, C, D


def _companion(name: str, numerator: Any, denominator: Any) -> tuple[Array, Array, Array, float]:
    """Return a balanced companion form of one proper transfer function."""
    top, bottom = (np.trim_zeros(real_array(name, p), "f") for p in (numerator, denominator))
    if len(top) > len(bottom):
        raise InputError(
            f"{name} is improper: it has more zeros than poles. Add a fast pole to roll it off."
        )
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    c = top[1:] - top[0] * bottom[1:]
    if not c.any():
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), top[0]
    a = np.eye(len(c), k=-1)
    a[0] = -bottom[1:]
    a, (scale, _) = scipy.linalg.matrix_balance(a, permute=False, separate=True)
    b, c = np.eye(len(c))[0] / scale, c * scale
    balance = np.sqrt(np.linalg.norm(c) / np.linalg.norm(b))
    return a, b * balance, c / balance, top[0]


def _reachable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Keep the span of B, A B, A^2 B and so on, found one orthonormal block at a time."""
    states = len(A)
    tolerance = 1000 * states * EPSILON
    lengths = np.linalg.norm(B, axis=0)
    basis, block = np.zeros((states, 0)), B[:, lengths > 0] / lengths[lengths > 0]
    floor = tolerance
    while block.size and basis.shape[1] < states:
        for _ in range(2):  # once is not enough in floating point
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        new = directions[:, sizes > floor]
        basis, block = np.hstack([basis, new]), A @ new
        floor = tolerance * float(np.linalg.norm(A, 1))
    if basis.shape[1] >= states:
        return A, B, C
    return basis.T @ A @ basis, basis.T @ B, C @ basis
