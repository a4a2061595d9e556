"""The controller: a whole linear law, of any structure."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import EPSILON, Array, Mask, positive_number, real_array
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._models.fir import augment, delay_line, taps_to_gain
from sparsefir._models.foreign import linear_system
from sparsefir._models.loop import close_loop
from sparsefir._models.plant import Plant
from sparsefir._models.sample_time import settle_sample_time
from sparsefir._models.saturation import Saturation
from sparsefir._models.wiring import Wiring, system_matrix
from sparsefir._numerics.connections import lasting_poles, paths, transfer
from sparsefir._numerics.sparse import Stack, holds_sparse, sparse_matrix, sparse_stack
from sparsefir._numerics.statespace import StateSpace

_WIDEST_TABLE = 8


class Controller:
    """A linear control law. The loop closes as ``u = +K y``.

    ``Controller(taps, dt)`` is the FIR filter ``u[k] = sum of taps[i] @ y[k - i]``, with `taps` of
    shape (order + 1, nu, ny). One tap is a static gain, for which `dt` may be 0. Other laws come
    from a design with one of `sparsefir.structures`, or from `from_control`.

    If the taps are a list of SciPy sparse matrices, they stay so, as do `links` and `state_space`.
    So do the matrices of any other law that is designed for a sparse plant with many signals.

    `gains` has the law's coefficients by name, such as "Kp" and "Ki", and `print` shows them.

    If it has `limits`, from `sparsefir.anti_windup`, then `step` and `filter` saturate. Its other
    members describe the linear law, which it follows while no control saturates.

    >>> controller = Controller([[[2.0]], [[-1.0]]], dt=0.1)
    >>> controller.step([1.0]), controller.step([0.0])
    (array([2.]), array([-1.]))
    """

    _taps: Any = None  # an array, or a Stack
    _structure: Any = None  # the Structure, from a layer above, that gives `gains` their meaning
    _plant: Plant | None = None  # set by a result, for the names and the timing of the signals
    _system: StateSpace  # of a law that has no taps
    _unrounded: Sequence[str] = ()  # the lines of the law that this one is a rounding of
    _saturation: Saturation | None = None
    _memory: Array

    def __init__(self, taps: object, dt: float) -> None:
        checked: Any = sparse_stack if holds_sparse(taps) else real_array
        self._taps = checked("taps", taps)
        is_static = self._taps.shape[:1] == (1,) and isinstance(dt, int | float) and dt is not False
        self.dt = 0.0 if is_static and dt == 0 else positive_number("dt", dt)
        if self._taps.ndim != 3 or not len(self._taps):
            raise InputError(f"taps has shape {self._taps.shape}; give (order + 1, nu, ny).")
        self.nu, self.ny = self._taps.shape[1:]
        self.gains: dict[str, Array] = {f"taps[{i}]": tap for i, tap in enumerate(self._taps)}
        self._law = "u[k] = sum of taps[i] y[k - i]" if self.order else "u = taps[0] y"
        self._gain = taps_to_gain(self._taps)
        self.reset()

    @classmethod
    def from_control(cls, system: Any, *, dt: float | None = None) -> Controller:
        """Return the controller ``u = +K y`` of a python-control or `scipy.signal` system K.

        A tuple ``(A, B, C, D, dt)`` serves too. `dt` supplies a sample time that the system leaves
        open. Negate a controller that was tuned for negative feedback.
        """
        A, B, C, D, stated = linear_system("The controller", system)[:5]
        return cls._realized(StateSpace(A, B, C, D, settle_sample_time(stated, dt, "controller")))

    @classmethod
    def _realized(cls, system: StateSpace) -> Controller:
        """Return the controller that is exactly this system."""
        is_sparse = scipy.sparse.issparse(system.D)
        if not system.A.shape[0]:
            return cls([system.D] if is_sparse else system.D[None], system.dt)
        self = cls.__new__(cls)
        self.dt, (self.nu, self.ny) = system.dt, system.D.shape
        A, B, C, D = map(sparse_matrix if is_sparse else real_array, "ABCD", system)
        self.gains = {"A": A, "B": B, "C": C, "D": D}
        self._system = StateSpace(A, B, C, D, system.dt)
        self._law = f"x{'+' if self.dt else chr(39)} = A x + B y, u = C x + D y"
        self._gain = system_matrix(self._system)
        self.reset()
        return self

    def _described(self, structure: Any, law: str, gains: Mapping[str, Array]) -> Controller:
        """Record on a new controller the structure that it came from, and return it."""
        self._structure, self._law = structure, law
        kept = sparse_matrix if self._is_sparse else real_array
        self.gains = {name: kept(name, gain) for name, gain in gains.items()}
        return self

    def _limited(self, saturation: Saturation | None) -> Controller:
        """Return the same linear law, at rest, with this saturation or with none."""
        other = copy.copy(self)
        other._saturation = saturation
        other.__dict__.pop("_running_gain", None)
        other.reset()
        return other

    @property
    def limits(self) -> tuple[Array, Array] | None:
        """The lowest and the highest value of each control, or None if the law is linear."""
        return None if self._saturation is None else self._saturation[:2]

    def _running(self) -> StateSpace:
        """Return the system from y to the controls before they saturate, with all its states."""
        if self._saturation is None:
            return self.state_space()
        return self._saturation.around(self._dense().state_space())

    @functools.cached_property
    def _running_gain(self) -> Array:
        return system_matrix(self._running())

    def _is_bounded(self) -> bool:
        """Whether the state stays bounded while every control that has a limit is held there."""
        system = self._dense()._running()
        if own := self._saturation:
            limited = np.isfinite(own[:2]).any(axis=0)
            system = system._replace(A=system.A - own.gain[:, limited] @ system.C[limited])
            if not limited.all():  # the others keep their loops closed, and so their integrators
                return bool(np.isfinite(system.A).all())
        return bool(np.isfinite(system.A).all()) and not lasting_poles(system).size

    @property
    def _is_sparse(self) -> bool:
        return bool(scipy.sparse.issparse(self._gain))

    @property
    def taps(self) -> Array:
        """The read-only taps of an FIR filter or a static gain. No other law has them."""
        if self._taps is None:
            raise AttributeError(
                "This controller is not an FIR filter, so it has no taps. Use its gains "
                f"({', '.join(self.gains)}) or state_space()."
            )
        return self._taps

    @property
    def order(self) -> int:
        """The highest delay of an FIR filter, or the number of states of any other law."""
        return self._system.A.shape[0] if self._taps is None else len(self._taps) - 1

    @property
    def links(self) -> Mask:
        """Which measurement reaches which control, of shape (nu, ny)."""
        return self._links.copy()

    @functools.cached_property
    def _links(self) -> Mask:
        if isinstance(self._taps, Stack):
            return sum(map(abs, self._taps[1:]), abs(self._taps[0])).astype(bool)
        if self._taps is not None:
            return np.asarray((self._taps != 0).any(axis=0))
        if self._structure is None or self._is_sparse:
            return paths(self._system)
        return np.asarray(paths(self._system) & self._structure._links(self.gains))

    def step(self, y: object) -> Array:
        """Take the next measurement, of length ny, and return the control, of length nu.

        The controller remembers its state. A measurement that is refused, such as a NaN, leaves
        that memory as it was.
        """
        self._check_discrete()
        sample = np.atleast_1d(real_array("y", y))
        if sample.shape not in ((self.ny,), (self.ny, 1)):
            raise InputError(
                f"y has shape {sample.shape}; give one sample of length {self.ny}. "
                "For a whole signal, use filter."
            )
        self._memory, u = self._advance(self._memory, sample.ravel())
        return u

    def _advance(self, state: Array, y: Array) -> tuple[Array, Array]:
        window = np.concatenate([state, y])
        if own := self._saturation:
            after, v = np.split(self._running_gain @ window, [len(state)])
            u = np.clip(v, own.low, own.high)
            return after + own.gain @ (u - v), u
        product = self._gain @ window
        if self._taps is None:
            return product[: len(state)].copy(), product[len(state) :]
        return window[self.ny :], product

    def reset(self) -> None:
        """Forget past measurements, so that `step` starts from rest."""
        self._memory = self._rest()

    def _rest(self) -> Array:
        own = self._saturation
        return np.zeros(len(own.gain) if own else self._gain.shape[1] - self.ny)

    def filter(self, y: object) -> Array:
        """Return the controls, (samples, nu), for a whole signal, (samples, ny), from rest.

        This neither reads nor changes the memory of `step`.
        """
        self._check_discrete()
        signal = real_array("y", y)
        if signal.ndim == 1 and self.ny == 1:
            signal = signal[:, None]
        if signal.ndim != 2 or signal.shape[1] != self.ny:
            raise InputError(
                f"y has shape {signal.shape}; give one row a sample, as (samples, {self.ny})."
            )
        u = np.zeros((len(signal), self.nu))
        if self._taps is None or self._saturation:
            state = self._rest()
            for k, sample in enumerate(signal):
                state, u[k] = self._advance(state, sample)
        else:
            for delay, tap in enumerate(self._taps[: len(signal)]):
                u[delay:] += signal[: len(signal) - delay] @ tap.T
        return u

    def _check_discrete(self) -> None:
        if not self.dt and len(self._memory):
            raise InputError(
                "The controller is continuous, so it cannot run sample by sample. Design for "
                "plant.discretize(dt), or simulate controller.to_control() with python-control."
            )

    def frequency_response(self, frequencies: object) -> Array:
        """Return ``K(exp(j w dt))``, or ``K(j w)``, for each w in rad/s, as (..., nu, ny)."""
        w = real_array("frequencies", frequencies)
        if self._taps is None:
            law = self._dense()
            points = np.asarray(np.exp(1j * w * self.dt) if self.dt else 1j * w)
            return np.where(law._links, transfer(law._system, points), 0)
        delays = np.exp(-1j * np.asarray(w * self.dt)[..., None] * np.arange(len(self._taps)))
        return np.tensordot(delays, np.asarray(self._taps), axes=1)

    def state_space(self) -> StateSpace:
        """Return ``(A, B, C, D, dt)`` of the whole law, with the states of the certificates.

        An FIR filter has the paper's state, ``y[k - order], ..., y[k - 1]``, oldest first.
        """
        if self._taps is None:
            A, B, C, D = (matrix.copy() for matrix in self._system[:4])
        else:
            A, B = delay_line(self.ny, self.order, isinstance(self._taps, Stack))
            C, D = self._gain[:, : A.shape[0]].copy(), self._gain[:, A.shape[0] :].copy()
        return StateSpace(A, B, C, D, self.dt)

    def to_control(self, **names: Any) -> Any:
        """Return a python-control state-space system from the measurements to the controls.

        Its signals have the plant's names if it is a result's controller and the plant has names,
        so that `control.interconnect` joins the right ones. Otherwise they are ``y[j]`` and
        ``u[i]``. Keywords such as `inputs`, `outputs` and `name` go to `control.ss`.
        """
        control = import_extra("control", "control")
        *matrices, dt = self.state_space()
        names = signal_names(self.nu, self.ny, self._plant.names if self._plant else {}) | names
        return control.ss(*map(real_array, "ABCD", matrices), dt, **names)

    def closed_loop(self, plant: Plant) -> StateSpace:
        """Return the system ``(A, B, C, D, dt)`` from w to z, with the plant's states first."""
        augmented, K = self._as_gain(plant)
        if not (plant.sparse or is_well_posed(real_array("D", self.state_space().D), plant.D22)):
            raise InputError(
                "The loop is not well posed: I - D D22 is singular, where D is the controller's "
                "feedthrough, so u and y are not determined. Change D, or delay the measurement."
            )
        return close_loop(augmented._explicit(), K)

    def _dense(self) -> Controller:
        """Return the controller with dense matrices, if it is within their limits."""
        if not self._is_sparse:
            return self
        if self._taps is None:
            A, B, C, D = map(real_array, "ABCD", self._system)
            other = Controller._realized(StateSpace(A, B, C, D, self.dt))
        else:
            other = Controller(np.asarray(self._taps), self.dt)
        return other._described(self._structure, self._law, self.gains)._limited(self._saturation)

    def _check_fits(self, plant: Plant) -> None:
        """Refuse a plant with other controls or measurements, or another sample time."""
        check_connectable(self, plant)
        if not np.isclose(plant.dt, self.dt, rtol=1e-9, atol=0):
            wanted = f"sampled at {self.dt:g}" if self.dt else "in continuous time"
            raise InputError(
                f"The plant has dt = {plant.dt:g} and the controller dt = {self.dt:g}. "
                f"Give the plant {wanted}."
            )

    def _as_gain(self, plant: Plant) -> tuple[Plant, Array]:
        """Return the loop as a plant and a static gain, with every entry copied and none rounded.

        The states are the plant's, then those of `state_space`.
        """
        self._check_fits(plant)
        K = (sparse_matrix if plant.sparse else real_array)("The gain", self._gain).copy()
        if self._taps is None:
            return Wiring.free(self.order, self.nu, self.ny, plant.sparse).augment(plant), K
        return augment(plant, self.order), K

    def __repr__(self) -> str:
        kind = "" if self._taps is not None else f"{getattr(self._structure, 'kind', 'system')}, "
        limits = ", with limits" if self._saturation else ""
        return (
            f"<Controller: {kind}order {self.order}, {self.ny} measurements, {self.nu} controls, "
            f"{self._links.sum()} links, dt = {self.dt:g}{limits}>"
        )

    def __str__(self) -> str:
        origin = ["These matrices are what runs and what is proved. Before rounding, the law was"]
        origin = [*origin, *self._unrounded] if self._unrounded else []
        return "\n".join([repr(self), *self._lines(), *origin])

    def _lines(self) -> list[str]:
        """Return the law, and each gain as a matrix, or its nonzero entries if it is wide."""
        lines = [self._law]
        for name, gain in self.gains.items():
            if self._is_sparse:
                values = np.asarray(gain.data)
                span = f", from {values.min():.6g} to {values.max():.6g}" if len(values) else ""
                lines.append(f"{name} has {len(values)} nonzeros{span}")
            elif not gain.ndim:
                lines.append(f"{name} = {gain:.6g}")
            elif gain.shape[1] > _WIDEST_TABLE:
                entries = np.argwhere(gain)
                lines += [f"{name}{at.tolist()} = {gain[tuple(at)]:.6g}" for at in entries]
            elif gain.size:
                lines.append(f"{name} =")
                lines += ["".join(f" {entry + 0:12.6g}" for entry in row) for row in gain]
        return lines + (self._saturation.lines() if self._saturation else [])


def is_well_posed(D: Array, D22: Array) -> bool:
    """Whether ``I - D D22`` is further from singular than rounding accounts for."""
    if not D22.any():
        return True
    distances = np.abs(1 - np.linalg.eigvals(D @ D22))
    size = np.abs(np.linalg.eigvals(np.abs(D) @ np.abs(D22))).max()
    return bool(distances.min() > 4 * len(D) * EPSILON * size)


def check_connectable(controller: Controller, plant: Plant) -> None:
    """Refuse a plant whose controls and measurements are not the controller's."""
    if not isinstance(plant, Plant):
        raise InputError(f"plant must be a sparsefir.Plant, not {type(plant).__name__}.")
    if (plant.nu, plant.ny) != (controller.nu, controller.ny):
        raise InputError(
            f"The plant has {plant.nu} controls and {plant.ny} measurements, and the controller "
            f"{controller.nu} and {controller.ny}. Give the plant that it was designed for."
        )


def signal_names(nu: int, ny: int, names: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Return python-control's keywords for a system that reads a plant's y and drives its u."""

    def distinct(signal: str, size: int) -> list[str]:
        own = list(names.get(signal, ()))  # python-control merges equal names, and refuses dots
        is_usable = len(set(own)) == size and not any("." in name for name in own)
        return own if is_usable else [f"{signal}[{i}]" for i in range(size)]

    return {"inputs": distinct("y", ny), "outputs": distinct("u", nu)}
