"""A process model with uncertain parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.foreign import ForeignSystem, is_fraction, is_listed, linear_system
from sparsefir._models.process import Process, behind_dead_times, checked_step
from sparsefir._numerics.statespace import StateSpace
from sparsefir.uncertain._graph import is_uncertain, nominal


class UncertainProcess(Process):
    """A model in which expressions stand, so that its realizations are arrays of objects.

    No pole is cancelled or shared between entries, since that may hold at some values only.
    """

    def __init__(self, G: Any) -> None:
        self._expressions = G
        if is_listed(G):
            super().__init__([list(map(_nominal, x)) if is_listed(x) else None for x in G])
        else:
            super().__init__(_nominal(G))

    def _realize_entry(self, i: int, j: int) -> ForeignSystem:
        if self._whole is None:
            certain, given = super()._realize_entry(i, j), self._expressions[i][j]
            return _realized(given, certain) if is_uncertain(given) else certain
        A, B, C, D, dt = _realized(self._expressions, self._whole)[:5]
        return ForeignSystem(A, B[:, [j]], C[[i]], D[[i]][:, [j]], dt)

    def _realize_whole(self, dt: float) -> ForeignSystem | None:
        return self._whole and _realized(self._expressions, self._whole)

    def realized(self, dt: float, delays: object, sample_at: object, order: object) -> StateSpace:
        """If it is sampled, A and B are the nominal ones, and follow from the continuous model."""
        times = self._dead_times(delays)
        step = checked_step(dt, times, sample_at, order)
        system, sources, times, _ = self._undelayed(dt, times)
        if step and not dt:
            if times.any():
                raise InputError(
                    "An uncertain G with dead times cannot be sampled exactly. Give pade, and then "
                    "discretize the plant."
                )
            A, B = (np.asarray(nominal(M), dtype=float) for M in system[:2])
            system = system._replace(A=A, B=B)
        return behind_dead_times(system, sources, times, step, order)


def process_of(G: Any, Gd: Any) -> tuple[Process, list[str]]:
    """Return the process with any load disturbances, and their names."""
    process = (UncertainProcess if is_uncertain(G) or is_uncertain(Gd) else Process)(G)
    if Gd is None:
        return process, []
    try:
        process.load = load = (UncertainProcess if is_uncertain(Gd) else Process)(Gd)
    except InputError as error:
        raise InputError(f"In Gd: {error}") from error
    names = load.inputs or [f"u[{k}]" for k in range(load.shape[1])]
    return process, [f"d[{k}]" if name == f"u[{k}]" else name for k, name in enumerate(names)]


def _nominal(system: Any) -> Any:
    if isinstance(system, Mapping):
        return {key: nominal(part) for key, part in system.items()}
    return tuple(map(nominal, system)) if isinstance(system, tuple) else nominal(system)


def _realized(given: Any, certain: ForeignSystem) -> ForeignSystem:
    """Return a system with expressions, whose form has been checked at the nominal values."""
    if isinstance(given, Mapping):
        given = tuple(given[key] for key in (("num", "den") if "num" in given else "ABCD"))
    if is_fraction(given):
        if certain.D.size > 1:
            raise InputError("An uncertain (num, den) is scalar. Give G as rows of them.")
        return ForeignSystem(*_observer_form(*map(_coefficients, given)), certain.dt)
    parts = given[:4] if isinstance(given, tuple) else ([], [], [], given)
    shaped = linear_system("G", _nominal(given))[:4]
    A, B, C, D = (np.array(x, object).reshape(M.shape) for x, M in zip(parts, shaped, strict=True))
    return ForeignSystem(A, B, C, D, certain.dt)


def _coefficients(given: Any) -> Array:
    listed = np.array(given, dtype=object).ravel()
    return listed[next((i for i, each in enumerate(listed) if each != 0), -1) :]


def _observer_form(top: Array, bottom: Array) -> tuple[Array, Array, Array, Array]:
    """Return the realization whose first state is the output, less D u."""
    if (n := len(bottom) - 1) < len(top) - 1:
        raise InputError("An uncertain (num, den) is improper at some values. Add a fast pole.")
    a, b = bottom[1:] / bottom[0], np.array([0.0] * (n + 1 - len(top)) + [*top]) / bottom[0]
    A = np.eye(n, k=1).astype(object)
    A[:, :1] = -a[:, None]
    return A, (b[1:] - b[0] * a)[:, None], np.eye(1, n), b[:1, None]
