import numpy as np
import pytest

from lmi_cases import random_program
from sparsefir import InputError, lmi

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


@pytest.mark.parametrize("seed", range(4))
def test_what_is_written_is_read_back(seed, tmp_path):
    program = random_program(seed)
    lmi.write_sdpa(program, tmp_path / "random.dat-s")
    again = lmi.read_sdpa(tmp_path / "random.dat-s")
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
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=f"small.dat-s.*{message}"):
        read(tmp_path, text)
