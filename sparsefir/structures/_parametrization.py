"""A structure on a plant: the unknowns, and the static gain that they make."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._limits import MAX_SPARSE_SIZE, MAX_STATES, check_count
from sparsefir._models.controller import Controller, is_well_posed
from sparsefir._models.fir import augment
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Slots, Wiring, system_matrix
from sparsefir._numerics.connections import lasting_poles
from sparsefir._numerics.sparse import Stack, is_sparse
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import dense
from sparsefir.structures._coefficients import Places, Reading, Table
from sparsefir.structures._minimal import is_pole_of_loop, trials

_WELL_POSED_TRIES = 20
_MOST_DENSE_SIGNALS = 50  # of a law with dynamics on a sparse plant; with more, it is sparse too


class Integrator(NamedTuple):
    """The coefficients through which one control integrates, or resonates at a `frequency`.

    The frequency is per sample if time is discrete.
    """

    frequency: float
    links: Mask


@dataclass(frozen=True, eq=False)
class Parametrization:
    """The gains K that are `offset` plus an unknown in each of some `entries`, within bounds.

    The controller is ``u = K y`` on the plant that `augment` returns. `structure` is a `Structure`
    with its defaults and its pattern settled. `speeds` is a range of frequencies that are typical
    of the plant. The unknowns are numbered as they first appear in K, row by row.

    Gains and patterns are sparse if the plant is. Coefficients are vectors, as in `table`.
    """

    structure: Any
    dt: float
    speeds: tuple[float, float] = (1.0, 1.0)
    feedthroughs: tuple[Array, ...] = ()  # each plant's D22, if it is not zero
    sparse: bool = False  # whether the plant is
    is_affine: ClassVar[bool] = True  # descent needs only `gain`, `support` and `derivative`

    def __post_init__(self) -> None:
        self._slots  # noqa: B018 (so that a structure that is wrong is refused here)

    @functools.cached_property
    def table(self) -> Table:
        table: Table = self.structure._table()
        return table

    @functools.cached_property
    def _wired(self) -> tuple[Wiring, Slots]:
        wiring, slots = self.structure._wire(self.table, self.dt)
        return wiring.sparse() if self.sparse else wiring.dense(), slots

    @functools.cached_property
    def _slots(self) -> Slots:
        """The entries of the gain that hold coefficients, row by row."""
        if self.is_fir:  # its wiring is large, and is not needed
            (count, nu, ny), (taps, rows, sensors) = (
                self.table.places.shape,
                self.table.places.index,
            )
            columns = (count - 1 - taps) * ny + sensors
            slots = Slots((nu, count * ny), np.arange(len(rows)), rows, columns)
        else:
            slots = self._wired[1]
        order = np.lexsort((slots.columns, slots.rows))
        return Slots(slots.shape, slots.numbers[order], slots.rows[order], slots.columns[order])

    @functools.cached_property
    def _unknowns(self) -> Array:
        """The unknown of each coefficient, or -1."""
        groups = self.table.groups[self._slots.numbers]
        distinct, first = np.unique(groups[groups >= 0], return_index=True)
        numbers = np.full(self.table.groups.max(initial=0) + 2, -1)
        numbers[distinct[np.argsort(first)]] = np.arange(len(distinct))
        return numbers[self.table.groups]

    @property
    def is_fir(self) -> bool:
        """Whether this is the paper's FIR filter or static gain, with nothing in series."""
        return bool(self.structure._is_fir)

    @property
    def is_free_fir(self) -> bool:
        """Whether it is also free of ties, fixed values and bounds other than `max_gain`."""
        options = self.structure.tied, self.structure.fixed, self.structure.bounds
        return self.is_fir and all(each is None for each in options)

    @property
    def nu(self) -> int:
        return int(self.structure.pattern.shape[1])

    @property
    def ny(self) -> int:
        return int(self.structure.pattern.shape[2])

    @property
    def states(self) -> int:
        """The number of the controller's states."""
        return self._slots.shape[1] - self.ny if self.is_fir else self._wired[0].A.shape[0]

    @property
    def pattern(self) -> Any:
        """The coefficients that may be nonzero, as (terms, nu, ny); under free poles, the links."""
        if len(self.table.places.shape) < 3:
            return np.array(self.structure.pattern)
        return self.table.places.put(self.table.present, self.sparse)

    def at_links(self, index: Array) -> tuple[Array, Mask]:
        """Return the unknown, or -1, at some positions in `pattern`, and which are fixed off zero.

        Under free poles, these are D's.
        """
        layout = self.structure._layout()
        found = self.table.places.find(index[-len(layout.shape) :] + layout.corner(layout.links))
        return np.append(self._unknowns, -1)[found], np.append(self.table.constants, 0)[found] != 0

    @functools.cached_property
    def size(self) -> int:
        return int(self._unknowns.max(initial=-1)) + 1

    @functools.cached_property
    def offset(self) -> Array:
        return self.gain(np.zeros(self.size))

    @functools.cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """The row, the column and the unknown of each free entry of the gain, row by row."""
        _, numbers, rows, columns = self._slots
        free = self._unknowns[numbers] >= 0
        return rows[free], columns[free], self._unknowns[numbers[free]]

    @functools.cached_property
    def lower(self) -> Array:
        return self._of_unknowns(self.table.lower)

    @functools.cached_property
    def upper(self) -> Array:
        return self._of_unknowns(self.table.upper)

    @functools.cached_property
    def typical(self) -> Array:
        """The size that each unknown is known to have, or NaN if only the plant can tell."""
        return np.full(self.size, math.nan)

    def _of_unknowns(self, values: Array) -> Array:
        """Return for each unknown the value at one of its coefficients."""
        free, theta = self._unknowns >= 0, np.zeros(self.size)
        theta[self._unknowns[free]] = values[free]
        return theta

    @functools.cached_property
    def neutral(self) -> Array:
        """A start for a search: zero gain as far as the bounds allow, and stable free poles.

        If bounds or fixed values make that loop ill posed, the start is moved off it.
        """
        least = self._of_unknowns(self.structure._neutral(self.table.places, self.dt, self.speeds))
        theta = least = np.clip(least, self.lower, self.upper)
        random = np.random.default_rng(0)
        for _ in range(_WELL_POSED_TRIES):
            if self._is_well_posed(theta):
                return theta
            size = np.abs(self.gain(least)).max()
            theta = np.clip(least + size * random.uniform(-1, 1, self.size), self.lower, self.upper)
        raise InputError(
            "The structure's fixed values make the loop ill posed: I - D D22 is singular, where D "
            "is the controller's feedthrough. Change them, or delay the measurement."
        )

    def _is_well_posed(self, theta: Array) -> bool:
        return all(
            is_well_posed(self.controller(theta).state_space().D, D22) for D22 in self.feedthroughs
        )

    def gain(self, theta: Array) -> Array:
        return self._slots.filled(self.coefficients(theta), self.sparse)

    def dense(self) -> Parametrization:
        """Return the structure with the same unknowns for dense plants."""
        return replace(self, sparse=False)

    @functools.cached_property
    def support(self) -> Mask:
        """The entries of the gain that depend on theta."""
        return self._slots.filled(self._unknowns >= 0, self.sparse)

    def derivative(self, theta: Array) -> scipy.sparse.csr_array:
        """Return a row for each unknown: the derivative in it of the gain, flattened by rows."""
        return self._derivative

    @functools.cached_property
    def _derivative(self) -> scipy.sparse.csr_array:
        (rows, columns, unknowns), (height, width) = self.entries, self._slots.shape
        places = unknowns, rows * width + columns
        return scipy.sparse.csr_array((np.ones(len(rows)), places), (self.size, height * width))

    def coefficients(self, theta: Array) -> Array:
        return np.append(theta, 0.0)[self._unknowns] + self.table.constants

    def cancelled_pole(self, plant: Plant) -> complex | None:
        """Return a fixed pole that does not decay, and that the loop with this plant always has."""
        if self.is_fir or not self.states:
            return None
        wiring, gains = self._wired[0].dense(), itertools.islice(trials(self.table), 3)
        laws = [wiring.realize(self._slots.filled(each), self.dt) for each in gains]
        for pole in np.unique(lasting_poles(laws[0])):
            is_fixed = np.isclose(np.linalg.eigvals(laws[1].A), pole, rtol=1e-9, atol=1e-12).any()
            if is_fixed and all(is_pole_of_loop(pole, plant, law) for law in laws):
                return complex(pole)
        return None

    @functools.cached_property
    def integrators(self) -> list[Integrator]:
        """The fixed poles that do not decay and whose coefficients may all be zero."""
        table, found = self.table, {}
        excludes_zero = (table.lower > 0) | (table.upper < 0)
        needed = (table.constants != 0) | ((table.groups >= 0) & excludes_zero)
        for frequency, terms in self.structure._lasting_terms(self.dt).items():
            of_terms = table.present & np.isin(table.places.index[0], terms)
            for control in range(self.nu):
                links = of_terms & (table.places.index[1] == control)
                links |= np.isin(table.groups, table.groups[links & (table.groups >= 0)])
                if links.any() and not needed[links].any():
                    found[links.tobytes()] = Integrator(frequency, links)
        return list(found.values())

    def idle(self, theta: Array) -> Mask:
        """Return the coefficients of the integrators whose gains are all zero."""
        used = self.coefficients(theta) != 0
        idle = [each.links for each in self.integrators if not used[each.links].any()]
        return np.any([np.zeros(used.shape, dtype=bool), *idle], axis=0)

    def realizing(self, controller: Controller) -> Parametrization:
        """Return the structure without its idle integrators, if the controller lacks them."""
        if self.is_fir or controller.state_space().A.shape[0] >= self.states:
            return self
        idle = self.idle(self.parameters(controller, strict=False))
        return self.without(idle) if idle.any() else self

    def augment(self, plant: Plant) -> Plant:
        """Return the plant with the controller's states after its own."""
        if self.is_fir:
            return augment(plant, self.states // self.ny)
        limit = MAX_SPARSE_SIZE if plant.sparse else MAX_STATES
        check_count("The number of closed-loop states", plant.nx + self.states, limit)
        return self._wired[0].augment(plant)

    def controller(self, theta: Array) -> Controller:
        coefficients = self.table.places.put(self.coefficients(theta), self.sparse)
        if self.is_fir:
            return Controller(coefficients, self.dt)
        system = self._wired[0].realize(self.gain(theta), self.dt)
        if max(self.nu, self.ny) <= _MOST_DENSE_SIGNALS:
            A, B, C, D = map(dense, system[:4])
            system = StateSpace(A, B, C, D, self.dt)
        controller: Controller = self.structure._controller(coefficients, system)
        return controller

    def stacked(self, terms: Any) -> Any:
        """Return a matrix for each term in the form that suits the plant: sparse, or as it is."""
        return Stack(map(scipy.sparse.csr_array, terms)) if self.sparse else terms

    def parameters(self, initial: object, *, strict: bool = True) -> Array:
        """Return theta, within its bounds, for a controller or an array of coefficients.

        A controller that breaks the pattern, the ties or the fixed values is refused if `strict`.
        Otherwise the nearest coefficients that obey them are taken.
        """
        if isinstance(initial, Controller):
            self._check_fits(initial)
        places = self.table.places
        reading = Reading("initial", self.structure._layout(), places, 0.0)
        neutral = places.put(self.coefficients(self.neutral), self.sparse)
        for part, value in self.structure._embed(initial, neutral, strict):
            reading.write(part, value)
        given = reading.values
        theta, free = self._of_unknowns(given), self._unknowns >= 0
        members = self._unknowns[free]
        spread = np.bincount(members, given[free] - theta[members], self.size)
        theta = theta + spread / np.bincount(members, minlength=self.size)
        if strict:
            self._check_same(reading, self.coefficients(theta))
        return np.clip(theta, self.lower, self.upper)

    def rebuilt(self, gains: Mapping[str, Any]) -> Controller:
        """Return the controller that has exactly these gains, if the structure allows them."""
        return self.controller(self.parameters(gains))

    def implied(self, controller: Controller, theta: Array) -> Array:
        """Return the coefficients that best explain a rounding of the controller of theta."""
        if self.is_fir:
            return self.table.places.take(controller.taps)
        coefficients, places = self.coefficients(theta), np.flatnonzero(self.table.present)

        def entries(values: Array) -> Array:
            system = self._wired[0].dense().realize(self._slots.filled(values), self.dt)
            return system_matrix(system).ravel()

        units = np.equal.outer(places, np.arange(coefficients.size)).astype(float)
        slopes = np.array([entries(unit) for unit in units]) - entries(0 * coefficients)
        change = system_matrix(controller.state_space()).ravel() - entries(coefficients)
        coefficients[places] += np.linalg.lstsq(slopes.T, change, rcond=None)[0]
        return coefficients

    def largest(self, values: Array) -> Array:
        """Return for each unknown the value of the largest modulus among its coefficients."""
        free = self._unknowns >= 0
        ascending, theta = np.argsort(np.abs(values[free])), np.zeros(self.size)
        theta[self._unknowns[free][ascending]] = values[free][ascending]
        return theta

    def _check_fits(self, initial: Controller) -> None:
        if not math.isclose(initial.dt, self.dt):
            remedy = "Pass initial.taps to use its taps at the plant's rate."
            raise InputError(
                f"initial has dt = {initial.dt:g} and the plant dt = {self.dt:g}. "
                + (remedy if hasattr(initial, "taps") else "Pass initial.gains to use its gains.")
            )
        if (initial.nu, initial.ny) != (self.nu, self.ny) and not self.is_fir:
            raise InputError(
                f"initial has {initial.nu} controls and {initial.ny} measurements, and the plant "
                f"{self.nu} and {self.ny}."
            )

    def _check_same(self, given: Reading, kept: Array) -> None:
        layout = given.layout
        if (outside := given.outside()).size:
            where = f"taps{outside[:, 0].tolist()}" if self.is_fir else layout.first_name(outside)
            raise InputError(
                f"initial is not zero outside the pattern, first at {where}. "
                "Multiply it by the pattern, or allow that link."
            )
        if (differs := ~np.isclose(given.values, kept, rtol=1e-9, atol=0)).any():
            raise InputError(
                "initial does not obey the structure's tied or fixed values, first at "
                f"{layout.first_name(given.places.index[:, differs])}. Make it obey them, or leave "
                "it out."
            )

    def restricted(self, pattern: Mask | Stack) -> Parametrization:
        """Return the structure with only those of its coefficients that are in this pattern."""
        own = Places.of(self.structure.pattern)
        kept = own.put(own.take(pattern).astype(bool), is_sparse(self.structure.pattern))
        return replace(self, structure=self.structure._restricted(kept))

    def without(self, coefficients: Mask) -> Parametrization:
        """Return the structure less these coefficients of its terms."""
        return self.restricted(self.table.places.put(~coefficients, self.sparse))

    def bounded(self, limit: float) -> Parametrization:
        """Return the structure with no coefficient of a modulus above the limit."""
        return replace(self, structure=self.structure._limited(limit))

    def simpler(self) -> Parametrization | None:
        """Return the next simpler member of the family, whose controllers `parameters` accepts."""
        structure = self.structure._simpler(self.table)
        return None if structure is None else replace(self, structure=structure)

    def coefficient_gains(self) -> list[tuple[Array, Array]]:
        """Return the rows and columns of the gain that hold each named matrix, for `np.ix_`."""
        layout, (_, numbers, rows, columns) = self.structure._layout(), self._slots
        index = self.table.places.index[:, numbers]
        held = (layout.within(part, index)[0] for part in layout.named.values())
        return [(np.unique(rows[each]), np.unique(columns[each])) for each in held if each.any()]
