"""An estimate of the norm that no controller goes below, and the signals that may prove it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from sparsefir._arrays import Array
from sparsefir._bounds import families
from sparsefir._bounds.families import Family
from sparsefir._bounds.full_order import FullOrder, transposed
from sparsefir._bounds.scaled import Scaled
from sparsefir._models.plant import Plant, whole_system
from sparsefir._numerics.balance import logarithmic_units
from sparsefir._proof.witnesses.existence import Signals
from sparsefir._threads import blas_threads
from sparsefir.lmi import Program, Solution

_Pair = tuple[Family | None, Family | None]

_SAFETY = 1e-5
_STEP = 1e-4
_LEVELS = 12
_REGULARIZATIONS = (0.0, 0.0), (1e-14, 1e-7), (1e-12, 1e-5)
_FREQUENCY_WORK = 3e6  # frequencies tried at once, times the cube of the size
_SOLVER_ITERATIONS = 50
_PROOFS_TRIED = 8

# The largest plant, in states and channels together, that each method is given.
_SOLVER_SIZE = 24
_RICCATI_SIZE, _CHEAP_RICCATI_SIZE = 600, 80
_CHEAP_SIZE = 700


class Solver(Protocol):
    """A backend with a clock."""

    @property
    def expired(self) -> bool: ...

    def solve(self, program: Program, iterations: int | None) -> Solution: ...


class Estimate:
    """A level that the closed loops of a plant seem never to go below. It only ever rises.

    `value` is None until a method has run, and each method leaves out a plant too large for it.
    """

    def __init__(self, plant: Plant) -> None:
        self._given, self._highest, self._done = plant, 0.0, set[str]()
        self._solver: Solver | None = None
        self._angles: set[float] = set()
        self._sources: list[tuple[float, Scaled, Callable[[], Iterable[_Pair]]]] = []

    @property
    def value(self) -> float | None:
        if not self._done:
            return None
        return self._highest * (1 - _SAFETY) if self._highest > 1e-10 * self._typical else 0.0

    def quickly(self) -> None:
        """Try the two ends of the frequency axis, which costs less than any step."""
        self._once("ends", _CHEAP_SIZE, self._try_ends)

    def cheaply(self) -> None:
        """Try whatever is quick and takes no solver."""
        self.quickly()
        self._once("riccati", _CHEAP_RICCATI_SIZE, self._try_riccati)

    def sharply(self, solver: Solver) -> None:
        """Try everything, until the solver's clock runs out."""
        self._solver = solver
        self._once("ends", math.inf, self._try_ends)
        self._once("riccati", _RICCATI_SIZE, self._try_riccati)
        if self._given.nx:
            self._once("other units", _CHEAP_RICCATI_SIZE, self._try_other_units)
            self._once("solver", _SOLVER_SIZE, lambda: self._try_solver(solver))

    def signals(
        self, level: float
    ) -> Iterator[tuple[tuple[Signals | None, Signals | None], float]]:
        """Yield the likeliest signals to prove this level, each with its `DualPoint.shift`."""
        sources = sorted(self._sources, key=lambda source: -source[0])
        for suggested, scaled, pairs in sources[:_PROOFS_TRIED]:
            if suggested >= level:
                with _attempt():
                    for first, second in pairs():
                        yield (scaled.signals(0, first), scaled.signals(1, second)), scaled.shift

    def _once(self, name: str, largest: float, method: Callable[[], None]) -> None:
        if name not in self._done and _size(self._given) <= largest:
            with blas_threads(self._given.nx), np.errstate(all="ignore"), _attempt():
                if not self._done:
                    self._scaled = Scaled.of(self._given)
                    self._typical = _typical_gain(self._scaled.plant)
                self._done.add(name)
                method()

    def _try_ends(self) -> None:
        self._try_frequencies([0.0, math.pi])

    def _try_other_units(self) -> None:
        """Go on in units that owe nothing to the user's, which balancing cannot always undo."""
        units = logarithmic_units(*whole_system(self._scaled.plant)[:3])
        self._scaled = self._scaled.rescaled(units)
        self._try_riccati()

    def _try_frequencies(self, angles: Iterable[float]) -> None:
        scaled, level = self._at_next_level()
        for angle in angles:
            if angle not in self._angles and not self._expired:
                self._angles.add(angle)
                for side, plant in enumerate([scaled.plant, transposed(scaled.plant)]):
                    with _attempt():
                        source = functools.partial(_at_frequency, side, plant, angle)
                        self._accept(level * families.frequency_bound(plant, angle), scaled, source)

    def _try_riccati(self) -> None:
        """Go up by levels. The best signals for a level that is too low suggest a higher one."""
        for penalty, discount in _REGULARIZATIONS if self._given.nx else ():
            for _ in range(_LEVELS):
                if self._expired:
                    return
                scaled, level = self._at_next_level()
                before, complete = self._highest, False
                with _attempt():
                    sides = scaled.plant, transposed(scaled.plant)
                    found = [families.riccati_family(side, penalty, discount) for side in sides]
                    self._try(scaled, level, found)
                    complete = all(len(family.Lambda) == self._given.nx for family, _ in found)
                if self._highest <= before * (1 + _STEP):
                    break
            if complete and self.value:  # both equations were solved, so more help is not needed
                return

    def _try_solver(self, solver: Solver) -> None:
        """Have the backend solve the dual, and weigh the signals that its point stands for."""
        if self._expired:
            return
        scaled, level = self._at_next_level()
        dual = FullOrder(plant := scaled.plant)
        solution = solver.solve(dual.program, _SOLVER_ITERATIONS)
        if solution.x is None:
            return
        sides = list(zip((plant, transposed(plant)), dual.covariances(solution.x), strict=True))
        for cutoff in 1e-13, 1e-9, 1e-5:
            with _attempt():
                self._try(scaled, level, [families.covariance_family(*s, cutoff) for s in sides])

    def _try(self, scaled: Scaled, level: float, found: list[tuple[Family, Array]]) -> None:
        (first, _), (second, _) = found
        with _attempt():
            suggested = level * families.pick_bound(scaled.plant, first, second)
            self._accept(suggested, scaled, functools.partial(_with_interiors, first, second))
        affordable = max(3, int(_FREQUENCY_WORK / _size(scaled.plant) ** 3))
        for _, angles in found:
            self._try_frequencies(angles[:: 1 + len(angles) // affordable])

    def _accept(self, level: float, scaled: Scaled, source: Callable[[], Iterable[_Pair]]) -> None:
        if 0 < level < math.inf:
            self._highest = max(self._highest, level)
            self._sources.append((level, scaled, source))

    def _at_next_level(self) -> tuple[Scaled, float]:
        """Return a level just above the estimate, and the plant scaled so that this level is 1."""
        level = self._highest * (1 + _STEP) if self.value else self._typical
        return self._scaled.balanced(level), level

    @property
    def _expired(self) -> bool:
        return self._solver is not None and self._solver.expired


def _at_frequency(side: int, plant: Plant, angle: float) -> Iterator[_Pair]:
    for family in families.frequency_families(plant, angle):
        yield (None, family) if side else (family, None)


def _with_interiors(first: Family, second: Family) -> Iterator[_Pair]:
    yield first, second
    inner = families.interior(first), families.interior(second)
    if [len(each.Lambda) for each in inner] != [len(first.Lambda), len(second.Lambda)]:
        yield inner


def _size(plant: Plant) -> int:
    """Count the states and half the channels. Those of w or z beyond the others' rank are free."""
    n, nu, ny = plant.nx, plant.nu, plant.ny
    nw, nz = (
        min(plant.nw, 2 * (n + plant.nz + ny) + 20),
        min(plant.nz, 2 * (n + plant.nw + nu) + 20),
    )
    return n + (nw + nu + nz + ny + 1) // 2


def _typical_gain(plant: Plant) -> float:
    """Return a guess at the optimum's magnitude: the open loop's gain near its middle pole."""
    speeds = np.abs(np.linalg.eigvals(plant.A) - 1)
    speed = np.median(speeds[speeds > 1e-6]) if np.any(speeds > 1e-6) else 0.01
    shifted = (1 + (0.6 + 0.7j) * speed) * np.eye(plant.nx) - plant.A
    response = plant.C1 @ np.linalg.lstsq(shifted, plant.B1, rcond=None)[0]
    return float(np.linalg.norm(response) + np.linalg.norm(plant.D11)) or 1.0


def _attempt() -> contextlib.AbstractContextManager[None]:
    """A factorization that fails shows nothing, and leaves the estimate as it was."""
    return contextlib.suppress(np.linalg.LinAlgError, ValueError, ArithmeticError)
