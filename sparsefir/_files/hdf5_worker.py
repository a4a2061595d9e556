"""The process that opens a MAT-file of version 7.3. It is a script, and imports none of sparsefir.

Standard input holds a line of JSON, with the limits and the request, and then the file. Standard
output gets JSON: one dataset if the request names it, or else the tree of variables, in which the
small datasets come with their values.
"""

import base64
import contextlib
import io
import json
import math
import sys
from typing import Any

import numpy as np

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_EAGER_BYTES = 2**24
_ADDRESS_SPACE = 2**32


class Refusal(Exception):
    """The file is past a limit, which the argument names."""


class Lister:
    """Describes variables without following a link or reading another file."""

    def __init__(self, h5py: Any, limits: dict[str, int]) -> None:
        self.h5py, self.limits = h5py, limits
        self.count = self.eager_bytes = 0

    def members(self, group: Any, depth: int) -> dict[str, Any]:
        return {
            name: self.describe(self.member(group, name), depth)
            for name in group
            if not name.startswith("#")
        }

    def member(self, group: Any, name: str) -> Any:
        """Return a member that is stored in this file, or None."""
        inside = isinstance(group.get(name, getlink=True), self.h5py.HardLink)
        return group[name] if inside else None

    def describe(self, node: Any, depth: int) -> dict[str, Any]:
        self.count += 1
        if depth > self.limits["nesting"]:
            raise Refusal("nesting")
        if self.count > self.limits["variables"]:
            raise Refusal("variables")
        is_dataset = isinstance(node, self.h5py.Dataset)
        if node is None or (is_dataset and (node.external or node.is_virtual)):
            return {"form": "other", "note": "a link to other data, which is never followed"}
        label = node.attrs.get("MATLAB_class", b"")
        label = label.decode("utf-8", "replace") if isinstance(label, bytes) else str(label)
        if label not in {"", "char", "cell", "struct", *_NUMERIC}:
            return {"form": "object", "note": label}
        if not is_dataset and "MATLAB_sparse" in node.attrs:
            parts = {name: self.dataset(self.member(node, name)) for name in node}
            shape = [int(node.attrs["MATLAB_sparse"]), math.prod(parts["jc"]["shape"]) - 1]
            return {"form": "sparse", "shape": shape, "parts": parts}
        if not is_dataset:
            return {"form": "struct", "members": self.members(node, depth + 1)}
        if node.attrs.get("MATLAB_empty"):
            return {"form": "empty", "text": label == "char", **self.dataset(node)}
        if label == "cell":
            if node.size > self.limits["variables"]:
                raise Refusal("variables")
            self.check_chunks(node)
            cells = [self.describe(node.file[cell], depth + 1) for cell in node[()].ravel()]
            return {"form": "cell", "cells": cells}
        if not _is_numeric(node):
            return {"form": "other", "note": "not a matrix"}
        form = "text" if label == "char" else "dense"
        return {"form": form, "logical": label == "logical", **self.dataset(node)}

    def check_chunks(self, node: Any) -> None:
        if math.prod(node.chunks or ()) * node.dtype.itemsize > self.limits["bytes"]:
            raise Refusal("bytes")

    def dataset(self, node: Any) -> dict[str, Any]:
        if node is None or node.external or node.is_virtual or not _is_numeric(node):
            raise ValueError("a part of a matrix is not stored as numbers in the file")
        self.check_chunks(node)
        size = math.prod(node.shape) * max(node.dtype.itemsize, 8)
        description = {"path": node.name, "shape": node.shape, "bytes": size}
        if self.eager_bytes + size <= _EAGER_BYTES:
            self.eager_bytes += size
            description["values"] = _encode(node)
        return description


def _is_numeric(node: Any) -> bool:
    numbers = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
    return numbers and node.shape is not None


def _encode(node: Any) -> dict[str, str]:
    values = np.asarray(node[()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return {"dtype": values.dtype.str, "data": base64.b64encode(values.tobytes()).decode()}


def main() -> None:
    import h5py

    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has this cap
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_ADDRESS_SPACE, _ADDRESS_SPACE))
    request = json.loads(sys.stdin.buffer.readline())
    reply: dict[str, Any]
    try:
        with h5py.File(io.BytesIO(sys.stdin.buffer.read()), "r") as file:
            if request["path"] is None:
                reply = {"answer": Lister(h5py, request["limits"]).members(file, 1)}
            else:
                reply = {"answer": _encode(file[request["path"]])}
    except Refusal as refusal:
        reply = {"limit": str(refusal)}
    except Exception as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)


if __name__ == "__main__":
    main()
