"""Reading MAT-files of version 7.3, which are HDF5 files that hold each array transposed.

The HDF5 library can crash or spin on a damaged file, so it runs in a process of its own.
"""

import base64
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sparsefir import _limits
from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._files.mat import text_rows
from sparsefir._files.sparse import from_columns
from sparsefir._files.variables import Budget, Kind, Variable, damaged

_SECONDS = 30
_LIMITS = {
    "nesting": _limits.MAX_NESTING,
    "variables": _limits.MAX_VARIABLES,
    "bytes": _limits.MAX_EXPANDED_BYTES,
}


def read_version_73(data: bytes) -> list[Variable]:
    """Return the variables of a version 7.3 file."""
    import_extra("h5py", "hdf5")
    reader = _Reader(data)
    with damaged("MAT-file"):
        return reader.members(reader.ask(None))


class _Reader:
    """Turns the worker's descriptions into variables."""

    def __init__(self, data: bytes) -> None:
        self.data, self.budget = data, Budget()

    def ask(self, path: str | None) -> Any:
        """Return the values of the dataset at this path, or with None the tree of variables."""
        request = json.dumps({"path": path, "limits": _LIMITS}).encode()
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "HDF5_PLUGIN_PRELOAD": "::",  # a file may not have filters loaded from disk
            "OPENBLAS_NUM_THREADS": "1",
        }
        try:
            worker = subprocess.run(
                [sys.executable, "-P", str(Path(__file__).with_name("hdf5_worker.py"))],
                input=request + b"\n" + self.data,
                capture_output=True,
                timeout=_SECONDS + len(self.data) / _limits.MEBIBYTE,
                env=environment,
            )
        except subprocess.TimeoutExpired as error:
            raise ValueError("the HDF5 library did not finish reading it") from error
        except OSError as error:
            raise InputError(
                f"Cannot start the reader of version 7.3 ({error}). Save the file with -v7."
            ) from error
        if worker.returncode:
            raise ValueError(f"the HDF5 library stopped with code {worker.returncode}")
        reply = json.loads(worker.stdout)
        if "limit" in reply:
            limit = reply["limit"]
            raise InputError(f"The file is past the limit on {limit}, {_LIMITS[limit]:,}.")
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["answer"]

    def members(self, nodes: dict[str, Any]) -> list[Variable]:
        return [self.variable(name, node) for name, node in nodes.items()]

    def array(self, name: str, node: dict[str, Any]) -> Array:
        self.budget.spend(name, node["bytes"])
        values = node.get("values") or self.ask(node["path"])
        flat = np.frombuffer(base64.b64decode(values["data"]), values["dtype"])
        array = flat.reshape(node["shape"]).T
        return array != 0 if node.get("logical") else array

    def variable(self, name: str, node: dict[str, Any]) -> Variable:
        def lazily(kind: Kind, decode: Callable[[], Any], shape: Any = ()) -> Variable:
            read = damaged("MAT-file")(decode)
            return Variable(name, kind, read, tuple(shape), is_sparse=node["form"] == "sparse")

        match node["form"]:
            case "dense":
                return lazily(Kind.NUMBERS, lambda: self.array(name, node), node["shape"][::-1])
            case "sparse":
                return lazily(Kind.NUMBERS, lambda: self.sparse(name, node), node["shape"])
            case "text":
                return lazily(Kind.TEXT, lambda: self.text(name, node))
            case "empty" if node["text"]:
                return lazily(Kind.TEXT, lambda: [""])
            case "empty":
                shape = [int(size) for size in self.array(name, node).ravel()[:32]]
                if 0 not in shape:
                    raise ValueError(f"{name} is marked empty and is not")
                return lazily(Kind.NUMBERS, lambda: np.zeros(shape), shape)
            case "struct":
                return lazily(Kind.STRUCT, lambda: self.members(node["members"]))
            case "cell":
                return lazily(Kind.CELL, lambda: [self.variable(name, c) for c in node["cells"]])
        kind = Kind.OBJECT if node["form"] == "object" else Kind.OTHER
        return Variable(name, kind, note=node["note"])

    def text(self, name: str, node: dict[str, Any]) -> list[str]:
        length = max(node["bytes"] // 8, *node["shape"])
        _limits.check_count(f"The length of the text in {name}", length, _limits.MAX_TEXT_LENGTH)
        return text_rows(np.atleast_2d(self.array(name, node)))

    def sparse(self, name: str, node: dict[str, Any]) -> Any:
        rows, starts, values = (
            self.array(name, node["parts"][part]).ravel() if part in node["parts"] else np.zeros(0)
            for part in ("ir", "jc", "data")
        )
        return from_columns(name, tuple(node["shape"]), rows, starts, values)
