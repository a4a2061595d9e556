import copy
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io

import sparsefir as sf
from sparsefir._models.pattern import tap_pattern

PATTERN = [[1, 0, 1], [0, 0, 1]]


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "pattern.csv"
        path.write_bytes(text.encode(encoding))
        return sf.load_pattern(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1,0,1\n0,0,1",
        "1;0;1\r\n0;0;1\r\n",
        "1\t0\t1\r0\t0\t1\r",
        "  1   0   1\n  0 \t 0   1\n",
        "1, 0, 1,\n0, 0, 1,\n",
        '"1","0","1"\n"0","0","1"\n',
        "sep=;\n1;0;1\n0;0;1\n",
        "1,0;0,0;1,0\n0,0;0,0;1,0\n",
        "1.000000e+00 0.0 1.\n0.0 -0.0 +1\n",
        "1+0i,0+0i,1+0i\n0j,0j,(1+0j)\n",
        "TRUE,FALSE,true\nFalse,FALSE,TRUE\n",
        "WAHR;FALSCH;WAHR\nFALSCH;FALSCH;WAHR\n",
        "* 0 *\n0 0 *\n",
        "\n,,\n1,0,1\n\n,,\n0,0,1\n,,\n",
        ",,1,0,1\n,,0,0,1\n",
        "# links, as of 2024\n1,0,1\n# 1,1,1\n% spare\n0,0,1\n",
        "Pattern for rig 1\n1,0,1\n0,0,1\nSource: the rig's manual\n",
        "Example 1\n1 0 1\n0 0 1\n",
        "Order,1\n\n1,0,1\n0,0,1\nLinks,3\n",
        "y1,y2,y3\n1,0,1\n0,0,1\n",
        "x,v,a\n1,0,1\n0,0,1\n",
        "u1,1,0,1\nu2,0,0,1\n",
        "Title,,,\n,,,\n,y1,y2,y3\nu1,1,0,1\nu2,0,0,1\n",
        'Title\n,control,"speed, left",b,c\n,"pump 1",1,0,1\n,"pump 2",0,0,1\n',
        "   y1 y2 y3\nu1  1  0  1\nu2  0  0  1\n",
        "| u | y1 | y2 | y3 |\n|---|---|---|---|\n| u1 | 1 | 0 | 1 |\n| u2 | 0 | 0 | 1 |\n",
        ",y1,y2,y3\nu1,x,,x\nu2,,,x\n",
        ",y1,y2,y3\nu1,1,,1\nu2,,,1\n",
        "S = [1 0 1; 0 0 1];",
        "[[1 0 1]\n [0 0 1]]",
        "[[1, 0, 1], [0, 0, 1]]",
        '{"Pattern": [[true, false, true], [false, false, true]]}',
        ",y1,y2,y3,note\nu1,1,0,1,checked\nu2,0,0,1,\nTotal,1,0,2,\n",
        "y3,y2,y1,control\n1,0,0,u2\n1,0,1,u1\n",
        # Numbers as labels
        ",0,1,2\n0,1,0,1\n1,0,0,1\n",
        ",1,2,3\n1,1,0,1\n2,0,0,1\n",
        "u\\y,30,31,39\n4,1,0,1\n7,0,0,1\n",
        "0,1,2\n1,0,1\n0,0,1\n",
        ",1,2,3\npump,1,0,1\nvalve,0,0,1\n",
        ",y1,y2,y3\n0,1,0,1\n1,0,0,1\n",
        "station,y1,y2,y3\n1,1,0,1\n2,0,0,1\n",
        # Labels that give the order
        ",y3,y1,y2\nu2,1,0,0\nu1,1,1,0\n",
        "# y[1],y[0],y[2]\n0,1,1\n0,0,1\n",
        ",2,1,3\n2,0,0,1\n1,0,1,1\n",
    ],
)
def test_ordinary_tables(load, text):
    pattern = load(text)
    assert pattern.dtype == bool
    assert pattern.tolist() == PATTERN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(load, encoding):
    assert load("1;0;1\r\n0;0;1\r\n", encoding).tolist() == PATTERN
    assert load("Gr\xf6\xdfe;b;c\r\n1;0;1\r\n0;0;1\r\n", encoding).tolist() == PATTERN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1", [[1]]),
        ("1\n0\n", [[1], [0]]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        (",0,1\n0,1,0\n1,1,1\n", [[1, 0], [1, 1]]),
        ("Example 1\n1 0\n0 1\n", [[1, 0], [0, 1]]),
        ("pump,1\nvalve,0\n", [[1], [0]]),
        ("a,b\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("y1,y2,y3\n0,1,1\n1,0,0\n", [[0, 1, 1], [1, 0, 0]]),
        (",a,b\nu1,,\nu2,x,\nu3,,\n", [[0, 0], [1, 0], [0, 0]]),
    ],
)
def test_small_tables(load, text, expected):
    assert load(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no pattern"),
        ("a,b\n", "no pattern"),
        ("1,0,1\n0,1\n", "Line 2 has 2 of the 3"),
        ("1,,1\n0,0,1\n", "Line 1, column 2 is blank"),
        (",1,1\n0,0,1\n", "Line 1, column 1 is blank"),
        (",0\n1,1\n", "Line 1, column 1 is blank"),
        (",0,1\n1,1,0\n", "Line 1, column 1 is blank"),
        ("NaN,0\n1,1\n", "Line 1, column 1 holds 'NaN'"),
        ("1,1\nabout 1,0\n", "Line 2, column 1 holds 'about 1'"),
        ("1,O,1\n0,0,1\n", "Line 1, column 2 holds 'O'"),
        ("l,0,1\n0,0,1\n", "Line 1, column 1 holds 'l'"),
        ("1,0,1\n0,0,?\n", "Line 2, column 3"),
        ("u1,1,0\nu2,0,NaN\n", "Line 2, column 3"),
        ("#DIV/0!,0,1\n0,0,1\n", "Line 1, column 1"),
        ("a,b,c\n1,0,\n0,1,\n", "column 'c' is blank"),
        ("a,b\n1,\n0,\n", "column 'b' is blank"),
        ("a,b\n,1\n,0\n", "column 1 is blank"),
        ("y1,y2,y3\n,0,1\n,1,1\n", "blank"),
        (",a,b,c\nu1,1,0\nu2,0,1\n", "column 'c' is blank"),
        ("u,a,b,c\nu1,1,,1\nu2,1,,1\n", "column 'b' is blank"),
        ("y1,y2,y3\n,0,1\n0,1,1\n1,1,0\n", "Line 2, column 1 is blank"),
        ("u,a,b\npump,NaN,1\nvalve,1,1\n", "Line 2, column 2 holds 'NaN'"),
        ("u,a,b\npump,1,1\nvalve,1,about 1\n", "Line 3, column 3"),
        ("1,0,0.5\n0,0,1\n", "holds '0.5'"),
        ("1,2\n0,1\n", "If it is a label"),
        ("1,0,2\n0,0,1\n", "holds '2'"),
        ("1,0\n0,1\ntap one\n1,1\n1,1\n", "Line 3 has text"),
        (",u1,u2\ny1,1,0\ny2,1,1\n", "transposed"),
        ("y1,y1\n1,0\n", "repeat"),
        ('{"A": [[1]], "B": [[1]]}', r"holds A \(1x1\), B \(1x1\).*lacks.*pattern"),
        ('{"pattern": [[1, 2]]}', r"pattern\[0, 1\] is 2"),
        ("[[1, 0], [0", "not valid JSON"),
    ],
)
def test_ambiguous_tables_name_the_cause(load, text, message):
    with pytest.raises(sf.InputError, match=message):
        load(text)


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "pattern.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(sf.InputError, match="as CSV"):
        sf.load_pattern(tmp_path / "pattern.xlsx")


@pytest.fixture
def named(blocks):
    return sf.Plant(**blocks, dt=1, names={"u": ["pump", "valve"], "y": ["level", "flow", "heat"]})


def test_labels_are_matched_with_the_plants_names(load, named, tmp_path):
    pattern = load(",Heat,level,flow\nvalve,1,0,0\npump,1,1,0\n")
    sf.save_pattern(pattern, tmp_path / "again.txt")
    copies = pickle.loads(pickle.dumps(pattern)), copy.deepcopy(pattern), pattern.copy()
    for each in (pattern, sf.load_pattern(tmp_path / "again.txt"), *copies):
        assert tap_pattern(named, each, 1).tolist() == [PATTERN, PATTERN]
    assert type(pattern.sum()) is np.int_
    assert type(~pattern) is np.ndarray


def test_labels_that_do_not_match_are_refused(load, named, plant):
    with pytest.raises(sf.InputError, match=r"'temperature'.*'heat'"):
        tap_pattern(named, load("temperature,level,flow\n1,0,1\n0,0,1\n"), 0)
    with pytest.raises(sf.InputError, match="out of order"):
        tap_pattern(plant, load("bus2,bus1,bus3\n1,0,1\n0,0,1\n"), 0)
    assert tap_pattern(named, load("y1,y2,y3\n1,0,1\n0,0,1\n"), 0).tolist() == [PATTERN]


def test_a_square_pattern_is_known_to_be_transposed_by_its_names(load):
    I = np.eye(2)
    plant = sf.Plant(I, I, I, I, I, dt=1, names={"u": ["a", "b"], "y": ["c", "d"]})
    with pytest.raises(sf.InputError, match="transposed"):
        tap_pattern(plant, load(",a,b\nc,1,1\nd,0,1\n"), 0)


def test_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(PATTERN))
    np.savez(tmp_path / "b.npz", PATTERN)
    scipy.io.savemat(tmp_path / "c.mat", {"S": np.array(PATTERN, dtype=bool), "note": "ours"})
    scipy.io.savemat(tmp_path / "d.mat", {"design": {"pattern": PATTERN}, "n": 3})
    for path in tmp_path.iterdir():
        assert sf.load_pattern(path).tolist() == PATTERN


def test_taps_in_a_mat_file_are_not_read_along_the_wrong_axis(tmp_path):
    path, taps = tmp_path / "pattern.mat", np.array([np.eye(2), np.ones((2, 2))])
    scipy.io.savemat(path, {"pattern": np.moveaxis(taps, 0, -1)})
    with pytest.raises(sf.InputError, match="cell array"):
        sf.load_pattern(path)
    cells = np.empty(2, dtype=object)
    cells[:] = list(taps)
    scipy.io.savemat(path, {"pattern": cells})
    np.testing.assert_array_equal(sf.load_pattern(path), taps)


@pytest.mark.parametrize(
    ("pattern", "name", "message"),
    [([PATTERN], "a.csv", "JSON"), (PATTERN, "a.xlsx", "must end in"), ([1, 0], "a.csv", "rows")],
)
def test_what_cannot_be_saved_writes_nothing(tmp_path, pattern, name, message):
    with pytest.raises(sf.InputError, match=message):
        sf.save_pattern(pattern, tmp_path / name)
    assert not list(tmp_path.iterdir())
