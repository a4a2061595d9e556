"""The structure that is any function of named parameters."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._io.formula import Formula
from sparsefir._models.controller import Controller
from sparsefir._models.foreign import ForeignSystem, Fractions, fractions_of, linear_system
from sparsefir._models.pattern import fit_pattern
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import split_system, system_matrix
from sparsefir._numerics.connections import paths, transfer
from sparsefir.structures._coefficients import Layout, Places, Table, tabulate
from sparsefir.structures._free import of_realization
from sparsefir.structures._nonlinear import Nonlinear
from sparsefir.structures._parametrization import Integrator, Parametrization
from sparsefir.structures._structure import Structure, plant_speeds
from sparsefir.structures._transfer import Companion, Entries, Ratio, monic

_KNOWN = {"pi": math.pi} | {name: getattr(math, name) for name in ("sqrt", "exp", "sin", "cos")}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Parametric(Structure):
    """A file keeps `function` only if it is text. Without it, the structure cannot be designed."""

    kind = "parametric"
    function: Any = None
    start: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in "tied", "fixed", "series":
            if getattr(self, option) is not None:
                raise InputError(f"A parametric structure has no {option}. Put it in the function.")
        is_named = isinstance(self.start, Mapping) and all(
            str(x).isidentifier() for x in self.start
        )
        if not (is_named and self.start and isinstance(self.bounds, Mapping | None)):
            raise InputError('start and bounds must be dicts by name, such as {"gain": 1.0}.')
        self._set(start={name: _number(name, value) for name, value in self.start.items()})
        table = self._table()
        for name, value, low, high in zip(
            self.start, self.start.values(), *table[2:4], strict=True
        ):
            if not low <= value <= high:
                raise InputError(
                    f"{name} starts at {value:g}, outside its bounds of {low:g} and {high:g}."
                )
        if self._is_formula:
            used = set().union(*(each.names for row in self._formulas for each in row))
            if idle := [name for name in self.start if name not in used]:
                raise InputError(f"start has {idle[0]!r}, which the formula does not use.")

    @property
    def _is_formula(self) -> bool:
        return not (self.function is None or callable(self.function))

    @functools.cached_property
    def _formulas(self) -> list[list[Formula]]:
        rows = np.atleast_2d(np.array(self.function, dtype=object))
        if rows.ndim > 2 or not all(isinstance(x, str | numbers.Real) for x in rows.flat):
            raise InputError(
                "function must be a function of the parameters, a formula as text, or rows of "
                f"formulas, not {self.function!r:.40}."
            )
        return [[Formula(str(each)) for each in row] for row in rows]

    def _system(self, values: Mapping[str, float], dt: float) -> Fractions | ForeignSystem:
        """Return the function's value, as polynomials unless it is in state space."""
        if callable(self.function):
            return _as_system(self.function(**values))
        variable = Ratio(1.0, {(1.0, 0.0): 1})
        names = _KNOWN | ({"z": variable, "dt": dt} if dt else {"s": variable}) | dict(values)
        rows = [[Ratio.of(x.evaluate(names)).polynomials() for x in row] for row in self._formulas]
        tops, bottoms = ([[each[k] for each in row] for row in rows] for k in (0, 1))
        return Fractions(tops, bottoms, None)

    def _settings(self) -> list[str]:
        return [f"in {' '.join(self.start)}"]

    def _resolved(self, plant: Plant) -> Self:
        links = True if self.pattern is None else fit_pattern(plant, self.pattern)
        return self._with(pattern=np.broadcast_to(links, (1, plant.nu, plant.ny)))

    def _fitted(self, plant: Plant) -> Parametrization:
        if self.function is None:
            raise InputError(
                "This parametric structure has no function, since a file keeps none but a formula. "
                "To design again, give parametric(function, start), and the result as initial."
            )
        return Parameters(self._resolved(plant), plant.dt, plant_speeds(plant), (), plant.sparse)

    def _table(self) -> Table:
        layout = Layout((len(self.start),), {name: i for i, name in enumerate(self.start)}, ...)
        for name, pair in (self.bounds or {}).items():
            if np.shape(pair) not in ((), (2,)):
                raise InputError(f"The bounds of {name} must be a pair (lower, upper).")
        places = Places.of(np.ones(layout.shape))
        return tabulate(layout, places, 0 * places.flat, None, self.bounds, self._limit)

    def _law(self, dt: float) -> str:
        if not self._is_formula:
            return "u = K y, where K is a function of these parameters"
        rows = (", ".join(each.text for each in row) for row in self._formulas)
        return f"u = ({'; '.join(rows)}) y"

    def _links(self, gains: Mapping[str, Array]) -> Mask:
        return np.asarray(self.pattern.any(axis=0))

    def _describing(self, controller: Controller, values: Mapping[str, object]) -> Controller:
        """Record on a new controller that it has these values."""
        gains = {name: np.array(_number(name, value)) for name, value in values.items()}
        return controller._described(self, self._law(controller.dt), gains)

    def _settled(self, controller: Controller) -> Structure:
        return of_realization(controller.state_space())

    def _breaches(self, controller: Controller) -> Iterator[str]:
        """A formula is evaluated again. The user's own function is never called."""
        if controller.gains.keys() != self.start.keys():
            yield f"The controller's parameters are not {', '.join(self.start)}."
            return
        values = np.array([controller.gains[name] for name in self.start])
        for name, value, low, high in zip(self.start, values, *self._table()[2:4], strict=True):
            if not low <= value <= high:
                yield f"{name} is {value:.17g}, outside its bounds of {low:g} and {high:g}."
        if self._is_formula and not self._gives(controller):
            yield "The controller's matrices are not those of its formula and parameters."

    def _gives(self, controller: Controller) -> bool:
        """Compare transfer functions, at a point beside each pole."""
        law, values = controller.state_space(), {x: float(v) for x, v in controller.gains.items()}
        speeds = np.abs(np.linalg.eigvals(law.A) - bool(law.dt))
        points = bool(law.dt) + np.exp(1.3j) * np.append(speeds[speeds > 1e-4 * speeds.sum()], 1.0)
        found = transfer(law, points)
        try:
            entries = _entries(self._system(values, law.dt))
        except ValueError:
            return False
        made = np.array(
            [np.polyval(num, points) / np.polyval(den, points) for num, den in entries.values()]
        )
        found = found.reshape(len(points), -1).T
        return found.shape == made.shape and np.allclose(found, made, 1e-6, 1e-9 * abs(made).max())


@dataclass(frozen=True, eq=False)
class Parameters(Nonlinear):
    """An unknown is a parameter or, if its bounds exclude zero, its logarithm over its start."""

    @functools.cached_property
    def _free(self) -> Mask:
        return self.table.groups >= 0

    @functools.cached_property
    def _start(self) -> Array:
        return np.clip(list(self.structure.start.values()), self.table.lower, self.table.upper)

    @functools.cached_property
    def _is_logarithm(self) -> Mask:
        return ((self.table.lower > 0) | (self.table.upper < 0))[self._free]

    def _theta(self, values: Array) -> Array:
        theta, logs = values[self._free].astype(float), self._is_logarithm
        theta[logs] = np.log(theta[logs] / self._start[self._free][logs])
        return theta

    def coefficients(self, theta: Array) -> Array:
        values, start = self._start.copy(), self._start[self._free]
        scaled = start * np.exp(np.clip(theta, -200, 200))
        values[self._free] = np.where(self._is_logarithm, scaled, theta)
        return np.clip(values, self.table.lower, self.table.upper)

    @functools.cached_property
    def size(self) -> int:
        return int(self._free.sum())

    @functools.cached_property
    def lower(self) -> Array:
        return np.minimum(self._theta(self.table.lower), self._theta(self.table.upper))

    @functools.cached_property
    def upper(self) -> Array:
        return np.maximum(self._theta(self.table.lower), self._theta(self.table.upper))

    @functools.cached_property
    def typical(self) -> Array:
        start = np.abs(self._start[self._free])
        return np.where(self._is_logarithm, 1.0, np.where(start > 0, start, math.nan))

    @functools.cached_property
    def neutral(self) -> Array:
        """The start, or a point beside it if something cancels there that elsewhere does not."""
        start = self._theta(self._start)
        with contextlib.suppress(InputError):
            self._realized(self._start)
            return start
        return start + 1e-3 * (self._probes(start)[0] - start)

    @property
    def pattern(self) -> Mask:
        used = (self.support | (self._matrix(self.neutral) != 0)).astype(float)
        return paths(split_system(used, self.states, self.dt))[None]

    @functools.cached_property
    def integrators(self) -> list[Integrator]:
        return []

    def _system(self, values: Array) -> Fractions | ForeignSystem:
        named = dict(zip(self.structure.start, values.tolist(), strict=True))
        system: Fractions | ForeignSystem = self.structure._system(named, self.dt)
        return system

    @functools.cached_property
    def _realization(self) -> Callable[[Any], Array]:
        """The way from the function's value to its matrices, chosen near the start."""
        try:
            first = self._system(self._start)
            others = [
                self._system(self.coefficients(x)) for x in self._probes(self._theta(self._start))
            ]
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"The structure's function fails at or near start: {error}") from error
        shape = first.D.shape if isinstance(first, ForeignSystem) else _shape(first)
        if shape != (self.nu, self.ny):
            raise InputError(
                f"The function's system has {shape[0]} output(s) and {shape[1]} input(s), and the "
                f"plant {self.nu} control(s) and {self.ny} measurement(s). Give one for each."
            )
        name = "The function's system"
        if isinstance(first, ForeignSystem):
            return lambda system: system_matrix(system.at(self.dt, name))
        form = Companion.of([_entries(each) for each in others], shape, self.dt)
        I = np.eye(form.order)
        ForeignSystem(I, I, I, I, first.dt).at(self.dt, name)  # which refuses another time base
        return lambda system: form.matrix(_entries(system))

    def _realized(self, values: Array) -> Array:
        return self._realization(self._system(values))

    def _matrix(self, theta: Array) -> Array:
        known = self._known
        if (key := theta.tobytes()) not in known:
            if len(known) > 2 * self.size + 2:
                del known[next(iter(known))]
            known[key] = np.full(self._shape, math.nan)
            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                known[key][:] = self._realized(self.coefficients(theta)).reshape(self._shape)
        return known[key]

    @functools.cached_property
    def _known(self) -> dict[bytes, Array]:
        """The last few matrices, since the user's function may be slow."""
        return {}

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        self._realization  # noqa: B018 (its errors are for the user)
        M = self._realized(self.coefficients(self.neutral))
        if not np.isfinite(M).all():
            raise InputError("The function's system has an entry that is not finite at start.")
        return M.shape

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.pattern & ~self.structure.pattern).any():
            raise InputError("The function's system has a link outside the pattern. Allow it.")

    def cancelled_pole(self, plant: Plant) -> complex | None:
        return None

    def simpler(self) -> Parametrization | None:
        return None

    def controller(self, theta: Array) -> Controller:
        law = Controller._realized(split_system(self._matrix(theta).copy(), self.states, self.dt))
        values = dict(zip(self.structure.start, self.coefficients(theta), strict=True))
        described: Controller = self.structure._describing(law, values)
        return described

    def parameters(self, initial: object, *, strict: bool = True) -> Array:
        given = initial.gains if isinstance(initial, Controller) else initial
        if not isinstance(given, Mapping):
            raise InputError("initial must be a design of this structure, or a dict of its values.")
        start = self.structure.start
        named = {one_of("parameter in initial", x, start): _number(x, given[x]) for x in given}
        return self._theta(np.clip(list((start | named).values()), *self.table[2:4]))


def _number(name: str, value: object) -> float:
    if (number := real_array(f"The parameter {name}", value)).size != 1:
        raise InputError(f"The parameter {name} must be one number. Give each entry its own name.")
    return float(number.item())


def _as_system(value: Any, name: str = "The function's value") -> Fractions | ForeignSystem:
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        rows = [[_scalar(name, each) for each in row] for row in value]
        times = [each.dt for row in rows for each in row if each.dt is not None]
        tops = [[each.numerators[0][0] for each in row] for row in rows]
        bottoms = [[each.denominators[0][0] for each in row] for row in rows]
        return Fractions(tops, bottoms, next(iter(times), None))
    return fractions_of(name, value) or linear_system(name, value)


def _scalar(name: str, value: Any) -> Fractions:
    found = fractions_of(name, (value, 1) if isinstance(value, numbers.Real) else value)
    if found is None or _shape(found) != (1, 1):
        raise InputError(f"{name} has rows, so each entry must be a number or a transfer function.")
    return found


def _shape(system: Fractions) -> tuple[int, int]:
    if len(lengths := {len(row) for row in system.numerators}) > 1:
        raise InputError("The rows of the function's value differ in length.")
    return len(system.numerators), lengths.pop()


def _entries(system: Any) -> Entries:
    tops, bottoms, _ = system
    return {(i, j): monic(tops[i][j], bottoms[i][j]) for i, j in np.ndindex(_shape(system))}
