"""Plants and controllers as the checker's plain data, and closed loops to be measured."""

import contextlib
import dataclasses
import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._models.loop import close_loop, effective_gain, on_states
from sparsefir._models.plant import Plant
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.sparse import Sparse, padded
from sparsefir._numerics.sparse_poles import Shares, Spectrum, rightmost
from sparsefir._numerics.statespace import StateSpace, increment
from sparsefir._proof import Channel, Claim, PlantData, System
from sparsefir._proof.claims import Uncertainty
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure
from sparsefir._proof.exact import Exact
from sparsefir._proof.loop import Closed, Loop

_T = TypeVar("_T")

_known: weakref.WeakKeyDictionary[Plant, PlantData] = weakref.WeakKeyDictionary()


def plant_data(plant: Plant) -> PlantData:
    """Return the plant's own matrices, and the continuous plant that it is the sample of.

    The same object is returned again, so that the checker confirms a sample only once.
    """
    matrices, data = (*plant.matrices, plant.D22), _known.get(plant)
    if data is None or data.dt != plant.dt or any(map(operator.is_not, matrices, data.matrices)):
        data = _known[plant] = _data(plant, plant._uncertainty, *_held_source(plant))
    return data


def _data(
    plant: Plant,
    uncertainty: Uncertainty | None,
    source: PlantData | None = None,
    filtered: bool = False,
) -> PlantData:
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    given = _data(plant._descriptor, None) if plant._descriptor else None
    return PlantData(
        A, B1, B2, C1, C2, D11, D12, D21, plant.D22, plant.dt, source, filtered,
        mass=plant.E, descriptor=given, uncertainty=uncertainty,
    )  # fmt: skip


def _held_source(plant: Plant) -> tuple[PlantData | None, bool]:
    """Return the plant that a zero-order hold was applied to, and whether filters were added."""
    source, filtered = plant._source, False
    while source is not None and source.plant.dt and not source.delays:
        source, filtered = source.plant._source, True
    if source is None or source.delays or not plant.dt:
        return None, False
    given, uncertainty = source.plant, source.plant._uncertainty
    if source.tustin:
        given = on_states(given, np.setdiff1d(np.arange(given.nx), given._weight_states))
        if uncertainty:  # the weights' states come last
            kept = (x for x in uncertainty.entries if x.block[0] in "AB" and x.row < given.nx)
            uncertainty = dataclasses.replace(uncertainty, entries=tuple(kept))
    return _data(given, uncertainty), filtered or source.tustin


class ClosedLoop:
    """A loop as the checker closes it, for measuring its value and for finding its evidence.

    A small loop is dense, whatever its plant is. If a loop is `thorough`, a value that is only
    searched for gets a longer search.
    """

    thorough = False

    def __init__(self, exact: Loop) -> None:
        self._exact, self.dt, self.sparse = exact, exact.dt, exact.is_large
        self._known: dict[object, Any] = {}

    @property
    def exact(self) -> Loop:
        """The loop as the checker's data."""
        return self._exact

    def closed(self) -> StateSpace:
        """Return the loop in double precision. It is NaN if the loop is not well posed."""
        A, B, C, D, _ = self.rounded
        return StateSpace(A, B, C, D, self.dt)

    @property
    def mass(self) -> Sparse | None:
        """What multiplies the next state or the derivative, if a sparse plant has an E."""
        own = self.exact.plant.mass
        return None if own is None or not self.sparse else padded(own, self.exact.order)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """The least stable poles that a search finds in a sparse loop."""
        return self._searched()

    def exponents(self, limits: Shares) -> Array:
        """Return the s of each mode ``exp(s t)``, with t in samples if time is discrete.

        Of a sparse loop, they are those that a search finds to use the most of some limits.
        """
        if self.sparse:
            found = self._searched(limits)
            return np.append(found.exponents, -found.decay)
        if not np.isfinite(E := self.increment()).all():
            return np.array([np.inf])
        return time_domain(self.dt).exponents(np.linalg.eigvals(E))

    def _searched(self, *limits: Shares) -> Spectrum:
        A = self.closed().A
        if not (scipy.sparse.issparse(A) and np.isfinite(A.data).all()):
            return Spectrum(np.array([np.inf]), 1.0)
        return rightmost(A, self.dt, self.mass, limits)

    def increment(self) -> Array:
        """Return ``A - I``, with the digits of a slow pole, or A in continuous time."""
        return self.rounded[4]

    def exactly(self) -> Closed:
        """Return the loop exactly. Raise OverflowError if that would take too long."""
        if not self.exact.fits_exact_arithmetic:
            raise OverflowError("The loop is too large for exact arithmetic.")
        return self.remembered("exact", lambda: self.exact.closed(Exact))

    def exact_source(self) -> tuple[Exact, Exact, Exact]:
        """Return E, B and C, as `exactly` does."""
        closed = self.exactly()
        return closed.E, closed.B, closed.C

    def remembered(self, key: object, compute: Callable[[], _T]) -> _T:
        """Return what `compute` gave for this key, so that several bounds can share the work."""
        if key not in self._known:
            self._known[key] = compute()
        known: _T = self._known[key]
        return known

    @functools.cached_property
    def rounded(self) -> list[Array]:
        """A, B, C, D and the increment, in double precision."""
        ways = functools.partial(self.exact.closed, Enclosure), self.exactly
        for close in [lambda: self.exact.with_mass(SparseEnclosure)] if self.sparse else ways:
            with (
                contextlib.suppress(np.linalg.LinAlgError, OverflowError),
                np.errstate(all="ignore"),
            ):
                return [M.rounded() for M in close()[:5]]
        n, nw, nz = self.exact.order, self.exact.nw, self.exact.nz
        return [np.broadcast_to(np.nan, s) for s in [(n, n), (n, nw), (nz, n), (nz, nw), (n, n)]]


def static_law(K: Array) -> System:
    """Return a gain as the checker's data."""
    return System(np.zeros((0, 0)), np.zeros((0, K.shape[1])), np.zeros((K.shape[0], 0)), K)


def claimed_loop(claim: Claim) -> ClosedLoop:
    """Return the loop of a claim about one plant."""
    (plant,) = claim.plants
    return ClosedLoop(Loop(plant, claim.controller, claim.channel))


class Interconnection(ClosedLoop):
    """A search's own plant under the static gain ``u = K y``, which is quick to close."""

    def __init__(self, plant: Plant, K: Array) -> None:
        self.plant, self.K, self.dt, self.sparse = plant, K, plant.dt, plant.sparse
        self._known = {}

    @functools.cached_property
    def exact(self) -> Loop:
        return Loop(plant_data(self.plant), static_law(self.K), Channel())

    def closed(self) -> StateSpace:
        return close_loop(self.plant, self.K)

    def increment(self) -> Array:
        plant = self.plant
        return increment(plant.A, plant.dt) + plant.B2 @ effective_gain(plant, self.K) @ plant.C2
