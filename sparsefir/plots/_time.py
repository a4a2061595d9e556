"""The closed loop's response in time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sparsefir._arrays import Array, positive_number, real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._models.sampling import zero_order_hold
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.result import Result
from sparsefir.goals import Decay
from sparsefir.goals._signals import references
from sparsefir.plots._canvas import (
    MOST_CURVES,
    axes_or_new,
    controller_of,
    finish,
    literal,
    plants_of,
    signal_name,
)
from sparsefir.plots._frequency import exponents

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {"z": "z", "y": "the controller's input y", "u": "the control u", "output": "the output"}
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
    """Draw the largest entries of a `signal`, "z", "y", "u" or "output", of the loop from rest.

    Where y is an error, as under `mixed_sensitivity`, the output is the reference less y. Otherwise
    it is y. A sampled controller with limits saturates.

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
    plants = [plant for plant in drawn_plants(result) if plant.nw == first.nw]
    inputs = _unit_step(first.nw, channel) if w is None else _checked_signal(w, first.nw)
    shown = [showing(plant, signal, references(first)) for plant in plants]
    times, (curves,), note = responses([shown], controller, inputs, samples, duration)
    own, role = (
        signal.replace("output", "y"),
        "error " * (signal == "y" and bool(references(first))),
    )
    names = [role + signal_name(first, own, i) for i in range(curves[0].shape[1])]
    ax = axes_or_new(ax)
    noun = draw_responses(ax, times, curves, names, _LABELS[signal], bool(first.dt), signal)
    title = f"a unit step on {signal_name(first, 'w', channel)}" if w is None else "w"
    if len(plants) > len(result.plants) == 1:
        title += ",\nwith the worst case faint"
    elif len(plants) > 1:
        title += f", {len(plants)} plants"
    return finish(ax, f"Response to {title}{note}", f"time ({literal(first.time_unit)})", noun)


def drawn_plants(result: Result) -> list[Plant]:
    """Return the plants, and after them the first at its worst case if it is uncertain."""
    plants, first = plants_of(result), result.plant
    if result.worst_case and set(result.worst_case) == {each.name for each in first._parameters}:
        plants.append(first._at(result.worst_case))
    return plants


def responses(
    groups: Sequence[Sequence[Plant]],
    controller: Controller,
    w: Array,
    samples: object = None,
    duration: object = None,
) -> tuple[Array, list[list[Array]], str]:
    """Return the times, the z of each plant in each group, and a note on any limits.

    w is a signal, or the value that a step holds. The groups differ only in their z.
    """
    plants, dt = groups[0], controller.dt
    has_loop = any(plant.D22.any() for plant in plants) and controller.state_space().D.any()
    saturates = bool(controller.limits and dt and not has_loop)
    time = (
        _settling_time(plants, controller) * (4 if saturates else 1)
        if duration is None
        else duration
    )
    time = positive_number("duration", time)
    if w.ndim == 1:
        usual = (30, 20_000) if duration is None else (1, _MOST_SAMPLES + 1)
        count = (
            _samples(time, dt, usual) if samples is None else whole_number("samples", samples, 1)
        )
        if count > _MOST_SAMPLES:
            raise InputError(f"samples is {count}; a picture takes at most {_MOST_SAMPLES:,}.")
        w = np.broadcast_to(w, (count, len(w)))
    step = dt or time / len(w)

    def response(plant: Plant) -> Array:
        if saturates:
            return _saturated_response(plant, controller, w)
        return _linear_response(controller.closed_loop(plant), w, step)

    note = "" if not controller.limits else ", with limits" if saturates else ", without limits"
    return step * np.arange(len(w)), [list(map(response, group)) for group in groups], note


def draw_responses(
    ax: Axes,
    times: Array,
    curves: Sequence[Array],
    names: Sequence[str | None],
    noun: str,
    is_held: bool,
    symbol: str = "",
) -> str:
    """Draw the first plant's largest signals, and faintly the others'. Return the axis's label."""
    shown = np.sort(np.argsort(-np.abs(curves[0]).max(axis=0), kind="stable")[:MOST_CURVES])
    style = "steps-post" if is_held else "default"
    for colour, i in enumerate(shown):
        ax.plot(times, curves[0][:, i], f"C{colour}", drawstyle=style, label=names[i])
        for other in (each for each in curves[1:] if i < each.shape[1]):
            ax.plot(times, other[:, i], f"C{colour}", drawstyle=style, alpha=0.4, linewidth=1)
    ax.margins(x=0)
    most = f"the largest {MOST_CURVES} of {len(names)} {symbol or noun + 's'}"
    return noun if len(names) <= MOST_CURVES else most


def _samples(time: float, dt: float, usual: tuple[int, int]) -> int:
    return int(np.clip(time / dt, *usual)) if dt else _CONTINUOUS_SAMPLES


def _settling_time(plants: Sequence[Plant], controller: Controller) -> float:
    """Return five of the longest time constants of the loops, whose weights do not count."""
    loops = (Decay(None)._loop(plant, controller).closed() for plant in plants)
    rates = np.concatenate([-exponents(np.linalg.eigvals(x.A), x.dt).real for x in loops])
    return 5 / max(float(rates.min()), 1e-300) if rates.size else controller.dt or 1.0


def showing(plant: Plant, signal: str, inputs: Sequence[int] = ()) -> Plant:
    """Return the plant whose regulated output is this signal. `inputs` are the references."""
    if signal == "output" and inputs:
        r = np.eye(plant.nw)[list(inputs)]
        return plant._with(C1=-plant.C2, D11=r - plant.D21, D12=-plant.D22)
    if signal in ("y", "output"):
        return plant._with(C1=plant.C2, D11=plant.D21, D12=plant.D22)
    if signal == "u":
        nu = plant.nu
        return plant._with(
            C1=np.zeros((nu, plant.nx)), D11=np.zeros((nu, plant.nw)), D12=np.eye(nu)
        )
    return plant


def _saturated_response(plant: Plant, controller: Controller, w: Array) -> Array:
    """Simulate a loop in which y does not wait for u, or u for y."""
    x, state, z = np.zeros(plant.nx), controller._rest(), w @ plant.D11.T
    for k, sample in enumerate(w):
        y = plant.C2 @ x + plant.D21 @ sample
        after, u = controller._advance(state, y)
        state = controller._advance(state, y + plant.D22 @ u)[0] if plant.D22.any() else after
        z[k] += plant.C1 @ x + plant.D12 @ u
        x = plant.A @ x + plant.B1 @ sample + plant.B2 @ u
    return z


def _linear_response(loop: StateSpace, w: Array, step: float) -> Array:
    A, B, C, D, dt = loop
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


def _unit_step(nw: int, channel: int) -> Array:
    if whole_number("channel", channel) >= nw:
        raise InputError(f"channel is {channel}, and the disturbances count from 0 to {nw - 1}.")
    return np.eye(nw)[channel]
