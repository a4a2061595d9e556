import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from lmi_cases import backend_or_skip, random_program
from sparsefir import InputError, lmi
from sparsefir.lmi._formats import read_program

TEXT = """" a comment
* and another
 2 = mDIM
 2 = nBLOCK
 (2, -2) = bLOCKsTRUCT
{1.0,
 2.0D0}
0 1 1 2 -1
1 1 1 1 1
2 1 2 2 1
0 2 1 1 +2
1 2 1 1 1
2 2 2 2 1
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "small.dat-s").write_text(text, encoding)
    return lmi.read_sdpa(tmp_path / "small.dat-s")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_small_file_has_its_optimum(tmp_path, encoding):
    """Minimize x + 2 y with x y >= 1 and x >= 2."""
    program = read(tmp_path, TEXT + "0 1 2 1 -1\n", encoding)
    assert program.name == "small" and program.sparse and len(program.h) == 2
    np.testing.assert_allclose(lmi.get_backend("native").solve(program).x, [2, 0.5], rtol=1e-6)


def test_remarks_may_follow_the_numbers_of_any_line(tmp_path):
    text = "* an INTEGER relaxation\n1dim\n1 (1 block)\n2=size\n1\n0 1 1 2 1.5* why\n"
    program = read(tmp_path, text + "1 1 1 1 1 first\n1 1 2 2 1\n")
    assert optimum(program) == pytest.approx(1.5)


def optimum(program, backend="native"):
    solution = backend_or_skip(backend).solve(program)
    assert solution.stop == lmi.Stop.OPTIMAL
    return program.objective(solution.x)


@pytest.mark.parametrize(("write", "name"), [(lmi.write_sdpa, "r.dat-s"), (lmi.write_cbf, "r.cbf")])
@pytest.mark.parametrize("seed", range(4))
def test_what_is_written_is_read_back(seed, write, name, tmp_path):
    program = random_program(seed)
    write(program, tmp_path / name)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    again = read_program(tmp_path / f"{name}.gz")
    assert again.name == "r"
    x = np.random.default_rng(seed).standard_normal(program.size)
    assert again.objective(x) == program.objective(x)
    for ours, theirs in zip(again.dense().lmis, program.lmis, strict=True):
        expected = theirs.evaluate(program.unpack(x))
        np.testing.assert_allclose(ours.evaluate(again.unpack(x)), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends before the number of unknowns"),
        ("2\n1\n2\n1\n", "ends before the objective"),
        ("2\n1\n2\n1\n0 1 1 1 1\n", "line 5 has more than the 2 numbers"),
        ("1\n1\n1e30\n1\n", "must be whole"),
        (TEXT + "1 1 1", "line 14 has 3 fields"),
        (TEXT + "3 1 1 1 1", "line 14 names a matrix"),
        (TEXT + "1 3 1 1 1", "line 14 names a block"),
        (TEXT + "1 1 3 1 1", "outside its block"),
        (TEXT + "1 1 1.5 1 1", "not whole"),
        (TEXT + "1 2 1 2 1", "off the diagonal"),
        (TEXT + "0 1 2 1 5", "second, different value"),
        (TEXT + "1 1 1 2 nan", "finite numbers"),
        (TEXT + "1 1 1 2 1e999", "finite numbers"),
        (TEXT + "1 1 1 2 1.5.2", "finite numbers"),
        (TEXT + "1 1 1 2 1,5", "has 6 fields"),
        (TEXT + "*INTEGER\n*1\n", r"section \*INTEGER"),
        (TEXT + "*RANK1\n*1\n", r"section \*RANK1"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=f"small.dat-s.*{message}"):
        read(tmp_path, text)


def sedumi_data():
    """Maximize the sum of y with y0 = 1, y1 <= 2, |(y2, 4)| <= 5, y3^2 <= 16 and y4^2 <= 25."""
    c = np.array([1, 2, 5, 0, 4, 1, 8, 0, 1, 0, 0, 25], dtype=np.uint8)
    A = np.zeros((5, 12))
    A[range(5), [0, 1, 3, 7, 9]] = 1, 1, 1, 1, 2  # only one triangle of the matrix is given
    K = {"f": 1, "l": 1, "q": 3, "r": 3, "s": [2, 0]}
    return {"A": A, "b": np.ones(5, np.uint8), "c": c, "K": K}


@pytest.mark.parametrize("key", ["A", "At"])
@pytest.mark.parametrize("layout", [np.array, np.transpose, scipy.sparse.csc_matrix])
def test_sedumi_data_are_read_in_every_cone_and_layout(key, layout, tmp_path):
    data = sedumi_data()
    data[key], data["c"] = layout(data.pop("A")), layout(data["c"][None])
    scipy.io.savemat(tmp_path / "cones.mat", data)
    program = read_program(tmp_path / "cones.mat")
    assert program.name == "cones" and optimum(program) == pytest.approx(15)
    lmi.write_cbf(program, tmp_path / "cones.cbf")
    assert optimum(lmi.read_cbf(tmp_path / "cones.cbf")) == pytest.approx(15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones(4)}, "b has 4"),
        ({"K": {"l": 3}}, "K describes 3"),
        ({"K": {"l": 1.5}}, "K.l must be whole"),
        ({"K": {"l": 8, "s": 2, "scomplex": 1}}, "K.scomplex"),
        ({"K": 12}, "must be a struct"),
        ({"c": 1j * np.ones(12)}, "complex"),
        ({"c": np.full(12, np.nan)}, "NaN"),
        ({"A": "text"}, "not an array of numbers"),
    ],
)
def test_damaged_sedumi_data_are_refused_with_the_cause(change, message, tmp_path):
    scipy.io.savemat(tmp_path / "bad.mat", sedumi_data() | change)
    with pytest.raises(InputError, match=f"bad.mat.*{message}"):
        lmi.read_sedumi(tmp_path / "bad.mat")


# Maximize 1 + x2 - x0 + <[[2, 1], [1, 2]], X> with trace X = 1, (x0, 3, 4) in Q, x1 <= 0 and
# (X00 + X11, 2, x2) in QR. That is 1 + 2 - 5 + 3.
CBF = """# a remark
VER
3
OBJSENSE
MAX
PSDVAR
1
2
VAR
3 3
L+ 1
L- 1
F 1
CON
7 3
L= 1
Q 3
QR 3
OBJFCOORD
3
0 0 0 2
0 1 0 1
0 1 1 2
OBJACOORD
3
0 -1
1 1
2 1
OBJBCOORD
1
FCOORD
4
0 0 0 0 1
0 0 1 1 1
4 0 0 0 1
4 0 1 1 1
ACOORD
2
1 0 1
6 2 1
BCOORD
4
0 -1
2 3
3 4
5 2
"""


@pytest.mark.parametrize("backend", ["native", "cvxopt", "csdp"])
def test_a_cbf_file_with_every_cone_has_its_optimum(backend, tmp_path):
    (tmp_path / "cones.cbf").write_text(CBF)
    program = lmi.read_cbf(tmp_path / "cones.cbf")
    assert optimum(program, backend) == pytest.approx(1, abs=1e-6)
    x = np.arange(6.0)
    for index, each in enumerate(program.dense().lmis):
        listed = each.constant + (program.coefficients(index) @ x).reshape(each.order, -1)
        np.testing.assert_allclose(each.evaluate(program.unpack(x)), listed)


def test_a_triangle_that_mosek_writes_is_read(tmp_path):
    mosek, M = pytest.importorskip("mosek"), np.array([[1.0, 2, 3], [2, 5, 7], [3, 7, 4]])
    j, i = np.triu_indices(3)
    with mosek.Task() as task:
        task.appendvars(1)
        task.putvarbound(0, mosek.boundkey.fr, 0, 0)
        task.putcj(0, 1)
        task.appendafes(6)
        task.putafefentrylist([0, 3, 5], [0, 0, 0], [1, 1, 1])
        task.putafegslice(0, 6, -M[i, j] * np.where(i == j, 1, 2**0.5))
        task.appendacc(task.appendsvecpsdconedomain(6), list(range(6)), None)
        task.writedata(str(tmp_path / "eigenvalue.cbf"))
    assert optimum(lmi.read_cbf(tmp_path / "eigenvalue.cbf")) == pytest.approx(
        max(np.linalg.eigvalsh(M))
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "begins with VER"),
        (CBF + "INT\n1\n0\n", "integer variables"),
        (CBF + "CHANGE\n", "sequence"),
        (CBF + "BCOORD\n0\n", "repeats"),
        (CBF + "6 1\n", "in place of a keyword"),
        (CBF[:-4], "ends within BCOORD"),
        (CBF.replace("\nQ 3", "\nEXP 3"), "cone EXP"),
        (CBF.replace("7 3", "8 3"), "do not add up"),
        (CBF.replace("6 2 1", "6 3 1"), "names VAR 3"),
        (CBF.replace("6 2 1", "6 2 nan"), "needs 3 numbers"),
        (CBF.replace("0 1 0 1", "0 2 0 1"), "outside its matrix"),
        (CBF.replace("0 1 1 2", "0 0 1 1"), "twice"),
    ],
    ids=lambda text: text[-12:],
)
def test_a_cbf_file_that_is_damaged_or_not_semidefinite_is_refused(text, message, tmp_path):
    (tmp_path / "bad.cbf").write_text(text)
    with pytest.raises(InputError, match=f"bad.cbf.*{message}"):
        lmi.read_cbf(tmp_path / "bad.cbf")
