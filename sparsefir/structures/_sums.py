"""The structures ``K = sum of Q[i] f_i``, whose filters f_i are fixed."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_SPARSE_SIZE, MAX_STATES
from sparsefir._models.controller import Controller
from sparsefir._models.pattern import layered, links_for
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Slots, Wiring
from sparsefir._numerics.connections import cascade, lasting_poles, transfer
from sparsefir._numerics.sparse import is_sparse
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import Layout, Places, Table, numbers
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
        names, links = self._names(), links_for(plant, self.pattern)
        if links.ndim == 3 and len(links) != len(names):
            raise InputError(
                f"The pattern has shape {links.shape}, and the structure has {len(names)} "
                f"term(s): {', '.join(names)}. Give one pattern for all, or one for each."
            )
        return self._with(pattern=layered(links, len(names)))

    def _layout(self) -> Layout:
        return Layout(self.pattern.shape, {name: i for i, name in enumerate(self._names())}, ...)

    def _allowed(self) -> Any:
        return self.pattern

    def _tie_links(self, places: Places, labels: Array) -> Array:
        return np.where(labels > 0, labels + labels.max(initial=0) * places.index[0], 0)

    def _wire(self, table: Table, dt: float) -> tuple[Wiring, Slots]:
        series, terms = self._series(dt), tuple(range(len(self.pattern)))
        most = MAX_SPARSE_SIZE if is_sparse(self.pattern) else MAX_STATES
        if lasting_poles(series).size:  # every term has these poles
            wiring, slots = wire_sum(
                table, [terms], lambda t: cascade(series, self._bank(t, dt)), most
            )
        else:
            wiring, slots = wire_sum(table, self._families(dt), lambda t: self._bank(t, dt), most)
            if self.series is not None:
                wiring = wiring.filtered(series, np.unique(table.places.index[1, table.present]))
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

    def _neutral(self, places: Places, dt: float, speeds: tuple[float, float]) -> Array:
        return np.zeros(len(places.flat))

    def _samples(self, dt: float) -> Array:
        """Return some values of each term's filter, by which to recognize it."""
        points = np.exp(1j * np.array([0.3, 1.1, 2.3]))
        points = 1.1 * points if dt else points * np.array([1e-3, 1, 1e3])
        series = self._series(dt)
        filters = (cascade(series, self._bank((t,), dt)) for t in range(len(self._names())))
        return np.array([transfer(each, points).ravel() for each in filters])

    def _embed(self, initial: object, neutral: Any, strict: bool) -> list[tuple[Any, object]]:
        if isinstance(initial, Controller):
            if not (self._is_fir and hasattr(initial, "taps")):
                return self._matched(initial, strict)
            initial = initial.taps
        if isinstance(initial, Mapping):
            return [(term, finite(x)) for term, x in self._layout().parts("initial", initial)]
        given, count = self._stacked(initial), len(self.pattern)
        if strict and any(map(_is_used, given[count:])):
            raise InputError(
                f"initial has order {len(given) - 1}, above the order {count - 1} that was asked "
                "for. Raise order, or drop the last taps."
                if self.kind == "fir"
                else f"initial has {len(given)} terms, and the structure only {count}."
            )
        return list(enumerate(given[:count]))

    def _stacked(self, initial: object) -> Any:
        given, shape = finite(initial), self.pattern.shape[1:]
        if given.ndim < 2 and 1 in shape and given.size == math.prod(shape):
            given = given.reshape(shape)
        if given.ndim not in (2, 3) or given.shape[-2:] != shape or 0 in given.shape:
            noun = "tap" if self.kind == "fir" else "term"
            raise InputError(
                f"initial has shape {given.shape}. Give one {noun} of shape {shape}, or several of "
                f"shape ({noun}s, {shape[0]}, {shape[1]})."
            )
        return given if given.ndim == 3 else [given]

    def _matched(self, initial: Controller, strict: bool) -> list[tuple[Any, object]]:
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
        ours, coefficients = self._samples(initial.dt), dict[int, Any]()
        terms = zip(theirs._names(), theirs._samples(initial.dt), gains, strict=True)
        for term, (name, samples, gain) in enumerate(terms):
            matches = np.flatnonzero(np.isclose(ours, samples, rtol=1e-9, atol=0).all(axis=1))
            if matches.size:
                own = term if term in matches else int(matches[0])
                coefficients[own] = coefficients.get(own, 0) + self._stacked(gain)[0]
            elif strict and _is_used(gain):
                raise InputError(
                    f"The term {name} of initial has a filter that none of "
                    f"{', '.join(self._names())} has. Give a controller with the same filters, or "
                    "an array of coefficients."
                )
        return list(coefficients.items())

    def _restricted(self, pattern: Any) -> Self:
        if self.fixed is None:
            return self._with(pattern=pattern)
        table = self._table()
        is_fixed = table.places.take(pattern).astype(bool) & (table.groups < 0)
        fixed = table.places.put(np.where(is_fixed, table.constants, math.nan))
        return self._with(pattern=pattern, fixed=np.where(pattern, fixed, math.nan))

    def _simpler(self, table: Table) -> Structure | None:
        if len(self.pattern) == 1:
            return None
        bare = self._with(pattern=None, tied=None, fixed=None, bounds=None, **self._shortened())
        count = len(bare._names())
        is_kept = table.places.index[0] < count
        can_vanish = is_kept | ((table.lower <= 0) & (table.upper >= 0))
        is_tied = np.isin(table.groups[~is_kept & (table.groups >= 0)], table.groups[is_kept]).any()
        if is_tied or not can_vanish.all() or not table.present[is_kept].any():
            return None
        first = Places((count, *self.pattern.shape[1:]), table.places.flat[is_kept])
        is_bounded = self.bounds is not None or self.fixed is not None
        return bare._with(
            pattern=first.put(table.present[is_kept], is_sparse(self.pattern)),
            tied=None if self.tied is None else first.put(table.groups[is_kept] + 1),
            bounds=tuple(first.put(x[is_kept]) for x in table[2:4]) if is_bounded else None,
        )


def finite(initial: object) -> Any:
    """Return coefficients to start from, as an array or else as they are sparse."""
    return (numbers if is_sparse(initial) else real_array)("initial", initial)


def _is_used(gain: Any) -> bool:
    return bool(abs(gain).sum())
