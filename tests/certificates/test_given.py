"""The user's own Lyapunov matrix as evidence."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sparsefir as sf
from sparsefir._proof import loop
from sparsefir.goals import H2, Decay, Hinf

OPEN = sf.Controller([[[0.0]]], 0)


def chain(n, sparse):
    """Return damped masses on springs, and their energy with a cross term, for the transpose."""
    I, K = np.eye(n), 2.5 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    A, B = np.block([[0 * I, I], [-K, -I]]), np.eye(2 * n, n, k=-n)
    plant = sf.Plant(A, B, B[:, :1], B.T, B.T[:1], dt=0, sparse=sparse)
    return plant, scipy.sparse.csr_array(np.block([[K + 0.02 * I, 0.01 * I], [0.01 * I, I]]))


def test_a_matrix_that_is_a_proof_is_kept_as_it_is():
    plant = sf.Plant(-1, 1, 1, 1, 1, dt=0)
    result = sf.certify(plant, OPEN, [Hinf(below=2), Decay(0.5)], P=[[1.25]])
    assert [(x.prover, x.P.item()) for x in result.certificates] == [("given", 1.25)] * 2
    result = sf.certify(plant, OPEN, [Hinf(below=2), Decay(0.5)], P=[None, [[3.0]]])
    assert [x.prover for x in result.certificates] == ["Riccati", "given"]


@pytest.mark.parametrize("n", [3, 50])
def test_an_energy_at_any_scale_proves_a_sparse_loop_with_no_solver(n, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_SMALL_LOOP", 0)
    plant, energy = chain(n, sparse=True)
    result = sf.certify(plant, OPEN, [Hinf(below=1.05)], P=1e-3 * energy)
    (certificate,) = result.certificates
    assert (certificate.prover, certificate.transposed, result.solvers) == ("given", True, ())
    assert scipy.sparse.issparse(certificate.P)
    assert result.norm == pytest.approx(1, rel=1e-3)  # each mode's velocity peaks at 1 / damping
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json")


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("goal", [Hinf, H2])
def test_a_guess_is_scaled(goal, dt):
    plant = sf.Plant(0.5 if dt else -0.5, 1, 1, 1, 1, D11=0.1 * dt, dt=dt)
    gain = sf.Controller([[[0.0]]], dt)
    norm = sf.certify(plant, gain, [goal()]).norm
    (found,) = sf.certify(plant, gain, [goal(below=1.001 * norm)], P=1e6).certificates
    assert found.prover == "given"


def test_a_wrong_guess_proves_nothing_and_costs_nothing():
    plant, energy = chain(3, sparse=False)
    for wrong in -energy, 0 * energy, np.ones((6, 6)):
        assert sf.certify(plant, OPEN, P=wrong).certificates[0].prover == "Riccati"
    assert sf.certify(sf.Plant(1, 1, 1, 1, 1, dt=0), OPEN, P=-1).status == "not_found"


@pytest.mark.parametrize(
    ("P", "words"),
    [
        (np.eye(5), "the loop has 6 states"),
        (np.ones((6, 2)), "square"),
        (np.full((6, 6), np.nan), "NaN"),
        ([np.eye(6)] * 2, "lists 2 matrices"),
        ("energy", "P"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(P, words):
    with pytest.raises(sf.InputError, match=words):
        sf.certify(chain(3, sparse=False)[0], OPEN, P=P)
