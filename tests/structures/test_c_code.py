"""The C code is compiled, run, and compared with `filter`."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir._models.c_code import c_code
from sparsefir.structures import basis, fir, laguerre, pid, state_space

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

PATTERN, LAG = [[1, 0, 1], [0, 0, 1]], ([0.5], [1, -0.5])
MAIN = """
#include <stdio.h>
#include "header.h"
int main(void) {
    law_state s;
    double y[LAW_NY], u[LAW_NU];
    law_reset(&s);
    while (fread(y, sizeof y, 1, stdin)) {
        law_step(&s, y, u);
        fwrite(u, sizeof u, 1, stdout);
    }
    return 0;
}
"""


def run(folder, controller, y, stem="law", prefix="law", names=None):
    plant = names and sf.Plant(0.5, 1, 1, 1, [1, 1, 1], dt=1, names=names)
    source, header = c_code(controller, stem, plant)
    main = MAIN.replace("law", prefix).replace("LAW", prefix.upper())
    files = {"source.c": source, "header.h": header, f"{stem}.h": header, "main.c": main}
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii")
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["gcc", *flags, "source.c", "main.c", "-o", "run"], cwd=folder, check=True)
    output = subprocess.check_output([folder / "run"], input=y.tobytes())
    return np.frombuffer(output).reshape(len(y), -1)


@pytest.mark.parametrize(
    "structure",
    [
        fir(PATTERN),
        fir(np.zeros((2, 3)), 1),
        fir(PATTERN, 3),
        fir(PATTERN, 2, series=LAG),
        pid(PATTERN),
        laguerre(PATTERN, 3, 0.7),
        basis(PATTERN, [1, LAG, ([1, 0.2], [1, -1, 0.5])]),
        state_space(PATTERN, 2),
    ],
    ids=repr,
)
def test_the_code_is_the_filter_and_reads_only_its_links(tmp_path, make_plant, structure):
    random, fitted = np.random.default_rng(0), structure._fitted(make_plant())
    controller = fitted.controller(0.4 * random.normal(size=fitted.size))
    y = random.normal(size=(60, 3))
    expected = controller.filter(y)
    y[:, 1] = np.nan
    assert np.allclose(run(tmp_path, controller, y), expected, rtol=1e-12, atol=1e-13)


def test_the_coefficients_are_exact(tmp_path):
    taps = np.array([1 / 3, -1e-300, 5e-324, 1e22, -1, np.pi]).reshape(-1, 1, 1)
    impulse = np.eye(len(taps), 1)
    assert np.array_equal(run(tmp_path, sf.Controller(taps, 1), impulse), taps[:, 0])


@pytest.mark.parametrize(
    ("stem", "prefix"), [("2 dof-v1.2", "law_2_dof_v1_2"), ('a"\n#error', "a_error"), ("é", "law")]
)
def test_names_stay_text(tmp_path, stem, prefix):
    names = {"y": ["*/ #error /*", "a\n#error\\", "??/"], "u": ["{name} \u202e\0 *\\\n/"]}
    u = run(tmp_path, sf.Controller([[[1, 2, 3]]], 1), np.ones((1, 3)), stem, prefix, names)
    assert u.tolist() == [[6]]


def test_a_continuous_controller_is_refused():
    with pytest.raises(sf.InputError, match="discretize"):
        c_code(sf.Controller.from_control(([1], [1, 0]), dt=0), "law")


def test_sparse_taps_are_never_made_dense(tmp_path):
    def chain(n):
        return sf.Controller([2 * scipy.sparse.eye_array(n, k=k) for k in (0, 1, -1)], 1)

    y = np.random.default_rng(0).normal(size=(9, 5))
    assert np.allclose(run(tmp_path, chain(5), y), chain(5).filter(y))
    assert c_code(chain(10_000), "law")[0].count("2.0 * ") == 29_998
