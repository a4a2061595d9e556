"""Uncertain plants against the certain plants that are written with the same numbers."""

import json

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._files.job import read_job
from sparsefir.uncertain import Dynamic, Real

K, TAU = Real("k", 1.0, within=(0.5, 2)), Real("tau", 3.0, within=(2, 5))
W1, WI = ([0.5, 0.2], [1, 1e-3]), ([1, 0.2], [0.5, 1])


def spring(k, tau, **options):
    A = np.array([[0, 1], [-k / tau, -0.1]]) @ np.diag([1.0, 2.0])
    return sf.Plant(A, [0, 1], [0, tau**-1], [1, 0], [k**2, 0], 0, 0, 1 - k, dt=0, **options)


def mixed(G, **options):
    return lambda k, tau: sf.Plant.mixed_sensitivity(G(k, tau), W1, 0.1, **options)


def lag(k, tau):
    return [k, 1], [tau, 1 + k, 1]


MAKERS = {
    "matrices": spring,
    "discretized": lambda k, tau: spring(k, tau).discretize(0.1),
    "late": lambda k, tau: spring(k, tau, sample_at=0.2, delay_measurement=True),
    "state feedback": lambda k, tau: sf.Plant.state_feedback(-k * np.eye(1), 1, tau, 1, dt=0),
    "mass": lambda k, tau: sf.Plant(
        [[-k, 1], [0, -2]], [0, 1], [1, 0], [1, 0], [0, 1], E=[[0.1, tau], [tau + k, 1]], dt=0
    ),
    "fraction": mixed(lag),
    "biproper": mixed(lambda k, tau: ([k, 1], [tau, 1]), sample_at=0.1),
    "sampled": mixed(lag, sample_at=0.1, input_uncertainty=WI),
    "pade": mixed(lag, delays=0.3, pade=2, input_uncertainty=WI),
    "improper weight": mixed(lambda k, tau: ([k], [tau, 1, 1]), W3=([1, 1], [4])),
    "rows": mixed(lambda k, tau: [[lag(k, tau), k], [0.5, ([1], [1, 2])]]),
    "state space": mixed(lambda k, tau: ([[-1 / tau]], [[k, 1]], [[1]], [[0, 0]])),
}


def response(plant, point=0.3 + 0.8j):
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    return C @ np.linalg.solve(point * np.eye(plant.nx) - plant.A, B) + D


@pytest.mark.parametrize("name", MAKERS)
def test_a_member_is_the_plant_that_its_numbers_give(name, tmp_path):
    plant = MAKERS[name](K, TAU)
    sf.save_plant(plant, tmp_path / "plant.json")
    for each in plant, sf.load_plant(tmp_path / "plant.json"):
        for values, numbers in ({"k": 0.7, "tau": 4}, (0.7, 4.0)), ({"k": 2}, (2.0, 3.0)):
            wanted = response(MAKERS[name](*numbers).at())
            np.testing.assert_allclose(response(each.at(**values)), wanted, atol=1e-12)


@pytest.mark.parametrize("name", ["plant.npz", "plant.mat", "plant/"])
def test_every_container_keeps_the_uncertainty(name, tmp_path):
    plant = MAKERS["sampled"](K, TAU)
    sf.save_plant(plant, f"{tmp_path}/{name}")
    read = sf.load_plant(tmp_path / name)
    assert read._uncertainty == plant._uncertainty
    np.testing.assert_array_equal(read.at(k=2).A, plant.at(k=2).A)


@pytest.mark.parametrize("name", ["matrices", "discretized"])
def test_an_edited_file_is_refused(name, tmp_path):
    sf.save_plant(MAKERS[name](K, TAU), path := tmp_path / "plant.json")
    document = json.loads(path.read_text())
    document["A"][1][0] = -7.0
    path.write_text(json.dumps(document))
    with pytest.raises(sf.InputError, match="do not fit the plant"):
        sf.load_plant(path)


def test_input_uncertainty_perturbs_what_the_process_receives():
    plant, s = sf.Plant.mixed_sensitivity(([2], [1, 1]), 1, 3, input_uncertainty=WI), 0.3 + 0.8j
    G, W = 2 / (s + 1), (s + 0.2) / (0.5 * s + 1)
    wanted = [[1, -G, -G], [0, 0, 3], [0, 0, W], [1, -G, -G]]
    np.testing.assert_allclose(response(plant), wanted, atol=1e-12)
    assert plant.at().names["z"] == ("error y[0]", "effort u[0]")


def test_a_design_file_has_parameters_and_formulas(tmp_path):
    (path := tmp_path / "design.toml").write_text(
        """version = 1
        [parameters]
        k = { nominal = 1, within = [0.5, 2] }
        tau = { nominal = 3, within = [2, 5] }
        damping = "1 + k"
        [[plants]]
        G = { num = ["k", 1], den = ["tau", "damping", 1] }
        W1 = { num = [0.5, 0.2], den = [1, 1e-3] }
        W2 = 0.1
        [[plants]]
        A = "-k^2"
        B1 = [1, 1]
        B2 = 1
        C1 = [1, 0.1]
        C2 = 1
        dt = 0
        dynamic = { inputs = 1, outputs = 1 }
        """
    )
    first, second = read_job(path).plants
    np.testing.assert_allclose(response(first.at(k=2)), response(mixed(lag)(2.0, 3.0)), atol=1e-12)
    assert second.at(k=2).A == -4
    assert second.at().nw == 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: spring(K, TAU - 2.5), "divisor can be zero, at or near tau = 2.5"),
        (lambda: spring(K, (TAU - 2 * K) ** 2), "divisor can be zero"),
        (lambda: mixed(lambda k, tau: ([1], [k - 1.2, 1]))(K, TAU), "divisor can be zero"),
        (lambda: spring(K, Real("k", 1, (0.9, 1.1))), "Two different parameters"),
        (lambda: spring(K, TAU, sparse=True), "sparse"),
        (lambda: spring(K, TAU).at(m=1), "parameter"),
        (lambda: spring(K, TAU).without_mode([1, 0]), "lose the plant's uncertainty"),
        (lambda: spring(K, TAU).with_uncertainty(Dynamic(0, 0)), "leaves none"),
        (lambda: spring(K, TAU).with_uncertainty(Dynamic(1, 0)), "counts from 0 to 0"),
        (lambda: sf.Plant.mixed_sensitivity(([1], [1, 1]), K), "not one number"),
        (lambda: mixed(lag, delays=0.3, sample_at=0.1)(K, TAU), "Give pade"),
        (lambda: K**0.5, "whole powers"),
        (lambda: Real("k", 1, within=(-0.1, 0.1)), "not within"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(sf.InputError, match=words):
        make()


def test_a_divisor_that_only_looks_as_if_it_could_be_zero_is_taken():
    assert spring(K, K * K - 2 * K + 1.01).at(k=1).B2[1] == pytest.approx(100)
