"""The FIR controller."""

from typing import Any

import numpy as np

from sparsefir._arrays import Array, Mask, positive_number, real_array
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._systems.fir import augment, delay_line, taps_to_gain
from sparsefir._systems.plant import Plant, close_loop
from sparsefir._systems.statespace import StateSpace


class Controller:
    """The filter ``u[k] = sum of taps[i] @ y[k - i]`` at sample time `dt`.

    `taps` is a read-only array of shape (order + 1, nu, ny). The loop closes as ``u = +K y``.

    >>> controller = Controller([[[2.0]], [[-1.0]]], dt=0.1)
    >>> controller.step([1.0]), controller.step([0.0])
    (array([2.]), array([-1.]))
    """

    _memory: Array

    def __init__(self, taps: object, dt: float) -> None:
        self.taps, self.dt = real_array("taps", taps), positive_number("dt", dt)
        if self.taps.ndim != 3 or not len(self.taps):
            raise InputError(f"taps has shape {self.taps.shape}; give (order + 1, nu, ny).")
        self.nu, self.ny = self.taps.shape[1:]
        self._gain = taps_to_gain(self.taps)
        self.reset()

    @property
    def order(self) -> int:
        """The highest delay."""
        return len(self.taps) - 1

    @property
    def links(self) -> Mask:
        """Which measurement reaches which control through some tap, of shape (nu, ny)."""
        return (self.taps != 0).any(axis=0)

    def step(self, y: object) -> Array:
        """Take the next measurement, of length ny, and return the control, of length nu.

        The controller remembers the last `order` measurements. One that is refused, such as a
        NaN, leaves that memory as it was.
        """
        sample = np.atleast_1d(real_array("y", y))
        if sample.shape not in ((self.ny,), (self.ny, 1)):
            raise InputError(
                f"y has shape {sample.shape}; give one sample of length {self.ny}. "
                "For a whole signal, use filter."
            )
        window = np.concatenate([self._memory, sample.ravel()])
        self._memory = window[self.ny :]
        return self._gain @ window

    def reset(self) -> None:
        """Forget past measurements, so that `step` starts from rest."""
        self._memory = np.zeros(self.order * self.ny)

    def filter(self, y: object) -> Array:
        """Return the controls, (samples, nu), for a whole signal, (samples, ny), from rest.

        This neither reads nor changes the memory of `step`.
        """
        signal = real_array("y", y)
        if signal.ndim == 1 and self.ny == 1:
            signal = signal[:, None]
        if signal.ndim != 2 or signal.shape[1] != self.ny:
            raise InputError(
                f"y has shape {signal.shape}; give one row a sample, as (samples, {self.ny})."
            )
        u = np.zeros((len(signal), self.nu))
        for delay, tap in enumerate(self.taps[: len(signal)]):
            u[delay:] += signal[: len(signal) - delay] @ tap.T
        return u

    def frequency_response(self, frequencies: object) -> Array:
        """Return ``K(exp(j w dt))`` for each w in rad/s, of shape (..., nu, ny)."""
        angles = real_array("frequencies", frequencies) * self.dt
        delays = np.exp(-1j * angles[..., None] * np.arange(len(self.taps)))
        return np.tensordot(delays, self.taps, axes=1)

    def state_space(self) -> StateSpace:
        """Return the paper's realization ``(A, B, C, D, dt)``.

        Its state is ``y[k - order], ..., y[k - 1]``, oldest first, as in the certificate P.
        """
        A, B = delay_line(self.ny, self.order)
        C, D = np.hsplit(self._gain.copy(), [len(A)])
        return StateSpace(A, B, C, D, self.dt)

    def to_control(self, **names: Any) -> Any:
        """Return a python-control state-space system from ``y[j]`` to ``u[i]``.

        Keywords such as `inputs`, `outputs` and `name` go to `control.ss`.
        """
        control = import_extra("control", "control")
        return control.ss(*self.state_space(), **(signal_names(self.nu, self.ny) | names))

    def closed_loop(self, plant: Plant) -> StateSpace:
        """Return the system ``(A, B, C, D, dt)`` from w to z, with the plant's states first."""
        check_connectable(self, plant)
        if not np.isclose(plant.dt, self.dt, rtol=1e-9, atol=0):
            raise InputError(
                f"The plant has dt = {plant.dt:g} and the controller dt = {self.dt:g}. "
                f"Give the plant sampled at {self.dt:g}."
            )
        return close_loop(augment(plant, self.order), self._gain)

    def __repr__(self) -> str:
        return (
            f"<Controller: order {self.order}, {self.ny} measurements, {self.nu} controls, "
            f"{self.links.sum()} links, dt = {self.dt:g}>"
        )


def check_connectable(controller: Controller, plant: Plant) -> None:
    """Refuse a plant whose controls and measurements are not the controller's."""
    if not isinstance(plant, Plant):
        raise InputError(f"plant must be a sparsefir.Plant, not {type(plant).__name__}.")
    if (plant.nu, plant.ny) != (controller.nu, controller.ny):
        raise InputError(
            f"The plant has {plant.nu} controls and {plant.ny} measurements, and the controller "
            f"{controller.nu} and {controller.ny}. Give the plant that it was designed for."
        )


def signal_names(nu: int, ny: int) -> dict[str, list[str]]:
    """Return python-control's keywords for a system that reads y and drives u."""
    return {"inputs": [f"y[{j}]" for j in range(ny)], "outputs": [f"u[{i}]" for i in range(nu)]}
