"""The closed loop's response in time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sparsefir._arrays import Array, positive_number, real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._models.sampling import zero_order_hold
from sparsefir._problem.result import Result
from sparsefir.goals import Decay
from sparsefir.plots._canvas import (
    MOST_CURVES,
    axes_or_new,
    controller_of,
    finish,
    plants_of,
    signal_name,
)
from sparsefir.plots._frequency import exponents

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {"z": "z", "y": "the controller's input y", "u": "the control u"}
_MOST_SAMPLES = 1_000_000
_CONTINUOUS_SAMPLES = 2_000


def disturbance_response(
    result: Result,
    w: object = None,
    *,
    channel: int | str = 0,
    samples: int | None = None,
    duration: float | None = None,
    signal: str = "z",
    ax: Axes | None = None,
) -> Figure:
    """Draw the largest entries of a `signal`, "z", "y" or "u", of the closed loop, from rest.

    The disturbance is `w`, of shape (samples, nw). By default it is a unit step on ``w[channel]``,
    for `samples` samples, for a `duration`, or until the slowest mode has died away. In continuous
    time the samples are spread over the duration, and each is held. The first plant has solid
    lines, and every other plant with as many disturbances has faint ones, as has the worst case.
    """
    controller, first = controller_of(result), result.plant
    one_of("signal", signal, _LABELS)
    if isinstance(channel, str):
        names = first.names.get("w") or [f"w[{i}]" for i in range(first.nw)]
        channel = names.index(one_of("channel", channel, names))
    plants = [plant for plant in plants_of(result) if plant.nw == first.nw]
    if result.worst_case and set(result.worst_case) == {each.name for each in first._parameters}:
        plants.append(first._at(result.worst_case))
    time = _settling_time(plants, controller) if duration is None else duration
    time = positive_number("duration", time)
    if w is None and samples is None:
        usual = (30, 20_000) if duration is None else (1, _MOST_SAMPLES + 1)
        samples = int(np.clip(time / first.dt, *usual)) if first.dt else _CONTINUOUS_SAMPLES
    inputs = _step(first.nw, channel, samples) if w is None else _checked_signal(w, first.nw)
    step = first.dt or time / len(inputs)
    responses = [_response(_showing(plant, signal), controller, inputs, step) for plant in plants]
    ax, size = axes_or_new(ax), responses[0].shape[1]
    shown = np.sort(np.argsort(-np.abs(responses[0]).max(axis=0), kind="stable")[:MOST_CURVES])
    times, style = step * np.arange(len(inputs)), "steps-post" if first.dt else "default"
    for colour, i in enumerate(shown):
        label = signal_name(first, signal, i)
        ax.plot(times, responses[0][:, i], f"C{colour}", drawstyle=style, label=label)
        for other in (each for each in responses[1:] if i < each.shape[1]):
            ax.plot(times, other[:, i], f"C{colour}", drawstyle=style, alpha=0.4, linewidth=1)
    ax.margins(x=0)
    title = f"a unit step on {signal_name(first, 'w', channel)}" if w is None else "w"
    count = (
        "nominal and worst" if len(plants) > len(result.plants) == 1 else f"{len(plants)} plants"
    )
    title += f", {count}" if len(plants) > 1 else ""
    most = f"the largest {MOST_CURVES} of {size} {signal}"
    outputs = _LABELS[signal] if size <= MOST_CURVES else most
    return finish(ax, f"Response to {title}", "time (s)", outputs)


def _settling_time(plants: list[Plant], controller: Controller) -> float:
    """Return five of the longest time constants of the loops, whose weights do not count."""
    loops = (Decay(None)._loop(plant, controller).closed() for plant in plants)
    rates = np.concatenate([-exponents(np.linalg.eigvals(x.A), x.dt).real for x in loops])
    return 5 / max(float(rates.min()), 1e-300) if rates.size else controller.dt or 1.0


def _showing(plant: Plant, signal: str) -> Plant:
    """Return the plant whose regulated output is this signal."""
    if signal == "y":
        return plant._with(C1=plant.C2, D11=plant.D21, D12=plant.D22)
    if signal == "u":
        nu = plant.nu
        return plant._with(
            C1=np.zeros((nu, plant.nx)), D11=np.zeros((nu, plant.nw)), D12=np.eye(nu)
        )
    return plant


def _response(plant: Plant, controller: Controller, w: Array, step: float) -> Array:
    A, B, C, D, dt = controller.closed_loop(plant)
    if not dt:
        A, B = zero_order_hold(A, B, step)
    x, z = np.zeros(len(A)), w @ D.T
    for k, sample in enumerate(w):
        z[k] += C @ x
        x = A @ x + B @ sample
    return z


def _checked_signal(w: object, nw: int) -> Array:
    signal = real_array("w", w)
    if signal.ndim == 1 and nw == 1:
        signal = signal[:, None]
    if signal.ndim != 2 or signal.shape[1] != nw or not len(signal):
        raise InputError(f"w has shape {signal.shape}; give (samples, {nw}).")
    return signal


def _step(nw: int, channel: int, samples: object) -> Array:
    if whole_number("channel", channel) >= nw:
        raise InputError(f"channel is {channel}, and the disturbances count from 0 to {nw - 1}.")
    if (count := whole_number("samples", samples, 1)) > _MOST_SAMPLES:
        raise InputError(f"samples is {count}; a picture takes at most {_MOST_SAMPLES:,}.")
    return np.broadcast_to(np.eye(nw)[channel], (count, nw))
