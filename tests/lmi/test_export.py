import shutil
import subprocess

import numpy as np
import pytest

from lmi_cases import chain_step, example_steps, random_program
from sparsefir import InputError, lmi
from sparsefir._conformance import programs

PROGRAMS = {
    "F0": lambda: example_steps("example2-order0")["F0"],
    "P": lambda: example_steps("example1-order1")["P"],
    "K": lambda: example_steps("example1-order1")["K"],
    "chain": lambda: chain_step(4),
    "random": lambda: random_program(3),
    "mixture": lambda: programs.mixture().program,
    "linear": lambda: programs.linear().program,
    "absent": lambda: programs.with_absent_unknowns().program,
}


@pytest.fixture(params=PROGRAMS)
def program(request):
    return PROGRAMS[request.param]()


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_csdp_finds_our_optimal_value(program, tmp_path):
    lmi.write_sdpa(program, tmp_path / "step.dat-s")
    command = ["csdp", "step.dat-s", "step.sol"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    x = np.loadtxt(tmp_path / "step.sol", max_rows=1)
    ours = program.objective(lmi.get_backend("native").solve(program).x)
    assert program.objective(x) == pytest.approx(ours, rel=1e-6, abs=1e-6)
    assert program.slack(x) > -1e-6


def test_mosek_reads_the_same_data_from_cbf(program, tmp_path):
    mosek = pytest.importorskip("mosek")
    lmi.write_cbf(program, tmp_path / "step.cbf")
    with mosek.Task() as task:
        task.readdata(str(tmp_path / "step.cbf"))
        assert task.getobjsense() == mosek.objsense.minimize
        assert set(task.getvarboundslice(0, program.size)[0]) == {mosek.boundkey.fr}
        assert list(task.getc()) == program.c.tolist()
        assert task.getcfix() == program.offset
        assert task.getnumcon() == 0
        rows, columns, values = task.getafeftrip()
        F = np.zeros((task.getnumafe(), task.getnumvar()))
        F[rows, columns] = values
        g = np.array(task.getafegslice(0, task.getnumafe()))
        cones = {mosek.domaintype.rplus: [], mosek.domaintype.svec_psd_cone: []}
        for index in range(task.getnumacc()):
            kind = task.getdomaintype(task.getaccdomain(index))
            cones[kind] += list(task.getaccafeidxlist(index))
    order = [row for rows in cones.values() for row in rows]
    flat = lmi.flatten(program, "lower")
    assert len(cones[mosek.domaintype.rplus]) == flat.inequalities
    np.testing.assert_allclose(F[order], -flat.A.toarray(), rtol=1e-15)
    np.testing.assert_allclose(g[order], flat.b, rtol=1e-15)


def test_the_sdpa_text_of_a_tiny_program(tmp_path):
    t = lmi.Scalar("t")
    matrix = lmi.BlockLMI([[t, 0.1], [..., 2 * t]])
    program = lmi.Program(
        [matrix], minimize=t.entries + 4, nonnegative=[3 - t.entries], name="a\nb"
    )
    lmi.write_sdpa(program, tmp_path / "tiny.dat-s")
    assert (tmp_path / "tiny.dat-s").read_text().splitlines() == [
        r"* Written by sparsefir: a\nb",
        "* Unknowns: t (1)",
        "* Add 4.0 to the objective.",
        *("1", "2", "2 -1", "1.0"),
        *("0 1 1 2 -0.1", "0 2 1 1 -3.0", "1 1 1 1 1.0", "1 1 2 2 2.0", "1 2 1 1 -1.0"),
    ]


@pytest.mark.parametrize("write", [lmi.write_sdpa, lmi.write_cbf])
def test_a_refused_export_leaves_the_file(write, tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(InputError, match="no unknowns"):
        write(lmi.Program([lmi.BlockLMI([[lmi.identity(2)]])]), path)
    with pytest.raises(InputError, match="Give a Program"):
        write(path, chain_step(1))
    with pytest.raises(InputError, match="folder"):
        write(chain_step(1), tmp_path / "missing" / "step")
    assert path.read_text() == "old"
