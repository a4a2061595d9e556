"""Each goal's gains, or poles, against its bound."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.mu import worst_gains
from sparsefir._numerics.norm import peak_gain
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.result import Result
from sparsefir._threads import blas_threads
from sparsefir.goals import Decay, Hinf, Margins, Poles, Step
from sparsefir.goals._goal import Goal
from sparsefir.goals._hinf import PeakGain
from sparsefir.goals._protocols import (
    HasScaling,
)
from sparsefir.goals._worst_gain import WorstGain, with_ports
from sparsefir.plots._canvas import (
    MOST_CURVES,
    axes_or_new,
    controller_of,
    draw_bound,
    draw_lower_bound,
    finish,
    goal_title,
    literal,
    members_of,
    plants_of,
)
from sparsefir.plots._limits import draw_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def singular_values(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draw the closed loop's largest singular values against frequency, under the bound.

    The channels and the weight are those of the first `Hinf` goal, with the minimized ones first.
    Of several plants, each has one curve, for its largest singular value. An uncertain plant has
    the nominal curve and the worst.
    """
    controller_of(result)
    goals = sorted((g for g in result.goals if isinstance(g, Hinf)), key=lambda g: bool(g.below))
    return draw_goal(result, goals[0] if goals else Hinf(), axes_or_new(ax))


def draw_goal(result: Result, goal: Goal, ax: Axes) -> Figure:
    """Draw a goal on each of its plants."""
    plants, controller = plants_of(result), controller_of(result)
    indices = goal.plants or range(len(plants))
    loops: dict[str, StateSpace] = {}
    for i in indices:
        name = f"plant {i}" if len(indices) > 1 else ""
        for label, plant in members_of(result, plants[i], goal, i).items():
            loop = _as_proved(result, goal, i)._loop(plant, controller).closed()
            loops[" ".join(filter(None, (name, label)))] = loop
    title, unit = goal_title(goal), literal(result.plant.time_unit)
    title = "Singular values from w to z" if goal == Hinf() else title
    if isinstance(goal, Margins):
        title = f"Disk margins: S - I/2 at the plant's {goal.at}"
        title += ", scaled" * (len(loop.D) > 1)
    with blas_threads(max(len(loop.A) for loop in loops.values())):
        if isinstance(goal, Step):
            draw_step(ax, goal, loops)
            return finish(ax, title, f"time ({unit})", "response to a unit step")
        if isinstance(goal, Poles):
            _draw_edges(ax, goal, loops)
        if isinstance(goal, Decay | Poles):
            _draw_poles(ax, loops, goal._rate)
            return finish(ax, title, f"decay rate (1/{unit})", f"frequency (rad/{unit})")
        peak = _draw_gains(ax, loops)
        for i in indices:
            peak = max(peak, _draw_worst_gain(ax, result, goal, i))
    proved = max((each.bound for each in result.certificates if each.goal == goal), default=None)
    bound = goal.below or proved or (None if result.goals else math.sqrt(result.mu or 0))
    top = peak
    if bound and isinstance(goal, PeakGain):
        draw_bound(ax, "certified bound", bound)
        top = max(peak, bound)
        if goal.below is None:
            draw_lower_bound(ax, result.lower_bound)
    elif bound:  # the H2 norm is an area, so its bound is no line
        value = max(each.value for each in result.reached if each.goal == goal)
        ax.plot([], [], " ", label=f"H2 norm {value:.5g}, certified below {bound:.5g}")
    if top > 10 * peak > 0:
        ax.set_yscale("log")
        ax.set_ylim(peak / 1000, top * (1000 * top / peak) ** 0.25)
    else:
        ax.set_ylim(0, (1.25 if len(loops) == 1 else 1.45) * top or 1)
    return finish(ax, title, f"frequency (rad/{unit})", "gain", legend="upper left")


def _as_proved(result: Result, goal: Goal, index: int) -> Goal:
    """Return the goal with its certificate's scaling, or with one that is fitted now."""
    for each in result.certificates:
        if (each.goal, each.plant) == (goal, index):
            return each.goal
    if not isinstance(goal, HasScaling):
        return goal
    return goal._scaled(goal._fit([plants_of(result)[index]], controller_of(result)))


def _draw_worst_gain(ax: Axes, result: Result, goal: Goal, index: int) -> float:
    """Draw the gain under the worst dynamics at each frequency, if any, and return its peak."""
    *_, member = members_of(result, result.plants[index], goal, index).values()
    if not (member._uncertainty and (goal, index) in (each[:2] for each in result.reached)):
        return 0.0
    worst, plant = with_ports(goal, member)
    if not isinstance(worst, WorstGain):
        return 0.0
    peak = max(each.value for each in result.reached if each[:2] == (goal, index))
    loop = worst._loop(plant, controller_of(result)).closed()
    frequencies = np.geomspace(*ax.get_xlim(), 200)
    M = Response.of(loop).matrices(frequencies * (loop.dt or 1.0))
    gains = worst_gains(M, worst.blocks, 2 * peak or 1.0)
    ax.semilogx(frequencies, gains, color="C3", label=f"worst dynamics, peak {peak:.5g}")
    return peak


def _draw_gains(ax: Axes, loops: dict[str, StateSpace]) -> float:
    """Draw the curves, and return their highest point. Only the highest few are named."""
    found = {i: peak_gain(loop) for i, loop in loops.items()}
    sweeps = {i: _sweep(loop, found[i].frequency) for i, loop in loops.items()}
    peaks = {i: each.norm for i, each in found.items()}
    named = sorted(peaks, key=lambda i: -peaks[i])[: MOST_CURVES - 2]
    for i, (name, (frequencies, gains)) in enumerate(sweeps.items()):
        label = f"{name or 'largest'}, peak {peaks[name]:.5g}" if name in named else None
        ax.semilogx(frequencies, gains[:, 0], color=f"C{i}", label=label)
        if len(loops) == 1 and gains.shape[1] > 1:
            rest = gains[:, 1:MOST_CURVES]
            others = ax.semilogx(frequencies, rest, color=f"C{i}", alpha=0.4, linewidth=1)
            others[0].set_label("others" if gains.shape[1] <= MOST_CURVES else "next largest")
    ax.set_xlim(max(w[0] for w, _ in sweeps.values()), min(w[-1] for w, _ in sweeps.values()))
    return max(peaks.values())


def _draw_poles(ax: Axes, loops: dict[str, StateSpace], rate: float | None) -> None:
    for i, (name, loop) in enumerate(loops.items()):
        s = exponents(np.linalg.eigvals(loop.A), loop.dt)
        s = s[(s.imag >= 0) & (s.real * loop.dt > -10)]  # a delay's poles decay at once
        label = name or "closed-loop poles"
        ax.semilogx(-s.real, s.imag, "x", color=f"C{i}", label=label if i < MOST_CURVES else None)
    if rate:
        ax.axvline(rate, color="black", linestyle="--", linewidth=1, label=f"certified {rate:.5g}")
    ax.xaxis.set_minor_formatter("")


def _draw_edges(ax: Axes, goal: Poles, loops: dict[str, StateSpace]) -> None:
    """Draw the highest frequency that the damping and the modulus allow at each decay rate."""
    s = np.concatenate([exponents(np.linalg.eigvals(x.A), x.dt) for x in loops.values()])
    if len(s) and (goal.damping or goal.frequency < math.inf):
        last = goal.frequency if goal.frequency < math.inf else -s.real.min()
        rates = np.geomspace(goal.decay or -s.real.max() / 2, last, 400)
        sector = rates * math.sqrt(goal.damping**-2 - 1) if goal.damping else math.inf
        edge = np.minimum(sector, np.sqrt(np.maximum(goal.frequency**2 - rates**2, 0)))
        ax.plot(rates, edge, color="black", linestyle="--", linewidth=1)


def exponents(poles: Array, dt: float) -> Array:
    """Return the s, per unit of time, for which each pole's mode is ``exp(s t)``."""
    domain = time_domain(dt)
    return domain.exponents(poles - domain.origin) / (dt or 1.0)


def _sweep(loop: StateSpace, peak: float) -> tuple[Array, Array]:
    """Return frequencies that take in the peak and the sharpest resonances, and the gains."""
    response, step = Response.of(loop), loop.dt or 1.0
    s = response.domain.exponents(response.resolvent.offsets) / step
    peak = peak if math.isfinite(peak) else 0.0
    speeds = np.abs(s) if len(s) else np.ones(1)
    highest = math.pi / loop.dt if loop.dt else 20 * max(speeds.max(), peak)
    lowest = np.clip(speeds.min() / 20, 1e-10 * highest, highest / 100)
    lowest = min(lowest, peak / 3) if peak > lowest / 100 else lowest
    marked = np.append(np.abs(s[np.argsort(-s.real)[:60]].imag), peak)
    frequencies = np.union1d(np.geomspace(lowest, highest, 300), marked[marked > lowest])
    matrices = (response.at(offset) for offset in response.domain.points(frequencies * step))
    return frequencies, np.array([np.linalg.svd(G, compute_uv=False) for G in matrices])
