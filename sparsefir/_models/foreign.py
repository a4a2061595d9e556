"""State-space matrices from the systems of python-control and `scipy.signal`.

Neither library is imported: a user who holds such a system has done that.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_STATES, check_count
from sparsefir._numerics.realization import realize_transfer_matrix
from sparsefir._numerics.sections import realize_factors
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


class Fractions(NamedTuple):
    """A transfer matrix as rows of polynomials, with the highest power first."""

    numerators: Any
    denominators: Any
    dt: object

    def realized(self, name: str) -> ForeignSystem:
        try:
            matrices = realize_transfer_matrix(self.numerators, self.denominators, bool(self.dt))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        return _matrices(name, matrices, self.dt)

    def split(self) -> tuple["Fractions", Array]:
        """Return the proper part, and the matrices that multiply s, s^2 and so on."""
        tops = [[np.trim_zeros(np.array(top, float), "f") for top in row] for row in self[0]]
        shape = len(tops), len(tops[0])
        powers = np.zeros((max(len(top) for row in tops for top in row), *shape))
        for i, j in np.ndindex(shape):
            top, bottom = tops[i][j], np.trim_zeros(np.array(self[1][i][j], float), "f")
            while (excess := len(top) - len(bottom)) > 0:
                powers[excess - 1, i, j] = top[0] / bottom[0]
                top = (top - powers[excess - 1, i, j] * np.pad(bottom, (0, excess)))[1:]
            tops[i][j] = top
        degree = 1 + np.nonzero(powers)[0].max(initial=-1)
        return self._replace(numerators=tops), powers[:degree]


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
        states = _labels(system.state_index, system.nstates, "x")
        return ForeignSystem(
            system.A, system.B, system.C, system.D, system.dt, states, *_signals(system)
        )
    if "control" in libraries and hasattr(system, "den"):
        A, B, C, D = realize_transfer_matrix(system.num, system.den, bool(system.dt))
        return ForeignSystem(A, B, C, D, system.dt, (), *_signals(system))
    raise InputError(
        "Give a linear state-space or transfer-function system from python-control, or a "
        f"scipy.signal.StateSpace, not {type(system).__name__}. For matrices, call Plant itself."
    )


def _signals(system: Any) -> tuple[list[str], list[str]]:
    inputs = _labels(system.input_index, system.ninputs, "u")
    return inputs, _labels(system.output_index, system.noutputs, "y")


def _labels(index: Mapping[str, int], size: int, letter: str) -> list[str]:
    """Return a name for each signal. Of those that share one, python-control keeps the last."""
    names = {position: name for name, position in index.items()}
    return [names.get(i, f"{letter}[{i}]") for i in range(size or 0)]


def linear_system(name: str, value: Any) -> ForeignSystem:
    """Return a filter, a weight or a model, from any of the forms in which users give one.

    Those are a system of python-control or `scipy.signal`, a gain, the tuples ``(num, den)``,
    ``(A, B, C, D)`` and ``(A, B, C, D, dt)``, and a dict of the same names. A gain, or a tuple or
    dict without dt, has an open time base.
    """
    if isinstance(value, ForeignSystem):
        return value
    if "scipy" in _libraries(value) and hasattr(value, "to_ss") and not hasattr(value, "A"):
        if is_factored(value):
            return _factored(name, value)
        return _fraction(name, *_scipy_polynomials(value), value.dt or 0)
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


def is_factored(value: Any) -> bool:
    """Whether this is a scalar system of `scipy.signal` that is given by its zeros and poles."""
    return "scipy" in _libraries(value) and hasattr(value, "gain") and value.zeros.ndim == 1


def fractions_of(name: str, value: Any) -> Fractions | None:
    """Return the polynomials of a transfer function, or None for any other form of system."""
    if not is_fraction(value):
        return None
    if "control" in _libraries(value):
        return Fractions(value.num, value.den, value.dt) if hasattr(value, "den") else None
    if isinstance(value, Mapping):
        is_whole = value.keys() - {"dt"} == {"num", "den"}
        return _column(name, value["num"], value["den"], value.get("dt")) if is_whole else None
    if isinstance(value, tuple):
        return _column(name, value[0], value[1], None)
    return _column(name, *_scipy_polynomials(value), value.dt or 0)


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


def _scipy_polynomials(system: Any) -> tuple[Any, Any]:
    """SciPy's own `to_tf` would drop small leading coefficients."""
    if not hasattr(system, "gain"):
        return system.num, system.den
    tops = np.array([np.atleast_1d(np.poly(zeros)) for zeros in np.atleast_2d(system.zeros)])
    return np.reshape(system.gain, (-1, 1)) * tops, np.poly(system.poles)


def _factored(name: str, system: Any) -> ForeignSystem:
    zeros, poles = (np.ravel(roots).astype(complex) for roots in (system.zeros, system.poles))
    real_array(name, np.abs([*zeros, *poles]))
    check_count("The number of states", len(poles), MAX_STATES)
    gain = real_array(f"The gain of {name}", system.gain).item()
    try:
        matrices = realize_factors(zeros, poles, gain, bool(system.dt))[:4]
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return _matrices(name, matrices, system.dt or 0)


def _column(name: str, num: object, den: object, dt: object) -> Fractions:
    tops, bottom = np.atleast_2d(real_array(name, num)), np.atleast_1d(real_array(name, den))
    if tops.ndim > 2 or not tops.size or bottom.ndim > 1 or not bottom.any():
        raise InputError(
            f"{name} must be (num, den): two lists of coefficients, highest power first, of which "
            "den is not zero."
        )
    return Fractions(tops[:, None], [[bottom]] * len(tops), dt)


def _fraction(name: str, num: object, den: object, dt: object) -> ForeignSystem:
    return _column(name, num, den, dt).realized(name)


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
