"""A design problem on a sparse plant, and what the sparse path refuses."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, cast

import scipy.sparse

from sparsefir._arrays import real_array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.fir import augment, taps_to_gain
from sparsefir._models.plant import Plant
from sparsefir._models.sparse_pattern import sparse_tap_pattern
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, Stack
from sparsefir._problem.options import Options
from sparsefir._problem.posing import checked_plants
from sparsefir._problem.result import Result
from sparsefir.goals import Hinf
from sparsefir.structures._data import as_structure
from sparsefir.structures._kinds import Fir
from sparsefir.structures._structure import Structure


@dataclass(frozen=True, eq=False)
class Network:
    """A sparse plant, and the pattern of an FIR filter that is to lower its H-infinity norm."""

    plant: Plant
    pattern: Stack
    max_gain: float | None = None

    def __post_init__(self) -> None:
        if self.order and not self.plant.dt:
            raise InputError(
                "The plant is continuous, and an FIR filter needs a sample time. Give order=0, or "
                "sample it with plant.discretize(dt)."
            )

    @property
    def order(self) -> int:
        return len(self.pattern) - 1

    @functools.cached_property
    def augmented(self) -> Plant:
        return augment(self.plant, self.order)

    @functools.cached_property
    def mask(self) -> Sparse:
        """The free entries of the gain on the augmented plant."""
        return sparse.frozen(taps_to_gain(self.pattern))

    def taps(self, K: Sparse) -> Stack:
        """Return the taps of a gain, or of a mask."""
        ny = self.plant.ny
        return Stack(K[:, i * ny : (i + 1) * ny] for i in reversed(range(len(self.pattern))))

    def gain(self, taps: Stack) -> Sparse:
        """Return the gain of an initial controller, which may have fewer taps."""
        shape = self.plant.nu, self.plant.ny
        if taps[0].shape != shape or len(taps) > len(self.pattern):
            raise InputError(
                f"initial has taps of shape {taps.shape}, and the pattern has {self.pattern.shape}."
            )
        missing = [sparse.zeros(*shape)] * (len(self.pattern) - len(taps))
        K = taps_to_gain(Stack([*taps, *missing]))
        if outside := (K.astype(bool) > self.mask).nnz:
            raise InputError(
                f"initial has {outside} nonzero entries outside the pattern. Add them to the "
                "pattern, or set them to zero."
            )
        return self.clipped(K)

    def clipped(self, K: Sparse) -> Sparse:
        """Return the nearest gain within `max_gain`."""
        K = scipy.sparse.csr_array(K, copy=True)
        if self.max_gain is not None:
            K.data = K.data.clip(-self.max_gain, self.max_gain)
        return K


def is_sparse(plants: object) -> bool:
    """Whether a plant, or one in a list of plants, is sparse."""
    listed = plants if isinstance(plants, list | tuple) else [plants]
    return any(isinstance(plant, Plant) and plant.sparse for plant in listed)


def checked_plant(plants: object, options: Options) -> Plant:
    """Return a copy of the one plant, or name what a sparse design cannot do."""
    plant, *others = checked_plants(plants)
    if others:
        raise unsupported("a list of plants")
    for goal in options.goals or ():
        if goal != Hinf():
            plain = isinstance(goal, Hinf) and goal == Hinf(below=goal.below)
            raise unsupported(f"the goal {goal!r}" + plain * " (give its bound as gamma)")
    for name in "h2", "decay_rate", "objective":
        if getattr(options, name) is not None:
            raise unsupported(f"the option {name}")
    if options.hull:
        raise unsupported("the option hull")
    if options.strategy == "paper":
        raise unsupported('strategy="paper"')
    if plant.D22.size:
        raise unsupported("a plant with a D22 (delay_measurement=True removes it)")
    return plant


def pose(plants: object, pattern: object, options: Options) -> tuple[Network, Sparse | None]:
    """Return the problem, and the initial gain if there is one."""
    plant, order = checked_plant(plants, options), options.order
    if isinstance(pattern, Structure):
        pattern, order = _plain_fir(pattern, plant, order)
    taps = None if options.initial is None else taps_of(options.initial, plant, "initial")
    fitted = sparse_tap_pattern(plant, pattern, order)
    if order is None and taps is not None and len(fitted) == 1:
        fitted = Stack(fitted * len(taps))
    network = Network(plant, fitted, options.max_gain)
    return network, None if taps is None else network.gain(taps)


def _plain_fir(structure: Structure, plant: Plant, order: int | None) -> tuple[object, int]:
    """Return the pattern and the order of an FIR structure that has no further option."""
    if not isinstance(as_structure(plant, structure, order), Fir):
        raise unsupported(f"the structure {structure.kind}")
    for name in "tied", "fixed", "bounds", "series":
        if getattr(structure, name) is not None:
            raise unsupported(f"a structure with the option {name}")
    return structure.pattern, cast(Fir, structure).order


def taps_of(given: Any, plant: Plant, name: str) -> Stack:
    """Return the taps of a result, of a controller, or of one matrix or several."""
    if isinstance(given, Result):
        if given.controller is None:
            raise InputError(f"{name} is a result with no controller: it is {given.status}.")
        given = given.controller
    if isinstance(given, Controller):
        if not hasattr(given, "taps"):
            raise unsupported("a controller that is not an FIR filter")
        given._as_gain(plant)  # which refuses other sizes, and another sample time
        given = given.taps
    elif not (sparse.holds_sparse(given) or scipy.sparse.issparse(given)):
        given = real_array(name, given)
    return sparse.sparse_stack(name, [given] if getattr(given, "ndim", 3) < 3 else given)


def unsupported(what: str) -> InputError:
    return InputError(
        f"A sparse design cannot take {what}. It finds an FIR filter for the H-infinity norm of "
        "one plant. For anything else, make the plant without sparse=True."
    )
