"""A plant in a folder, with one CSV or Matrix Market file for each matrix."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sparsefir as sf

A = [[0.5, -1250], [0, 0.25]]
SPARE = {"B1.csv": "1\n0", "B2.csv": "0\n1", "C1.csv": "1 0", "C2.csv": "0 1", "dt.txt": "0.1"}
BANNER = "%%MatrixMarket matrix coordinate real "


@pytest.fixture
def load(tmp_path):
    def read(files, encoding="utf-8"):
        for name, text in ({"A.csv": "1 0\n0 1"} | SPARE | files).items():
            (tmp_path / name).write_bytes(text.encode(encoding))
        return sf.load_plant(tmp_path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1250\n0,0.25\n",
        "0,5;-1250\r\n0;0,25\r\n",
        "sep=;\n0,5;\u22121250\n;\n0;,25",
        '"0,5","-1250"\n"0","0,25"\n',
        "  5.0e-01  -1.25D+03\n  0  2.5E-1\n",
        "0,5 -1250\n0 0,25",
        "0.5\t-1250\n0\t0.25",
        "# from the rig\nMatrix A, version 2\n\nx1,x2\n0.5, -1250\n0, 0.25\nMeasured in 2024\n",
        ",x1,x2\nx1,0.5,-1250\nx2,0,0.25\nTotal,0.5,-1249.75\n",
        ",0,1\n0,0.5,-1250\n1,0,0.25\n",
        "0,1\n0.5,-1250.0\n0.0,0.25\n",
        "0,0.5,-1250\n1,0,0.25\n",
        '"V1" "V2"\n"1" 0.5 -1250\n"2" 0 0.25\n',
        "0.5,-1250,\n0,0.25,\n",
        ",,0.5,-1250\n,,0,0.25\n",
        "0.5,-1250,level\n0,0.25,flow\n",
        "Matrix 2\n0.5;-1250;checked, twice\n0;0,25;from 2024\n",
        "state,a,b,note\n1st mass,0.5,-1250,checked; fine\nflow,0,0.25,\n",
        "| | x1 | x2 |\n|---|---|---|\n| x1 | 0.5 | -1250 |\n| x2 | 0 | 0.25 |\n",
        "A = [0.5 -1250; 0 0.25];",
        "0.5+0i,-1250-0i\n0+0i,0.25+0i\n",
        " (5.0e-01+0.0e+00j)  (-1.25e+03+0.0e+00j)\n 0j  (0.25+0j)\n",
        "0.5 + 0.0im\t-1250.0 + 0.0im\n0.0 + 0.0im\t0.25 - 0.0im\n",
        "(0.5,0) (-1250,0)\n(0,0) (0.25,0)\n",
        "5.*^-1,-1.25f3\nnp.float64(0.0),0.25f\n",
        "%%MatrixMarket matrix array complex general\n2 2\n0.5 0\n0 0\n-1.25D3 0\n+0.25 0",
        "%%MatrixMarket matrix array real general\n% A\n2 2\n0.5\n0\n-1250\n0.25",
        BANNER + "general\n2.0 2.0 3.0\n1.0e+00 1.0e+00 0.5\n1.0 2.0 -1250\n2.0 2.0 0.25",
        BANNER + "general\r\n2 2 3\r\n1 1 .5\r\n1 2 -1250\r\n2 2 .25 ",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_matrix_as_people_save_it(load, text, encoding):
    assert load({"A.csv": text}, encoding).A.tolist() == A


@pytest.mark.parametrize(
    "text", ["mass 1, 3\nmass 2, 4\nSee page 12", "Rig 7, 2nd run\nmass 1\t3\nmass 2\t4"]
)
def test_numbers_in_labels_and_notes_do_not_make_spaces_the_separator(load, text):
    assert load({"B1.csv": text}).B1.tolist() == [[3], [4]]


def test_the_wider_tables_say_what_a_lone_comma_is(load):
    assert load({"A.csv": "0,5;1\n0;1", "B1.csv": "1,5\n2,5"}).B1.tolist() == [[1.5], [2.5]]
    assert load({"A.csv": "0.5,1\n0,1", "B1.csv": "1,5\n2,5"}).B1.tolist() == [[1, 5], [2, 5]]
    with pytest.raises(sf.InputError, match=r"B1.csv: Its commas could"):
        load({"A.csv": "1;1\n0;1", "B1.csv": "1,5\n2,5"})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("B1.csv", "gust,load\n1,\n2,\n", "B1.csv: Line 2, column 2 is blank"),
        ("B1.csv", "gust,load\n,1\n,2\n", "Line 2, column 1 is blank"),
        ("C1.csv", ",1\n2.5,0\n", "Line 1, column 1 is blank"),
        ("C1.csv", ",0\n2.5,0\n", "Line 1, column 1 is blank"),
        ("C1.csv", "0,1\n2.5,0.0\n", "entries or the numbers of the columns"),
        ("C1.csv", "1+2i,0\n", "holds '1.2i'"),
        ("C1.csv", "z1,about 1,0,checked\nz2,1,0\n", "Line 1, column 2"),
        ("E.xlsx", "", "descriptor"),
        ("B1.csv", "NaN,1\nNaN,2\n", "Line 1, column 1 holds 'NaN'"),
        ("C1.csv", "1,0\n1,#DIV/0!\n", "Line 2, column 2"),
        ("C1.csv", "1,0\n1,O\n", "Line 2, column 2"),
        ("C1.csv", "1,0\n1\n", "Line 2, column 2 is blank"),
        ("C1.csv", "1,0\n5%,3%\n", "holds '5%'"),
        ("C1.csv", "1.250;0,5\n", "holds '1.250'"),
        ("C1.csv", "1,250\t1\n", "holds '1,250'"),
        ("C1.csv", "z1,about 1,0\nz2,1,0\n", "Line 1, column 2"),
        ("D12.csv", "", "D12.csv: The file is empty"),
        ("D12.xlsx", "", "D12 .*xlsx"),
        ("Dzu.csv", "1", "Rename that"),
        ("InputDelay.csv", "1", "absorbDelay"),
        ("A.mtx", BANNER + "general\n2 2 0", "could be A"),
        ("D12.mtx", BANNER + "general\n1 1 1\n1 1 1,5", "D12.mtx: .*3 plain number"),
        ("D12.mtx", BANNER + "general\n1 1 2\n1 1 1", "declares 2 entries, and holds 1"),
        ("D12.mtx", BANNER + "general\n1 1 1\n0 0 1", "out of bounds"),
        ("A.csv", BANNER + "symmetric\n2 2 2\n1 2 1\n2 1 1", "both triangles"),
        ("A.csv", BANNER + "general\n99999 99999 0", "limit"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(load, name, text, message):
    with pytest.raises(sf.InputError, match=message):
        load({name: text})


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_the_files_that_scipy_writes(tmp_path, blocks, assert_same, form, sign):
    blocks["A"] = blocks["A"] + sign * blocks["A"].T
    for name in ("A", "B1", "D11", "D12", "D21"):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", form(blocks[name]), precision=17)
    for name, layout in {"B2": "csr", "C1": "csc", "C2": "coo"}.items():
        stored = scipy.sparse.coo_matrix(blocks[name]).asformat(layout)
        scipy.sparse.save_npz(tmp_path / f"{name}.npz", stored)
    (tmp_path / "notes.txt").write_text("1, 2; 3")
    assert_same(sf.load_plant(tmp_path, dt=1), sf.Plant(**blocks, dt=1))


def test_scipy_reads_the_folder_that_we_write(tmp_path, plant):
    sf.save_plant(plant, tmp_path)
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "B1.mtx"), plant.B1)
    with pytest.raises(sf.InputError, match="not an empty folder"):
        sf.save_plant(plant, tmp_path)


def test_a_pattern_beside_the_matrices_keeps_its_labels(load, tmp_path):
    load({"pattern.csv": "u;speed\npump;x\n"})
    assert sf.load_pattern(tmp_path).measurements == ("speed",)


def test_one_table_is_no_plant_and_the_formats_are_listed(tmp_path):
    (tmp_path / "plant.csv").write_text("0.5,1\n1,0\n")
    with pytest.raises(sf.InputError, match="a folder with one CSV or Matrix Market file"):
        sf.load_plant(tmp_path / "plant.csv")


def test_the_field_that_scipy_writes_for_unsigned_numbers(load):
    text = "%%MatrixMarket matrix coordinate unsigned-integer general\n2 1 1\n2 1 7\n"
    assert load({"B1.csv": text}).B1.tolist() == [[0], [7]]


def test_numbered_headers_are_not_entries(load):
    numbered = {"A": "0,1\n1,0\n0,1", "B1": "0\n3\n4", "C1": "0,1\n5,6", "D12": "0\n7"}
    plant = load({f"{name}.csv": text for name, text in numbered.items()})
    found = [getattr(plant, name).tolist() for name in ("B1", "B2", "C1", "D12")]
    assert found == [[[3], [4]], [[0], [1]], [[5, 6]], [[7]]]
    typed = {"A.csv": "0,1\n-2.0,-0.5", "C1.csv": "0,1\n0.5,0.25", "D12.csv": "0\n1"}
    plant = load(typed)
    assert (plant.A[0].tolist(), plant.nz) == ([0, 1], 2)


def test_a_header_is_known_by_the_spelling_of_the_doubles_under_it(load):
    three = {"A.csv": "1 0 0\n0 1 0\n0 0 1", "B1.csv": "1\n0\n0", "B2.csv": "0\n1\n2"}
    plant = load(three | {"C1.csv": "0,1,2\n2.5,0.0,0.0", "C2.csv": "0,1,2\n1,0,0"})
    assert (plant.C1.tolist(), plant.ny) == ([[2.5, 0, 0]], 2)


LABELLED = ",level,flow\nlevel,0.5,1\nflow,0,0.75\n"


def test_labels_are_matched_across_the_files(load):
    plant = load(
        {
            "A.csv": LABELLED,
            "B2.csv": "valve,pump,state\n1,2,Flow\n3,4,level\n",
            "C1.csv": "# flow level\n0 1\n",
            "D12.csv": "pump,valve\n5,6\n",
        }
    )
    assert (plant.B2.tolist(), plant.C1.tolist()) == ([[3, 4], [1, 2]], [[1, 0]])
    assert plant.D12.tolist() == [[6, 5]]
    assert plant.names == {"x": ("level", "flow"), "u": ("valve", "pump")}


def test_numbers_or_stated_names_order_the_labels_of_one_file(load):
    assert load({"C1.csv": "x2,x1\n3,4"}).C1.tolist() == [[4, 3]]
    about = {"about.json": '{"names": {"x": ["level", "flow"]}}'}
    assert load({"C1.csv": "flow,level\n3,4", **about}).C1.tolist() == [[4, 3]]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"A.csv": LABELLED, "C1.csv": "flow,height\n0,1"}, "C1 labels the states 'flow'"),
        ({"C1.csv": "flow,level\n0,1", "C2.csv": "level,flow\n0,1"}, "A has no labels"),
        ({"A.csv": ",flow,level\nlevel,1,0.5\nflow,0.75,0"}, "B1 has no labels"),
    ],
)
def test_labels_that_leave_the_order_open_are_refused(load, files, message):
    with pytest.raises(sf.InputError, match=message):
        load(files)
