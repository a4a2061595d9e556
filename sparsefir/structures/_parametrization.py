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
from sparsefir._models.fir import augment, taps_to_gain
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Wiring, system_matrix
from sparsefir._numerics.connections import lasting_poles
from sparsefir._numerics.sparse import Sparse, Stack, holds_sparse, sparse_stack
from sparsefir.structures._coefficients import Table, first_name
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
    """The gains ``K.ravel() = offset.ravel() + basis @ theta``, for theta within bounds.

    The controller is ``u = K y`` on the plant that `augment` returns. `structure` is a `Structure`
    with its defaults and its pattern settled. `speeds` is a range of frequencies that are typical
    of the plant. The unknowns are numbered as they first appear in K, row by row.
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
    def _wired(self) -> tuple[Wiring, Array]:
        wired: tuple[Wiring, Array] = self.structure._wire(self.table, self.dt)
        return wired

    @functools.cached_property
    def _slots(self) -> Array:
        """The flat index of the coefficient in each entry of the gain, or -1."""
        if self.is_fir:  # its wiring is large, and is not needed
            flat = np.arange(self.table.groups.size).reshape(self.table.groups.shape)
            return taps_to_gain(flat)
        return self._wired[1]

    def _in_gain(self, values: Array, elsewhere: float) -> Array:
        return np.where(self._slots >= 0, values.ravel()[self._slots], elsewhere)

    @functools.cached_property
    def _unknowns(self) -> Array:
        """The unknown of each coefficient, or -1."""
        groups = self._in_gain(self.table.groups, -1)
        distinct, first = np.unique(groups[groups >= 0], return_index=True)
        numbers = np.full(self.table.groups.max(initial=0) + 2, -1)
        numbers[distinct[np.argsort(first)]] = np.arange(len(distinct))
        return numbers[self.table.groups]

    @property
    def is_fir(self) -> bool:
        """Whether this is the paper's FIR filter or static gain, with nothing in series."""
        return bool(self.structure._is_fir)

    @property
    def nu(self) -> int:
        return int(self.structure.pattern.shape[1])

    @property
    def ny(self) -> int:
        return int(self.structure.pattern.shape[2])

    @property
    def states(self) -> int:
        """The number of the controller's states."""
        return self._slots.shape[1] - self.ny if self.is_fir else len(self._wired[0].A)

    @property
    def pattern(self) -> Mask:
        """The coefficients that may be nonzero, as (terms, nu, ny); under free poles, the links."""
        present = self.table.present
        return present if present.ndim == 3 else np.array(self.structure.pattern)

    @property
    def places(self) -> Array:
        """The unknown of each entry of `pattern`, or -1. Under free poles, these are D's."""
        return self._unknowns[self.structure._layout().links].reshape(-1, self.nu, self.ny)

    def unknowns_at(self, places: tuple[Array, ...]) -> Array:
        """Return the unknowns at these terms, controls and measurements, or -1."""
        return self.places[places]

    def fixed_at(self, places: tuple[Array, ...]) -> Mask:
        """Return which of these places have a fixed coefficient that is not zero."""
        constants = self.table.constants[self.structure._layout().links]
        return np.asarray(constants.reshape(-1, self.nu, self.ny)[places] != 0)

    @functools.cached_property
    def size(self) -> int:
        return int(self._unknowns.max(initial=-1)) + 1

    @functools.cached_property
    def offset(self) -> Array:
        return self._in_gain(self.table.constants, 0.0)

    @functools.cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """The row, the column and the unknown of each free entry of the gain, row by row."""
        unknowns = self._in_gain(self._unknowns, -1)
        rows, columns = np.nonzero(unknowns >= 0)
        return rows, columns, unknowns[rows, columns]

    @functools.cached_property
    def basis(self) -> scipy.sparse.csr_array:
        rows, columns, unknowns = self.entries
        places = rows * self.offset.shape[1] + columns, unknowns
        return scipy.sparse.csr_array((np.ones(len(rows)), places), (self.offset.size, self.size))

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
        least = self._of_unknowns(self.structure._neutral(self.dt, self.speeds))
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
        return self.offset + (self.basis @ theta).reshape(self.offset.shape)

    def sparse_gain(self, theta: Array) -> Sparse:
        rows, columns, unknowns = self.entries
        free = scipy.sparse.csr_array((theta[unknowns], (rows, columns)), self.offset.shape)
        return free + self._sparse_offset

    @functools.cached_property
    def _sparse_offset(self) -> Sparse:
        return scipy.sparse.csr_array(self.offset)

    def dense(self) -> Parametrization:
        """Return the structure with the same unknowns for dense plants."""
        return replace(self, sparse=False)

    @functools.cached_property
    def support(self) -> Mask:
        """The entries of the gain that depend on theta."""
        return self._in_gain(self._unknowns, -1) >= 0

    def derivative(self, theta: Array) -> scipy.sparse.csr_array:
        """Return a row for each unknown: the derivative in it of the gain, flattened by rows."""
        return self._derivative

    @functools.cached_property
    def _derivative(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.basis.T)

    def coefficients(self, theta: Array) -> Array:
        return np.append(theta, 0.0)[self._unknowns] + self.table.constants

    def cancelled_pole(self, plant: Plant) -> complex | None:
        """Return a fixed pole that does not decay, and that the loop with this plant always has."""
        if self.is_fir or not self.states:
            return None
        wiring = self._wired[0]
        gains = (self._in_gain(each, 0.0) for each in itertools.islice(trials(self.table), 3))
        laws = [wiring.realize(K, self.dt) for K in gains]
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
            for control in range(self.nu):
                links = np.zeros(table.groups.shape, dtype=bool)
                links[terms, control] = table.present[terms, control]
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
        return self.restricted(~idle) if idle.any() else self

    def augment(self, plant: Plant) -> Plant:
        """Return the plant with the controller's states after its own."""
        if self.is_fir:
            return augment(plant, self.states // self.ny)
        limit = MAX_SPARSE_SIZE if plant.sparse else MAX_STATES
        check_count("The number of closed-loop states", plant.nx + self.states, limit)
        return self._wired[0].augment(plant)

    def controller(self, theta: Array) -> Controller:
        coefficients = self.coefficients(theta)
        if self.is_fir:
            return Controller(self.stacked(coefficients), self.dt)
        if self.sparse and max(self.nu, self.ny) > _MOST_DENSE_SIGNALS:
            system = self._wired[0].sparse().realize(self.sparse_gain(theta), self.dt)
        else:
            system = self._wired[0].realize(self.gain(theta), self.dt)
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
            initial = initial._dense()
        elif holds_sparse(initial):
            initial = np.asarray(sparse_stack("initial", initial))  # type: ignore[arg-type]
        neutral = self.coefficients(self.neutral)
        given = self.structure._embed(initial, neutral, self.dt, strict)
        theta, free = self._of_unknowns(given), self._unknowns >= 0
        members = self._unknowns[free]
        spread = np.bincount(members, given[free] - theta[members], self.size)
        theta = theta + spread / np.bincount(members, minlength=self.size)
        if strict:
            self._check_same(given, self.coefficients(theta))
        return np.clip(theta, self.lower, self.upper)

    def rebuilt(self, gains: Mapping[str, Any]) -> Controller:
        """Return the controller that has exactly these gains, if the structure allows them."""
        return self.controller(self.parameters(gains))

    def implied(self, controller: Controller, theta: Array) -> Array:
        """Return the coefficients that best explain a rounding of the controller of theta."""
        if self.is_fir:
            return controller.taps
        coefficients, places = self.coefficients(theta), np.flatnonzero(self.table.present)

        def entries(values: Array) -> Array:
            system = self._wired[0].realize(self._in_gain(values, 0.0), self.dt)
            return system_matrix(system).ravel()

        units = np.equal.outer(places, np.arange(coefficients.size)).astype(float)
        slopes = np.array([entries(unit) for unit in units]) - entries(0 * coefficients)
        change = system_matrix(controller.state_space()).ravel() - entries(coefficients)
        coefficients.flat[places] += np.linalg.lstsq(slopes.T, change, rcond=None)[0]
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

    def _check_same(self, given: Array, kept: Array) -> None:
        layout = self.structure._layout()
        if (outside := (given != 0) & ~self.structure._allowed()).any():
            index = np.argwhere(outside)[0].tolist()
            where = f"taps{index}" if self.is_fir else first_name(layout, outside)
            raise InputError(
                f"initial is not zero outside the pattern, first at {where}. "
                "Multiply it by the pattern, or allow that link."
            )
        if (differs := ~np.isclose(given, kept, rtol=1e-9, atol=0)).any():
            raise InputError(
                "initial does not obey the structure's tied or fixed values, first at "
                f"{first_name(layout, differs)}. Make it obey them, or leave it out."
            )

    def restricted(self, pattern: Mask | Stack) -> Parametrization:
        """Return the structure with only those of its coefficients that are in this pattern."""
        structure = self.structure._restricted(self.structure.pattern & np.asarray(pattern))
        return replace(self, structure=structure)

    def bounded(self, limit: float) -> Parametrization:
        """Return the structure with no coefficient of a modulus above the limit."""
        return replace(self, structure=self.structure._limited(limit))

    def simpler(self) -> Parametrization | None:
        """Return the next simpler member of the family, whose controllers `parameters` accepts."""
        structure = self.structure._simpler(self.table)
        return None if structure is None else replace(self, structure=structure)

    def coefficient_gains(self) -> list[tuple[Array, Array]]:
        """Return the rows and columns of the gain that hold each named matrix, for `np.ix_`."""
        flat = np.arange(self.table.groups.size).reshape(self.table.groups.shape)
        held = (np.isin(self._slots, flat[at]) for at in self.structure._layout().named.values())
        return [
            (np.flatnonzero(each.any(axis=1)), np.flatnonzero(each.any(axis=0)))
            for each in held
            if each.any()
        ]
