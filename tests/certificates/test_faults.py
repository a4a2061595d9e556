"""A fault in any stage before the checker may spoil a design, but gives no false certificate."""

import dataclasses

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf
from sparsefir._models import sampling, sparse_sampling
from sparsefir._models.scaling import Scaling
from sparsefir._models.wiring import Wiring
from sparsefir._problem.run import Run
from sparsefir._provers import bounded_real, frames
from sparsefir.goals import _hinf

DT = 0.2
A, B = np.array([[0.2, 1.0], [-1.0, -0.5]]), np.array([[1.0, 0.0], [0.5, 1.0]])
C, D = np.array([[1.0, 0.0], [0.0, 0.0], [1.0, 1.0]]), np.array([[0, 0], [0, 1.0], [0.1, 0]])


def plant(**options):
    blocks = A, B[:, :1], B[:, 1:], C[:2], C[2:], D[:2, :1], D[:2, 1:], D[2:, :1]
    return sf.Plant(*blocks, dt=0, sample_at=DT, **options)


def true_norm(controller):
    """Sample, close the loop and sweep it, with none of the library's code."""
    A_d, B_d, *_ = scipy.signal.cont2discrete((A, B, C, D), DT)
    A_k, B_k, C_k, D_k, _ = controller.state_space()
    B2, C2 = B_d[:, 1:], C[2:]
    poles = np.linalg.eigvals(np.block([[A_d + B2 @ D_k @ C2, B2 @ C_k], [B_k @ C2, A_k]]))
    if abs(poles).max() >= 1:
        return np.inf
    z = np.exp(1j * np.linspace(1e-6, np.pi, 2000))[:, None, None]
    G = C @ np.linalg.inv(z * np.eye(2) - A_d) @ B_d + D
    K = C_k @ np.linalg.inv(z * np.eye(len(A_k)) - A_k) @ B_k + D_k
    closed = G[:, :2, :1] + G[:, :2, 1:] * K / (1 - G[:, 2:, 1:] * K) * G[:, 2:, :1]
    return np.linalg.norm(closed, axis=1).max()


def spoilt_point(found):
    solution, point = found
    return solution, point and {X: 0.3 * value for X, value in point.items()}


FAULTS = {
    "closing the loop": (Wiring, "augment", lambda p: p._with(D12=0.1 * p.D12)),
    "sampling": (sampling, "zero_order_hold", lambda held: (held[0], held[1] * [0.5, 1])),
    "scaling the plant": (Scaling, "apply", lambda p: p._with(C1=p.C1 / 4, D12=p.D12 / 4)),
    "the prover's coordinates": (frames, "normalized", lambda x: (x[0], x[1] / 2, *x[2:])),
    "realizing a structure": (Wiring, "realize", lambda K: K._replace(D=K.D / 2)),
    "measuring": (_hinf, "peak_gain", lambda peak: peak._replace(norm=peak.norm / 2)),
    "the Riccati solver": (bounded_real, "riccati", lambda X: X if X is None else X / 2),
    "the SDP solver": (Run, "solve_for_point", spoilt_point),
}


def inject(monkeypatch, owner, name, spoil):
    """Spoil what a function returns, and return the list of its calls."""
    sound, calls = getattr(owner, name), []

    def faulty(*arguments, **keywords):
        calls.append(name)
        return spoil(sound(*arguments, **keywords))

    monkeypatch.setattr(owner, name, faulty)
    return calls


def designs():
    """Yield a design by each route, unless the plant is refused."""
    structure = sf.structures.state_space(None, 1)
    try:
        best = sf.minimize(plant(), structure, max_rounds=1)
        yield best
        yield sf.synthesize(plant(), structure, gamma=2.5, strategy="lmi", max_rounds=2)
    except sf.InputError as error:
        if "is not the sample" not in str(error):
            raise


def test_without_a_fault_each_route_certifies():
    results = list(designs())
    assert [result.status for result in results] == ["certified"] * 2
    assert all(true_norm(result.controller) < result.bound for result in results)


@pytest.mark.parametrize("stage", FAULTS)
def test_no_fault_gives_a_false_certificate(stage, monkeypatch):
    calls = inject(monkeypatch, *FAULTS[stage])
    for result in designs():
        assert result.status != "infeasible"
        assert result.status != "certified" or true_norm(result.controller) < result.bound
        if result.status == "certified" and result.strategy == "auto" and stage != "measuring":
            assert result.norm == pytest.approx(true_norm(result.controller), rel=1e-3)
    assert calls


@pytest.mark.parametrize("sparse", [False, True])
def test_a_proof_for_a_wrong_sample_is_refused(sparse, monkeypatch):
    gain = sf.Controller([[[-1.0]]], DT)
    (sound,) = sf.certify(plant(), gain).certificates
    P = scipy.sparse.csr_array(sound.P) if sparse else sound.P
    loose = dataclasses.replace(sound, P=P, bound=2 * sound.bound)
    assert loose.check(plant(sparse=sparse), gain).holds
    inject(monkeypatch, sampling, "zero_order_hold", lambda x: (x[0], x[1] * [0.999, 1]))
    inject(
        monkeypatch, sparse_sampling, "held", lambda x: (x[0] | {"B1": 0.999 * x[0]["B1"]}, x[1])
    )
    verdict = dataclasses.replace(loose, P=P * 0.999**2).check(plant(sparse=sparse), gain)
    assert "is not the sample" in verdict.reason
