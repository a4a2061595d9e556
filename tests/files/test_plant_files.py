import json
import pickle
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sparsefir as sf
from sparsefir._files.plant import load_plant_and_pattern


@pytest.fixture(params=["json", "npz", "mat4", "mat5", "mat7"])
def save(request, tmp_path):
    """Write variables with the format's own library, under a name that gives no hint."""

    def write(variables):
        path = tmp_path / "plant"
        with open(path, "wb") as file:
            if request.param == "json":
                file.write(json.dumps(variables, default=np.ndarray.tolist).encode())
            elif request.param == "npz":
                np.savez_compressed(file, **variables)
            elif request.param == "mat4":
                scipy.io.savemat(file, variables, format="4")
            else:
                scipy.io.savemat(file, variables, do_compression=request.param == "mat7")
        return path

    return write


@pytest.fixture
def save_mat(tmp_path):
    def write(variables, **options):
        scipy.io.savemat(tmp_path / "plant.mat", variables, **options)
        return tmp_path / "plant.mat"

    return write


def whole(b, D22=0.0):
    return {
        "A": b["A"],
        "B": np.hstack([b["B1"], b["B2"]]),
        "C": np.vstack([b["C1"], b["C2"]]),
        "D": np.block([[b["D11"], b["D12"]], [b["D21"], np.full((3, 2), D22)]]),
    }


def renamed(blocks, **names):
    return {names.get(name, name): value for name, value in blocks.items()}


def without(blocks, *names):
    return {name: value for name, value in blocks.items() if name not in names}


LAYOUTS = {
    "plain": lambda b: {**b, "dt": 0.1, "comment": "ours", "Q": np.eye(7)},
    "compleib": lambda b: {**renamed(b, B2="B", C2="C"), "Ts": 0.1},
    "lower case": lambda b: {**{name.lower(): value for name, value in b.items()}, "DT": 0.1},
    "underscores": lambda b: {**renamed(b, D12="D_12", B1="B_1"), "T_s": 0.1},
    "parameters": lambda b: {**b, "a": 2.0, "b1": 3.0, "d": 0.3, "d1": 0.2, "dt": 0.1, "Ts": 0.1},
    "zero D22": lambda b: {**b, "D22": np.zeros((3, 2)), "dt": 0.1},
    "whole": lambda b: {**whole(b), "nmeas": 3.0, "ncon": 2, "Ts": 0.1},
    "whole D": lambda b: {**whole(b), **without(b, "D11", "D12", "D21"), "dt": 0.1},
    "packed": lambda b: {
        "ABCD": np.block([[whole(b)["A"], whole(b)["B"]], [whole(b)["C"], whole(b)["D"]]]),
        "nx": 4.0,
        "nmeas": 3,
        "ncon": 2,
        "Ts": 0.1,
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_plant(save, blocks, plant, assert_same, layout):
    assert_same(sf.load_plant(save(LAYOUTS[layout](blocks))), plant)


def test_scalars_vectors_integers_and_empty_blocks(save, assert_same):
    given = {
        "A": np.array([[0, 1], [-1, 0]], dtype="i2"),
        "B1": [0, 1],
        "B2": [1.5, 0],
        "C1": np.eye(2, dtype="u1"),
        "C2": [1, 0],
        "D11": [],
        "D12": [0, 2],
        "D21": 3,
        "dt": 0,
    }
    path = save(given)
    if path.read_bytes()[:1] not in b"{P":  # a MAT-file has no vectors, only rows and columns
        with pytest.raises(sf.InputError, match=r"B1 has shape 1 by 2.*transposed"):
            sf.load_plant(path)
        path = save(given | {name: np.c_[given[name]] for name in ("B1", "B2", "D12")})
    expected = sf.Plant(
        given["A"], [[0], [1]], [[1.5], [0]], np.eye(2), [[1, 0]], None, [[0], [2]], [[3]], dt=0
    )
    assert_same(sf.load_plant(path), expected)


@pytest.mark.parametrize(
    ("stated", "given", "outcome"),
    [
        ({}, None, "no sample time.*--dt"),
        ({}, 0, 0),
        ({}, 0.2, 0.2),
        ({"Ts": []}, 0.2, 0.2),
        ({"Ts": -1}, None, "unspecified"),
        ({"Ts": -1}, 0, "discrete"),
        ({"Ts": -1}, 0.2, 0.2),
        ({"Ts": 0.2}, 0.2, 0.2),
        ({"Ts": 0.2}, 0.1, "contradicts"),
        ({"Ts": 0}, 0.1, "contradicts.*--sample-at"),
        ({"Ts": 0.2, "dt": 0.1}, None, "dt is 0.1 and Ts is 0.2"),
        ({"dt": -0.1}, None, "dt is -0.1"),
        ({"dt": [0.1, 0.2]}, None, "one number"),
    ],
)
def test_the_sample_time_is_never_guessed(save, blocks, stated, given, outcome):
    path = save(blocks | stated)
    if isinstance(outcome, str):
        with pytest.raises(sf.InputError, match=outcome):
            sf.load_plant(path, dt=given)
    else:
        assert sf.load_plant(path, dt=given).dt == outcome


AMBIGUOUS = {
    "nmeas and ncon": whole,
    r"holds A \(4x4\).*lacks C1": lambda b: without(b, "C1"),
    "no D12.*Dzu": lambda b: renamed(b, D12="Dzu"),
    "no D21.*D31": lambda b: renamed(b, D21="D31"),
    "which block D ": lambda b: renamed(b, D12="D"),
    "B begins with B1": lambda b: {**without(b, "B2", "D12"), "B": whole(b)["B"]},
    "differs from its part": lambda b: {**without(b, "D11"), "D": 2 * whole(b)["D"]},
    "could be B1": lambda b: {**renamed(b, B1="b1"), "B_1": b["B1"]},
    r"E \(.*descriptor": lambda b: {**b, "E": 2.0},
    r"E \((1x)?4\).*descriptor": lambda b: {**b, "E": np.arange(1.0, 5)},
    r"E \(text.*descriptor": lambda b: {**b, "E": "diag(m)"},
    "InternalDelay": lambda b: {**b, "InternalDelay": [0.3]},
    "InputDelay": lambda b: {**b, "InputDelay": [0, 0.2]},
    "nmeas is 2, and the blocks say 3": lambda b: {**b, "nmeas": 2},
    r"A\[0, 0\] is NaN": lambda b: {**b, "A": np.full((4, 4), np.nan)},
    "must be plain numbers": lambda b: {**b, "A": "eye(4)"},
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_an_ambiguous_file_gets_the_cause(save, blocks, message):
    with pytest.raises(sf.InputError, match=message):
        sf.load_plant(save(AMBIGUOUS[message](blocks)), dt=0.1)


def test_a_file_with_feedthrough_loads_with_a_delayed_measurement(save, blocks, assert_same):
    path = save({**whole(blocks, D22=0.5), "Ts": 0})
    assert (sf.load_plant(path, nmeas=3, ncon=2).D22 == 0.5).all()
    remedy = {"sample_at": 0.1, "delay_measurement": True}
    expected = sf.Plant(**blocks, D22=np.full((3, 2), 0.5), dt=0, **remedy)
    assert_same(sf.load_plant(path, nmeas=3, ncon=2, **remedy), expected)


def test_a_plant_file_may_carry_a_pattern(save, blocks):
    pattern = [[1, 0, 1], [0, 0, 1]]
    assert load_plant_and_pattern(save({**blocks, "dt": 0}))[1] is None
    path = save({**blocks, "dt": 0, "Pattern": pattern})
    assert load_plant_and_pattern(path)[1].tolist() == sf.load_pattern(path).tolist() == pattern


@pytest.mark.parametrize("version", ["4", "5"])
def test_sparse_and_logical_matrices(save_mat, blocks, assert_same, version):
    blocks |= {"C2": np.eye(3, 4, dtype=bool), "D11": np.zeros((6, 5)), "A": np.triu(blocks["A"])}
    stored = {name: scipy.sparse.csc_matrix(value) for name, value in blocks.items()}
    path = save_mat(stored, format=version)
    assert_same(sf.load_plant(path, dt=1), sf.Plant(**blocks, dt=1))


@pytest.mark.parametrize("version", ["4", "5"])
def test_complex_matrices_are_refused(save_mat, blocks, version):
    with pytest.raises(sf.InputError, match="A has complex"):
        sf.load_plant(save_mat({**blocks, "A": 1j * blocks["A"]}, format=version), dt=1)


def element(code, data):
    return struct.pack(">2I", code, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, flags, shape, *parts):
    header = element(6, struct.pack(">2I", flags, 0)) + element(5, struct.pack(">2i", *shape))
    return element(14, header + element(1, name) + b"".join(parts))


def small(name, value):
    return matrix(name, 6, (1, 1), struct.pack(">2Hh2x", 2, 3, value))


@pytest.fixture
def big_endian(tmp_path):
    """Write a MAT-file byte by byte: a scalar plant, with these variables in place of its own."""

    def write(**variables):
        values = {"A": -300, "B1": 2, "B2": 3, "C1": 4, "C2": 5, "Ts": 1}
        stored = {name: small(name.encode(), value) for name, value in values.items()} | variables
        header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
        (tmp_path / "plant.mat").write_bytes(header + b"".join(stored.values()))
        return tmp_path / "plant.mat"

    return write


def test_a_big_endian_file_with_small_elements(big_endian):
    path = big_endian()
    assert scipy.io.loadmat(path)["A"] == -300
    assert [matrix.item() for matrix in sf.load_plant(path).matrices[:5]] == [-300, 2, 3, 4, 5]


@pytest.mark.parametrize("flags", [0x209, 0x205])
def test_a_logical_sparse_matrix_under_either_class(big_endian, flags):
    rows, starts = element(5, bytes(12)), element(5, struct.pack(">4i", 0, 1, 2, 3))
    B1 = matrix(b"B1", flags, (1, 3), rows, starts, element(9, struct.pack(">3d", 1, 0, 1)))
    assert sf.load_plant(big_endian(B1=B1)).B1.tolist() == [[1, 0, 1]]


def test_the_logical_sparse_matrix_that_octave_wrote(shared_data):
    path = shared_data / "failing" / "v7_octave_sparse_logical.mat"
    assert sf.load_plant(path).B1.tolist() == [[1], [1]]


@pytest.mark.parametrize(("flags", "count"), [(6, 2), (6, 3), (0x209, 2), (0x209, 4), (0x806, 3)])
def test_an_element_with_data_left_over_is_refused(big_endian, flags, count):
    B1 = matrix(b"B1", flags, (1, 1), *[element(9, struct.pack(">d", 0))] * count)
    with pytest.raises(sf.InputError, match="damaged"):
        sf.load_plant(big_endian(B1=B1))


@pytest.mark.parametrize(
    ("code", "data", "length", "name"),
    [
        (16, b"Dr\xc3", 3, "Dr\ufffd"),
        (16, "Dr\xfcck".encode(), 6, "Dr\xfcck"),
        (16, "Dr\xfcck".encode(), 5, "Dr\xfcck"),
        (17, "a\U0001d465".encode("utf-16-be"), 3, "a\U0001d465"),
        (17, "a\U0001d465".encode("utf-16-be")[:4], 2, "a\ufffd"),
    ],
)
def test_a_name_may_be_cut_in_the_middle_of_a_character(big_endian, code, data, length, name):
    text = matrix(b"", 4, (1, length), element(code, data))
    names = matrix(b"names", 2, (1, 1), element(5, struct.pack(">i", 2)), element(1, b"y\0"), text)
    assert sf.load_plant(big_endian(names=names)).names == {"y": (name,)}


@pytest.mark.parametrize("version", ["v6", "v7"])
def test_a_workspace_that_octave_saved(version):
    """Octave 7.3 wrote these from octave/write_files.m."""
    plant, pattern = load_plant_and_pattern(Path(__file__).parent / "octave" / f"{version}.mat")
    assert plant.names == {
        "u": ("Dr\ufffd",),
        "x": ("ab", "cd"),
        "y": ("H\xf6he", "\u6e29\u5ea6"),
        "z": ("a\xe4", "bcd"),
    }
    assert (plant.B1.tolist(), plant.C1.tolist(), plant.dt) == ([[1], [1]], [[1, 0], [0, 1]], 0.1)
    assert pattern.tolist() == [[[1, 0]], [[1, 1]]]


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_logical_sample_time_is_not_one_second(request, tmp_path, save_mat, blocks, version):
    stored = {**blocks, "dt": True}
    if version == "5":
        path = save_mat(stored)
    else:
        path = request.getfixturevalue("save_v73")(tmp_path / "plant.mat", stored)
    with pytest.raises(sf.InputError, match="unspecified"):
        sf.load_plant(path)
    assert sf.load_plant(path, dt=0.2).dt == 0.2


@pytest.mark.parametrize("name", ["plant.json", "plant.npz", "plant.mat", "plant/"])
def test_a_saved_plant_keeps_its_feedthrough_and_weights(tmp_path, blocks, assert_same, name):
    plant = sf.Plant(**blocks, D22=np.ones((3, 2)), dt=0, names={"u": ["pump", "valve"]})
    plant._weight_states = (1, 3)
    sf.save_plant(plant, f"{tmp_path}/{name}", pattern=np.eye(2, 3))
    found = sf.load_plant(tmp_path / name)
    assert_same(found, plant)
    assert sf.load_plant(tmp_path / name, sample_at=1)._weight_states == (1, 3)
    assert np.array_equal(sf.load_pattern(tmp_path / name), np.eye(2, 3))


def test_a_plant_inside_structs(save_mat, blocks, plant, assert_same):
    inner = {**blocks, "Ts": 0.1, "notes": np.array(["a", 1], dtype=object)}
    assert_same(sf.load_plant(save_mat({"rig": {"model": inner}, "t": 1})), plant)
    path = save_mat({"first": inner | {"Ts": 1}, "second": inner}, do_compression=True)
    with pytest.raises(sf.InputError, match="each of first, second"):
        sf.load_plant(path)
    with pytest.raises(sf.InputError, match="Did you mean 'second'"):
        sf.load_plant(path, variable="secnd")
    assert_same(sf.load_plant(path, variable="second"), plant)


def test_version_73(tmp_path, save_v73, blocks, assert_same):
    pattern = [np.eye(2, 3, dtype=bool), np.ones((2, 3), dtype=bool)]
    stored = {
        **blocks,
        "A": scipy.sparse.csc_matrix(blocks["A"]),
        "D11": np.zeros((0, 0)),
        "D21": scipy.sparse.csc_matrix((3, 5)),
        "Ts": 0.1,
        "names": {"u": ["pump", "valve"]},
        "pattern": pattern,
    }
    path = save_v73(tmp_path / "plant.mat", {"rig": stored, "title": "ours"})
    found, carried = load_plant_and_pattern(path)
    expected = sf.Plant(**without(blocks, "D11", "D21"), dt=0.1, names={"u": ["pump", "valve"]})
    assert_same(found, expected)
    np.testing.assert_array_equal(carried, pattern)


def test_version_73_with_many_labels(tmp_path, save_v73):
    labels = [f"bus {i}" for i in range(600)]
    stored = {"A": 0.5, "B1": 1, "B2": 1, "C1": 1, "C2": np.ones((len(labels), 1)), "Ts": 1}
    path = save_v73(tmp_path / "plant.mat", {**stored, "names": {"y": labels}})
    assert sf.load_plant(path).names == {"y": tuple(labels)}


def test_names_are_saved_in_units_that_octave_and_scipy_count_alike(tmp_path):
    names = {"u": ("Ventil \xb0C",), "y": ("\u6e29\u5ea6", "")}
    sf.save_plant(sf.Plant(1, 1, 1, 1, [1, 2], dt=1, names=names), tmp_path / "plant.mat")
    assert sf.load_plant(tmp_path / "plant.mat").names == names
    assert "Ventil \xb0C".encode("utf-16")[2:] in (tmp_path / "plant.mat").read_bytes()
    stored = scipy.io.loadmat(tmp_path / "plant.mat", simplify_cells=True)["names"]
    assert (stored["u"], stored["y"][0]) == (names["u"][0], names["y"][0])


def test_version_73_fetches_a_large_matrix_when_it_is_needed(tmp_path, save_v73):
    pattern = np.tri(1500, 1501, dtype=bool)
    path = save_v73(tmp_path / "pattern.mat", {"pattern": pattern})
    np.testing.assert_array_equal(sf.load_pattern(path), pattern)


def test_version_73_never_reads_another_file(tmp_path, save_v73, blocks):
    h5py = pytest.importorskip("h5py")
    other = str(save_v73(tmp_path / "other.mat", blocks))

    def add_links(file):
        file["A"] = h5py.ExternalLink(other, "A")
        file["B1"] = h5py.SoftLink("/A")
        file.create_dataset("B2", (2, 4), float, external=[(other, 0, 64)])
        layout = h5py.VirtualLayout((4, 6), float)
        layout[:] = h5py.VirtualSource(other, "C1", (4, 6))
        file.create_virtual_dataset("C1", layout)
        file["model"] = np.zeros(6, "u4")
        file["model"].attrs["MATLAB_class"] = np.bytes_("ss")

    with pytest.raises(sf.InputError, match=r"~hasdelay\(model\).*ssdata\(model\)") as caught:
        sf.load_plant(save_v73(tmp_path / "plant.mat", {}, add_links), dt=0)
    assert str(caught.value).count("never followed") == 4


def test_version_73_names_the_extra(tmp_path, monkeypatch):
    path = tmp_path / "plant.mat"
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(sf.SparseFIRError, match=r"sparsefir\[hdf5\]"):
        sf.load_plant(path)


class Touch:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path, blocks):
    trace = tmp_path / "trace"
    np.savez(tmp_path / "plant.npz", **{**blocks, "A": np.array(Touch(trace))})
    (tmp_path / "plant.pkl").write_bytes(pickle.dumps(Touch(trace)))
    for name in ("plant.npz", "plant.pkl"):
        with pytest.raises(sf.InputError, match="pickle"):
            sf.load_plant(tmp_path / name, dt=0)
    assert not trace.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"# Created by Octave 8\n", "-v7"),
        (b"   1.0000000e+00   0.0000000e+00\n", "-ascii"),
        (b"\x89HDF\r\n\x1a\n", "transposed"),
        (b"MATLAB 5.0 MAT-file", "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not JSON text"),
    ],
)
def test_other_formats_are_named(tmp_path, content, message):
    (tmp_path / "plant.mat").write_bytes(content)
    with pytest.raises(sf.InputError, match=message):
        sf.load_plant(tmp_path / "plant.mat")


@pytest.mark.parametrize(
    "name",
    ["v5_compleib_ac18", "v5_sparse_hf2d9_m256", "v5_scipy_written_he1", "v7_wind_turbine_LMIMats"],
)
def test_other_peoples_plants_agree_with_scipy(shared_data, assert_same, name):
    path = shared_data / "matfiles" / f"{name}.mat"
    stored = renamed(scipy.io.loadmat(path), B="B2", C="C2")
    given = (stored.get(name) for name in ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21"))
    assert_same(sf.load_plant(path, dt=0), sf.Plant(*given, dt=0))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("v4_packed_ABCD_dss", r"holds nx \(1x1\), ABCD \(4x4\).*nmeas and ncon"),
        ("v73_heli", r"holds A \(28x28\), B \(28x6\)\. It lacks B1, C1, C2"),
        ("v7_object_lctoolbox_sys", r"Sd \(ss object\).*lacks A.*ssdata\(Sd\)"),
        ("v7_struct_ReducedSys", r"sys_para holds A \(171x171\).*lacks B1, C1, C2"),
    ],
)
def test_other_peoples_partial_files_are_listed(shared_data, name, message):
    if name.startswith("v73"):
        pytest.importorskip("h5py")
    with pytest.raises(sf.InputError, match=message):
        sf.load_plant(shared_data / "matfiles" / f"{name}.mat")
