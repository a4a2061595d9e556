"""Input past the limits, read in a process that has little memory and little processor time."""

import io
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

CAPPED = """
import json, resource, sys
import numpy as np, scipy.sparse
import sparsefir as sf

with open("/proc/self/statm") as file:
    in_use = int(file.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 150 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
messages = []
for call in sys.argv[1:]:
    try:
        messages.append(repr(eval(call)))
    except sf.InputError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""


def assert_capped(folder, expected):
    """Evaluate each call under the caps, and look for the expected words in what it says."""
    process = subprocess.run(
        [sys.executable, "-c", CAPPED, *expected],
        cwd=folder,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert process.returncode == 0, process.stderr
    for (call, words), message in zip(expected.items(), json.loads(process.stdout), strict=True):
        assert words in message, call


def mat_with_zeros(path, others, name, shape, declared=None):
    """Add a compressed matrix that claims this shape, and unpacks to 200 MiB of zeros."""
    scipy.io.savemat(path, others)
    header = struct.pack("<4I2I2i", 6, 8, 6, 0, 5, 8, *shape) + struct.pack("<2I8s", 1, 8, name)
    size = declared or 8 * shape[0] * shape[1]
    packer = zlib.compressobj(1)
    start = packer.compress(
        struct.pack("<2I", 14, size + 56) + header + struct.pack("<2I", 9, size)
    )
    start += packer.flush(zlib.Z_FULL_FLUSH)
    stream = start + 200 * (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH))
    with open(path, "ab") as file:
        file.write(struct.pack("<2I", 15, len(stream)) + stream)


def npz_claiming(path, shapes):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, shape in shapes.items():
            header = io.BytesIO()
            fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(header, fields)
            archive.writestr(f"{name}.npy", header.getvalue() + bytes(8))


SCALARS = {"B1": 1, "B2": 1, "C1": 1, "C2": 1, "dt": 1}


def test_files_past_the_limits_are_refused_before_allocating(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(2**30)
    (tmp_path / "deep.json").write_text('{"A":' + "[" * 10**6)
    (tmp_path / "lists.json").write_text("[" + "[]," * 3_000_000 + "[]]")
    (tmp_path / "long.csv").write_text("1\n" * 10**6)
    (tmp_path / "wide.csv").write_text("1," * 8_000_000)
    mat_with_zeros(tmp_path / "states.mat", SCALARS, b"A", (6000, 6000))
    mat_with_zeros(tmp_path / "lying.mat", SCALARS, b"A", (1, 1))
    mat_with_zeros(tmp_path / "padded.mat", SCALARS, b"A", (1, 1), declared=2**31)
    mat_with_zeros(tmp_path / "log.mat", SCALARS | {"A": 1}, b"log", (20_000, 20_000))
    empty = scipy.sparse.csc_matrix((10**9, 3))
    scipy.io.savemat(tmp_path / "sparse.mat", SCALARS | {"A": empty, "pattern": empty})
    scipy.io.savemat(tmp_path / "sparse4.mat", {"pattern": empty}, format="4")
    nested = {"a": 1}
    for _ in range(40):
        nested = {"a": nested}
    scipy.io.savemat(tmp_path / "nested.mat", nested)
    npz_claiming(tmp_path / "states.npz", dict.fromkeys(["A", *SCALARS], (10**5, 10**5)))
    npz_claiming(tmp_path / "total.npz", dict.fromkeys(["A", *SCALARS], (4999, 4999)))
    npz_claiming(tmp_path / "lying.npz", {"pattern": (8000, 8000)})
    assert_capped(
        tmp_path,
        {
            "sf.load_plant('huge.json')": "limit of 512 MiB",
            "sf.verify('huge.json')": "limit of 512 MiB",
            "sf.load_plant('deep.json')": "nesting",
            "sf.load_pattern('lists.json')": "number of lists",
            "sf.load_pattern('long.csv')": "number of lines",
            "sf.load_pattern('wide.csv')": "limit",
            "sf.load_plant('states.mat')": "states, going by A, is 6,000",
            "sf.load_plant('lying.mat')": "not the size that it declares",
            "sf.load_plant('padded.mat')": "expand to 2,048 MiB",
            "sf.load_plant('log.mat')": "<Plant: 1 states",
            "sf.load_plant('sparse.mat')": "limit is 5,000",
            "sf.load_pattern('sparse.mat')": "would expand",
            "sf.load_pattern('sparse4.mat')": "would expand",
            "sf.load_plant('nested.mat')": "nesting",
            "sf.load_plant('states.npz')": "limit is 5,000",
            "sf.load_plant('total.npz')": "The plant would expand",
            "sf.load_pattern('lying.npz')": "not enough memory",
        },
    )


def test_version_73_past_the_limits(tmp_path, save_v73):
    def add_unwritten(file):
        file.create_dataset("A", (10**6, 10**6), float, chunks=(100, 100), compression="gzip")

    def add_huge_chunk(file):
        file.create_dataset("A", (1, 1), float, maxshape=(None, None), chunks=(10**4, 10**4))

    def add_cycle(file):
        file["loop"] = file

    for add in (add_unwritten, add_huge_chunk, add_cycle):
        save_v73(tmp_path / f"{add.__name__}.mat", SCALARS, add)
    assert_capped(
        tmp_path,
        {
            "sf.load_plant('add_unwritten.mat')": "limit is 5,000",
            "sf.load_plant('add_huge_chunk.mat')": "limit is 512 MiB",
            "sf.load_plant('add_cycle.mat')": "nesting",
        },
    )


def test_calls_past_the_limits_are_refused_before_allocating(tmp_path):
    plant, empty = "sf.Plant(.5, 1, 1, 1, [1] * 10, dt=1)", "scipy.sparse.coo_array((10**6, 10**6))"
    assert_capped(
        tmp_path,
        {
            f"sf.Plant({empty}, 1, 1, 1, 1, dt=1)": "limit is 5,000",
            "sf.Plant(np.broadcast_to(0, (9000, 9000)), 1, 1, 1, 1, dt=1)": "limit is 5,000",
            "sf.Plant(1, [1] * 10**5, 1, [1] * 10**5, 1, dt=1)": "limit is 10,000",
            f"sf.synthesize({plant}, order=10**9, gamma=1)": "limit is 1,000",
            f"sf.synthesize({plant}, order=600, gamma=1)": "closed-loop states is 6,001",
            f"sf.synthesize({plant}, {empty}, gamma=1)": "would expand",
            "__import__('sparsefir.examples').examples.chain(10**6)": "limit is 5,000",
            "sf.patterns.diagonal(10**9)": "limit is 10,000",
            "sf.patterns.block([10**9])": "limit is 10,000",
            "sf.patterns.graph(np.eye(500), order=1000)": "would expand",
        },
    )
