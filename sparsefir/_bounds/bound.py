"""A norm that no controller of any order or structure goes below."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._bounds import witness
from sparsefir._bounds.full_order import FullOrder, transposed
from sparsefir._bounds.units import column_lengths, logarithmic_units
from sparsefir._systems.balance import state_scales
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads
from sparsefir.lmi import Program, Solution

_SAFETY = 1e-5
_STEP = 1e-4
_LEVELS = 12
_REGULARIZATIONS = (0.0, 0.0), (1e-14, 1e-7), (1e-12, 1e-5)
_FREQUENCY_WORK = 3e6  # frequencies tried at once, times the cube of the size
_SOLVER_ITERATIONS = 50

# The largest plant, in states and channels together, that each method is given.
_SOLVER_SIZE = 24
_RICCATI_SIZE, _CHEAP_RICCATI_SIZE = 600, 80
_CHEAP_SIZE = 700


class Solver(Protocol):
    """A backend with a clock."""

    @property
    def expired(self) -> bool: ...

    def solve(self, program: Program, iterations: int | None) -> Solution: ...


def sharp_lower_bound(plant: Plant, solver: Solver) -> float | None:
    """Return the best bound that is found for a discrete plant, and None for a continuous one."""
    if not plant.dt:
        return None
    with _quietly(plant):
        search = _Search(plant, solver)
        search.try_frequencies([0.0, math.pi])
        if _size(plant) <= _RICCATI_SIZE:
            search.try_riccati()
        if plant.nx and _size(plant) <= _CHEAP_RICCATI_SIZE:
            search.forget_units()
            search.try_riccati()
        if plant.nx and _size(plant) <= _SOLVER_SIZE:
            search.try_solver(solver)
    return search.bound


def cheap_lower_bound(plant: Plant, *, riccati: bool = True) -> float | None:
    """Like `sharp_lower_bound`, but quick and with no solver. A large plant gives None.

    Without `riccati` only two frequencies are tried, which costs less than any step.
    """
    if _size(plant) > _CHEAP_SIZE or not plant.dt:
        return None
    with _quietly(plant):
        search = _Search(plant, None)
        search.try_frequencies([0.0, math.pi])
        if riccati and _size(plant) <= _CHEAP_RICCATI_SIZE:
            search.try_riccati()
    return search.bound


def on_links(plant: Plant, links: Mask) -> float | None:
    """Return the cheap bound for the sensors and actuators in use, unless that is all of them."""
    u, y = links.any(axis=1), links.any(axis=0)
    if (u.all() and y.all()) or not u.any():
        return None
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    used = Plant(A, B1, B2[:, u], C1, C2[y], D11, D12[:, u], D21[y], dt=plant.dt)
    return cheap_lower_bound(used)


class _Search:
    """The highest level proved so far, and the ways to raise it."""

    def __init__(self, plant: Plant, run: Solver | None) -> None:
        self._run, self._proved = run, 0.0
        self._plant = _balanced(plant, 1.0)
        self._size = _typical_gain(self._plant)
        self._tried: set[float] = set()

    @property
    def bound(self) -> float:
        return self._proved * (1 - _SAFETY) if self._proved > 1e-10 * self._size else 0.0

    def forget_units(self) -> None:
        """Go on in units that owe nothing to the user's, which balancing cannot always undo."""
        plant = self._plant
        B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
        self._plant = _rescaled(self._plant, logarithmic_units(plant.A, B, C), 1.0)

    def try_frequencies(self, angles: Iterable[float]) -> None:
        plant, level = self._at_next_level()
        for angle in angles:
            if angle not in self._tried and not self._expired:
                self._tried.add(angle)
                with _attempt():
                    self._accept(level * witness.frequency_bound(plant, angle))

    def try_riccati(self) -> None:
        """Go up by levels. The best signals for a level that is too low prove a higher one."""
        for penalty, discount in _REGULARIZATIONS if self._plant.nx else ():
            for _ in range(_LEVELS):
                if self._expired:
                    return
                plant, level = self._at_next_level()
                before, complete = self._proved, False
                with _attempt():
                    sides = plant, transposed(plant)
                    found = [witness.riccati_family(side, penalty, discount) for side in sides]
                    self._try(plant, level, found)
                    complete = all(len(family.Lambda) == plant.nx for family, _ in found)
                if self._proved <= before * (1 + _STEP):
                    break
            if complete and self.bound:  # both equations were solved, so more help is not needed
                return

    def try_solver(self, run: Solver) -> None:
        """Have the backend solve the dual, and check the signals that its point stands for."""
        if self._expired:
            return
        plant, level = self._at_next_level()
        dual = FullOrder(plant)
        solution = run.solve(dual.program, _SOLVER_ITERATIONS)
        if solution.x is None:
            return
        sides = list(zip((plant, transposed(plant)), dual.covariances(solution.x), strict=True))
        for cutoff in 1e-13, 1e-9, 1e-5:
            with _attempt():
                self._try(plant, level, [witness.covariance_family(*s, cutoff) for s in sides])

    def _try(self, plant: Plant, level: float, found: list[tuple[witness.Family, Array]]) -> None:
        with _attempt():
            self._accept(level * witness.pick_bound(plant, *(family for family, _ in found)))
        affordable = max(3, int(_FREQUENCY_WORK / _size(plant) ** 3))
        for _, angles in found:
            self.try_frequencies(angles[:: 1 + len(angles) // affordable])

    def _accept(self, level: float) -> None:
        if self._proved < level < math.inf:
            self._proved = level

    def _at_next_level(self) -> tuple[Plant, float]:
        """Return a level just above the bound, and the plant scaled so that this level is 1."""
        level = self._proved * (1 + _STEP) if self.bound else self._size
        return _balanced(self._plant, level), level

    @property
    def _expired(self) -> bool:
        return self._run is not None and self._run.expired


def _size(plant: Plant) -> int:
    return plant.nx + (plant.nw + plant.nu + plant.nz + plant.ny + 1) // 2


def _typical_gain(plant: Plant) -> float:
    """Return a guess at the optimum's magnitude: the open loop's gain near its middle pole."""
    speeds = np.abs(np.linalg.eigvals(plant.A) - 1)
    speed = np.median(speeds[speeds > 1e-6]) if np.any(speeds > 1e-6) else 0.01
    shifted = (1 + (0.6 + 0.7j) * speed) * np.eye(plant.nx) - plant.A
    response = plant.C1 @ np.linalg.lstsq(shifted, plant.B1, rcond=None)[0]
    return float(np.linalg.norm(response) + np.linalg.norm(plant.D11)) or 1.0


def _balanced(plant: Plant, level: float) -> Plant:
    """Return the plant in balanced units, with its norms divided by `level`."""
    plant = _rescaled(plant, np.ones(plant.nx), level)
    for _ in range(3):
        B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
        plant = _rescaled(plant, state_scales(plant.A, B, C), 1.0)
    return plant


def _rescaled(plant: Plant, units: Array, level: float) -> Plant:
    """Return the plant in these units for x, with its norms divided by `level`.

    The paths from w and to z are made alike in size, and those of each control and measurement too.
    """
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    A, B1, B2 = A * units / units[:, None], B1 / units[:, None], B2 / units[:, None]
    C1, C2 = C1 * units, C2 * units
    b, c = np.linalg.norm(B1), np.linalg.norm(C1)
    ratio = math.sqrt(b / c) if b and c else 1.0
    w, z = 1 / ratio / math.sqrt(level), ratio / math.sqrt(level)
    B1, C1, D11, D12, D21 = w * B1, z * C1, w * z * D11, z * D12, w * D21
    u, y = column_lengths(np.vstack([B2, D12])), column_lengths(np.hstack([C2, D21]).T)[:, None]
    return Plant(A, B1, B2 / u, C1, C2 / y, D11, D12 / u, D21 / y, dt=plant.dt)


def _attempt() -> contextlib.AbstractContextManager[None]:
    """A factorization that fails proves nothing, and leaves the bound as it was."""
    return contextlib.suppress(np.linalg.LinAlgError, ValueError)


@contextlib.contextmanager
def _quietly(plant: Plant) -> Iterator[None]:
    with blas_threads(plant.nx), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
