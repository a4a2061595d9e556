"""The process that holds an HDF5 file open for `hdf5`. It is a script, and imports nothing of ours.

It reads the file's length on a line, and then the file. Each further line names a method of `Nodes`
and the number of a node, and is answered by a line of JSON.
"""

import base64
import importlib
import io
import json
import math
import sys
from typing import Any

import numpy as np


class Nodes:
    """Numbers and describes the nodes of one file, and follows no link to another."""

    def __init__(self, data: bytes) -> None:
        self.h5py, self.data, self.nodes = importlib.import_module("h5py"), data, list[Any]()

    def root(self, _: int) -> dict[str, Any] | None:
        return self.described(self.h5py.File(io.BytesIO(self.data), "r"))

    def members(self, number: int) -> dict[str, Any]:
        group = self.nodes[number]
        links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
        return {
            name: self.described(group[name]) if isinstance(link, self.h5py.HardLink) else None
            for name, link in links.items()
        }

    def cells(self, number: int) -> list[Any]:
        return [self.described(self.nodes[0][cell]) for cell in self.nodes[number][()].ravel()]

    def values(self, number: int) -> str:
        values, file = np.asarray(self.nodes[number][()]).T, io.BytesIO()
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        np.save(file, values, allow_pickle=False)
        return base64.b64encode(file.getvalue()).decode()

    def described(self, node: Any) -> dict[str, Any] | None:
        """Return the fields of `hdf5._Node`, or None if the data are not in this file."""
        is_group = isinstance(node, self.h5py.Group)
        if not is_group and (node.external or node.is_virtual):
            return None
        self.nodes.append(node)
        fields = {
            "number": len(self.nodes) - 1,
            "label": np.array(node.attrs.get("MATLAB_class", "")).astype(str).item(),
            "sparse_rows": int(node.attrs.get("MATLAB_sparse", -1)),
        }
        if is_group:
            return fields | {"size": len(node), "is_group": True}
        return fields | {
            "size": int(max(node.size, math.prod(node.chunks or ()))),
            "shape": node.shape[::-1],
            "is_empty": bool(node.attrs.get("MATLAB_empty")),
            "is_numeric": node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"),
        }


def main() -> None:
    requests = sys.stdin.buffer
    nodes = Nodes(requests.read(int(requests.readline())))
    for line in requests:
        method, number = line.decode().split()
        try:
            reply = {"answer": getattr(nodes, method)(int(number))}
        except Exception as error:
            reply = {"error": str(error)}
        sys.stdout.write(json.dumps(reply) + "\n")
        sys.stdout.flush()


if __name__ == "__main__":
    main()
