"""Reading MAT-files of version 7.3, which are HDF5 files that hold each array transposed.

The HDF5 library can crash or spin on a damaged file, so it runs in a process of its own.
"""

import base64
import contextlib
import functools
import io
import json
import math
import os
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._files.mat import text_rows
from sparsefir._files.sparse import from_columns
from sparsefir._files.variables import Budget, Kind, Variable, damaged
from sparsefir._limits import MEBIBYTE

_SECONDS = 30  # for an answer, and one more for each mebibyte of the file
_CLASSES = {"", "char", "cell", "struct", "double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_version_73(data: bytes) -> list[Variable]:
    """Return the variables of a version 7.3 file."""
    import_extra("h5py", "hdf5")
    worker = _Worker(data)
    with damaged("MAT-file"):
        return _Reader(worker).variables(_Node(**worker.ask("root", 0)))


class _Node(NamedTuple):
    """A group of `size` members, or a dataset that takes the room of so many entries to read."""

    number: int
    label: str
    sparse_rows: int
    size: int
    is_group: bool = False
    shape: Sequence[int] = ()
    is_empty: bool = False
    is_numeric: bool = False


class _Worker:
    """The process of `hdf5_worker`, which ends once nothing refers to this."""

    def __init__(self, data: bytes) -> None:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "HDF5_PLUGIN_PRELOAD": "::",  # a file may not have filters loaded from disk
            "OPENBLAS_NUM_THREADS": "1",
        }
        try:
            self._process: Any = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("hdf5_worker.py")],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
            )
        except OSError as error:
            raise InputError(
                f"Cannot start the reader of version 7.3 ({error}). Save the file with -v7."
            ) from error
        weakref.finalize(self, _end, self._process)
        self._unsent, self._seconds = b"%d\n%b" % (len(data), data), _SECONDS + len(data) / MEBIBYTE

    def ask(self, method: str, number: int) -> Any:
        request, self._unsent = self._unsent + f"{method} {number}\n".encode(), b""
        watchdog = threading.Timer(self._seconds, self._process.kill)
        watchdog.start()
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            reply = json.loads(self._process.stdout.readline())
        except (OSError, ValueError) as error:
            raise ValueError("the HDF5 library crashed on it, or did not finish") from error
        finally:
            watchdog.cancel()
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["answer"]


def _end(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError), process:
        process.kill()


class _Reader:
    """Turns the nodes of one file into variables, whose values are read only if they are used."""

    def __init__(self, worker: _Worker) -> None:
        self.ask, self.budget = worker.ask, Budget()

    def members(self, group: _Node) -> dict[str, _Node | None]:
        self.budget.count_variables(group.size)
        return {name: x and _Node(**x) for name, x in self.ask("members", group.number).items()}

    def variables(self, group: _Node) -> list[Variable]:
        return [self.variable(name, node) for name, node in self.members(group).items()]

    def variable(self, name: str, node: _Node | None) -> Variable:
        if node is None:
            return Variable(name, Kind.OTHER, note="a link to other data, which is never followed")

        def lazily(kind: Kind, read: Callable[[], Any], shape: Any = ()) -> Variable:
            once = functools.cache(damaged("MAT-file")(read))
            return Variable(name, kind, once, tuple(shape), is_sparse=node.sparse_rows >= 0)

        if node.label not in _CLASSES:
            return Variable(name, Kind.OBJECT, note=node.label)
        if node.sparse_rows >= 0:
            parts = self.members(node)
            shape = node.sparse_rows, math.prod(_stored(name, parts["jc"]).shape) - 1
            return lazily(Kind.NUMBERS, lambda: self.sparse(name, parts, shape), shape)
        if node.is_group:
            return lazily(Kind.STRUCT, lambda: self.variables(node))
        if node.is_empty:  # it holds only its shape
            if node.label == "char":
                return lazily(Kind.TEXT, lambda: [""])
            sizes = self.array(name, node).ravel()[:32].astype(int).tolist()
            return lazily(Kind.NUMBERS, lambda: np.zeros(0).reshape(sizes), sizes)
        if node.label == "cell":
            return lazily(Kind.CELL, lambda: self.cells(name, node))
        if not node.is_numeric:
            return Variable(name, Kind.OTHER, note="not a matrix")
        if node.label == "char":
            return lazily(Kind.TEXT, lambda: text_rows(np.atleast_2d(self.array(name, node))))
        if node.label == "logical":
            return lazily(Kind.NUMBERS, lambda: self.array(name, node) != 0, node.shape)
        return lazily(Kind.NUMBERS, lambda: self.array(name, node), node.shape)

    def array(self, name: str, node: _Node) -> Array:
        self.budget.spend(name, 8 * node.size)
        return np.asarray(np.load(io.BytesIO(base64.b64decode(self.ask("values", node.number)))))

    def cells(self, name: str, node: _Node) -> list[Variable]:
        self.budget.count_variables(math.prod(node.shape))
        self.budget.spend(name, 8 * node.size)
        return [self.variable(name, x and _Node(**x)) for x in self.ask("cells", node.number)]

    def sparse(self, name: str, parts: dict[str, _Node | None], shape: tuple[int, int]) -> Any:
        rows, starts, values = (
            self.array(name, _stored(name, parts[part])).ravel() if part in parts else np.zeros(0)
            for part in ("ir", "jc", "data")
        )
        return from_columns(name, shape, rows, starts, values)


def _stored(name: str, part: _Node | None) -> _Node:
    if part is None:
        raise ValueError(f"a part of {name} is not stored in the file")
    return part
