"""Turning the matrices that users give into the nine blocks of a plant."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._limits import MAX_SIGNALS, MAX_SPARSE_SIZE, MAX_STATES, check_count, check_shape
from sparsefir._numerics.sparse import sparse_matrix, zeros

Blocks: TypeAlias = dict[str, Array]

BLOCKS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21")

SIGNALS = {
    "x": "states",
    "w": "disturbances",
    "u": "controls",
    "z": "regulated outputs",
    "y": "measurements",
}

# The signals along the rows and the columns of each block.
AXES = {
    "A": ("x", "x"),
    "B1": ("x", "w"),
    "B2": ("x", "u"),
    "C1": ("z", "x"),
    "C2": ("y", "x"),
    "D11": ("z", "w"),
    "D12": ("z", "u"),
    "D21": ("y", "w"),
    "D22": ("y", "u"),
}


def checked_blocks(given: Mapping[str, object], sparse: bool = False) -> Blocks:
    """Return all nine blocks as matrices that fit together, or name the one that does not.

    A scalar or a vector takes the one shape that fits. A D that is None, empty or a bare 0 is zero.
    """
    arrays = {}
    for name in AXES:
        value = given.get(name)
        if value is None and name[0] != "D":
            raise InputError(f"{name} is None. Only a D block may be left out.")
        array = _array(name, [] if value is None else value, sparse)
        if name[0] != "D" or array.size > 1 or array.any():
            arrays[name] = array
    sizes = _sizes(arrays, sparse)
    blocks = {}
    for name, (rows, columns) in AXES.items():
        shape = sizes[rows], sizes[columns]
        if not sparse:
            check_shape(name, shape)
            blocks[name] = _fitted(name, arrays, shape) if name in arrays else np.zeros(shape)
        elif name in arrays:
            blocks[name] = _as_sparse(name, given[name], _fitted(name, arrays, shape))
        else:
            blocks[name] = zeros(*shape)
    return blocks


def check_block_shape(name: str, shape: tuple[int, ...], sparse: bool = False) -> None:
    """Hold a block to the limits, from its shape alone."""
    if len(shape) == 2 and name in AXES:
        for size, signal in zip(shape, AXES[name], strict=True):
            _check_size(signal, size, sparse, f", going by {name},")
    if not sparse:
        check_shape(name, shape)


def _check_size(signal: str, size: int, sparse: bool, source: str = "") -> None:
    limit = MAX_SPARSE_SIZE if sparse else MAX_STATES if signal == "x" else MAX_SIGNALS
    remedy = "" if sparse else " A network may be larger, as a sparse plant (sparse=True)."
    check_count(f"The number of {SIGNALS[signal]}{source}", size, limit, remedy)


def _stays_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) and value.ndim == 2 and value.shape[0] * value.shape[1] > 1


def _as_sparse(name: str, value: object, array: Array) -> Any:
    """Return a block of a sparse plant, given the value and what `_array` made of it."""
    return sparse_matrix(name, value if _stays_sparse(value) else array)


def _array(name: str, value: Any, sparse: bool) -> Array:
    """Return a block as an array. For one that stays sparse, that has its shape and no memory."""
    check_block_shape(name, getattr(value, "shape", ()), sparse)
    if sparse and _stays_sparse(value):
        return np.broadcast_to(0.0, value.shape)
    array = real_array(name, value)
    if array.ndim > 2:
        raise InputError(f"{name} has shape {array.shape}, and must be a matrix.")
    return array


def _states(A: Array) -> int:
    if A.size > 1 and (A.ndim != 2 or A.shape[0] != A.shape[1]):
        raise InputError(f"A has shape {A.shape}, and must be square: a row and a column a state.")
    return len(A) if A.size > 1 else A.size


def _upright(name: str, array: Array, nx: int) -> tuple[int, ...]:
    """Return the shape that a block most likely stands for, or () if it tells nothing."""
    if array.ndim == 2 and any(array.shape):
        states_axis = AXES[name].index("x") if name[0] != "D" else None
        transposed = states_axis is not None and array.shape[states_axis] != nx
        return array.shape[::-1] if transposed and nx in array.shape else array.shape
    if name[0] == "D" or not array.size:
        return ()
    signals = array.size if nx == 1 else 1
    return (nx, signals) if name[0] == "B" else (signals, nx)


def _sizes(arrays: Blocks, sparse: bool) -> dict[str, int]:
    """Return the size of each signal that most of the blocks agree on. A gives the states."""
    nx = _states(arrays["A"])
    others = [arrays[name].shape[name[0] == "C" :][:1] for name in BLOCKS[1:5]]
    if all(arrays[name].ndim == 2 for name in BLOCKS[1:5]) and len(set(others)) == 1:
        (size,) = others[0]
        if size not in (nx, 0, 1):  # 1 is more likely vectors that lie the wrong way
            raise InputError(f"A is {nx} by {nx}, and B1, B2, C1 and C2 all have {size} states.")
    votes: defaultdict[str, Counter[int]] = defaultdict(Counter)
    for name, array in arrays.items():
        for signal, size in zip(AXES[name], _upright(name, array, nx), strict=False):
            votes[signal][size] += 1
    sizes = {signal: count.most_common(1)[0][0] for signal, count in votes.items()} | {"x": nx}
    for name, array in arrays.items():  # vectors in D, where nothing else tells
        for known, other in itertools.permutations(AXES[name]):
            if array.ndim == 1 and array.size and known in sizes and other not in sizes:
                sizes[other] = array.size if sizes[known] == 1 else 1
    for signal, size in sizes.items():
        _check_size(signal, size, sparse)
        if size == 0 and signal != "x":
            raise InputError(_no_signals(signal))
    return {signal: sizes.get(signal, 1) for signal in SIGNALS}


def _no_signals(signal: str) -> str:
    name = {"w": "B1", "u": "B2", "z": "C1", "y": "C2"}[signal]
    return f"{name} is empty, so the plant has no {SIGNALS[signal]}. It needs at least one."


def _fitted(name: str, arrays: Blocks, shape: tuple[int, int]) -> Array:
    array = arrays[name]
    if array.shape == shape:
        return array
    if array.size == shape[0] * shape[1] and (array.size == 0 or (array.ndim < 2 and 1 in shape)):
        return array.reshape(shape)
    rows, columns = AXES[name]
    if array.size == 0 and name != "A":
        raise InputError(_no_signals(columns if rows == "x" else rows))
    wanted = f"{shape[0]} by {shape[1]} ({SIGNALS[rows]} by {SIGNALS[columns]})"
    if array.ndim < 2:
        found = "one number" if array.ndim == 0 else f"a vector of {array.size}"
        raise InputError(f"{name} is {found}, and must have shape {wanted}. Give a list of rows.")
    others = [
        f"{other} is {matrix.shape[0]} by {matrix.shape[1]}"
        for other, matrix in arrays.items()
        if other != name and matrix.ndim == 2 and set(AXES[other]) & {rows, columns}
    ]
    remedy = "It looks transposed." if array.shape[::-1] == shape else f"({', '.join(others)}.)"
    raise InputError(
        f"{name} has shape {array.shape[0]} by {array.shape[1]}, and must be {wanted}."
        + (f" {remedy}" if others else "")
    )


def partition(
    A: Any, B: Any, C: Any, D: Any, nmeas: object, ncon: object, sparse: bool = False
) -> Blocks:
    """Split a whole system into a plant's blocks: the last `ncon` inputs and `nmeas` outputs."""
    ny, nu = whole_number("nmeas", nmeas, 1), whole_number("ncon", ncon, 1)
    given = A, B, C, [] if D is None else D
    A, B, C, D = (_array(name, value, sparse) for name, value in zip("ABCD", given, strict=True))
    nx = _states(A)
    if nx == 0 and D.ndim == 2:
        B, C = np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    if B.ndim < 2:
        B = B.reshape((1, -1) if nx == 1 else (-1, 1))
    if C.ndim < 2:
        C = C.reshape((-1, 1) if nx == 1 else (1, -1))
    if len(B) != nx:
        raise InputError(f"B has shape {B.shape}, and must have a row for each of {nx} states.")
    if C.shape[1] != nx:
        raise InputError(f"C has shape {C.shape}, and must have a column for each of {nx} states.")
    outputs, inputs = len(C), B.shape[1]
    if nu >= inputs:
        raise InputError(
            f"ncon is {nu} and the system has {inputs} input(s), which leaves no disturbance. "
            "The controls are the last ncon inputs, and at least one input must come before them."
        )
    if ny >= outputs:
        raise InputError(
            f"nmeas is {ny} and the system has {outputs} output(s), which leaves none to regulate. "
            "The measurements are the last nmeas outputs, and at least one must come before them."
        )
    check_block_shape("D", (outputs, inputs), sparse)
    if D.size <= 1 and not D.any():
        D = zeros(outputs, inputs) if sparse else np.zeros((outputs, inputs))
    if D.shape != (outputs, inputs):
        raise InputError(
            f"D has shape {D.shape}, and must be {outputs} by {inputs}, to fit C and B."
        )
    if sparse:
        A, B, C, D = map(_as_sparse, "ABCD", given, (A, B, C, D))
    return split(A, B, C, D, ny, nu)


def split(A: Any, B: Any, C: Any, D: Any, ny: int, nu: int) -> Blocks:
    """Like `partition`, with no checks."""
    w, u, z, y = slice(-nu), slice(-nu, None), slice(-ny), slice(-ny, None)
    parts = A, B[:, w], B[:, u], C[z], C[y], D[z, w], D[z, u], D[y, w], D[y, u]
    return dict(zip(AXES, parts, strict=True))


def checked_names(names: object, blocks: Blocks) -> dict[str, tuple[str, ...]]:
    """Return the names of the signals, if there is one for each row or column."""
    if names is None:
        return {}
    if not isinstance(names, Mapping):
        raise InputError('names must map signals to lists of names, as in {"u": ["valve"]}.')
    (nz, nw), (ny, nu) = blocks["D11"].shape, blocks["D22"].shape
    sizes = {"x": blocks["A"].shape[0], "w": nw, "u": nu, "z": nz, "y": ny}
    checked = {}
    for signal, given in names.items():
        one_of("signal in names", signal, SIGNALS)
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        labels = tuple(given) if listed else (given,)
        if len(labels) != sizes[signal] or not all(isinstance(label, str) for label in labels):
            raise InputError(
                f"names[{signal!r}] must be {sizes[signal]} string(s), one for each of the "
                f"{SIGNALS[signal]}."
            )
        checked[signal] = tuple(map(str, labels))
    return checked
