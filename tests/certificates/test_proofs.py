"""Each kind of proof is found just above the true value, and refused just below it."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._certificates import bounded_real, decay, variance
from sparsefir._certificates.inequalities import F, G
from sparsefir._certificates.loop import Interconnection
from sparsefir._numerics.statespace import StateSpace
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
    return Interconnection(plant, 0.005 * rng.normal(size=(nu, ny)), weight if weighted else None)


every_loop = pytest.mark.parametrize(
    ("seed", "dt", "feedthrough", "weighted"),
    [(s, dt, f, w) for s in range(3) for dt in (0, 0.1) for f in (0, 1) for w in (0, 1)],
)


@every_loop
def test_the_norm_is_proved_from_above_only(seed, dt, feedthrough, weighted):
    loop = random_loop(seed, dt, feedthrough, weighted)
    norm = sf.hinf_norm(*loop.closed()[:4], dt=dt)
    P, basis, margin = bounded_real.find(loop, norm, 1.001 * norm**2)
    assert basis is None
    assert margin > 0
    assert not bounded_real.check(loop, P, None, 0.9999 * norm**2).holds
    assert bounded_real.find(loop, 0.99 * norm, 0.999 * norm**2) is None
    T = np.linalg.cholesky(P)
    assert bounded_real.check(loop, np.eye(len(P)), T, 1.001 * norm**2).holds


@every_loop
def test_the_h2_norm_is_proved_from_above_only(seed, dt, feedthrough, weighted):
    loop = random_loop(seed, dt, feedthrough, weighted, direct=dt)
    norm = sf.h2_norm(*loop.closed()[:4], dt=dt)
    proof = variance.find(loop, 1.001 * norm)
    assert not variance.check(loop, proof.P, proof.basis, 0.9999 * norm).holds
    assert variance.find(loop, 0.999 * norm) is None


@every_loop
def test_the_decay_rate_is_proved_from_below_only(seed, dt, feedthrough, weighted):
    loop = random_loop(seed, dt, feedthrough, weighted)
    poles = np.linalg.eigvals(loop.closed().A)
    rate = -np.log(np.abs(poles).max()) / dt if dt else -poles.real.max()
    proof = decay.find(loop, 0.999 * rate)
    assert not decay.check(loop, proof.P, proof.basis, 1.0001 * rate).holds
    assert decay.find(loop, 1.001 * rate) is None


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_proof_satisfies_the_inequality_that_the_steps_solve(dt):
    loop = random_loop(1, dt)
    norm, K = sf.hinf_norm(*loop.closed()[:4], dt=dt), Constant("K", loop.K)
    P = Constant("P", bounded_real.find(loop, norm, 1.01 * norm**2).P)
    for factor in (1.01, 0.99):
        matrix = F(loop.plant, P, K, Constant("mu", factor * norm**2)).evaluate({})
        assert (np.linalg.eigvalsh(matrix)[0] > 0) == (factor > 1)
    assert np.linalg.eigvalsh(G(loop.plant, P, K).evaluate({}))[0] > 0


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("nw", "nz"), [(8000, 2), (2, 8000)])
def test_thousands_of_signals(dt, nw, nz):
    loop = random_loop(0, dt, nw=nw, nz=nz)
    norm = sf.hinf_norm(*loop.closed()[:4], dt=dt)
    proof = bounded_real.find(loop, norm, 1.001 * norm**2)
    assert not bounded_real.check(loop, proof.P, None, 0.9999 * norm**2).holds


def test_a_loop_that_is_not_well_posed_has_no_proof():
    loop = Interconnection(sf.Plant(0.5, 1, 0, 1, 0, D22=2, dt=1), np.array([[0.5]]))
    assert not bounded_real.check(loop, np.array([[2.0]]), None, 100.0).holds
    assert not decay.check(loop, np.array([[2.0]]), None, 0.0).holds
    assert bounded_real.find(loop, 2.0, 100.0) is None


def test_a_continuous_loop_with_feedthrough_has_no_h2_proof():
    loop = Interconnection(sf.Plant(-1, 1, 1, 1, 1, D11=1e-30, dt=0), np.zeros((1, 1)))
    assert not variance.check(loop, np.array([[1.0]]), None, 100.0).holds


def test_the_check_is_exact_at_the_boundary():
    """For ``x+ = x / 2 + w, z = x``, P = 2 proves every mu above 4, and not 4 itself."""
    loop = Interconnection(sf.Plant(0.5, 1, 0, 1, 0, dt=1), np.zeros((1, 1)))
    assert bounded_real.check(loop, np.array([[2.0]]), None, np.nextafter(4, 5)).holds
    assert not bounded_real.check(loop, np.array([[2.0]]), None, 4.0).holds
