"""State-space matrices from the systems of python-control and `scipy.signal`.

Neither library is imported: a user who holds such a system has done that.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._numerics.realization import realize_transfer_matrix
from sparsefir._numerics.statespace import StateSpace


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

    def at(self, dt: float, name: str) -> StateSpace:
        """Return the system for use at this sample time, if its own time base allows that."""
        own: Any = self.dt
        if own is True:
            fits = bool(dt)
        else:
            fits = own is None or not len(self.A) or math.isclose(own, dt, rel_tol=1e-7)
        if not fits:
            remedy = f"Sample it first, as with control.c2d(system, {dt:g})."
            raise InputError(
                f"{name} is {_time_base(own)}, and the plant is {_time_base(dt)}. "
                + (remedy if dt and not own else "Give both the same time base.")
            )
        return StateSpace(self.A, self.B, self.C, self.D, dt)


def _time_base(dt: float) -> str:
    if dt is True:
        return "discrete"
    return f"discrete with dt = {dt:g}" if dt else "continuous"


def realize(system: Any) -> ForeignSystem:
    """Return the matrices, the time base and the signal names of a linear system."""
    libraries = _libraries(system)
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
        A, B, C, D = realize_transfer_matrix(system.num, system.den, bool(system.dt))
        return ForeignSystem(A, B, C, D, system.dt, (), system.input_labels, system.output_labels)
    raise InputError(
        "Give a linear state-space or transfer-function system from python-control, or a "
        f"scipy.signal.StateSpace, not {type(system).__name__}. For matrices, call Plant itself."
    )


def linear_system(name: str, value: Any) -> ForeignSystem:
    """Return a filter, a weight or a model, from any of the forms in which users give one.

    Those are a system of python-control or `scipy.signal`, a gain, the tuples ``(num, den)``,
    ``(A, B, C, D)`` and ``(A, B, C, D, dt)``, and a dict of the same names. A gain, or a tuple or
    dict without dt, has an open time base.
    """
    if isinstance(value, ForeignSystem):
        return value
    if "scipy" in _libraries(value) and hasattr(value, "to_ss") and not hasattr(value, "A"):
        transfer = value.to_tf()
        return _fraction(name, transfer.num, transfer.den, 0 if value.dt is None else value.dt)
    if is_system(value) and not isinstance(value, StateSpace):
        try:
            system = realize(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        return _matrices(name, system[:4], system.dt)._replace(
            states=system.states, inputs=system.inputs, outputs=system.outputs
        )
    if isinstance(value, Mapping):
        keys = set(value) - {"dt"}
        if keys == {"num", "den"}:
            return _fraction(name, value["num"], value["den"], value.get("dt"))
        if keys == set("ABCD"):
            return _matrices(name, [value[key] for key in "ABCD"], value.get("dt"))
        raise InputError(
            f"{name} must have the keys num and den, or A, B, C and D; and may add dt."
        )
    if isinstance(value, tuple) and len(value) == 2:
        return _fraction(name, *value, None)
    if isinstance(value, tuple) and len(value) in (4, 5):
        return _matrices(name, value[:4], value[4] if len(value) == 5 else None)
    return _matrices(name, [[], [], [], value], None)


def is_system(value: object) -> bool:
    """Whether this is a system of python-control or `scipy.signal`, or a `StateSpace`."""
    is_foreign = "control" in _libraries(value) or hasattr(value, "to_ss")
    return is_foreign or isinstance(value, StateSpace)


def is_fraction(value: object) -> bool:
    """Whether this is a transfer function, which unlike a state-space system names no states."""
    if isinstance(value, tuple | Mapping):
        return "num" in value if isinstance(value, Mapping) else len(value) == 2
    return is_system(value) and not hasattr(value, "A")


def diagonal_entries(value: object) -> list[Any] | None:
    """Return the entries of a flat list or a vector, which as a weight stands for a diagonal."""
    entries: Any = value.tolist() if isinstance(value, np.ndarray) and value.ndim == 1 else value
    is_flat = is_listed(entries) and entries and not any(map(is_listed, entries))
    return list(entries) if is_flat else None


def is_listed(value: object) -> bool:
    """Whether this is a list of systems or numbers, and not a tuple that describes one system."""
    if isinstance(value, tuple):
        return not any(isinstance(part, list | np.ndarray) for part in value)
    return isinstance(value, list)


def _libraries(value: object) -> set[str]:
    return {cls.__module__.partition(".")[0] for cls in type(value).__mro__}


def _fraction(name: str, num: object, den: object, dt: object) -> ForeignSystem:
    tops, bottom = np.atleast_2d(real_array(name, num)), np.atleast_1d(real_array(name, den))
    if tops.ndim > 2 or not tops.size or bottom.ndim > 1 or not bottom.any():
        raise InputError(
            f"{name} must be (num, den): two lists of coefficients, highest power first, of which "
            "den is not zero."
        )
    try:
        matrices = realize_transfer_matrix(tops[:, None], [[bottom]] * len(tops), bool(dt))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return _matrices(name, matrices, dt)


def _matrices(name: str, matrices: Sequence[object], dt: object) -> ForeignSystem:
    A, B, C, D = (np.atleast_2d(real_array(name, matrix)) for matrix in matrices)
    n = len(A) if A.size else 0
    if D.ndim > 2 or not D.size:
        raise InputError(f"{name} must be a linear system, a number or a matrix.")
    shapes = (n, n), (n, D.shape[1]), (len(D), n)
    for letter, matrix, shape in zip("ABC", (A, B, C), shapes, strict=True):
        is_vector = min(shape) <= 1 and matrix.size == math.prod(shape)
        if matrix.shape != shape and not is_vector:
            raise InputError(f"{letter} of {name} has shape {matrix.shape}, and must be {shape}.")
    if not (dt is None or dt is True):
        stated = real_array(f"dt of {name}", dt)
        if stated.size != 1 or stated.item() < 0:
            raise InputError(f"dt of {name} must be a sample time, or 0 for continuous time.")
        dt = stated.item()
    return ForeignSystem(A.reshape(shapes[0]), B.reshape(shapes[1]), C.reshape(shapes[2]), D, dt)
