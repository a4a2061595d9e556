"""Plants of real power grids and heat-flow meshes, from public data in a folder, and a plate.

The folder has ``networks/NAME.json``, each with the buses, lines, generators and loads of a case of
PGLib-OPF, and ``heat/NAME.mat``, each with the sparse matrices of a problem of COMPleib 1.1.
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import minimize_scalar
from scipy.sparse import block_array, diags_array, eye_array

import sparsefir as sf

_MAINS = 120 * math.pi  # rad/s

GRIDS = {
    "ieee39": "case39_epri",
    "ieee118": "case118_ieee",
    "ieee300": "case300_ieee",
    "pegase1354": "case1354_pegase",
    "pegase2869": "case2869_pegase",
    "polish": "case2383wp_k",
}
MESHES = "HF2D1_M316", "HF2D4", "HF2D_CD1", "HF2D5"


class Case(NamedTuple):
    """The arguments of `minimize`, and for a grid the machines' inertias."""

    plants: list[sf.Plant]
    structure: Any
    goals: Any = None
    inertias: Any = None


def grid(folder: Path, name: str, inertia: float = 5.0, damping: float = 0.2) -> Case:
    """Return the swing equations, in which each machine's control reads its own speed.

    A machine stores `inertia` seconds of its rating. A bus with none has a load that depends on the
    frequency, which gives its angle a fast pole. The slack bus is held. Each load is disturbed by
    the root of its size, and z weighs the kinetic energy against the controls.
    """
    data = json.loads((folder / "networks" / f"{GRIDS[name]}.json").read_text())
    count, lines = data["buses"], np.array(data["lines"])
    ends = lines[:, 0].astype(int), lines[:, 1].astype(int)
    admittance = scipy.sparse.csr_array((1 / abs(lines[:, 2]), ends), (count, count))
    kept = np.arange(count) != data["slack"]
    L = scipy.sparse.csgraph.laplacian(admittance + admittance.T).tocsr()[kept][:, kept]

    def at_buses(key: str) -> np.ndarray:
        powers = {bus: abs(megawatts) / data["base_mva"] for bus, megawatts in data[key]}
        return np.array([powers.get(bus, 0.0) for bus in range(count)])[kept]

    rating, load, I = at_buses("generators"), at_buses("loads"), eye_array(count - 1, format="csr")
    if name == "polish":  # which has a machine and a load of the mean size at every bus
        rating, load = (np.full(count - 1, each.mean()) for each in (rating, load))
    machines, m = I[rating > 0], 2 * inertia * rating[rating > 0] / _MAINS
    conductance = np.where(rating > 0, 0.0, _MAINS / (1.5 * np.maximum(load, 0.1)))
    forced = block_array([[diags_array(conductance)], [diags_array(1 / m) @ machines]])
    speeds = eye_array(len(m), count - 1 + len(m), k=count - 1)
    turning = block_array([[machines.T], [-damping * eye_array(len(m))]])
    plant = sf.Plant(
        A=block_array([[-forced @ L, turning]]),
        B1=forced @ diags_array(np.sqrt(load)) @ I[load > 0].T,
        B2=speeds.T @ diags_array(1 / m),
        C1=block_array([[diags_array(np.sqrt(m)) @ speeds], [0 * speeds]]),
        C2=speeds,
        D12=eye_array(2 * len(m), len(m), k=-len(m)) @ diags_array(0.5 / np.sqrt(m)),
        dt=0,
        sparse=True,
    )
    return Case([plant], sf.patterns.diagonal(len(m), sparse=True), inertias=m)


def mesh(folder: Path, name: str) -> Case:
    """Return a mesh with two heaters, each of which reads every sensor."""
    return Case([sf.load_plant(folder / "heat" / f"{name}.mat", sparse=True)], None)


def plate(side: int) -> Case:
    """Return two square plates that differ in conduction and loss, with a PI in every cell."""
    path = diags_array([1.0, -2.0, 1.0], offsets=(-1, 0, 1), shape=(side, side))
    conduction, I = scipy.sparse.kronsum(path, path), eye_array(side * side)
    C1, D12 = block_array([[I], [0 * I]]), block_array([[0 * I], [0.5 * I]])
    plants = [
        sf.Plant(k * conduction - loss * I, I, I, C1, I, D12=D12, dt=0, sparse=True)
        for k, loss in ((1.0, 0.1), (0.6, -0.05))
    ]
    goals = [sf.goals.Hinf(), sf.goals.H2(below=0.7 * side), sf.goals.Decay(0.1)]
    return Case(plants, sf.structures.pid(I, "pi"), goals)


def named(folder: Path, name: str) -> Case:
    """Return a grid, a mesh, or a plate such as "plate40"."""
    if name.startswith("plate"):
        return plate(int(name.removeprefix("plate")))
    return grid(folder, name) if name in GRIDS else mesh(folder, name)


def best_droop(case: Case) -> float:
    """Return the lowest norm of a droop that gives every machine the same rate of damping."""

    def norm(logarithm: float) -> float:
        droop = sf.Controller([diags_array(-math.exp(logarithm) * case.inertias)], 0)
        return sf.goals.Hinf()._value(case.plants[0], droop)

    return float(minimize_scalar(norm, bounds=(0, 3), options={"xatol": 0.02}).fun)


def confirms(result: sf.Result) -> bool:
    """Test each certificate of a continuous loop with no feedthrough, in plain floating point.

    This shares no code with the checker. With X the Lyapunov matrix and ``L = -(A X + X A')``, a
    gain needs ``L > B B' + X C' C X / bound^2``, an H2 norm needs ``L > B B'`` and
    ``trace(C X C') < bound^2``, and a time constant needs ``L > 2 X / bound``.
    """
    assert result.controller is not None
    for proof in result.certificates:
        A, B, C, D = _closed(result.plants[proof.plant], result.controller)
        A, B, C = (A.T, C.T, B.T) if proof.transposed else (A, B, C)
        X = _dense(proof.P)
        if proof.factor is not None:
            X = X + proof.factor @ proof.core @ proof.factor.T
        if proof.basis is not None:
            T = _dense(proof.basis)
            factors = scipy.linalg.lu_factor(T)
            A, B = (scipy.linalg.lu_solve(factors, M) for M in (A @ T, B.toarray()))
            C = C @ T
        AX, CX, has_room = A @ X, C @ X, True
        if isinstance(proof.goal, sf.goals.Decay):
            needed = 2 * X / proof.bound
        elif isinstance(proof.goal, sf.goals.H2):
            needed, has_room = B @ B.T, (C * CX).sum() < proof.bound**2
        else:
            needed = B @ B.T + CX.T @ CX / proof.bound**2
        if D.nnz or not (has_room and _is_definite(X) and _is_definite(-AX - AX.T - needed)):
            return False
    return True


def _closed(plant: sf.Plant, controller: sf.Controller) -> list[Any]:
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    Ak, Bk, Ck, Dk = map(scipy.sparse.csr_array, controller.state_space()[:4])
    blocks = (
        [[A + B2 @ Dk @ C2, B2 @ Ck], [Bk @ C2, Ak]],
        [[B1 + B2 @ Dk @ D21], [Bk @ D21]],
        [[C1 + D12 @ Dk @ C2, D12 @ Ck]],
        [[D11 + D12 @ Dk @ D21]],
    )
    return [block_array(each, format="csr") for each in blocks]


def _dense(M: Any) -> Any:
    return M.toarray() if scipy.sparse.issparse(M) else M


def _is_definite(M: np.ndarray) -> bool:
    scales = np.abs(M.diagonal()) ** -0.5
    return not scipy.linalg.lapack.dpotrf(M * np.outer(scales, scales), overwrite_a=True)[1]
