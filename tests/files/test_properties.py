"""Seeded round trips of every format, and damaged files, which may raise only our own errors."""

import contextlib
import copy
import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sparsefir as sf
from sparsefir._files import hdf5
from sparsefir._files.result import stated_result
from sparsefir.goals._goal import Certificate

pytestmark = pytest.mark.filterwarnings("error")

CONTAINERS = [".json", ".npz", ".mat"]
VERSION_1 = Path(__file__).parents[1] / "released" / "files" / "result.json"
VERSION_2 = Path(__file__).parent / "version2" / "result.json"
TRIALS = int(os.environ.get("SPARSEFIR_TEST_TRIALS", "60"))


def any_doubles(random, shape):
    """Numbers from the whole range of doubles, and zeros of both signs."""
    values = random.normal(size=shape) * 10.0 ** random.integers(-320, 300, size=shape)
    return values * (random.random(shape) < 0.7)


def any_plant(random):
    nx, (nw, nu, nz, ny) = random.integers(0, 4), random.integers(1, 4, size=4)
    shapes = (nx, nx), (nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)
    names = {"u": [f"\u03b8 {i}" for i in range(nu)], "x": [f"x[{i}]" for i in range(nx)]}
    return sf.Plant(
        *(any_doubles(random, shape) for shape in shapes),
        dt=random.choice([0, random.random()]),
        names=names if random.random() < 0.5 else None,
    )


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_plants_and_controllers_come_back_exactly(tmp_path, assert_same, suffix):
    random, path = np.random.default_rng(1), tmp_path / f"file{suffix}"
    for _ in range(40):
        plant = any_plant(random)
        taps = any_doubles(random, (random.integers(1, 4), plant.nu, plant.ny))
        sf.save_plant(plant, path, pattern=taps != 0)
        assert_same(sf.load_plant(path), plant)
        np.testing.assert_array_equal(sf.load_pattern(path), taps != 0, strict=True)
        sf.save_controller(sf.Controller(taps, 1 / 3), path)
        controller = sf.load_controller(path)
        assert controller.taps.shape == taps.shape
        assert (controller.taps.tobytes(), controller.dt) == (taps.tobytes(), 1 / 3)


def test_results_come_back_exactly(tmp_path, assert_same):
    random, path = np.random.default_rng(2), tmp_path / "result.json"
    for _ in range(40):
        plant, order = sf.Plant(*any_plant(random).matrices, dt=0.1), random.integers(0, 3)
        taps = any_doubles(random, (order + 1, plant.nu, plant.ny))
        goal, P = sf.goals.Hinf(), any_doubles(random, (plant.nx + order * plant.ny,) * 2)
        result = sf.Result(
            status=sf.Status.CERTIFIED,
            message="",
            plant=plant,
            pattern=taps != 0,
            controller=sf.Controller(taps, 0.1),
            goals=(goal,),
            certificates=(Certificate(goal, 0, 1.0, P),),
            mu=random.random(),
            norm=random.random(),
            backend="native",
            strategy="auto",
        )
        sf.save_result(result, path)
        again = stated_result(path)
        assert_same(again.plant, plant)
        assert (again.mu, again.norm) == (result.mu, result.norm)
        np.testing.assert_array_equal(again.P, result.P, strict=True)
        np.testing.assert_array_equal(again.pattern, result.pattern, strict=True)
        np.testing.assert_array_equal(again.controller.taps, taps, strict=True)
        assert not sf.verify(again)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", *CONTAINERS])
def test_patterns_come_back_exactly(tmp_path, suffix):
    random, path = np.random.default_rng(3), tmp_path / f"pattern{suffix}"
    for _ in range(40):
        pattern = random.random(random.integers(1, 5, size=2)) < 0.5
        sf.save_pattern(pattern, path)
        np.testing.assert_array_equal(sf.load_pattern(path), pattern, strict=True)


def test_a_table_reads_the_same_in_any_dress(tmp_path):
    random, path = np.random.default_rng(4), tmp_path / "pattern.csv"

    def pick(*options):
        return options[random.integers(len(options))]

    for _ in range(3 * TRIALS):
        pattern = random.random(random.integers(1, 6, size=2)) < 0.5
        words = pick(("0", "1"), ("FALSE", "TRUE"), ("0.0", "1.0"), ('"0"', '"1"'))
        rows = [[words[entry] for entry in row] for row in pattern.tolist()]
        separator = pick(",", ";", "\t", "|", ", ", " ")
        row_stem, column_stem = pick(None, "u", "pump"), pick(None, "y", "bus")
        if row_stem:
            rows = [[f"{row_stem}{i}", *row] for i, row in enumerate(rows, 1)]
        if column_stem:
            header = [f"{column_stem}{j + 1}" for j in range(pattern.shape[1])]
            rows.insert(0, [pick("", "control")] * bool(row_stem) + header)
        lines = [separator.join(row) + pick("", separator) for row in rows]
        lines.insert(random.integers(len(lines) + 1), pick("", separator * 2))
        title = pick([], ["Allowed links"], ["Links of rig 1, as built in 2024", ""], ["# 1 note"])
        text = pick("\n", "\r\n").join(title + lines)
        path.write_bytes(text.encode(pick("utf-8", "utf-8-sig", "utf-16")))
        assert sf.load_pattern(path).tolist() == pattern.tolist(), text


def damage(data, random):
    """Cut a file short, or overwrite, drop or add a few bytes."""
    data, at = bytearray(data), random.integers(len(data))
    match random.integers(5):
        case 0:
            del data[at:]
        case 1:
            data[at] ^= 1 << random.integers(8)
        case 2:
            word = random.choice([0, 1, 14, 15, 2**16, 2**31 - 1, 2**31, 2**32 - 1])
            data[at - at % 4 : at - at % 4 + 4] = int(word).to_bytes(4, "little")
        case 3:
            data[at : at + random.integers(3)] = random.bytes(random.integers(3))
        case 4:
            data[at] = random.choice(list(b'0129.,;-e[]{}":\n '))
    return bytes(data)


def refusals(path, readers, trials):
    """Read damaged copies of a file, and count our errors. Any other fails the test."""
    random, original, count = np.random.default_rng(5), path.read_bytes(), 0
    for _ in range(trials):
        path.write_bytes(damage(original, random))
        for read in readers:
            try:
                read(path)
            except sf.InputError:
                count += 1
    return count


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_damaged_files_of_ours(tmp_path, blocks, suffix):
    path = tmp_path / f"file{suffix}"
    plant = sf.Plant(**blocks, dt=0.1, names={"u": ["pump", "valve"]})
    sf.save_plant(plant, path, pattern=np.eye(2, 3))
    assert refusals(path, [sf.load_plant, sf.load_pattern], TRIALS)
    path.unlink()
    sf.save_controller(sf.Controller(np.ones((2, 2, 3)), 0.1), path)
    assert refusals(path, [sf.load_controller], TRIALS)


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_a_saved_plant_that_is_cut_short_never_loads(tmp_path, suffix):
    path = tmp_path / f"plant{suffix}"
    sf.save_plant(sf.Plant(1, 2, 3, 4, 5, 6, 7, 8, dt=1), path)
    data = path.read_bytes().rstrip(b"\n")
    for length in range(0, len(data), 1 if suffix == ".mat" else 7):
        path.write_bytes(data[:length])
        with pytest.raises(sf.InputError):
            sf.load_plant(path)


@pytest.mark.parametrize("version", ["4", "5"])
def test_damaged_uncompressed_mat_files(tmp_path, version):
    sparse = scipy.sparse.csc_matrix(np.eye(2))
    variables = {"A": sparse, "B1": np.eye(2, dtype="f4"), "B2": np.eye(2, dtype="u1"), "Ts": 1}
    variables |= {"C1": np.eye(2) + 0j, "C2": sparse.astype(bool), "pattern": sparse, "format": "a"}
    if version == "5":
        variables = {"rig": variables | {"names": {"u": np.array(["a", "b"], dtype=object)}}}
    path = tmp_path / "plant.mat"
    scipy.io.savemat(path, variables, format=version)
    assert sf.load_plant(path).nx == 2
    assert refusals(path, [sf.load_plant, sf.load_pattern], 4 * TRIALS)


@pytest.mark.parametrize("script", ["import os; os._exit(139)", "import time; time.sleep(60)"])
def test_a_crash_or_a_hang_of_the_hdf5_library_is_damage_to_the_file(
    tmp_path, save_v73, blocks, monkeypatch, script
):
    path = save_v73(tmp_path / "plant.mat", {**blocks, "Ts": 1})
    (tmp_path / "hdf5_worker.py").write_text(script)
    monkeypatch.setattr(hdf5, "__file__", str(tmp_path / "hdf5.py"))
    monkeypatch.setattr(hdf5, "_SECONDS", 0.2)
    with pytest.raises(sf.InputError, match=r"damaged.*HDF5 library"):
        sf.load_plant(path)


def test_a_file_of_version_73_that_is_cut_short(tmp_path, save_v73, blocks):
    path = save_v73(tmp_path / "plant.mat", {**blocks, "Ts": 1})
    data = path.read_bytes()
    for length in range(200, len(data), len(data) // 3):
        path.write_bytes(data[:length])
        with pytest.raises(sf.InputError, match="cut short"):
            sf.load_plant(path)


def test_damaged_tables_and_arrays(tmp_path):
    path = tmp_path / "pattern.csv"
    path.write_text('Title\n,y1,"y2",y3\nu1,1,0,1\nu2,0,TRUE,1\n')
    assert refusals(path, [sf.load_pattern], 4 * TRIALS)
    path.write_text(",0,1\n0,1,0\n1,0,1\n")
    assert refusals(path, [sf.load_pattern], 2 * TRIALS)
    np.save(tmp_path / "pattern.npy", np.eye(2))
    assert refusals(tmp_path / "pattern.npy", [sf.load_pattern], 2 * TRIALS)


@pytest.mark.parametrize(
    "text",
    [
        'Title\n;x1;"x2"\nx1;0,5;1e-3\nx2;-1;2\n',
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 0.5\n2 1 -1\n",
    ],
)
def test_a_damaged_matrix_in_a_folder(tmp_path, text):
    for name in ("B1", "B2", "C1", "C2"):
        (tmp_path / f"{name}.txt").write_text("1 0\n0 1\n")
    (tmp_path / "A.txt").write_text(text)
    assert refusals(tmp_path / "A.txt", [lambda _: sf.load_plant(tmp_path, dt=1)], TRIALS)


def test_damaged_sparse_taps(tmp_path):
    path = tmp_path / "pattern.json"
    path.write_bytes(VERSION_2.with_name("pattern.json").read_bytes())
    assert refusals(path, [sf.load_pattern], TRIALS)


def test_damaged_results(tmp_path):
    path = tmp_path / "result.json"
    path.write_bytes(VERSION_1.read_bytes())
    assert refusals(path, [sf.verify], TRIALS)


@pytest.mark.parametrize("saved", [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_a_value_of_the_wrong_type_anywhere_in_a_result(tmp_path, saved):
    random, path = np.random.default_rng(6), tmp_path / "result.json"
    original, rejected = json.loads(saved.read_text()), 0
    values = (
        None,
        True,
        -1,
        10**400,
        1e308,
        "",
        "inf",
        [],
        [[]],
        [[[1]]],
        [None],
        {},
        [{}],
        ["a", 1],
    )
    for _ in range(TRIALS):
        document = place = copy.deepcopy(original)
        while True:
            key = (
                random.choice(list(place))
                if isinstance(place, dict)
                else random.integers(len(place))
            )
            if not (isinstance(place[key], dict | list) and place[key]) or random.random() < 0.3:
                break
            place = place[key]
        place[key] = values[random.integers(len(values))]
        path.write_text(json.dumps(document))
        for read in (sf.load_plant, sf.load_pattern, sf.load_controller):
            with contextlib.suppress(sf.InputError):
                read(path)
        try:
            rejected += not sf.verify(path)
        except sf.InputError:
            rejected += 1
    assert rejected > TRIALS / 2
