"""A full P for a sparse loop of up to a few thousand states, from one dense equation.

A further disturbance on every state makes the inequality strict. Its variance grows with the
state's speed, as the rounding in that state's equation does, so stiffness costs no margin.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.bilinear import Bilinear
from sparsefir._numerics.gramians import gramians
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.sparse import Sparse, joined, scaled
from sparsefir._numerics.sparse_h2 import Adi, sparse_h2
from sparsefir._numerics.sparse_norm import attained_gain
from sparsefir._numerics.statespace import StateSpace, increment
from sparsefir._proof import Evidence
from sparsefir._proof.enclosure import dense, entries
from sparsefir._proof.kinds.decay import rate_of
from sparsefir._provers.task import Proof, Task

LARGEST = 4000
_SECONDS = {"gain": 1.5e-8, "variance": 3e-9, "decay": 3e-9}  # for each cube of the order
_BYTES = 150  # for each entry of the inequality, in the checker
_MOST_SHIFTS = 40  # of the ADI iteration, beyond which doubling is the quicker


class Balanced(NamedTuple):
    """A loop in the states ``x / units``, with each equation divided by its mass and its unit."""

    system: StateSpace
    mass: Sparse | None
    units: Array

    @property
    def speeds(self) -> Array:
        """About the rate at which each state changes."""
        A, mass = self.system.A, sparse.eye(len(self.units)) if self.mass is None else self.mass
        speeds = abs(A - mass if self.system.dt else A).sum(axis=1)
        return np.asarray(np.maximum(speeds, 1e-12 * speeds.max()))

    def with_inputs(self, B: Sparse) -> StateSpace:
        A, _, C, _, dt = self.system
        return StateSpace(A, B, C, sparse.zeros(C.shape[0], B.shape[1]), dt)


def balanced(loop: ClosedLoop) -> Balanced:
    """Return the loop in units that are powers of two."""
    (A, B, C, D, dt), mass = loop.closed(), loop.mass
    rows = np.ones(A.shape[0]) if mass is None else 1 / sparse.largest(mass, 1)
    A, B = scaled(A, rows), scaled(B, rows)
    x = state_scales(A)
    rate = np.median(sparse.largest(scaled(A, 1 / x, x), 1)) / 100  # w and z settle what A leaves
    ports = (
        M * (rate / (sparse.norm_bound(M) or 1.0)) for M in (scaled(B, 1 / x), scaled(C, 1, x))
    )
    x = x * state_scales(scaled(A, 1 / x, x), *ports)
    system = StateSpace(scaled(A, 1 / x, x), scaled(B, 1 / x), scaled(C, 1, x), D, dt)
    return Balanced(system, None if mass is None else scaled(mass, rows / x, x), x)


def seconds(task: Task) -> float:
    """Estimate the time of an attempt from the sizes alone. It is infinite if that cannot fit."""
    loop, kind = task.loop.exact, task.claim.kind
    if kind not in _SECONDS or loop.order > LARGEST or not fits_dense_check(task):
        return math.inf
    return _SECONDS[kind] * loop.order**3


def fits_dense_check(task: Task) -> bool:
    loop = task.loop.exact
    is_direct = task.claim.kind == "gain" and (loop.dt or entries(task.loop.closed().D).any())
    order = loop.order + (loop.nz if is_direct or loop.nz > loop.order else 0)
    return _BYTES * order**2 < task.memory


def find(task: Task) -> Proof | None:
    if not (task.loop.sparse and seconds(task) < task.seconds):
        return None
    loop = balanced(task.loop)
    X = {"gain": _gain, "variance": _variance, "decay": _decay}[task.claim.kind](loop, task)
    if X is None:
        return None
    return task.checked(Evidence(loop.units[:, None] * ((X + X.T) / 2) * loop.units))


def _gain(loop: Balanced, task: Task) -> Array | None:
    """On any frequency, the further disturbance fills half the room below the bound."""
    (A, B, C, D, dt), mu = loop.system, task.claim.bound**2
    room, further = mu - task.value**2, _further(loop)
    gain = attained_gain(loop.with_inputs(further), loop.mass)
    B = joined([[B, further * (math.sqrt(room / 2) / gain if gain else 1.0)]])
    D = joined([[D, sparse.zeros(C.shape[0], A.shape[0])]])
    level = math.sqrt(mu - room / 8)
    A, B, C, D, _ = _on_circle(StateSpace(A, B, C / level, D / level, dt), loop.mass, task.loop)
    return riccati(StateSpace(A.T, C.T, B.T, D.T, 1.0), len(C))


def _variance(loop: Balanced, task: Task) -> Array | None:
    further, room = _further(loop), task.claim.bound**2 - task.value**2
    norm = sparse_h2(loop.with_inputs(further), loop.mass)
    further = further * (math.sqrt(room / 2) / norm if norm else 1.0)
    return _gramian(loop, joined([[loop.system.B, further]]), further.diagonal(), task.loop)


def _decay(loop: Balanced, task: Task) -> Array | None:
    """Any Gramian serves, of the loop whose modes are slower by the rate."""
    (A, *_, dt), rate = loop.system, rate_of(task.claim.bound)
    mass = sparse.eye(A.shape[0]) if loop.mass is None else loop.mass
    further = _further(loop)
    slower = loop.system._replace(A=A * math.exp(rate * dt) if dt else A + rate * mass)
    return _gramian(loop._replace(system=slower), further, further.diagonal(), task.loop)


def _further(loop: Balanced) -> Sparse:
    return scipy.sparse.diags_array(np.sqrt(loop.speeds), format="csr")


def _gramian(loop: Balanced, B: Sparse, further: Array, whole: ClosedLoop) -> Array:
    """Return the Gramian of B, but for a residual well below the further disturbance in it."""
    A, dt = loop.system.A, loop.system.dt
    iteration, W, X = Adi(A, dt, loop.mass), B.toarray(), np.zeros(A.shape)
    remainder = 0.02 / np.linalg.norm(W / further[:, None])
    shifts = iteration.shifts(B, remainder, _MOST_SHIFTS)
    if len(shifts) < _MOST_SHIFTS:
        for Z, left in iteration.steps(W, shifts * 2):
            parts = np.hstack([Z.real, Z.imag]) if np.iscomplexobj(Z) else Z
            X += parts @ parts.T
            if np.linalg.norm(left / further[:, None]) < 0.7:
                return X
    A, W, *_ = _on_circle(
        StateSpace(A, B, B.T[:0], sparse.zeros(0, B.shape[1]), dt), loop.mass, whole
    )
    return gramians(A, W @ W.T)[0]


def _on_circle(system: StateSpace, mass: Sparse | None, whole: ClosedLoop) -> StateSpace:
    """Return a dense discrete system with the same Lyapunov matrices, and poles well inside."""
    A, B, C, D = map(dense, system[:4])
    if mass is not None:
        A, B = map(sparse.factorized(mass).solve, (A, B))
    shift = math.sqrt(whole.spectrum.slowest * whole.spectrum.fastest)
    bilinear = Bilinear.to_circle(shift / 2 if system.dt else shift, system.dt)
    E, B, C, D = bilinear.matrices(increment(A, system.dt), B, C, D)
    return StateSpace(E + np.eye(len(E)), B, C, D, 1.0)
