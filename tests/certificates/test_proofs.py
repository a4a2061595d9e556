"""Each kind of proof is found just above the true value, and refused just below it."""

import numpy as np
import pytest

import sparsefir as sf
from claims import Static
from sparsefir._numerics.statespace import StateSpace
from sparsefir.goals._inequalities import F, G
from sparsefir.lmi import Constant


def random_loop(seed, dt, feedthrough=False, weighted=False, nw=2, nz=3, direct=1.0):
    rng = np.random.default_rng(seed)
    n, nu, ny = 4, 1 + seed % 3, 2

    def stable(n):
        A = rng.normal(size=(n, n))
        A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
        return A if dt else A - np.eye(n)

    shapes = (n, nw), (n, nu), (nz, n), (ny, n), (nz, nw), (nz, nu), (ny, nw), (ny, nu)
    B1, B2, C1, C2, D11, D12, D21, D22 = (rng.normal(size=shape) for shape in shapes)
    blocks = stable(n), B1, B2, C1, C2, direct * D11, D12, direct * D21
    plant = sf.Plant(*blocks, D22=10 * D22 * feedthrough, dt=dt)
    weight = StateSpace(stable(2), *(rng.normal(size=s) for s in [(2, nz), (2, 2), (2, nz)]), dt)
    return Static(plant, 0.005 * rng.normal(size=(nu, ny)), weight if weighted else None)


every_loop = pytest.mark.parametrize(
    ("seed", "dt", "feedthrough", "weighted"),
    [(s, dt, f, w) for s in range(3) for dt in (0, 0.1) for f in (0, 1) for w in (0, 1)],
)


@every_loop
def test_the_norm_is_proved_from_above_only(seed, dt, feedthrough, weighted):
    loop = random_loop(seed, dt, feedthrough, weighted)
    norm = sf.hinf_norm(*loop.closed()[:4], dt=dt)
    found = loop.find("gain", 1.0005 * norm, norm)
    P = found.P
    assert found.basis is None
    assert loop.check("gain", 1.0005 * norm, P).margin > 0
    assert not loop.check("gain", 0.99995 * norm, P).holds
    assert loop.find("gain", 0.9995 * norm, 0.99 * norm) is None
    T = np.linalg.cholesky(P)
    assert loop.check("gain", 1.0005 * norm, np.eye(len(P)), T).holds


@every_loop
def test_the_h2_norm_is_proved_from_above_only(seed, dt, feedthrough, weighted):
    loop = random_loop(seed, dt, feedthrough, weighted, direct=dt)
    norm = sf.h2_norm(*loop.closed()[:4], dt=dt)
    proof = loop.find("variance", 1.001 * norm)
    assert not loop.check("variance", 0.9999 * norm, proof.P, proof.basis).holds
    assert loop.find("variance", 0.999 * norm) is None


@every_loop
def test_the_decay_rate_is_proved_from_below_only(seed, dt, feedthrough, weighted):
    loop = random_loop(seed, dt, feedthrough, weighted)
    poles = np.linalg.eigvals(loop.closed().A)
    rate = -np.log(np.abs(poles).max()) / dt if dt else -poles.real.max()
    proof = loop.find("decay", 1.001 / rate)
    assert not loop.check("decay", 0.9999 / rate, proof.P, proof.basis).holds
    assert loop.find("decay", 0.999 / rate) is None


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_proof_satisfies_the_inequality_that_the_steps_solve(dt):
    loop = random_loop(1, dt)
    norm, K = sf.hinf_norm(*loop.closed()[:4], dt=dt), Constant("K", loop.K)
    P = Constant("P", loop.find("gain", 1.004 * norm, norm).P)
    for factor in (1.01, 0.99):
        matrix = F(loop.plant, P, K, Constant("mu", factor * norm**2)).evaluate({})
        assert (np.linalg.eigvalsh(matrix)[0] > 0) == (factor > 1)
    assert np.linalg.eigvalsh(G(loop.plant, P, K).evaluate({}))[0] > 0


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("nw", "nz"), [(8000, 2), (2, 8000)])
def test_thousands_of_signals(dt, nw, nz):
    loop = random_loop(0, dt, nw=nw, nz=nz)
    norm = sf.hinf_norm(*loop.closed()[:4], dt=dt)
    proof = loop.find("gain", 1.0005 * norm, norm)
    assert not loop.check("gain", 0.99995 * norm, proof.P).holds


def test_a_loop_that_is_not_well_posed_has_no_proof():
    loop = Static(sf.Plant(0.5, 1, 0, 1, 0, D22=2, dt=1), np.array([[0.5]]))
    assert not loop.check("gain", 10.0, np.array([[2.0]])).holds
    assert not loop.check("decay", 1e9, np.array([[2.0]])).holds
    assert loop.find("gain", 10.0, 2.0) is None


def test_a_continuous_loop_with_feedthrough_has_no_h2_proof():
    loop = Static(sf.Plant(-1, 1, 1, 1, 1, D11=1e-30, dt=0), np.zeros((1, 1)))
    assert not loop.check("variance", 100.0, np.array([[1.0]])).holds


def test_the_check_is_exact_at_the_boundary():
    """For ``x+ = x / 2 + w, z = x``, P = 2 proves every bound above 2, and not 2 itself."""
    loop = Static(sf.Plant(0.5, 1, 0, 1, 0, dt=1), np.zeros((1, 1)))
    assert loop.check("gain", 2 + 1e-15, np.array([[2.0]])).holds
    assert not loop.check("gain", 2.0, np.array([[2.0]])).holds
