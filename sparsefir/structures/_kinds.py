"""The filters of the FIR, PID, Laguerre and general basis structures."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sparsefir._errors import InputError, one_of
from sparsefir._limits import MAX_ORDER, check_count
from sparsefir._models.controller import Controller
from sparsefir._models.foreign import ForeignSystem
from sparsefir._models.pattern import checked_order, tap_pattern
from sparsefir._models.plant import Plant
from sparsefir._numerics.connections import controllable_part, diagonal, lasting_poles, static
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._parametrization import Parametrization
from sparsefir.structures._structure import Structure, filter_text, plant_speeds, scalar_filter
from sparsefir.structures._sums import Sum
from sparsefir.structures._tuned_filter import TunedFilter


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fir(Sum):
    kind = "fir"
    order: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        layered = self.pattern is not None and self.pattern.ndim == 3 and all(self.pattern.shape)
        order = checked_order(self.order) or (len(self.pattern) - 1 if layered else 0)
        self._set(order=order)

    @property
    def _is_fir(self) -> bool:
        return self.series is None

    def _settings(self) -> list[str]:
        return [f"order {self.order}"]

    def _resolved(self, plant: Plant) -> Self:
        if self.order and not plant.dt:
            raise InputError(
                "The plant is continuous (dt = 0), and an FIR controller needs a sample time. "
                "Pass plant.discretize(sample_time)."
            )
        return self._with(pattern=tap_pattern(plant, self.pattern, self.order))

    def _names(self) -> list[str]:
        return [f"taps[{i}]" for i in range(self.order + 1)]

    def _law(self, dt: float) -> str:
        return "u[k] = sum of taps[i] y[k - i]" if self.order else "u = taps[0] y"

    def _bank(self, terms: tuple[int, ...], dt: float) -> StateSpace:
        return _laguerre_bank(0.0, terms, dt)

    def _families(self, dt: float) -> Sequence[Sequence[int]]:
        return [[0], range(1, self.order + 1)]

    def _shortened(self) -> dict[str, object]:
        return {"order": 0}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pid(Sum):
    kind = "pid"
    terms: str = "pid"
    derivative_filter: Any = None  # a time constant, or the range in which it is tuned

    def __post_init__(self) -> None:
        super().__post_init__()
        terms = self.terms.lower() if isinstance(self.terms, str) else self.terms
        self._set(terms=one_of("terms", terms, ("p", "pi", "pd", "pid")))
        if (given := self.derivative_filter) is not None:
            is_pair = isinstance(given, tuple | list | np.ndarray) and np.shape(given) == (2,)
            low, high = (
                _finite("derivative_filter", x) for x in (given if is_pair else [given] * 2)
            )
            if low < 0:
                raise InputError("derivative_filter is a time constant, and cannot be negative.")
            if high < low:
                raise InputError(f"derivative_filter is ({low:g}, {high:g}). Give the lower first.")
            self._set(derivative_filter=(low, high) if low < high else low)

    @property
    def _is_tuned(self) -> bool:
        return "d" in self.terms and isinstance(self.derivative_filter, tuple)

    def _fitted(self, plant: Plant) -> Parametrization:
        if not self._is_tuned:
            return super()._fitted(plant)
        return TunedFilter(self._resolved(plant), plant.dt, plant_speeds(plant), (), plant.sparse)

    def _settled(self, controller: Controller) -> Structure:
        if not self._is_tuned:
            return self
        return self._with(derivative_filter=float(controller.gains.get("Tf", math.nan)))

    def _breaches(self, controller: Controller) -> Iterator[str]:
        if self._is_tuned:
            (low, high), Tf = self.derivative_filter, controller.gains.get("Tf", math.nan)
            if not low <= Tf <= high:
                yield f"Tf is {Tf:.17g}, outside its bounds of {low:g} and {high:g}."

    def _settings(self) -> list[str]:
        if self._is_tuned:
            return [f"terms {self.terms}", "Tf from {:g} to {:g}".format(*self.derivative_filter)]
        known = "d" in self.terms and self.derivative_filter is not None
        return [f"terms {self.terms}", *([f"Tf = {self.derivative_filter:g}"] if known else [])]

    def _resolved(self, plant: Plant) -> Self:
        fitted = super()._resolved(plant)
        if "d" not in self.terms or self.derivative_filter is not None:
            return fitted
        return fitted._with(derivative_filter=plant.dt or 0.1 / plant_speeds(plant)[1])

    def _names(self) -> list[str]:
        return [f"K{term}" for term in self.terms]

    def _law(self, dt: float) -> str:
        texts = {"p": "Kp", "i": "Ki / s", "d": "Kd s / (Tf s + 1)"}
        if dt:
            texts |= {"i": "Ki dt / (z - 1)", "d": "Kd (z - 1) / ((Tf + dt) z - Tf)"}
        law = f"u = ({' + '.join(texts[term] for term in self.terms)}) y"
        return law + (f" with Tf = {self.derivative_filter:.6g}" if "d" in self.terms else "")

    def _bank(self, terms: tuple[int, ...], dt: float) -> StateSpace:
        return _stacked([self._filter(self.terms[term], dt) for term in terms])

    def _filter(self, term: str, dt: float) -> StateSpace:
        if term == "p":
            return static(1, dt)
        if term == "i":
            return _first_order(1, dt, 1, 0, dt) if dt else _first_order(0, 1, 1, 0, dt)
        if not (lag := (self.derivative_filter or 0) + dt):
            raise InputError(
                "derivative_filter is 0, and a pure derivative has no state-space form in "
                "continuous time. Give a time constant above zero."
            )
        a, b = (1 - dt / lag, dt / lag) if dt else (-1 / lag, 1 / lag)
        return _first_order(a, b, -1 / lag, 1 / lag, dt)  # the state is y, smoothed

    def _families(self, dt: float) -> Sequence[Sequence[int]]:
        return [[term] for term in range(len(self.terms))]

    def _shortened(self) -> dict[str, object]:
        return {"terms": self.terms[:-1]}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Laguerre(Sum):
    kind = "laguerre"
    order: int
    pole: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=checked_order(self.order), pole=_finite("pole", self.pole))

    def _settings(self) -> list[str]:
        return [f"order {self.order}", f"pole {self.pole:g}"]

    def _names(self) -> list[str]:
        return [f"Q[{i}]" for i in range(self.order + 1)]

    def _law(self, dt: float) -> str:
        pole = f"z = {self.pole:.6g}" if dt else f"s = {-abs(self.pole):.6g}"
        return f"u = (Q[0] + sum of Q[i] L_i) y, with the Laguerre functions of the pole {pole}"

    def _bank(self, terms: tuple[int, ...], dt: float) -> StateSpace:
        if dt and abs(self.pole) >= 1:
            raise InputError(
                f"pole is {self.pole:g}, and on a discrete plant must lie between -1 and 1. For a "
                f"time constant T, give exp(-{dt:g} / T)."
            )
        if not dt and not self.pole:
            raise InputError(
                "pole is 0, and on a continuous plant must be stable. For a time constant T, give "
                "-1 / T."
            )
        return _laguerre_bank(self.pole, terms, dt)

    def _families(self, dt: float) -> Sequence[Sequence[int]]:
        return [[0], range(1, self.order + 1)]

    def _shortened(self) -> dict[str, object]:
        return {"order": 0}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Basis(Sum):
    kind = "basis"
    filters: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        single = str, Mapping, ForeignSystem, StateSpace
        listed = isinstance(self.filters, Iterable) and not isinstance(self.filters, single)
        if not listed or not (filters := list(self.filters)):
            raise InputError("filters must be a list of one or more scalar systems or numbers.")
        check_count("The number of filters", len(filters), MAX_ORDER + 1)
        self._set(filters=tuple(scalar_filter(f"filters[{i}]", f) for i, f in enumerate(filters)))

    def _settings(self) -> list[str]:
        return [f"{len(self.filters)} filters"]

    def _names(self) -> list[str]:
        return [f"Q[{i}]" for i in range(len(self.filters))]

    def _law(self, dt: float) -> str:
        texts = (filter_text(self._bank((i,), dt)) for i in range(len(self.filters)))
        return f"u = (sum of Q[i] filters[i]) y with the filters {', '.join(texts)}"

    def _bank(self, terms: tuple[int, ...], dt: float) -> StateSpace:
        bank = _stacked([self.filters[i].at(dt, f"filters[{i}]") for i in terms])
        return controllable_part(bank) if len(terms) > 1 and lasting_poles(bank).size else bank

    def _families(self, dt: float) -> Sequence[Sequence[int]]:
        poles = [lasting_poles(self._bank((i,), dt)) for i in range(len(self.filters))]
        shared = [[np.isclose(p[:, None], q, atol=1e-9).any() for q in poles] for p in poles]
        count, labels = scipy.sparse.csgraph.connected_components(np.array(shared))
        return [np.flatnonzero(labels == label).tolist() for label in range(count)]

    def _shortened(self) -> dict[str, object]:
        return {"filters": self.filters[:1]}


def _finite(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number, not {value!r:.40}.")
    return float(value)


def _first_order(a: float, b: float, c: float, d: float, dt: float) -> StateSpace:
    A, B, C, D = np.array([a, b, c, d], dtype=float).reshape(4, 1, 1)
    return StateSpace(A, B, C, D, dt)


def _stacked(filters: Sequence[StateSpace]) -> StateSpace:
    """Return the system that feeds one input to all the filters."""
    A, B, C, D, dt = diagonal(filters)
    return StateSpace(A, B.sum(axis=1, keepdims=True), C, D.sum(axis=1, keepdims=True), dt)


def _laguerre_bank(pole: float, terms: tuple[int, ...], dt: float) -> StateSpace:
    """Return the chain whose states are the Laguerre functions of its input, term 0."""
    n = max(terms)
    if dt:
        signs = (-pole) ** np.arange(n)
        column, B = np.append(pole, (1 - pole**2) * signs)[:n], math.sqrt(1 - pole**2) * signs
    else:
        p, signs = abs(pole), (-1.0) ** np.arange(n)
        column, B = np.append(-p, 2 * p * signs)[:n], math.sqrt(2 * p) * signs
    A = np.tril(scipy.linalg.toeplitz(column)) if n else np.eye(0)
    D, C = np.hsplit(np.eye(n + 1)[list(terms)], [1])
    return StateSpace(A + 0.0, B[:, None] + 0.0, C, D, dt)
