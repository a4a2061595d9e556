"""The generalized plant."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsefir._arrays import Array, positive_number, real_array
from sparsefir._errors import InputError
from sparsefir._models import descriptor, sparse_sampling, uncertainty
from sparsefir._models.blocks import (
    BLOCKS,
    Blocks,
    check_block_shape,
    checked_names,
    partition,
    split,
)
from sparsefir._models.dead_times import between_dead_times, named_times, with_ports
from sparsefir._models.foreign import realize
from sparsefir._models.mixed_sensitivity import signal_labels, split_weight, weighted
from sparsefir._models.sample_time import checked_time_unit, sample_time, settle_sample_time
from sparsefir._models.sampling import delayed, held, hold_into
from sparsefir._models.uncertain_process import process_of
from sparsefir._numerics.sparse import Sparse, eye, frozen, padded
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.claims import Parameter, Uncertainty
from sparsefir._proof.enclosure import dense
from sparsefir.uncertain import Dynamic
from sparsefir.uncertain._graph import is_uncertain, nominal


@dataclass(frozen=True, eq=False)
class Source:
    """The model that the user gave, of which a plant is a sampling or an approximation.

    If `plant` is continuous and the plant made of it is not, it was sampled by zero-order hold, or
    with `tustin` its weights were sampled by that rule. Its last ``len(delays)`` w are its last z,
    each late by its dead time. Those were sampled exactly, or replaced by approximants of order
    `pade`. The given plant may have a source in turn.
    """

    plant: Plant
    delay_measurement: bool = False
    tustin: bool = False
    delays: tuple[float, ...] = ()
    pade: int = 0


class Plant:
    """A plant with disturbances w, controls u, regulated outputs z and measurements y::

        x+ = A  x + B1  w + B2  u
        z  = C1 x + D11 w + D12 u
        y  = C2 x + D21 w + D22 u

    The matrices may be arrays, lists or sparse matrices, and scalars or vectors where only one
    shape fits. A D block that is left out, empty or 0 is zero. The plant keeps read-only copies.

    A plant is not sampled if its E couples more than 5,000 states. Above 3,000 states, each
    algebraic equation must be a row of zeros in E. A reduced plant remembers the model as it was
    given, and the checker confirms that the two have the same transfer matrix and characteristic
    polynomial at three points, to six digits.

    Parameters
    ----------
    dt
        The sample time, or 0 for continuous time. It is required.
    D22
        The feedthrough from u to y.
    E
        A mass matrix, which multiplies x+, or its diagonal. A sparse plant keeps it as `E`. A
        dense one multiplies A and B by its inverse, and its `E` is None. If E is singular, the
        algebraic states are eliminated, which takes a system of index one.
    names
        The signals' names, as lists under any of the keys "x", "w", "u", "z" and "y".
    sample_at
        Sample a continuous plant by zero-order hold, as `discretize` does.
    delay_measurement
        Let the controller see y one sample late. That adds ny states and removes any D22.
    time_unit
        The name of the unit of all times and rates, for plots, reports and C. It rescales nothing.
    sparse
        Keep the matrices as SciPy sparse arrays, and design with a sparse certificate. Sampling
        then drops entries below 1e-15 in balanced units, and `dropped` is the largest of them.
    """

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array
    E: Sparse | None = None
    time_unit = "s"
    sparse = False
    dropped = 0.0
    _weight_states: tuple[int, ...] = ()  # those of performance weights, which are not the loop's
    _source: Source | None = None
    _descriptor: Plant | None = None  # the plant as it was given, if its E has been reduced
    _uncertainty: Uncertainty | None = None  # of which the matrices are the nominal plant

    def __init__(
        self,
        A: object,
        B1: object,
        B2: object,
        C1: object,
        C2: object,
        D11: object = None,
        D12: object = None,
        D21: object = None,
        *,
        dt: float | None = None,
        D22: object = None,
        E: object = None,
        names: Mapping[str, Iterable[str]] | None = None,
        sample_at: float | None = None,
        delay_measurement: bool = False,
        sparse: bool = False,
        time_unit: str = "s",
    ) -> None:
        self.time_unit = checked_time_unit(time_unit)
        self.dt, self.sparse = sample_time(dt), bool(sparse)
        given = dict(zip(BLOCKS, (A, B1, B2, C1, C2, D11, D12, D21), strict=True), D22=D22)
        if E is not None and is_uncertain([E, given]):
            given, E = uncertainty.folded(given, E), None
        blocks, self._uncertainty = uncertainty.separated(given, self.sparse)
        self.names = checked_names(names, blocks)
        self._keep(blocks)
        self.E = descriptor.mass_matrix(E, self.nx)
        self._reduce(keep_mass=self.sparse)
        self._sample(sample_at, delay_measurement)

    @property
    def _blocks(self) -> Blocks:
        return {name: getattr(self, name) for name in (*BLOCKS, "D22")}

    def _reduce(self, keep_mass: bool) -> None:
        """Eliminate any algebraic states of a plant that is being made, and perhaps all of E."""
        if self.E is None:
            return
        blocks, E, kept = descriptor.differential_part(self._blocks, self.E)
        if keep_mass and len(kept) == self.nx:
            return
        self._descriptor = self._descriptor or copy.copy(self)
        self.E = descriptor.mass_matrix(E, len(kept)) if keep_mass else None
        self._keep_states(blocks if keep_mass else descriptor.folded(blocks, E), kept)

    def _keep_states(self, blocks: Blocks, kept: Array) -> None:
        self._keep(blocks)
        if "x" in self.names:
            self.names = {**self.names, "x": tuple(self.names["x"][i] for i in kept)}
        self._weight_states = tuple(np.flatnonzero(np.isin(kept, self._weight_states)).tolist())

    def _explicit(self) -> Plant:
        """Return the plant with no E. Raise InputError if the inverse of that is too dense."""
        other = self if self.E is None else copy.copy(self)
        other._reduce(keep_mass=False)
        return other

    def without_mode(self, v: object) -> Plant:
        """Return the plant less a mode that no y or z sees, such as all angles turning together.

        v is the mode's direction, so that ``A v`` is a multiple of v, or of ``E v``. The columns of
        a matrix are left out in turn. One state with a large entry of v goes, and the others are
        then measured relative to it. Every loop keeps its transfer matrix and its other poles.
        """
        refuse_uncertain(self, "without_mode")
        V = real_array("v", v)
        V = V.reshape(-1, 1) if V.size == self.nx else V
        if V.ndim != 2 or len(V) != self.nx or not V.size:
            raise InputError(
                f"v has shape {V.shape}, and must have an entry for each of {self.nx} states."
            )
        mass = eye(self.nx) if self.E is None else self.E
        blocks, E, kept = descriptor.deflated(self._blocks, mass, V)
        if (source := self._source) and not (source.tustin or source.delays):
            other = source.plant.without_mode(V[: source.plant.nx])
            other._sample(None if other.dt else self.dt or None, source.delay_measurement)
            return other
        other = copy.copy(self)
        other.E, other._source, other._descriptor = descriptor.mass_matrix(E, len(kept)), None, None
        other._keep_states(blocks, kept)
        return other

    def _sample(self, sample_at: float | None, delay_measurement: bool) -> None:
        """Sample a plant that is being made, or delay its y, and remember what it was."""
        if sample_at is None and not delay_measurement:
            return
        if sample_at is not None:
            self._reduce(keep_mass=False)
        self._source, self._descriptor = Source(copy.copy(self), bool(delay_measurement)), None
        blocks, sparse = self._blocks, self.sparse
        if sample_at is not None:
            if self.dt:
                raise InputError(
                    f"The plant is already discrete, with dt = {self.dt:g}, so it cannot be "
                    "sampled. Use it as it is."
                )
            self.dt = positive_number("The sample time", sample_at)
            if sparse:
                blocks, self.dropped = sparse_sampling.held(blocks, self.dt)
            else:
                blocks = held(blocks, self.dt)
            self._uncertainty = uncertainty.held(self._uncertainty)
        if delay_measurement:
            if not self.dt:
                raise InputError(
                    "A continuous plant must be sampled before its measurement can be delayed by "
                    "a sample. Give sample_at (--sample-at) as well."
                )
            blocks = delayed(blocks, sparse)
            self._uncertainty = uncertainty.delayed(self._uncertainty, self.nx)
            if "x" in self.names:
                numbered = [f"y[{i}]" for i in range(blocks["C2"].shape[0])]
                measurements = self.names.get("y", numbered)
                states = self.names["x"] + tuple(f"delayed {name}" for name in measurements)
                self.names = {**self.names, "x": states}
        self._keep(blocks)

    def _keep(self, blocks: Blocks) -> None:
        for name in (*BLOCKS, "D22"):
            if self.sparse:
                matrix = frozen(blocks[name])
            else:
                matrix = np.ascontiguousarray(dense(blocks[name]))
                matrix.flags.writeable = False
            setattr(self, name, matrix)
        self.nx: int = self.A.shape[0]
        self.nz: int = self.D11.shape[0]
        self.ny: int = self.D21.shape[0]
        self.nw: int = self.D11.shape[1]
        self.nu: int = self.D12.shape[1]
        if self.E is not None:  # states are only ever added last
            self.E = frozen(padded(self.E, self.nx))

    @classmethod
    def from_control(
        cls,
        system: Any,
        nmeas: int,
        ncon: int,
        *,
        dt: float | None = None,
        sample_at: float | None = None,
        delay_measurement: bool = False,
        delays: Mapping[str, float] | None = None,
        pade: int | None = None,
        time_unit: str = "s",
    ) -> Plant:
        """Return the plant of a python-control or `scipy.signal` system.

        The last `nmeas` outputs are y and the last `ncon` inputs are u, as in `control.hinfsyn`.
        `dt` supplies a sample time that the system leaves open, with ``dt=True`` or ``dt=None``.
        `sample_at`, `delay_measurement` and `time_unit` are the constructor's.

        `delays` gives dead times to any inputs and outputs, by name. A system with no names has the
        plant's, such as "u[0]" and "y[0]". A continuous one then needs `sample_at`, which is exact,
        or `pade`, the order of their approximants.
        """
        whole = realize(system)
        blocks = partition(whole.A, whole.B, whole.C, whole.D, nmeas, ncon)
        names = {
            "x": whole.states,
            "w": whole.inputs[:-ncon],
            "u": whole.inputs[-ncon:],
            "z": whole.outputs[:-nmeas],
            "y": whole.outputs[-nmeas:],
        }
        plant = of_blocks(
            blocks,
            dt=settle_sample_time(whole.dt, dt, "system"),
            names={signal: labels for signal, labels in names.items() if labels},
            time_unit=time_unit,
        )
        return plant._delayed(delays, pade, sample_at, delay_measurement)

    def _delayed(
        self,
        delays: object = None,
        pade: Any = None,
        sample_at: float | None = None,
        delay_measurement: bool = False,
    ) -> Plant:
        """Finish a plant that is being made: give its signals dead times, and sample it."""
        sizes = {"w": self.nw, "u": self.nu, "z": self.nz, "y": self.ny}
        w, u, z, y = (
            self.names.get(s) or [f"{s}[{i}]" for i in range(n)] for s, n in sizes.items()
        )
        before, after = named_times({} if delays is None else delays, [*w, *u], [*z, *y])
        if not (before.any() or after.any()):
            self._sample(sample_at, delay_measurement)
            return self
        refuse_sparse(self, "delays")
        refuse_uncertain(self, "delays")
        system, nw, nz = whole_system(self), self.nw, self.nz
        late = between_dead_times(system, before, after, sample_at, pade)
        plant = partitioned(late, nw, nz, time_unit=self.time_unit)
        plant.names = {signal: labels for signal, labels in self.names.items() if signal != "x"}
        if not self.dt:
            exact, times = with_ports(system, before, after, nw, nz)
            given = partitioned(exact, nw + len(times), nz + len(times), time_unit=self.time_unit)
            plant._source = Source(given, delays=times, pade=int(pade or 0))
        plant._sample(None, delay_measurement)
        return plant

    @classmethod
    def state_feedback(
        cls,
        A: object,
        B1: object,
        B2: object,
        C1: object,
        D11: object = None,
        D12: object = None,
        *,
        dt: float | None = None,
        sample_at: float | None = None,
        sparse: bool = False,
        time_unit: str = "s",
    ) -> Plant:
        """Return the plant that measures its whole state with no noise: C2 = I and D21 = 0."""
        shape = A.shape if hasattr(A, "shape") else real_array("A", nominal(A)).shape
        check_block_shape("A", shape, sparse)
        C2 = eye(shape[0] if shape else 1)
        return cls(
            A,
            B1,
            B2,
            C1,
            C2,
            D11,
            D12,
            dt=dt,
            sample_at=sample_at,
            sparse=sparse,
            time_unit=time_unit,
        )

    @classmethod
    def mixed_sensitivity(
        cls,
        G: Any,
        W1: Any = None,
        W2: Any = None,
        W3: Any = None,
        *,
        Gd: Any = None,
        input_uncertainty: Any = None,
        delays: object = None,
        sample_at: float | None = None,
        pade: int | None = None,
        dt: float | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        time_unit: str = "s",
    ) -> Plant:
        """Return the plant whose closed loop is ``[W1 S; W2 K S; W3 T]``, as in `control.mixsyn`.

        The disturbance is the reference r, and the controller reads the error ``e = r - G u``.
        A system is one of python-control or `scipy.signal`, a gain, or a tuple ``(num, den)``.

        Transfer functions are realized in observer form, so those of equal orders can be the
        corners of a hull.

        Parameters
        ----------
        G
            The process: a system, or rows of scalar systems. `sparsefir.uncertain.Real` may stand
            in a gain, a ``(num, den)`` or an ``(A, B, C, D)``.
        W1, W2, W3
            Stable weights on e, u and ``G u``. A scalar one is repeated, and a list is a diagonal.
            W3 may be improper if ``W3 G`` is proper.
        Gd
            The effect of load disturbances d, in any form of G's, so that the output is
            ``G u + Gd d``. They follow r in w, as "disturbance d[0]" and so on or by Gd's own
            names, and have no dead time. Give G itself for a disturbance at its input.
        input_uncertainty
            A stable weight W. The process is then ``G (I + Delta W)``, with any stable scalar
            Delta of a gain up to 1 for each input. Their w and z come last.
        delays
            G's dead times in units of time: one number, one for each input, or a matrix.
        sample_at
            Sample G by zero-order hold, with its dead times exactly, and continuous weights by
            Tustin's rule.
        pade
            The order of the Pade approximants of the dead times, to stay in continuous time.
        dt
            G's sample time, if it states none. Such a G is otherwise continuous.
        inputs, outputs
            Names for G's signals, in place of its own. For an input "valve" and an output "level",
            w is "reference level", and z is "error level", "effort valve" and "output level".
        time_unit
            As for `Plant`.
        """
        process, loads = process_of(G, Gd)
        ny, nu = process.shape
        is_open = process.dt is None and dt is None
        own = 0.0 if is_open else settle_sample_time(process.dt, dt, "process G")
        W3, process.powers = split_weight(W3, ny, own)
        model = process.realized(own, delays, sample_at, pade)
        weights = {"W1": W1, "W2": W2, "W3": W3, "input_uncertainty": input_uncertainty}
        inputs = signal_labels("inputs", inputs, process.inputs, nu)
        outputs = signal_labels("outputs", outputs, process.outputs, ny)

        def plant_of(G: StateSpace, lags: int = 0) -> Plant:
            system, names = weighted(G, weights, own, model.dt, inputs, outputs, loads)
            nw, nz = len(names["w"]), len(names["z"])
            plant = partitioned(system, nw, nz, names=names, time_unit=time_unit)
            plant._weight_states = tuple(range(len(G.A), plant.nx))
            if input_uncertainty is None:
                return plant
            w, z = plant.nw - lags - nu, plant.nz - lags - nu
            return plant.with_uncertainty(*(Dynamic(w + i, z + i) for i in range(nu)))

        plant = plant_of(model)
        if not own:
            exact, times = process.around_dead_times(delays)
            if model.dt or times:
                order = 0 if model.dt else int(pade or 0)
                given = plant_of(exact, len(times))
                plant._source = Source(given, False, bool(model.dt), times, order)
                plant._uncertainty = uncertainty.sharing(plant._uncertainty, given._uncertainty)
        return plant

    @property
    def matrices(self) -> tuple[Array, ...]:
        """A, B1, B2, C1, C2, D11, D12 and D21, in the constructor's order."""
        return self.A, self.B1, self.B2, self.C1, self.C2, self.D11, self.D12, self.D21

    def discretize(self, dt: float) -> Plant:
        """Return the zero-order-hold equivalent of a continuous plant at this sample time."""
        sampled = copy.copy(self)
        sampled._sample(positive_number("The sample time", dt), delay_measurement=False)
        return sampled

    def with_uncertainty(self, *blocks: Dynamic) -> Plant:
        """Return the plant with unmodelled dynamics from some of its z to some of its w.

        All signals keep their indices. Goals measure the w and z that no block takes.
        """
        refuse_sparse(self, "Uncertainty")
        other = copy.copy(self)
        other._uncertainty = uncertainty.with_dynamics(self._uncertainty, blocks, self.D11.shape)
        return other

    def at(self, /, **values: float) -> Plant:
        """Return the certain plant at these values of its parameters, with the rest nominal.

        Unmodelled dynamics are nominally zero, so their w and z are left out.
        """
        record = self._uncertainty or Uncertainty()
        plant = self._at(uncertainty.point_of(record, values))
        if plant._uncertainty is None:
            return plant
        return plant._on_signals(*uncertainty.free_signals(plant._uncertainty, self.D11.shape))

    def _at(self, values: Mapping[str, float]) -> Plant:
        """Return the plant at values of all its parameters. It keeps its unmodelled dynamics."""
        other = copy.copy(self)
        if self._uncertainty is None or not self._uncertainty.parameters:
            return other
        blocks = uncertainty.substituted(self._blocks, self._uncertainty, values)
        if source := self._source:
            given = source.plant._at(values)
            other._source = replace(source, plant=given)
            if self.dt and not given.dt:
                n = given.nx - source.tustin * len(given._weight_states)
                hold_into(blocks, given.A[:n, :n], given.B1[:n], given.B2[:n], self.dt)
        other._keep(blocks)
        dynamic = self._uncertainty.dynamic
        other._uncertainty = Uncertainty(dynamic=dynamic) if dynamic else None
        return other

    def _on_signals(self, w: Sequence[int], z: Sequence[int]) -> Plant:
        """Return the nominal plant with only these w and z, and its source likewise."""
        other, kept = between(self, w, z), {"w": w, "z": z}
        other.names = {
            signal: tuple(labels[i] for i in kept.get(signal, range(len(labels))))
            for signal, labels in self.names.items()
        }
        if source := self._source:
            given = source.plant
            w, z = [*w, *range(self.nw, given.nw)], [*z, *range(self.nz, given.nz)]
            other._source = replace(source, plant=given._on_signals(w, z))
        return other

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self._uncertainty.parameters if self._uncertainty else ()

    @property
    def _sources(self) -> list[Source]:
        """What this plant was made from, and what that was made from, back to what was given."""
        return [self._source, *self._source.plant._sources] if self._source else []

    def _measuring_the_state(self) -> Plant:
        """Return the plant with its whole state in place of y, and its source likewise."""
        refuse_uncertain(self, "Measuring the whole state")
        A, B1, B2, C1, _, D11, D12, _ = self.matrices
        plant = Plant.state_feedback(A, B1, B2, C1, D11, D12, dt=self.dt, sparse=self.sparse)
        plant.E, plant.time_unit = self.E, self.time_unit
        plant.names = {signal: labels for signal, labels in self.names.items() if signal != "y"}
        plant._weight_states, plant.dropped = self._weight_states, self.dropped
        if (source := self._source) and source.plant.nx == self.nx and not source.delays:
            plant._source = replace(source, plant=source.plant._measuring_the_state())
        return plant

    def _dense(self) -> Plant:
        """Return the plant with dense matrices, if it is within their limits."""
        if not self.sparse:
            return self
        given = self._descriptor or self
        other = Plant(*given.matrices, D22=given.D22, E=given.E, dt=self.dt, names=given.names)
        other._weight_states, other.time_unit = self._weight_states, self.time_unit
        if source := self._source:
            other._source = replace(source, plant=source.plant._dense())
        return other

    def _with(self, **blocks: Array) -> Plant:
        """Return a plant with some blocks replaced, unchecked, with no source or uncertainty.

        Any further states come last, with ones on the diagonal of E.
        """
        other = copy.copy(self)
        other.E, other._descriptor = blocks.get("E", self.E), None
        other._keep({name: blocks.get(name, getattr(self, name)) for name in (*BLOCKS, "D22")})
        other.names, other._source, other._uncertainty = {}, None, None
        return other

    def __repr__(self) -> str:
        kind = ", sparse" * self.sparse + ", with a mass matrix" * (self.E is not None)
        kind += f", entries up to {self.dropped:.1g} dropped in sampling" if self.dropped else ""
        kind += f", {uncertainty.summary(self._uncertainty)}" if self._uncertainty else ""
        return (
            f"<Plant: {self.nx} states, {self.nw} disturbances, {self.nu} controls, "
            f"{self.nz} regulated outputs, {self.ny} measurements, dt = {self.dt:g}{kind}>"
        )


def whole_system(plant: Plant) -> StateSpace:
    """Return a dense plant as one system, from (w, u) to (z, y)."""
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    D = np.block([[D11, D12], [D21, plant.D22]])
    return StateSpace(A, np.hstack([B1, B2]), np.vstack([C1, C2]), D, plant.dt)


def partitioned(system: StateSpace, nw: int, nz: int, **options: Any) -> Plant:
    """Invert `whole_system`. The `options` are the constructor's."""
    A, B, C, D, dt = system
    return of_blocks(split(A, B, C, D, len(D) - nz, D.shape[1] - nw), dt=dt, **options)


def of_blocks(blocks: Blocks, **options: Any) -> Plant:
    """Return the plant of nine named blocks."""
    return Plant(*(blocks[name] for name in BLOCKS), D22=blocks["D22"], **options)


def between(plant: Plant, w: Sequence[int] | Array, z: Sequence[int] | Array) -> Plant:
    """Return the plant with only these w and z."""
    return plant._with(
        B1=plant.B1[:, w], C1=plant.C1[z], D11=plant.D11[z][:, w],
        D12=plant.D12[z], D21=plant.D21[:, w],
    )  # fmt: skip


def refuse_sparse(plant: object, task: str) -> None:
    """Refuse a sparse plant for a task that needs dense matrices."""
    if getattr(plant, "sparse", False):
        raise InputError(
            f"{task} needs a dense plant, and this one is sparse. If it is small enough, make it "
            "again without sparse=True."
        )


def refuse_uncertain(plant: Plant, task: str) -> None:
    """Refuse an uncertain plant for a task that would see only its nominal one."""
    if plant._uncertainty:
        raise InputError(
            f"{task} would lose the plant's uncertainty. For the nominal plant, give plant.at()."
        )
