"""The structures ``K = sum of Q[i] f_i``, whose filters f_i are fixed."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError
from sparsefir._limits import check_shape
from sparsefir._models.controller import Controller
from sparsefir._models.pattern import fit_pattern
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Wiring
from sparsefir._numerics.connections import cascade, lasting_poles, transfer
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import Layout, Table
from sparsefir.structures._minimal import check_movable, wire_sum
from sparsefir.structures._structure import Structure, Tabulated


class Sum(Tabulated):
    """A structure with one (nu, ny) matrix of coefficients for each of its terms."""

    @abc.abstractmethod
    def _names(self) -> list[str]:
        """Return the name of each term's matrix."""

    @abc.abstractmethod
    def _bank(self, terms: tuple[int, ...], dt: float) -> StateSpace:
        """Return a minimal system with one input, and these terms' filters as its outputs."""

    @abc.abstractmethod
    def _families(self, dt: float) -> Sequence[Sequence[int]]:
        """Return the terms in sets that share poles."""

    @abc.abstractmethod
    def _shortened(self) -> dict[str, object]:
        """Return the settings of the next simpler structure, which has only the first terms."""

    def _resolved(self, plant: Plant) -> Self:
        names = self._names()
        shape = len(names), plant.nu, plant.ny
        check_shape("The pattern", shape)
        links = True if self.pattern is None else fit_pattern(plant, self.pattern)
        if np.ndim(links) == 3 and np.shape(links) != shape:
            raise InputError(
                f"The pattern has shape {np.shape(links)}, and the structure has {len(names)} "
                f"term(s): {', '.join(names)}. Give one pattern for all, or one for each."
            )
        return self._with(pattern=np.broadcast_to(links, shape))

    def _layout(self) -> Layout:
        return Layout(self.pattern.shape, {name: i for i, name in enumerate(self._names())}, ...)

    def _allowed(self) -> Mask:
        return np.asarray(self.pattern)

    def _tie_links(self, labels: Array) -> Array:
        return np.where(labels > 0, labels + labels.max() * np.indices(labels.shape)[0], 0)

    def _wire(self, table: Table, dt: float) -> tuple[Wiring, Array]:
        series, terms = self._series(dt), tuple(range(len(self.pattern)))
        if lasting_poles(series).size:  # every term has these poles
            wiring, slots = wire_sum(table, [terms], lambda t: cascade(series, self._bank(t, dt)))
        else:
            wiring, slots = wire_sum(table, self._families(dt), lambda t: self._bank(t, dt))
            wiring = wiring.filtered(series, np.flatnonzero(table.present.any(axis=(0, 2))))
        filters = (self._bank((term,), dt) for term in self._may_last(dt))
        poles = [lasting_poles(each) for each in (series, *filters)]
        check_movable(wiring, slots, table, np.concatenate(poles), dt)
        return wiring, slots

    def _may_last(self, dt: float) -> list[int]:
        """Return the terms of the families that have a pole which does not decay."""
        families = (tuple(each) for each in self._families(dt) if each)
        return [t for each in families if lasting_poles(self._bank(each, dt)).size for t in each]

    def _lasting_terms(self, dt: float) -> dict[float, list[int]]:
        found: dict[float, list[int]] = {}
        for term in [] if self._is_fir else self._may_last(dt):
            poles = lasting_poles(self._bank((term,), dt))
            for frequency in np.abs(np.angle(poles) if dt else poles.imag):
                found.setdefault(float(f"{frequency:.9g}"), []).append(term)
        return found

    def _links(self, gains: Mapping[str, Array]) -> Mask:
        return np.asarray(np.any([gains[name] != 0 for name in self._names()], axis=0))

    def _neutral(self, dt: float, speeds: tuple[float, float]) -> Array:
        return np.zeros(self.pattern.shape)

    def _samples(self, dt: float) -> Array:
        """Return some values of each term's filter, by which to recognize it."""
        points = np.exp(1j * np.array([0.3, 1.1, 2.3]))
        points = 1.1 * points if dt else points * np.array([1e-3, 1, 1e3])
        series = self._series(dt)
        filters = (cascade(series, self._bank((t,), dt)) for t in range(len(self._names())))
        return np.array([transfer(each, points).ravel() for each in filters])

    def _embed(self, initial: object, neutral: Array, dt: float, strict: bool) -> Array:
        if isinstance(initial, Controller):
            if not (self._is_fir and hasattr(initial, "taps")):
                return self._matched(initial, strict)
            initial = initial.taps
        coefficients = np.zeros(self.pattern.shape)
        if isinstance(initial, Mapping):
            layout = self._layout()
            for index, value in layout.parts("initial", initial):
                layout.write(coefficients, "initial", index, real_array("initial", value))
            return coefficients
        given, count = self._stacked(initial), len(coefficients)
        if strict and given[count:].any():
            raise InputError(
                f"initial has order {len(given) - 1}, above the order {count - 1} that was asked "
                "for. Raise order, or drop the last taps."
                if self.kind == "fir"
                else f"initial has {len(given)} terms, and the structure only {count}."
            )
        coefficients[: len(given)] = given[:count]
        return coefficients

    def _stacked(self, initial: object) -> Array:
        given, shape = real_array("initial", initial), self.pattern.shape[1:]
        if given.ndim < 2 and 1 in shape and given.size == math.prod(shape):
            given = given.reshape(shape)
        if given.ndim not in (2, 3) or given.shape[-2:] != shape or not given.size:
            noun = "tap" if self.kind == "fir" else "term"
            raise InputError(
                f"initial has shape {given.shape}. Give one {noun} of shape {shape}, or several of "
                f"shape ({noun}s, {shape[0]}, {shape[1]})."
            )
        return given.reshape(-1, *shape)

    def _matched(self, initial: Controller, strict: bool) -> Array:
        """Return the coefficients of a controller each of whose terms is one of ours."""
        from sparsefir.structures._kinds import Fir  # which is itself a Sum

        theirs = initial._structure and initial._structure._settled(initial)
        gains = [gain for gain in initial.gains.values() if gain.ndim]
        if hasattr(initial, "taps") and not isinstance(theirs, Sum):
            theirs, gains = Fir(order=initial.order), list(initial.taps)
        if not isinstance(theirs, Sum):
            raise InputError(
                f"initial is a state-space system, and has no terms to match those of a "
                f"{self.kind} structure. Give a design of this structure, or its coefficients."
            )
        ours, coefficients = self._samples(initial.dt), np.zeros(self.pattern.shape)
        terms = zip(theirs._names(), theirs._samples(initial.dt), gains, strict=True)
        for term, (name, samples, gain) in enumerate(terms):
            matches = np.flatnonzero(np.isclose(ours, samples, rtol=1e-9, atol=0).all(axis=1))
            if matches.size:
                coefficients[term if term in matches else matches[0]] += self._stacked(gain)[0]
            elif strict and gain.any():
                raise InputError(
                    f"The term {name} of initial has a filter that none of "
                    f"{', '.join(self._names())} has. Give a controller with the same filters, or "
                    "an array of coefficients."
                )
        return coefficients

    def _restricted(self, pattern: Mask) -> Self:
        if self.fixed is None:
            return self._with(pattern=pattern)
        table = self._table()
        fixed = np.where(pattern & (table.groups < 0), table.constants, math.nan)
        return self._with(pattern=pattern, fixed=fixed)

    def _simpler(self, table: Table) -> Structure | None:
        if len(self.pattern) == 1:
            return None
        bare = self._with(pattern=None, tied=None, fixed=None, bounds=None, **self._shortened())
        kept, dropped = zip(*(np.split(a, [len(bare._names())]) for a in table), strict=True)
        first, rest = Table(*kept), Table(*dropped)
        can_vanish = ~rest.present | ((rest.lower <= 0) & (rest.upper >= 0))
        is_tied = np.isin(rest.groups[rest.groups >= 0], first.groups).any()
        if is_tied or not can_vanish.all() or not first.present.any():
            return None
        is_bounded = self.bounds is not None or self.fixed is not None
        return bare._with(
            pattern=first.present,
            tied=None if self.tied is None else first.groups + 1,
            bounds=(first.lower, first.upper) if is_bounded else None,
        )
