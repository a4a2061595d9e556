"""Bases in which P is the identity, for claims about the poles or about a step response."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import warped_gramians
from sparsefir._proof import Evidence
from sparsefir._proof.enclosure import dense
from sparsefir._provers.task import Proof, Task

_Bases = Callable[[Array, float], Iterator[Array]]

_NUDGES = (0.0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7)
_COSTS = {"region": (4e-9, 200), "step": (4e-8, 1200)}
"""For a large loop: seconds for each cube of its order, and bytes for each square."""

_LONGEST = 300.0  # seconds, as estimated from the order
_LARGE_ATTEMPTS = 2


def find(task: Task) -> Proof | None:
    bases = {"region": _nudged_modes, "step": _contractions}.get(task.claim.kind)
    if bases is None:
        return None
    if task.loop.sparse:
        return _for_large(task, bases)
    if not len(E := task.loop.increment()):
        return task.checked(Evidence(E, E))
    for T in _in_units(bases, E, task.loop.dt):
        if proof := task.checked(Evidence(np.eye(len(T)), T)):
            P = T @ T.T
            return task.checked(Evidence((P + P.T) / 2)) or proof
    return None


def _for_large(task: Task, bases: _Bases) -> Proof | None:
    n, (seconds, size) = task.loop.exact.order, _COSTS[task.claim.kind]
    if not (seconds * n**3 < min(task.seconds, _LONGEST) and size * n**2 < task.memory):
        return None
    E, mass = dense(task.loop.increment()), task.loop.mass
    if mass is not None:
        E = sparse.factorized(mass).solve(E)
    attempts = itertools.islice(_in_units(bases, E, task.loop.dt), _LARGE_ATTEMPTS)
    return next(filter(None, (task.checked(Evidence(sparse.eye(n), T)) for T in attempts)), None)


def _in_units(bases: _Bases, E: Array, dt: float) -> Iterator[Array]:
    E, (units, _) = scipy.linalg.matrix_balance(E, permute=False, separate=True)
    return (units[:, None] * basis for basis in bases(E, dt))


def _modes(E: Array) -> Array:
    poles, V = np.linalg.eig(E)
    return np.where(poles.imag < 0, V.imag, V.real)


def _nudged_modes(E: Array, dt: float) -> Iterator[Array]:
    """Poles that coincide may lack a basis, so the loop is nudged until they part."""
    noise = np.random.default_rng(0).standard_normal(E.shape) * np.abs(E).max()
    return (_modes(E + nudge * noise) for nudge in _NUDGES)


def _contractions(E: Array, dt: float) -> Iterator[Array]:
    """Yield the modes, and then a Gramian's root in which the loop is triangular.

    In either, the radius of an enclosure grows about as the state does.
    """
    yield _modes(E)
    R, Z = scipy.linalg.schur(E)
    offsets = np.linalg.eigvals(R)
    decays = np.minimum(-time_domain(dt).exponents(offsets).real, 1.0 if dt else np.inf)
    (W,) = warped_gramians(R, dt, offsets, np.diag(decays))
    yield Z @ np.linalg.cholesky(W[::-1, ::-1])[::-1, ::-1]
