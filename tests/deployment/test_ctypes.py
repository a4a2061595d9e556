"""C in single precision and in integers, and the rounding that comes before it."""

import subprocess

import numpy as np
import pytest

import sparsefir as sf


def run(program, y):
    output = subprocess.check_output([program], input=y.tobytes())
    return np.frombuffer(output, y.dtype).reshape(len(y), -1)


@pytest.mark.parametrize(("ctype", "dtype"), [("float", np.float32), ("double", np.float64)])
def test_floating_code_saturates_as_filter_does(compiled, two_loops, ctype, dtype):
    law, program = compiled(sf.anti_windup(two_loops, ([-1, None], [1, 0.3])), ctype)
    y = np.random.default_rng(0).normal(size=(200, 2)).astype(dtype)
    assert np.allclose(run(program, y), law.filter(y), rtol=0, atol=200 * np.finfo(dtype).eps)
    assert all(np.array_equal(M, M.astype(dtype)) for M in (*law._running()[:4], *law._saturation))


def test_single_precision_follows_a_large_step_without_overshoot(compiled, limited):
    plant, outputs = limited.plant, []
    x, r = np.zeros(plant.nx), np.array([2.0])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([compiled(limited, "float")[1]], **pipes) as code:
        for _ in range(900):
            e = plant.C2 @ x + plant.D21 @ r
            code.stdin.write(e.astype(np.float32).tobytes())
            x = plant.A @ x + plant.B1 @ r + plant.B2 @ np.frombuffer(code.stdout.read(4), "f4")
            outputs.append((r - e).item())
    assert max(outputs) < 2.02 and outputs[-1] == pytest.approx(2.0, rel=1e-4)


@pytest.mark.parametrize("ctype", ["int16", "int32"])
@pytest.mark.parametrize("kind", ["limits", "integrator", "one side", "fir"])
def test_integer_code_is_its_model_at_the_ends_of_its_words(compiled, tank, two_loops, kind, ctype):
    design = {
        "limits": lambda: sf.anti_windup(two_loops, (-0.7, [0.9, 30])),
        "integrator": lambda: tank,
        "one side": lambda: sf.anti_windup(tank, (0, None)),
        "fir": lambda: sf.certify(tank.plant, sf.Controller([[[3.3]], [[-1e-7]], [[0.1]]], 0.3)),
    }[kind]()
    model, program = compiled(design, ctype, input_range=5)
    word, ny, random = np.iinfo(ctype), design.plant.ny, np.random.default_rng(0)
    ends = np.repeat([[word.max] * ny, [word.min] * ny], 1500, axis=0)
    y = np.vstack(
        [random.integers(word.min, word.max, (200, ny)) // 20, ends, random.permuted(ends)[:300]]
    )
    y = y.astype(ctype)
    u = run(program, y)
    assert np.array_equal(u, model.filter(y)) and (model.y_scale * word.max >= 5).all()
    header = program.with_name("law.h").read_text()
    assert model.is_bounded == (kind in ("limits", "fir")) == ("SATURATING" not in header)
    compared = len(y) if model.is_bounded else 200
    exact = model.controller.filter(y[:compared] * model.y_scale)
    counts = 1 if ctype == "int16" else 2000
    assert (np.abs(u[:compared] * model.u_scale - exact) <= counts * model.u_scale).all()


def resonant(damping=1e-4):
    """A current loop at 20 kHz, with a resonator at 50 Hz in companion form."""
    T, w = 5e-5, 100 * np.pi * 5e-5
    plant = sf.Plant.mixed_sensitivity(([1], [3e-3, 0.1]), 1, sample_at=T)
    r = np.exp(-damping * w)
    weight = [1e-3, 0, -1e-3], [1, -2 * r * np.cos(w), r * r]
    K = sf.Controller.from_control(
        ([[2 * np.cos(w), -1], [1, 0]], [[1], [0]], [[0.1, -0.1]], [[20]], T)
    )
    return sf.certify(plant, K, [sf.goals.Hinf(weight=weight)])


def test_a_resonator_is_rounded_in_modal_form():
    result = resonant()
    short = sf.quantize(result, "float32")
    assert "modal form" in short.message and short.norm < 1.02 * result.norm and sf.verify(short)
    A, B, C, D, dt = result.controller.state_space()
    plain = sf.Controller.from_control((*(M.astype("f4") for M in (A, B, C, D)), dt))
    assert sf.certify(result.plant, plain, result.goals).norm > 1.05 * short.norm


def test_a_tuned_pid_keeps_its_filter_and_bounds(tmp_path, tank):
    pid = sf.structures.pid(derivative_filter=(0.5, 3), bounds={"Kp": (0, 3.3)})
    fitted = pid._fitted(tank.plant)
    law = fitted.rebuilt({"Kp": 3.3, "Ki": 0.1, "Kd": 0.7, "Tf": 1.1})
    sf.save_result(sf.quantize(sf.certify(tank.plant, law), "float16"), tmp_path / "r.json")
    gains = sf.load_result(tmp_path / "r.json").controller.gains
    assert gains["Tf"] == pytest.approx(1.1, rel=0.01) and 3.28 < gains["Kp"].item() <= 3.3


def test_a_rounding_that_is_not_certified_or_is_costly_writes_nothing(tmp_path, tank):
    with pytest.raises(sf.InputError, match="wider ctype"):
        sf.save_controller(resonant(1e-7), tmp_path / "law.c", ctype="int16")
    with pytest.raises(sf.InputError, match="Save the result"):
        sf.save_controller(tank.controller, tmp_path / "law.c", ctype="float")
    for options in {"ctype": "int8"}, {"input_range": 2}, {"ctype": "int16", "input_range": -1}:
        with pytest.raises(sf.InputError):
            sf.save_controller(tank, tmp_path / "law.c", **options)
    assert not list(tmp_path.iterdir())
