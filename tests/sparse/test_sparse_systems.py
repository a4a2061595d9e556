"""Sparse plants, patterns, controllers, norms and checks, against their dense counterparts."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special

import sparsefir as sf
from claims import Static
from sparsefir import examples, patterns
from sparsefir._numerics.sparse import factorized
from sparsefir._numerics.sparse_norm import attained_gain, highest_peak
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.definiteness import sparse_definiteness

csr = scipy.sparse.csr_array


def random_matrices(seed, n=12, radius=0.8):
    random = np.random.default_rng(seed)
    shapes = (n, n), (n, 3), (n, 4), (5, n), (6, n), (5, 3), (5, 4), (6, 3)
    A, *others = (random.normal(size=s) * (random.random(s) < 0.3) for s in shapes)
    return radius * A / np.abs(np.linalg.eigvals(A)).max(), *others


def assert_same(sparse, dense, tolerance=0.0):
    for M, expected in zip(sparse, dense, strict=True):
        assert scipy.sparse.issparse(M)
        np.testing.assert_allclose(M.toarray(), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("delay", [False, True])
@pytest.mark.parametrize("dt", [1e-3, 0.3, 4.0])
def test_sampling_agrees_with_the_dense_exponential(dt, delay):
    matrices = random_matrices(1)
    options = {"dt": 0, "sample_at": dt, "delay_measurement": delay, "D22": np.eye(6, 4)}
    sparse = sf.Plant(*map(csr, matrices), **options, sparse=True)
    dense = sf.Plant(*matrices, **options)
    assert_same((*sparse.matrices, sparse.D22), (*dense.matrices, dense.D22), 1e-11)


def test_sampling_keeps_states_in_odd_units():
    A, B1, B2, C1, C2 = examples.chain(30).continuous.matrices[:5]
    d = np.repeat([1e-9, 1e9], 30)[:, None]
    odd = sf.Plant(d * A / d.T, d * B1, d * B2, C1, C2, dt=0, sample_at=0.5, sparse=True)
    np.testing.assert_allclose(odd.A.toarray() / d * d.T, examples.chain(30).plant.A, atol=1e-13)


def test_a_sampled_chain_stays_sparse_beyond_the_dense_limit_and_says_what_it_dropped():
    plant = examples.chain(3000, uneven=True, grounded=True, sparse=True).plant
    assert plant.nx == 6000
    assert np.diff(plant.A.indptr).max() < 40
    assert 0 < plant.dropped <= 1e-15
    assert "dropped" in repr(plant)
    with pytest.raises(sf.InputError, match="sparse=True"):
        sf.Plant(*plant.matrices, dt=plant.dt)


def test_a_sparse_plant_copies_and_checks_its_data():
    A, *others = map(csr, random_matrices(2))
    plant = sf.Plant(A, *others, dt=1, sparse=True)
    A.data[0] = np.nan
    assert np.isfinite(plant.A.data).all()
    with pytest.raises(sf.InputError, match=r"A\[\d+, \d+\] is NaN"):
        sf.Plant(A, *others, dt=1, sparse=True)
    with pytest.raises(sf.InputError, match="transposed"):
        sf.Plant(plant.A, plant.B1.T, *others[1:], dt=1, sparse=True)
    with pytest.raises(sf.InputError, match="complex"):
        sf.Plant(1j * plant.A, *others, dt=1, sparse=True)
    with pytest.raises(sf.InputError, match="limit is 1,000,000"):
        sf.Plant(scipy.sparse.coo_array((10**9, 10**9)), *others, dt=1, sparse=True)
    scalar = sf.Plant.state_feedback(0.5, 1, 1, [1, 2], dt=1, sparse=True)
    assert_same([scalar.C1, scalar.C2], [[[1], [2]], [[1]]])


def test_sparse_patterns_equal_the_dense_ones():
    ring = np.roll(np.eye(7), 1, axis=1)
    for function, arguments, keywords in [
        (patterns.diagonal, (3, 5), {}),
        (patterns.banded, (6, 4), {"below": 2, "above": 9}),
        (patterns.block, ([1, 0, 2], [2, 1, 1]), {}),
    ]:
        made = function(*arguments, **keywords, sparse=True)
        assert_same([made], [function(*arguments, **keywords)])
    for keywords in {"delay": 2}, {"delay": 0, "hops": 2}, {"controls": [2, 0, 1, 1, 1, 1, 3]}:
        made = patterns.graph(csr(ring), 4, **keywords, sparse=True)
        assert_same(made, patterns.graph(ring, 4, **keywords))


@pytest.mark.parametrize("order", [0, 2])
def test_a_sparse_controller_acts_as_the_dense_one(order):
    random = np.random.default_rng(order)
    taps = random.normal(size=(order + 1, 4, 6)) * (random.random((4, 6)) < 0.4)
    sparse, dense = sf.Controller(list(map(csr, taps)), 0.1), sf.Controller(taps, 0.1)
    y = random.normal(size=(5, 6))
    np.testing.assert_allclose(sparse.filter(y), dense.filter(y))
    np.testing.assert_allclose([sparse.step(each) for each in y], dense.filter(y))
    np.testing.assert_allclose(sparse.frequency_response([1.0]), dense.frequency_response([1.0]))
    assert_same([sparse.links, *sparse.state_space()[:4]], [dense.links, *dense.state_space()[:4]])
    assert repr(sparse) == repr(dense)
    assert "nonzeros" in str(sparse)
    plants = [sf.Plant(*random_matrices(3), dt=0.1, sparse=each) for each in (True, False)]
    expected = dense.closed_loop(plants[1])[:4]
    assert_same(sparse.closed_loop(plants[0])[:4], expected, 1e-13)
    assert_same(dense.closed_loop(plants[0])[:4], expected, 1e-13)
    np.testing.assert_allclose(sparse.closed_loop(plants[1]).A, expected[0])


def loops(seed, dt, radius=0.8):
    A, *others = random_matrices(seed, radius=radius)
    A = A if dt else A - np.eye(len(A))
    K = np.zeros((4, 6))
    K[1, 2] = 1e-4
    sparse = Static(sf.Plant(A, *others, dt=dt, sparse=True), csr(K))
    return sparse, Static(sf.Plant(A, *others, dt=dt), K)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("seed", "radius"), [(4, 0.8), (5, 0.95), (6, 0.999)])
def test_the_sparse_norm_is_attained_and_close(seed, radius, dt):
    sparse, dense = loops(seed, dt, radius)
    exact = dense.value("gain")
    assert 0.999 * exact <= attained_gain(sparse.closed()) <= (1 + 1e-7) * exact


@pytest.mark.parametrize("dt", [0, 1])
def test_the_sparse_check_accepts_a_tight_proof_and_nothing_false(dt):
    sparse, dense = loops(7, dt)
    norm = dense.value("gain")
    P = csr(dense.find("gain", 1.0005 * norm, norm).P)
    assert sparse.check("gain", 1.0005 * norm, P).holds
    assert not sparse.check("gain", 0.9999995 * norm, P).holds
    skew = P + csr(([1e-9], ([0], [1])), P.shape)
    for wrong in -P, skew, np.nan * P, P[1:, 1:]:
        assert not sparse.check("gain", 1.4 * norm, wrong).holds


def test_definiteness_is_never_claimed_against_exact_arithmetic():
    """The path's Laplacian is singular, so the sign of the shift that survives rounding decides."""
    n = 60
    laplacian = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    laplacian[[0, -1], [0, -1]] = 1
    for shift in -1e-10, -1e-15, 0, 1e-17, 1e-11, 1e-3:
        M = laplacian + shift * np.eye(n)
        found = sparse_definiteness(csr(M), csr((n, n)))
        assert found.holds == (shift >= 1e-11)
        if found.holds:
            assert sum(map(Fraction, M.ravel())) > 0
            assert found.margin == pytest.approx(shift / 2, rel=0.05)
            assert not sparse_definiteness(csr(M), csr(1.01 * shift * np.eye(n))).holds


def ring_of_oscillators(cells, **options):
    """Every mode has the damping 0.01, so the slowest, of stiffness 0.5, sets the norm."""
    i, I = np.arange(cells), scipy.sparse.eye_array(cells, format="csr")
    springs = csr((np.random.default_rng(0).uniform(0.5, 1.5, cells), (i, (i + 1) % cells)))
    springs = springs + springs.T
    stiffness = scipy.sparse.diags_array(springs.sum(axis=1) + 0.5) - springs
    A = scipy.sparse.block_array([[None, I], [-stiffness, -0.02 * I]])
    B, C = scipy.sparse.vstack([0 * I, I]), scipy.sparse.hstack([I, 0 * I])
    plant = sf.Plant(A, B, B, C, C, dt=0, sparse=True, **options)
    return Static(plant, 0 * I).closed(), 1 / (0.02 * np.sqrt(0.5 - 0.01**2))


@pytest.mark.parametrize("options", [{}, {"sample_at": 0.1}])
def test_the_sparse_norm_finds_the_highest_of_many_narrow_peaks(options):
    loop, exact = ring_of_oscillators(150, **options)
    assert 0.995 * exact <= attained_gain(loop) <= (1 + 1e-9) * exact


def test_a_late_search_for_the_norm_tries_the_likely_frequency():
    loop, exact = ring_of_oscillators(20, sample_at=0.1)
    peak = highest_peak(loop, 0.1 * 0.5**0.5, lambda: True)
    assert peak.frequency == 0.1 * 0.5**0.5 and peak.gain == pytest.approx(exact, rel=1e-3)
    assert highest_peak(loop, peak.frequency).gain == attained_gain(loop)


def separate_modes(count):
    """Modes with peaks near 1, but for one whose peak is 10 and ten times as narrow."""
    random = np.random.default_rng(3)
    speeds, damping = random.uniform(1, 5, count), np.full(count, 0.02)
    peaks = random.uniform(0.8, 1.2, count)
    peaks[5], damping[5] = 10, 0.002
    modes = [f * np.array([[-d, 1], [-1, -d]]) for d, f in zip(damping, speeds, strict=True)]
    A = csr(scipy.sparse.block_diag(modes))
    B = csr(scipy.sparse.block_diag([[[0], [2 * x]] for x in damping * speeds]))
    C = csr(scipy.sparse.block_diag([[[x, 0]] for x in peaks]))
    return StateSpace(A, B, C, csr((count, count)), 0.0)


def test_the_sparse_norm_finds_one_narrow_peak_among_wider_ones():
    assert attained_gain(separate_modes(80)) == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("seed", [4, 7, 12, 18])
def test_a_stiff_loops_lone_peak_above_its_crowd_of_modes_is_found(seed):
    """Each mode has a channel of its own, and the last one's peak is 1.1 where others have 1."""
    random = np.random.default_rng(seed)
    speeds = np.r_[random.uniform(1, 30, 60), random.uniform(45, 120)]
    rates = np.r_[random.uniform(1, 3, 60), 2.0]
    fast = scipy.sparse.diags_array(-np.geomspace(30, 10 ** random.uniform(5, 8), 200))
    modes = [[[-a, b], [-b, -a]] for a, b in zip(rates, speeds, strict=True)]
    ports = np.r_[np.repeat(np.sqrt(rates * np.r_[np.ones(60), 1.1]), 2), np.ones(200)]
    A, B = csr(scipy.sparse.block_diag([*modes, fast])), csr(np.diag(ports))
    assert attained_gain(StateSpace(A, B, B, 0 * B, 0.0)) == pytest.approx(1.1, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 1])
def test_the_sparse_norm_takes_a_mass_matrix(dt):
    A, B, C, D, _ = loops(4, dt)[1].closed()
    M = np.eye(len(A)) + 0.3 * np.eye(len(A), k=1) + np.diag(np.arange(len(A)))
    found = attained_gain(StateSpace(*map(csr, (M @ A, M @ B, C, D)), dt), csr(M))
    assert found == pytest.approx(sf.hinf_norm(A, B, C, D, dt=dt), rel=1e-4)


def test_a_failed_allocation_is_not_a_pole(monkeypatch):
    integrator = StateSpace(*map(csr, ([[0.0]], [[1.0]], [[1.0]], [[0.0]])), 0.0)
    assert attained_gain(integrator) == np.inf

    def fail(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with pytest.raises(MemoryError, match="not enough memory"):
        attained_gain(separate_modes(8))


def test_a_hub_is_ordered_by_the_method_that_sets_it_aside(monkeypatch):
    n, orderings, splu = 500, [], scipy.sparse.linalg.splu
    spokes = csr((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    monkeypatch.setattr(
        scipy.sparse.linalg,
        "splu",
        lambda M, **k: orderings.append(k["permc_spec"]) or splu(M, **k),
    )
    factors = factorized(spokes + spokes.T + 2 * scipy.sparse.eye_array(n))
    assert orderings == ["COLAMD"] and factors.nnz < 30 * n


@pytest.mark.parametrize("dt", [0.01, 1, 100])
@pytest.mark.parametrize("ratio", [1e-9, 1, 1e7])
def test_sampling_keeps_a_one_way_path_in_any_units(ratio, dt):
    lags = np.eye(6, k=-1) * ratio - np.eye(6)
    B, C = np.eye(6, 1), np.eye(1, 6, 5) / ratio**5
    plant = sf.Plant(lags, B, B, C, C, dt=0, sample_at=dt, sparse=True)
    step = scipy.special.gammainc(6, dt)  # of six equal lags, after one sample
    assert (plant.C1 @ plant.B1).sum() == pytest.approx(step, rel=1e-6, abs=1e-14)
    A, B = plant.A.toarray(), plant.B1.toarray()
    gain = C @ scipy.linalg.solve_triangular(np.eye(6) - A, B, lower=True)
    assert gain.item() == pytest.approx(1, rel=1e-9)


def test_sampling_keeps_a_weak_path_that_an_output_amplifies():
    """Each cell of a leaky rod passes on a hundredth of its heat, and only the far end is seen."""
    rod = np.eye(14, k=1) + np.eye(14, k=-1) - 100 * np.eye(14)
    B, C = np.eye(14, 1), np.eye(1, 14, 13)
    plant = sf.Plant(rod, B, B, C, C, dt=0, sample_at=1, sparse=True)
    gain = C @ np.linalg.solve(np.eye(14) - plant.A.toarray(), plant.B1.toarray())
    assert gain.item() == pytest.approx(-np.linalg.inv(rod)[-1, 0], rel=1e-8, abs=0)
