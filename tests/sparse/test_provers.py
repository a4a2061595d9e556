"""The provers and the measurements of sparse loops, against dense arithmetic."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse import block_array, diags_array, eye_array

import sparsefir as sf
from sparsefir._methods import overrun
from sparsefir._numerics import sparse_norm, sparse_poles
from sparsefir._proof import check, definiteness, loop
from sparsefir._provers import energy, full, low_rank
from sparsefir._provers.task import Task
from sparsefir.goals import H2, Decay, Hinf


@pytest.fixture(autouse=True)
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(loop, "_SMALL_LOOP", 0)
    monkeypatch.setattr(sparse_poles, "_LARGEST_DENSE", 0)


def laplacian(n, seed=0):
    """A grounded ring with a few chords, and uneven lines."""
    random = np.random.default_rng(seed)
    ends = np.r_[:n, :n:5], np.r_[1:n, 0, random.permutation(n)[::5]]
    lines = scipy.sparse.csr_array((random.uniform(1, 4, len(ends[0])), ends), (n, n))
    return scipy.sparse.csgraph.laplacian(lines + lines.T) + diags_array(np.eye(n)[0] * 5)


def machines(n=8, with_mass=False, **options):
    """Swing equations with uneven inertias, under a droop, in shuffled states of uneven units."""
    random, I = np.random.default_rng(1), eye_array(n)
    m = diags_array(random.uniform(0.5, 2, n))
    E, force = scipy.sparse.block_diag([I, m], format="csr"), block_array([[0 * I], [I]])
    A = block_array([[None, I], [-laplacian(n), -0.2 * m]])
    T = diags_array(10 ** random.uniform(-1, 1, 2 * n), format="csr")[random.permutation(2 * n)].T
    left = scipy.sparse.csr_array(np.linalg.inv((T if with_mass else E @ T).toarray()))
    B, C = left @ force, force.T @ T
    plant = sf.Plant(
        left @ A @ T, B, B, block_array([[C], [0 * C]]), C, D12=force / 2,
        E=left @ E @ T if with_mass else None, dt=0, sparse=True, **options,
    )  # fmt: skip
    return plant, sf.Controller([-2 * m], dt=plant.dt)


def rod(n=90, consistent=False):
    """An unstable heated rod with one heater and one sensor, and perhaps a full mass matrix."""
    A = n * n / 10 * diags_array([1.0, -2.0, 1.0], offsets=(-1, 0, 1), shape=(n, n))
    E = diags_array([1 / 6, 2 / 3, 1 / 6], offsets=(-1, 0, 1), shape=(n, n)) if consistent else None
    patch = (abs(np.arange(n) - n / 2) < n / 6) / np.sqrt(n)
    plant = sf.Plant(
        A + 1.2 * eye_array(n), eye_array(n), patch, eye_array(n + 1, n), patch,
        D12=np.eye(n + 1)[n], E=E, dt=0, sparse=True,
    )  # fmt: skip
    return plant, sf.Controller([[[-6.0]]], dt=0)


LOOPS = {
    "machines": machines,
    "mass": lambda: machines(with_mass=True),
    "sampled": lambda: machines(sample_at=0.05),
    "rod": rod,
    "elements": lambda: rod(30, consistent=True),
}


def truth(goal, plant, controller):
    A, B, C, D, dt = controller._dense().closed_loop(plant._dense())
    if isinstance(goal, Decay):
        poles = np.linalg.eigvals(A)
        return -1 / (np.log(np.abs(poles)) / dt if dt else poles.real).max()
    return (sf.h2_norm if isinstance(goal, H2) else sf.hinf_norm)(A, B, C, D, dt=dt)


def task_of(goal, plant, controller, gap):
    value = truth(goal, plant, controller)
    return Task(goal._claim([plant], controller, gap * value), goal._loop(plant, controller), value)


@pytest.mark.parametrize("goal", [Hinf(), H2(), Decay(None)], ids=repr)
@pytest.mark.parametrize("name", LOOPS)
def test_a_value_is_measured_and_a_full_matrix_proves_it(name, goal):
    task = task_of(goal, *LOOPS[name](), 1.015)
    assert goal._measure(task.loop).value == pytest.approx(task.value, rel=1e-3)
    proof = full.find(task)
    assert not check(task.claim._replace(bound=0.99 * task.value), proof.evidence).holds


@pytest.mark.parametrize(
    ("name", "goal", "gap"),
    [
        ("machines", Hinf(), 1.15),
        ("mass", Hinf(), 1.15),
        ("sampled", Hinf(), 1.15),
        ("machines", H2(), 1.1),
        ("machines", Decay(None), 1.5),
    ],
)
def test_an_energy_is_found_in_any_order_and_units(name, goal, gap):
    P = energy.find(task_of(goal, *LOOPS[name](), gap)).evidence.P
    assert P.nnz < 10 * P.shape[0]


def test_an_energy_is_found_where_angles_are_measured_from_one_of_them():
    n, I = 30, eye_array(30)
    L, force = laplacian(n) - diags_array(np.eye(n)[0] * 5), block_array([[0 * I], [I]])
    A = block_array([[None, I], [-L, -0.2 * I]])
    plant = sf.Plant(A, force, force, force.T, force.T, dt=0, sparse=True)
    plant = plant.without_mode(np.repeat([1, 0], n))
    assert energy.find(task_of(Hinf(), plant, sf.Controller([-2 * I], dt=0), 1.05))


@pytest.mark.parametrize("goal", [Hinf(), Decay(None)], ids=repr)
def test_low_rank_evidence_holds_only_as_it_is(goal):
    task = task_of(goal, *rod(), 1.015)
    evidence = low_rank.find(task).evidence
    V, Y = evidence.factor, evidence.core
    forgeries = [
        {"core": Y - np.eye(len(Y)) * 1e6},
        {"core": Y + np.triu(Y, 1) * 1e-9},
        {"core": None},
        {"factor": None},
        {"factor": V[1:]},
        {"factor": V * np.nan},
    ]
    for forged in forgeries:
        assert not check(task.claim, dataclasses.replace(evidence, **forged)).holds
    assert not check(task.claim._replace(bound=0.99 * task.value), evidence).holds


def test_a_result_names_its_prover_and_comes_back_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(energy, "fits", lambda task: [])
    plant, controller = rod()
    result = sf.certify(plant, controller)
    assert '"low rank"' in result.message and result.bound < 1.02 * result.norm
    A, B, C = (M.toarray() for M in controller.closed_loop(plant)[:3])
    P = result.P
    assert scipy.linalg.eigvalsh(A @ P + P @ A.T + B @ B.T + P @ C.T @ C @ P / result.mu)[-1] < 0
    sf.save_result(result, tmp_path / "rod.json")
    assert sf.verify(sf.load_result(tmp_path / "rod.json")).reasons == ()


@pytest.mark.parametrize("pole", [1e-3, 0.01 + 3j, 40.0, 0.0])
def test_an_unstable_mode_that_z_does_not_see_is_found(pole):
    plant, controller = machines()
    hidden = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    grown = eye_array(plant.nx + 2, plant.nx)
    A, B, C1, C2 = scipy.sparse.block_diag([plant.A, hidden]), grown @ plant.B1, plant.C1, plant.C2
    plant = sf.Plant(A, B, B, C1 @ grown.T, C2 @ grown.T, dt=0, sparse=True)
    result = sf.certify(plant, controller)
    assert (result.status, result.norm) == ("not_found", np.inf)


def test_a_gap_prompts_a_longer_search_for_the_peak(monkeypatch):
    monkeypatch.setattr(energy, "fits", lambda task: [])
    plant, controller = rod(30)
    brief = sparse_norm.Peak(0.6 * truth(Hinf(), plant, controller), 0.0, np.ones(1))
    monkeypatch.setattr(sparse_norm, "highest_peak", lambda *_, **__: brief)
    result = sf.certify(plant, controller)
    assert result.norm == pytest.approx(brief.gain / 0.6, rel=1e-3)
    assert result.bound < 1.03 * result.norm and sf.verify(result).reasons == ()


def test_factors_that_reserve_nothing_are_complete(monkeypatch):
    monkeypatch.setattr(definiteness, "_MOST_RESERVED", 0)
    M = scipy.sparse.csc_array(laplacian(200))
    least = np.linalg.eigvalsh(M.toarray())[0]
    for share in 0.999, 1.001:
        shifted = M - share * least * eye_array(200)
        assert definiteness.sparse_definiteness(shifted, 0 * M).holds == (share < 1)


def test_a_size_that_will_not_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(overrun, "free_memory", lambda: (1000, "this machine"))
    with pytest.raises(sf.BackendError, match="to prove, and this machine leaves"):
        sf.certify(*machines())
