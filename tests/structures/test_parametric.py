"""Structures that are not linear in their parameters: any function, and a PID's own filter."""

import dataclasses
import json

import control
import numpy as np
import pytest

import sparsefir as sf
from sparsefir import plots
from sparsefir._cli import main
from sparsefir.structures import parametric, pid

LEAD, START = "k * (s + z) / (s + p)", {"k": 1.0, "z": 1.0, "p": 3.0}
BOUNDS = {"k": (0, 20), "p": (1, 10)}
POINTS = np.array([0.1, 0.9, 2.5])


def process(dt=None):
    return sf.Plant.mixed_sensitivity(
        ([1], [1, 1, 0]), W1=([0.5, 1], [1, 0.01]), W2=0.1, sample_at=dt
    )


def ports(nu=1, ny=1, dt=0.0):
    return sf.Plant([[0.5]], [[1]], np.ones((1, nu)), [[1]], np.ones((ny, 1)), dt=dt)


def at_start(structure, plant):
    fitted = structure._fitted(plant)
    return fitted.controller(fitted.neutral)


@pytest.fixture(scope="module")
def lead():
    structure = parametric(lambda k, z, p: ([k, k * z], [1, p]), START, BOUNDS)
    return sf.synthesize(process(), structure, gamma=0.85)


@pytest.mark.parametrize(
    "function",
    [
        LEAD,
        "k + k * (z - p) / (s + p)",
        "(1 / p) * k * (s^2 + z * s) / s / (s / p + 1)",
        lambda k, z, p: ([k, k * z], [1, p]),
        lambda k, z, p: k * control.tf([1, z], [1, p]),
        lambda k, z, p: control.ss(-p, 1, k * (z - p), k),
        lambda k, z, p: [[([k, k * z], [1, p])]],
    ],
)
def test_every_form_of_function_gives_the_same_law(function):
    law = at_start(parametric(function, START | {"k": 2}), ports())
    s = 1j * POINTS
    assert law.frequency_response(POINTS).ravel() == pytest.approx(2 * (s + 1) / (s + 3))
    assert law.order <= 2
    assert law.gains == {"k": 2, "z": 1, "p": 3}


@pytest.mark.parametrize("is_row", [True, False])
def test_entries_share_the_integrators_that_they_have_in_common(is_row):
    entries = ["(a + 1 / s) * (2 + b / s)", "-(2 + b / s)", 0]
    rows = [entries] if is_row else [[each] for each in entries]
    law = at_start(parametric(rows, {"a": 3, "b": 5}), ports(len(rows), len(rows[0])))
    s = 1j * POINTS
    expected = np.array([(3 + 1 / s) * (2 + 5 / s), -(2 + 5 / s), 0 * s]).T
    assert law.frequency_response(POINTS).reshape(3, 3) == pytest.approx(expected)
    assert (law.order, law.links.sum()) == (2, 2)


def test_factors_that_do_not_nest_are_still_shared():
    row = ["a / (s * (s + a) * (s + 0.3))", "(s + 7) / (s + a)", "1 / s", "s / (s + 0.3) / (s + a)"]
    law, s = at_start(parametric([row], {"a": 70}), ports(1, 4)), 1j * POINTS
    expected = [70 / s / (s + 70) / (s + 0.3), (s + 7) / (s + 70), 1 / s, s / (s + 0.3) / (s + 70)]
    assert pytest.approx(np.array(expected)) == law.frequency_response(POINTS)[:, 0].T
    assert law.order == 3


def test_a_cascade_that_is_a_row_of_formulas_can_be_opened():
    plant = sf.Plant(
        [[-1, 0], [1, 0]], [[0], [0]], [[1], [0]], [[1, 0]], [[0, -1], [-1, 0]],
        D21=[[0], [1]], dt=0,
    )  # fmt: skip
    law = parametric([["k * (1 + 1 / s) * (1 + 0.1 / s)", "k * (1 + 1 / s)"]], {"k": 4})
    goal = sf.goals.H2(opened="y[0]")  # of 4 / (s + 4)
    result = sf.certify(plant, at_start(law, plant), goals=[goal])
    assert (result.status, result.norm) == ("certified", pytest.approx(2**0.5))


def test_a_start_at_which_the_order_drops_is_left():
    assert at_start(parametric(LEAD, START | {"z": 3}), ports()).order == 1
    assert at_start(parametric(lambda k: control.tf([k], [1, 2]), {"k": 0}), ports()).order == 1


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_a_tuned_filter_gives_the_pid_of_that_filter(dt):
    options = {"pattern": [[1, 1], [1, 0]], "series": ([0.5], [1, 0.5])}
    fitted = pid(derivative_filter=(0.01, 5), **options)._fitted(ports(2, 2, dt))
    theta = np.random.default_rng(0).normal(size=fitted.size) / 4
    law = fitted.controller(theta)
    gains = dict(law.gains)
    plain = pid(derivative_filter=float(gains.pop("Tf")), **options)._fitted(ports(2, 2, dt))
    expected = plain.controller(plain.parameters(gains)).state_space()
    for M, N in zip(fitted._wired[0].realize(fitted.gain(theta), dt), expected, strict=True):
        assert pytest.approx(N) == M
    assert fitted.parameters(law) == pytest.approx(theta)


def test_a_design_keeps_its_bounds_and_is_its_function(lead):
    assert lead.status == "certified", lead.message
    k, z, p = map(float, lead.controller.gains.values())
    assert 0 <= k <= 20
    assert 1 <= p <= 10
    s = 1j * POINTS
    assert lead.controller.frequency_response(POINTS).ravel() == pytest.approx(
        k * (s + z) / (s + p)
    )
    assert f"k = {k:.6g}" in str(lead.controller)


def test_a_saved_result_needs_no_function(lead, tmp_path):
    sf.save_result(lead, tmp_path / "lead.json")
    loaded = sf.load_result(tmp_path / "lead.json")
    assert loaded.controller.gains == lead.controller.gains
    assert sf.verify(loaded)
    assert sf.quantize(loaded, "float32").status == "certified"
    assert sf.certify(loaded.plant, loaded).status == "certified"
    for suffix in "json", "mat", "npz":
        sf.save_controller(loaded, tmp_path / f"law.{suffix}")
        assert sf.load_controller(tmp_path / f"law.{suffix}").gains == lead.controller.gains
    plots.taps(loaded)
    with pytest.raises(sf.InputError, match="no function"):
        sf.minimize(loaded.plant, loaded.structure)
    again = sf.synthesize(loaded.plant, parametric(LEAD, START), gamma=0.85, initial=loaded)
    assert again.controller.gains == lead.controller.gains
    narrower = dataclasses.replace(loaded, structure=parametric(LEAD, START, {"k": (0, 1)}))
    assert "outside its bounds" in sf.verify(narrower).reasons[0]


@pytest.mark.parametrize(
    "structure",
    [
        'kind = "parametric"\nfunction = "k * (z - a) / (z - exp(-p * dt))"\n'
        "start = {k = 1, a = 0.9, p = 3}\nbounds = {p = [1, 10]}",
        'kind = "pid"\nterms = "pd"\nderivative_filter = [0.05, 1]',
    ],
)
def test_a_design_file_goes_to_c_and_a_changed_value_is_noticed(structure, tmp_path):
    (tmp_path / "job.toml").write_text(
        "version = 1\ngamma = 1.1\n[[plants]]\nG = {num = [1], den = [1, 1, 0]}\nsample_at = 0.1\n"
        f"W1 = {{num = [0.5, 1], den = [1, 0.01]}}\n[structure]\n{structure}\n"
        '[[goals]]\nkind = "hinf"\n[[goals]]\nkind = "poles"\ndamping = 0.3\n'
        '[[goals]]\nkind = "step"\ninput = "reference"\noutput = "output"\novershoot = 0.2\n'
    )
    saved = tmp_path / "result.json"
    assert main(["synth", str(tmp_path / "job.toml"), "--out", str(saved)]) == 0
    result = sf.load_result(saved)
    assert sf.verify(result)
    sf.save_controller(sf.quantize(result, "float32"), tmp_path / "law.c")
    plots.report(result)
    document = json.loads(saved.read_text())
    gains = document["controller"]["gains"]
    gains[list(gains)[-1]] *= 0.99
    saved.write_text(json.dumps(document))
    with pytest.raises(sf.InputError, match="matrices"):
        sf.load_result(saved)


@pytest.mark.parametrize("structure", [parametric(LEAD, START), pid(derivative_filter=(0.1, 1))])
def test_what_needs_a_linear_structure_refuses_by_name(structure):
    plant = process()
    for options in (
        {"strategy": "lmi"},
        {"strategy": "paper"},
        {"hull": True},
        {"objective": "gain"},
    ):
        with pytest.raises(sf.InputError, match=structure.kind):
            sf.synthesize([plant, plant], structure, gamma=9, **options)
    with pytest.raises(sf.InputError, match=structure.kind):
        sf.discover_pattern(plant, structure, gamma=9)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("__import__('os').getcwd() * k", "not arithmetic"),
        ("k * s.real", "not arithmetic"),
        ("k (s + 1) / 2 s", "cannot be read"),
        ("k / (s + q)", "Unknown name"),
        ("1 / s", "does not use"),
        ("k * s", "more zeros than poles"),
        ("k / s^0.5", "must be whole"),
        ("k / ((s + 1)^99)^99", "too high"),
        ("k * sqrt(-k)", "fails at"),
        ([["k", "k"]], "2 input"),
        (lambda gain: gain, "fails at"),
        (lambda k: control.tf([k], [1, 0], 0.1), "discrete"),
        (lambda k: None, "function's value"),
    ],
)
def test_a_function_that_is_wrong_is_refused(function, words):
    with pytest.raises(sf.InputError, match=words):
        at_start(parametric(function, {"k": 1}), ports())
