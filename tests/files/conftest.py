import numpy as np
import pytest

import sparsefir as sf
from sparsefir._models.blocks import BLOCKS


@pytest.fixture
def blocks():
    """A plant whose sizes all differ, so that no transposed or swapped block can pass."""
    random = np.random.default_rng(0)
    nx, nw, nu, nz, ny = 4, 5, 2, 6, 3
    shapes = (nx, nx), (nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)
    return {name: random.normal(size=shape) for name, shape in zip(BLOCKS, shapes, strict=True)}


@pytest.fixture
def plant(blocks):
    return sf.Plant(**blocks, dt=0.1)


@pytest.fixture(scope="session")
def assert_same():
    def compare(found, expected):
        assert (found.dt, found.names) == (expected.dt, expected.names)
        for left, right in zip(found.matrices, expected.matrices, strict=True):
            np.testing.assert_array_equal(left, right, strict=True)
        np.testing.assert_array_equal(found.D22, expected.D22, strict=True)

    return compare


@pytest.fixture
def save_v73():
    """Return a function that lays out variables in HDF5 as MATLAB's ``save -v7.3`` does."""
    h5py = pytest.importorskip("h5py")

    def store(group, name, value):
        if isinstance(value, dict):
            node, label = group.create_group(name), "struct"
            for field, item in value.items():
                store(node, field, item)
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [store(cells, str(len(cells)), item).ref for item in value]
            node, label = (
                group.create_dataset(name, data=[references], dtype=h5py.ref_dtype),
                "cell",
            )
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], dtype="u2")
            node, label = group.create_dataset(name, data=codes), "char"
        elif hasattr(value, "tocsc"):
            node, label, columns = group.create_group(name), "double", value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = columns.indptr.astype("u8")
            if columns.nnz:
                node["ir"], node["data"] = columns.indices.astype("u8"), columns.data
        elif np.size(value) == 0:
            node, label = group.create_dataset(name, data=np.shape(value), dtype="u8"), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            array = np.atleast_2d(value).T
            label = "logical" if array.dtype == bool else "double"
            stored = array.astype("u1" if array.dtype == bool else float)
            node = group.create_dataset(name, data=stored, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(label)
        return node

    def save(path, variables, then=lambda file: None):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                store(file, name, value)
            then(file)
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    return save
