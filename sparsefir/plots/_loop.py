"""The loop as it is classically drawn: L, S and T, and the response to a step of the reference."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.connections import transfer
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.result import Result
from sparsefir._threads import blas_threads
from sparsefir.goals import Decay
from sparsefir.goals._signals import channels, loop_names, positions, references
from sparsefir.plots._canvas import controller_of, finish, literal, new_figure, signal_name
from sparsefir.plots._frequency import exponents
from sparsefir.plots._time import draw_responses, drawn_plants, responses, showing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DECIBELS = 60  # the most that is shown on either side of 0 dB
_SETTLED = 0.01


def loop(result: Result, *, output: int | str = 0, step: float = 1.0) -> Figure:
    """Draw L, S and T in dB, and the output's and the control's response to a reference step.

    L is the loop gain at the plant's output, ``S = (I + L)^-1`` and ``T = I - S``. With several
    outputs, the curves are their largest singular values, and the smallest of L. The reference of
    one `output` jumps by `step`. In a plant with no references, it is subtracted from y. A sampled
    controller with limits saturates. Further plants, and the worst case, have faint lines.
    """
    controller, first = controller_of(result), result.plant
    index = positions(channels("output", output), loop_names(first, "y"), first.ny, "output")[0]
    if (size := real_array("step", step)).ndim or not size:
        raise InputError("step must be one number, other than zero.")
    plants = [_following(plant) for plant in drawn_plants(result)]
    figure = new_figure(11, 6)
    grid = figure.add_gridspec(2, 2)
    with blas_threads(first.nx):
        _draw_gains(figure.add_subplot(grid[:, 0]), plants, controller)
        times, (y, u), note = responses(
            [plants, [showing(plant, "u") for plant in plants]],
            controller,
            size * np.eye(first.ny)[index],
        )
    above = figure.add_subplot(grid[0, 1])
    below = figure.add_subplot(grid[1, 1], sharex=above)
    above.axhline(float(size), color="black", linestyle="--", linewidth=1, label="reference")
    limits = np.ravel(controller.limits or [])
    for k, limit in enumerate(np.unique(limits[np.abs(limits) <= 2 * np.abs(u[0]).max()])):
        below.axhline(limit, color="0.3", linestyle=":", linewidth=1, label=None if k else "limit")
    title = f"A step of {size:g} in the reference of {signal_name(first, 'y', index)}{note}"
    for ax, signal, curves, noun in (above, "y", y, "output"), (below, "u", u, "control"):
        names = [signal_name(first, signal, i) for i in range(curves[0].shape[1])]
        noun = draw_responses(ax, times, curves, names, noun, bool(first.dt))
        finish(
            ax, title * (ax is above), f"time ({literal(first.time_unit)})" * (ax is below), noun
        )
    above.set_xlim(0, _settled(times, [*y, *u]))
    return figure


def _following(plant: Plant) -> Plant:
    """Return the plant from the references to the outputs. Its y is the error, or minus that."""
    sign, I = 1.0 if references(plant) else -1.0, np.eye(plant.ny)
    return plant._with(
        B1=np.zeros((plant.nx, plant.ny)), C1=-sign * plant.C2, D11=0 * I, D12=-sign * plant.D22,
        D21=sign * I,
    )  # fmt: skip


def _settled(times: Array, curves: list[Array]) -> float:
    """Return a time by which every curve has been still for a while."""
    moving = [np.abs(x - x[-1]).max(axis=1) > _SETTLED * np.ptp(x, axis=0).max() for x in curves]
    last = np.flatnonzero(np.any(moving, axis=0)).max(initial=len(times) // 100)
    return float(times[min(max(int(1.5 * last), 20), len(times) - 1)])


def _frequencies(plant: Plant, controller: Controller) -> Array:
    """Return a grid about the closed loop's modes, with the plant's and the law's resonances."""
    dt, closed = plant.dt, Decay(None)._loop(plant, controller).closed()
    with np.errstate(all="ignore"):
        poles = [
            exponents(np.linalg.eigvals(M), dt)
            for M in (closed.A, plant.A, controller.state_space().A)
        ]
    speeds = np.abs(poles[0][np.isfinite(poles[0])])
    speeds = speeds if len(speeds) else np.ones(1) / (dt or 1.0)
    highest = math.pi / dt if dt else 30 * speeds.max()
    lowest = np.clip(speeds.min() / 30, 1e-9 * highest, highest / 100)
    marked = (1 + 1e-7) * np.abs(np.concatenate(poles).imag)
    return np.union1d(
        np.geomspace(lowest, highest, 400), marked[(marked > lowest) & (marked < highest)][:200]
    )


def _draw_gains(ax: Axes, plants: list[Plant], controller: Controller) -> None:
    w, dt, I = _frequencies(plants[0], controller), plants[0].dt, np.eye(controller.ny)
    K, points = controller.frequency_response(w), np.exp(1j * w * dt) if dt else 1j * w
    for k, plant in enumerate(plants):
        L = -transfer(StateSpace(plant.A, plant.B2, plant.C2, plant.D22, dt), points) @ K
        S = np.linalg.inv(I + L)
        for colour, (name, M) in enumerate({"L": L, "S": S, "T": I - S}.items()):
            gains = 20 * np.log10(np.maximum(np.linalg.svd(M, compute_uv=False), 1e-300))
            label = name if name == "L" else f"{name}, peak {gains.max():.1f} dB"
            style = {"alpha": 0.4, "linewidth": 1} if k else {"label": label}
            ax.semilogx(w, gains[:, 0], f"C{colour}", **style)
            if name == "L" and len(I) > 1 and not k:
                rank = min(controller.nu, controller.ny)
                ax.semilogx(w, gains[:, rank - 1], "C0--", linewidth=1, label="L, smallest")
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlim(w[0], w[-1])
    ax.set_ylim(max(ax.dataLim.y0 - 3, -_DECIBELS), min(ax.dataLim.y1 + 3, _DECIBELS))
    title = "The loop gain L, the sensitivity S, and T = I - S"
    finish(
        ax,
        title,
        f"frequency (rad/{literal(plants[0].time_unit)})",
        "gain (dB)",
        legend="upper right",
    )
