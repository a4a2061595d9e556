"""What all structures have in common."""

from __future__ import annotations

import abc
import copy
import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.foreign import ForeignSystem, linear_system
from sparsefir._models.labels import LabelledPattern
from sparsefir._models.loop import on_states
from sparsefir._models.pattern import sparse_links, union, zeros_and_ones
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Slots, Wiring
from sparsefir._numerics.connections import static
from sparsefir._numerics.sparse import is_sparse
from sparsefir._numerics.sparse_poles import rightmost
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import Layout, Places, Table, tabulate, tie_labels
from sparsefir.structures._parametrization import Parametrization

_HIGHEST_PRINTED_ORDER = 6
_MOST_EXACT_POLES = 500  # of a sparse plant; the extremes of more are estimated


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Structure(abc.ABC):
    """The form of a controller, with its coefficients left open. It knows no plant.

    Make one with a function of `sparsefir.structures`, whose name is its `kind`.
    """

    kind: ClassVar[str]

    pattern: Any = None
    tied: Any = None
    fixed: Any = None
    bounds: Any = None
    series: Any = None
    _limit = math.inf  # max_gain, which is an option of the design and no argument

    def __post_init__(self) -> None:
        if isinstance(self.pattern, LabelledPattern):
            self._set(pattern=self.pattern.copy())
        elif self.pattern is not None:
            checked = sparse_links if is_sparse(self.pattern) else zeros_and_ones
            self._set(pattern=checked(self.pattern))
        self._set(**{k: copy.deepcopy(getattr(self, k)) for k in ("tied", "fixed", "bounds")})
        if self.series is not None:
            self._set(series=scalar_filter("series", self.series))

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _with(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)._limited(self._limit)

    def _limited(self, limit: float) -> Self:
        """Return the structure with no coefficient of a modulus above the limit."""
        limited = copy.copy(self)
        limited._set(_limit=min(limit, self._limit))
        return limited

    def __repr__(self) -> str:
        facts = [self.kind, *self._settings()]
        if self.pattern is not None:
            links = union(self.pattern) if self.pattern.ndim == 3 else self.pattern
            facts.append(f"{links.sum()} links")
        options = ("tied", "fixed", "bounds", "series")
        facts += [name for name in options if getattr(self, name) is not None]
        return f"<Structure: {', '.join(facts)}>"

    @property
    def _is_fir(self) -> bool:
        """Whether the gain is the taps, on the paper's delay line."""
        return False

    @abc.abstractmethod
    def _settings(self) -> list[str]:
        """Return what sets this structure apart from the others of its kind, in words."""

    @abc.abstractmethod
    def _resolved(self, plant: Plant) -> Self:
        """Return the structure with no defaults left, and a pattern of shape (terms, nu, ny).

        That may be a `Stack`. The methods below are for such a structure only.
        """

    @abc.abstractmethod
    def _law(self, dt: float) -> str:
        """Return the equation that gives the gains their meaning."""

    @abc.abstractmethod
    def _links(self, gains: Mapping[str, Array]) -> Mask:
        """Return the links that these gains use."""

    @abc.abstractmethod
    def _fitted(self, plant: Plant) -> Parametrization:
        """Return the unknowns of this structure on a plant, or say why it does not fit."""

    def _settled(self, controller: Controller) -> Structure:
        """Return a structure that has this controller of ours, and is affine in its unknowns."""
        return self

    def _breaches(self, controller: Controller) -> Iterator[str]:
        """Yield what is wrong with the controller's values that `_settled` leaves out."""
        yield from ()


class Tabulated(Structure):
    """A structure whose coefficients are entries of a static gain, on a fixed wiring."""

    def _fitted(self, plant: Plant) -> Parametrization:
        return Parametrization(self._resolved(plant), plant.dt, sparse=plant.sparse)

    def _table(self) -> Table:
        layout, places = self._layout(), Places.of(self._allowed())
        labels = tie_labels(layout, places, self.tied, self._tie_links)
        return tabulate(layout, places, labels, self.fixed, self.bounds, self._limit)

    def _series(self, dt: float) -> StateSpace:
        return static(1, dt) if self.series is None else self.series.at(dt, "series")

    def _controller(self, coefficients: Any, system: StateSpace) -> Controller:
        """Return the controller with these coefficients, whose realization is `system`."""
        gains = {name: coefficients[index] for name, index in self._layout().named.items()}
        law = self._law(system.dt)
        if self.series is not None:
            law += f", then the series filter {filter_text(self._series(system.dt))}"
        return Controller._realized(system)._described(self, law, gains)

    @abc.abstractmethod
    def _layout(self) -> Layout:
        """Return how the coefficients are arranged and named."""

    @abc.abstractmethod
    def _allowed(self) -> Any:
        """Return the coefficients that the pattern allows."""

    @abc.abstractmethod
    def _tie_links(self, places: Places, labels: Array) -> Array:
        """Return the ties of the coefficients, from those of the links."""

    @abc.abstractmethod
    def _wire(self, table: Table, dt: float) -> tuple[Wiring, Slots]:
        """Return the wiring, and the entries of its gain that hold the coefficients."""

    @abc.abstractmethod
    def _neutral(self, places: Places, dt: float, speeds: tuple[float, float]) -> Array:
        """Return coefficients whose transfer function is zero, to start a search from."""

    @abc.abstractmethod
    def _embed(self, initial: object, neutral: Any, strict: bool) -> list[tuple[Any, object]]:
        """Return the parts of the coefficients, for a controller or what else the user gave."""

    @abc.abstractmethod
    def _restricted(self, pattern: Mask) -> Self:
        """Return the structure under this pattern, of shape (terms, nu, ny)."""

    def _lasting_terms(self, dt: float) -> dict[float, list[int]]:
        """Return the terms whose filters have a pole that does not decay, by its frequency."""
        return {}

    @abc.abstractmethod
    def _simpler(self, table: Table) -> Structure | None:
        """Return the next simpler structure whose controllers this one has too, if any."""


def scalar_filter(name: str, value: object) -> ForeignSystem:
    """Return a filter with one input and one output."""
    system = linear_system(name, value)
    if system.D.shape != (1, 1):
        raise InputError(
            f"{name} has {system.D.shape[1]} input(s) and {len(system.D)} output(s), and must have "
            "one of each. Give a scalar system, a number, or a tuple (num, den)."
        )
    if not (system.D.any() or (system.B.any() and system.C.any())):
        raise InputError(f"{name} is zero. Leave it out, or give a filter that passes something.")
    return system


def filter_text(system: StateSpace) -> str:
    """Return a scalar filter as a ratio of polynomials, to six digits, if it is short."""
    A, B, C, D, dt = system
    if not 0 < (n := len(A)) <= _HIGHEST_PRINTED_ORDER:
        return f"of order {n}" if n else f"{D.item():.6g}"
    den = np.poly(A).real
    markov = [D.item(), *((C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(n))]
    num = np.convolve(den, markov)[: n + 1]
    num[np.abs(num) < 1e-13 * np.convolve(np.abs(den), np.abs(markov))[: n + 1]] = 0
    s = "z" if dt else "s"
    powers = [*(f" {s}^{k}" for k in range(n, 1, -1)), f" {s}", ""]
    texts = (
        " + ".join(f"{c:.6g}{power}" for c, power in zip(each, powers, strict=True) if c)
        for each in (num, den)
    )
    return re.sub(r"(?<=[( ])1 (?=[sz])", "", "({}) / ({})".format(*texts).replace("+ -", "- "))


def plant_speeds(plant: Plant) -> tuple[float, float]:
    """Return the lowest and highest natural frequency of the plant, if it is continuous."""
    if plant.dt:
        return 0.1 / plant.dt, 1 / plant.dt
    own = np.delete(np.arange(plant.nx), plant._weight_states)
    if plant.sparse and len(own) > _MOST_EXACT_POLES:
        slowest, fastest = rightmost(plant.A, 0.0, plant.E).speeds
        return max(slowest, 1e-6 * fastest), fastest
    A = on_states(plant, own)._dense().A
    speeds = np.abs(np.linalg.eigvals(A))
    speeds = speeds[speeds > 1e-6 * speeds.max(initial=0)]
    return (float(speeds.min()), float(speeds.max())) if speeds.size else (1.0, 1.0)
