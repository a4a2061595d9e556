"""Samples, and hulls of sampled plants, against SciPy's exponential and sweeps of the hull."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from sparsefir._models.interconnection import plant_data
from sparsefir._problem.hull import faults
from sparsefir._proof import sampling
from sparsefir._proof.enclosure import Enclosure
from sparsefir.goals import H2, Decay, Hinf, Margins


def increment(G):
    n, m = G.shape
    return (scipy.linalg.expm(np.pad(G, [(0, m - n), (0, 0)])) - np.eye(m))[:n]


@pytest.mark.parametrize("seed", range(12))
def test_the_remainder_bounds_every_mixture(seed):
    rng = np.random.default_rng(seed)
    centre = rng.normal(size=(3, 5)) * 10 ** rng.uniform(-2, 0) - seed % 3 * np.eye(3, 5)
    corners = centre + 0.3 * rng.normal(size=(2 + seed % 3, 3, 5)) * (rng.random((3, 5)) < 0.5)
    bound = sampling.remainder([Enclosure.of(G) for G in corners])
    own = np.array([increment(G) for G in corners])
    for shares in rng.dirichlet(np.ones(len(corners)) / 2, 30):
        gap = increment(np.tensordot(shares, corners, 1)) - np.tensordot(shares, own, 1)
        assert (abs(gap) <= bound + 1e-14).all()


def test_the_remainder_is_tight_for_a_narrow_range():
    bound = sampling.remainder([Enclosure.of(np.array([[a]])) for a in (-1.01, -0.99)])
    assert bound.item() == pytest.approx(np.exp(-1) * (np.cosh(0.01) - 1), rel=0.02)


@pytest.mark.parametrize("seed", range(40))
def test_an_honest_sample_is_confirmed_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, sparse = rng.integers(1, 9), seed % 4 == 0
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5)
    A -= np.diag(10 ** rng.uniform(-4, 6 if seed % 3 else 1, n))
    x, B = 10 ** rng.uniform(-6, 6, n), rng.normal(size=(n, 2)) * 10 ** rng.uniform(-6, 6, 2)
    blocks = A * x[:, None] / x, B[:, :1] * x[:, None], B[:, 1:] * x[:, None], [1 / x], [1 / x]
    options = {"sample_at": 10 ** rng.uniform(-6, 0), "delay_measurement": bool(seed % 2)}
    data = plant_data(sf.Plant(*blocks, D22=1, dt=0, sparse=sparse, **options))
    sampling.confirm(data)
    with pytest.raises(sf.InputError, match="signals are not those"):
        sampling.confirm(dataclasses.replace(data, C1=2 * data.C1))


def lag(share):
    """Its sample in the middle of the range has far more gain than the mixture of the ends'."""
    return sf.Plant(-80 * share, 1, 1 + 79 * share, [1, 0], 1, D12=[0, 0.01], dt=0, sample_at=0.1)


def test_a_mixture_of_samples_does_not_pass_for_the_sample_of_a_mixture():
    bare = [sf.Plant(*lag(x).matrices, dt=0.1) for x in (0, 1)]
    mixtures = sf.synthesize(bare, gamma=1.1, hull=True)
    assert max(Hinf()._value(lag(x), mixtures.controller) for x in np.linspace(0, 1, 21)) > 1.1
    assert not any(faults(bare, mixtures.controller, mixtures.certificates))
    assert any(faults([lag(0), lag(1)], mixtures.controller, mixtures.certificates))
    assert not sf.certify([lag(0), lag(1)], mixtures, [Hinf(below=1.1)], hull=True).certificates


def oscillator(k, **options):
    I, A = np.eye(2), [[0.2, 1.0], [-k, -0.5 * k]]
    C1, D12 = np.eye(4, 2), 0.5 * np.eye(4, 2, k=-2)
    return sf.Plant(A, I, I, C1, I, D12=D12, dt=0, sample_at=0.2, **options)


@pytest.mark.parametrize(
    ("goal", "delayed"),
    [(Hinf(0, weight=([0.5], [1, -0.5])), False), (H2(), True), (Decay(None), False)],
)
def test_each_goal_is_proved_for_the_samples_in_between(goal, delayed, tmp_path):
    plants = [oscillator(k, delay_measurement=delayed) for k in np.linspace(0.5, 3, 11)]
    gain = sf.Controller([-np.eye(2)], 0.2)
    sweep = max(goal._value(plant, gain) for plant in plants)

    def proved(factor):
        below = factor * sweep
        asked = Decay(1 / below) if goal == Decay(None) else dataclasses.replace(goal, below=below)
        return sf.certify([plants[0], plants[-1]], gain, [asked], hull=True)

    result = proved(1.2)
    assert proved(0.999).status == "not_found"
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json")
    for scale in None, 1e6:
        spoilt = [
            dataclasses.replace(x, multipliers=scale and np.cumprod(x.multipliers * scale, axis=1))
            for x in result.certificates
        ]
        assert not sf.verify(dataclasses.replace(result, certificates=tuple(spoilt)))


def test_margins_are_proved_for_the_samples_in_between():
    gain = sf.Controller([-np.eye(2)], 0.2)
    assert sf.verify(sf.certify([oscillator(1), oscillator(2)], gain, [Margins(3, 20)], hull=True))


def test_hulls_whose_samples_cannot_be_bounded_are_refused():
    def late(gain, pole):
        return sf.Plant.mixed_sensitivity(([gain], [1, pole]), 1, 0.2, delays=0.3, sample_at=0.2)

    with pytest.raises(sf.InputError, match="not all sampled alike"):
        sf.minimize([lag(0), sf.Plant(*lag(1).matrices, dt=0.1)], hull=True)
    with pytest.raises(sf.InputError, match="dead times"):
        sf.minimize([late(1, 1), late(1, 2)], hull=True)
    gains = sf.certify([late(1, 1), late(2, 1)], sf.Controller([[[0.3]]], 0.2), [Decay(0.1)], True)
    assert gains.status == "certified"


def test_a_sampled_weight_is_left_out_of_the_decay_on_a_hull():
    W = ([1], [1, 0.01])
    plants = [sf.Plant.mixed_sensitivity(([1], [1, a]), W, sample_at=0.2) for a in (1, 2)]
    assert sf.verify(sf.certify(plants, sf.Controller([[[1.0]]], 0.2), [Decay(1.5)], hull=True))


def test_large_couplings_beside_a_fast_pole_are_sampled_accurately():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A = np.triu(rng.normal(size=(7, 7)) * 10 ** rng.uniform(-3, 6, (7, 7)), 1)
        A -= np.diag(10 ** rng.uniform(-2, 8, 7) * (rng.random(7) < 0.5))
        ones = np.ones(7)
        sampling.confirm(plant_data(sf.Plant(A, ones, ones, [ones], [ones], dt=0, sample_at=5)))


def test_a_slow_pole_beside_an_integrator_is_sampled_accurately():
    A = np.diag([-40, -1.3e-11, 0]) + np.diag([0, 1], 1)
    plant = sf.Plant(A, [1, 0, 0], [0, 0, 1], [1, 1, 0], [1, 1, 0], dt=0, sample_at=1)
    assert plant.A[1, 2] == pytest.approx(1, rel=1e-10)
