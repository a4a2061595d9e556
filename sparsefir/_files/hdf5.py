"""Reading MAT-files of version 7.3, which are HDF5 files that hold each array transposed."""

import functools
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._extras import import_extra
from sparsefir._files.mat import text_rows
from sparsefir._files.sparse import from_columns
from sparsefir._files.variables import Budget, Kind, Variable, damaged

_CLASSES = {"", "char", "cell", "struct", "double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_version_73(data: bytes) -> list[Variable]:
    """Return the variables of a version 7.3 file."""
    h5py = import_extra("h5py", "hdf5")
    with damaged("MAT-file"):
        return _Reader(h5py).members(h5py.File(io.BytesIO(data), "r"))


class _Reader:
    """Describes the nodes of one file, and follows no link to another."""

    def __init__(self, h5py: Any) -> None:
        self.h5py, self.budget = h5py, Budget()

    def members(self, group: Any) -> list[Variable]:
        self.budget.count_variables(len(group))
        return [self.variable(name, self.member(group, name)) for name in group if name[0] != "#"]

    def member(self, group: Any, name: str) -> Any:
        is_stored = isinstance(group.get(name, getlink=True), self.h5py.HardLink)
        return group[name] if is_stored else None

    def is_elsewhere(self, node: Any) -> bool:
        is_dataset = isinstance(node, self.h5py.Dataset)
        return node is None or bool(is_dataset and (node.external or node.is_virtual))

    def variable(self, name: str, node: Any) -> Variable:
        def lazily(kind: Kind, read: Callable[[], Any], shape: Any = ()) -> Variable:
            once = functools.cache(damaged("MAT-file")(read))
            return Variable(name, kind, once, tuple(shape), is_sparse="MATLAB_sparse" in node.attrs)

        if self.is_elsewhere(node):
            return Variable(name, Kind.OTHER, note="a link to other data, which is never followed")
        label = np.array(node.attrs.get("MATLAB_class", "")).astype(str).item()
        if label not in _CLASSES:
            return Variable(name, Kind.OBJECT, note=label)
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), self.member(node, "jc").size - 1
            return lazily(Kind.NUMBERS, lambda: self.sparse(name, node, shape), shape)
        if isinstance(node, self.h5py.Group):
            return lazily(Kind.STRUCT, lambda: self.members(node))
        if node.attrs.get("MATLAB_empty"):  # it holds only its shape
            if label == "char":
                return lazily(Kind.TEXT, lambda: [""])
            sizes = self.array(name, node).ravel()[:32].astype(int).tolist()
            return lazily(Kind.NUMBERS, lambda: np.zeros(0).reshape(sizes), sizes)
        if label == "cell":
            return lazily(Kind.CELL, lambda: self.cells(name, node))
        if node.dtype.kind not in "biufc" and node.dtype.names != ("real", "imag"):
            return Variable(name, Kind.OTHER, note="not a matrix")
        if label == "char":
            return lazily(Kind.TEXT, lambda: text_rows(np.atleast_2d(self.array(name, node))))
        if label == "logical":
            return lazily(Kind.NUMBERS, lambda: self.array(name, node) != 0, node.shape[::-1])
        return lazily(Kind.NUMBERS, lambda: self.array(name, node), node.shape[::-1])

    def array(self, name: str, node: Any) -> Array:
        if self.is_elsewhere(node):
            raise ValueError(f"a part of {name} is not stored in the file")
        self.budget.spend(name, 8 * max(node.size, math.prod(node.chunks or ())))
        values = np.asarray(node[()]).T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def cells(self, name: str, node: Any) -> list[Variable]:
        self.budget.count_variables(node.size)
        file = node.file
        return [self.variable(name, file[cell]) for cell in self.array(name, node).T.ravel()]

    def sparse(self, name: str, node: Any, shape: tuple[int, int]) -> Any:
        rows, starts, values = (
            self.array(name, self.member(node, part)).ravel() if part in node else np.zeros(0)
            for part in ("ir", "jc", "data")
        )
        return from_columns(name, shape, rows, starts, values)
