"""The structure whose poles are free: any controller of a given order."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array, Mask, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir._limits import MAX_STATES, check_count
from sparsefir._models.controller import Controller
from sparsefir._models.pattern import fit_pattern, zeros_and_ones
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Slots, Wiring, system_matrix
from sparsefir._numerics.connections import lasting_poles, paths, reachable
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import Layout, Places, Table
from sparsefir.structures._minimal import check_movable
from sparsefir.structures._parametrization import Parametrization
from sparsefir.structures._structure import Structure, Tabulated, plant_speeds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Free(Tabulated):
    """The coefficients ``[A B; C D]``, with `states` states for each station.

    The structure of a given realization has `_entries` instead: those of the coefficients that may
    be nonzero. Then `states` counts them all.
    """

    kind = "state_space"
    states: int
    _entries: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(states=whole_number("states", self.states))
        check_count("The number of states", self.states, MAX_STATES)
        if self._entries is not None:
            self._set(_entries=zeros_and_ones(self._entries, "entries"))

    def _settings(self) -> list[str]:
        return [f"{self.states} states"]

    def _resolved(self, plant: Plant) -> Self:
        shape = plant.nu, plant.ny
        links = np.ones(shape, bool) if self.pattern is None else fit_pattern(plant, self.pattern)
        if links.size != math.prod(shape):
            raise InputError(
                f"The pattern has shape {links.shape}. A state-space controller has no taps or "
                f"terms, so give one pattern of shape {shape}."
            )
        fitted = self._with(pattern=links.reshape(1, *shape))
        held_dense = fitted._order + (0 if plant.sparse else plant.nx)
        check_count("The number of closed-loop states", held_dense, MAX_STATES)
        return fitted

    def _fitted(self, plant: Plant) -> Parametrization:
        return replace(super()._fitted(plant), speeds=plant_speeds(plant))

    def _stations(self) -> list[tuple[Array, Array, Array]]:
        """Return the states, the controls and the measurements of each station."""
        links = self.pattern[0]
        if self._entries is not None:
            return [(np.arange(self.states), np.arange(len(links)), np.arange(links.shape[1]))]
        controls: dict[bytes, list[int]] = {}
        for i in np.flatnonzero(links.any(axis=1)):
            controls.setdefault(links[i].tobytes(), []).append(int(i))
        return [
            (k * self.states + np.arange(self.states), np.array(u), np.flatnonzero(links[u[0]]))
            for k, u in enumerate(controls.values())
        ]

    @property
    def _order(self) -> int:
        return self.states * len(self._stations())

    def _layout(self) -> Layout:
        n, (_, nu, ny) = self._order, self.pattern.shape
        named = {"A": np.s_[:n, :n], "B": np.s_[:n, n:], "C": np.s_[n:, :n], "D": np.s_[n:, n:]}
        return Layout((n + nu, n + ny), named, named["D"])

    def _allowed(self) -> Mask:
        allowed, n = np.zeros(self._layout().shape, dtype=bool), self._order
        for x, u, y in self._stations():
            allowed[np.ix_(np.r_[x, n + u], np.r_[x, n + y])] = True
        if self._entries is None:
            return allowed
        if self._entries.shape != allowed.shape:
            raise InputError(f"entries has shape {self._entries.shape}, not {allowed.shape}.")
        return np.asarray(self._entries)

    def _tie_links(self, places: Places, labels: Array) -> Array:
        """Give tied links one entry of D, one row of C, one column of B, and one A."""
        n, labels = self._order, places.put(labels)[self._layout().links] * self.pattern[0]
        entry = np.arange(math.prod(self._layout().shape)).reshape(self._layout().shape)
        states = {i: x for x, u, _ in self._stations() for i in u}
        first: dict[int, Array] = {}
        pairs = [np.zeros((2, 0), dtype=int)]
        for i, j in np.argwhere(labels):
            own = entry[np.ix_(np.r_[states[i], n + i], np.r_[states[i], n + j])].ravel()
            pairs.append(np.array([first.setdefault(labels[i, j], own), own]))
        edges = np.hstack(pairs)
        graph = scipy.sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (entry.size,) * 2)
        groups = scipy.sparse.csgraph.connected_components(graph)[1].reshape(entry.shape)
        return places.take(np.where(np.isin(entry, edges), groups + 1, 0))

    def _wire(self, table: Table, dt: float) -> tuple[Wiring, Slots]:
        links, series = self.pattern[0], self._series(dt)
        wiring, poles = Wiring.free(self._order, *links.shape), lasting_poles(series)
        controls, measurements = (np.flatnonzero(links.any(axis=axis)) for axis in (1, 0))
        if poles.size and len(measurements) < len(controls):
            wiring = wiring.transposed().filtered(series, measurements).transposed()
        elif self.series is not None:
            wiring = wiring.filtered(series, controls)
        shape, index = table.places.shape, table.places.index
        slots = Slots((shape[0], shape[1]), np.arange(len(table.groups)), *index)
        check_movable(wiring, slots, table, poles, dt)
        return wiring, slots

    def _law(self, dt: float) -> str:
        return f"x{'+' if dt else chr(39)} = A x + B y, u = C x + D y"

    def _links(self, gains: Mapping[str, Array]) -> Mask:
        return paths(_system(gains))

    def _neutral(self, places: Places, dt: float, speeds: tuple[float, float]) -> Array:
        """Return distinct stable poles that y excites and u does not yet show.

        With B zero as well, the gradient in both B and C would vanish.
        """
        coefficients, n = np.zeros(self._layout().shape), self._order
        rates = np.geomspace(speeds[0] / 2, speeds[1] * 2, self.states + 2)[1:-1]
        poles, gains = (np.exp(-rates * dt), -np.expm1(-rates * dt)) if dt else (-rates, rates)
        for x, _, y in self._stations():
            coefficients[x, x] = poles
            mixture = np.cos(np.add.outer(np.arange(len(x)), 2 * np.arange(len(y))) ** 2)
            coefficients[np.ix_(x, n + y)] = gains[:, None] * mixture
        return places.take(coefficients)

    def _embed(self, initial: object, neutral: Any, strict: bool) -> list[tuple[Any, object]]:
        layout, n = self._layout(), self._order
        if isinstance(initial, Controller):
            system = self._without_series(initial._dense())
            given = system_matrix(system)
            if given.shape == neutral.shape and not given[~self._allowed()].any():
                return [(..., given)]
            return [(..., self._distributed(system, neutral, strict))]
        parts: list[tuple[Any, object]] = [(..., neutral)]
        for index, value in layout.parts("initial", initial):
            values = real_array("initial", value)
            is_feedthrough = index is None and values.size == neutral[n:, n:].size
            parts.append((layout.links if is_feedthrough else index, values))
        return parts

    def _without_series(self, initial: Controller) -> StateSpace:
        if self.series is None:
            return initial.state_space()
        theirs, dt = initial._structure, initial.dt
        if not isinstance(theirs, Free) or not np.array_equal(
            system_matrix(theirs._series(dt)), system_matrix(self._series(dt))
        ):
            raise InputError(
                "initial must be a state-space design with the same series filter, or the "
                "coefficients [A B; C D] without it."
            )
        return _system(initial.gains)

    def _distributed(self, system: StateSpace, neutral: Array, strict: bool) -> Array:
        """Give each station the states that it needs of a system. Its others stay neutral.

        Unless `strict`, a station with too few takes the first that it needs.
        """
        coefficients, n, m = neutral.copy(), self._order, len(system.A)
        if strict and (outside := np.argwhere(paths(system) & ~self.pattern[0])).size:
            raise InputError(
                f"initial is not zero outside the pattern, first in link {outside[0].tolist()}. "
                "Allow that link, or leave initial out."
            )
        given = system_matrix(system)
        moved, seen = reachable(system.A, system.B), reachable(system.A.T, system.C.T)
        for x, u, y in self._stations():
            needed = np.flatnonzero(moved[:, y].any(axis=1) & seen[:, u].any(axis=1))
            if strict and len(needed) > len(x):
                raise InputError(
                    f"initial needs {len(needed)} states for the controls {u.tolist()}, and the "
                    f"structure has {len(x)}. Raise states."
                )
            x, needed = x[: len(needed)], needed[: len(x)]
            source = np.ix_(np.r_[needed, m + u], np.r_[needed, m + y])
            coefficients[np.ix_(np.r_[x, n + u], np.r_[x, n + y])] = given[source]
        return coefficients

    def _restricted(self, pattern: Mask) -> Self:
        pattern = np.asarray(pattern)
        if not self.states or (pattern == self.pattern).all():
            return self._with(pattern=pattern)
        if (restricted := self._regrouped(pattern=pattern)) is None:
            raise InputError(
                "Links cannot be dropped from this state-space structure: that regroups its "
                "states, and tied, fixed or bounds name them or those links. Leave these out."
            )
        return restricted

    def _simpler(self, table: Table) -> Structure | None:
        layout = self._layout()
        C = layout.within(layout.named["C"], table.places.index)[0]
        can_vanish = (table.lower[C] <= 0).all() and (table.upper[C] >= 0).all()
        return self._regrouped(states=self.states - 1) if self._order and can_vanish else None

    def _regrouped(self, **fields: object) -> Self | None:
        """Return the structure with other states, unless an option speaks of the present ones."""
        other, layout = self._with(**fields), self._layout()
        is_whole = not isinstance(self.tied, Mapping) and np.shape(self.tied) == layout.shape
        if self._entries is None and not is_whole:
            with contextlib.suppress(InputError):
                other._table()
                return other
        return None


def of_realization(system: StateSpace) -> Free:
    """Return the structure whose coefficients are the nonzero entries of this system."""
    entries = system_matrix(system) != 0
    return Free(paths(system)[None], states=len(system.A), _entries=entries)


def _system(gains: Mapping[str, Array]) -> StateSpace:
    return StateSpace(gains["A"], gains["B"], gains["C"], gains["D"], 0.0)
