"""The model that a proof is about, and how far the model that the user gave is from it.

A proof is about a plant's stored matrices. If those are a sampling or a Pade approximation, a much
finer one gives an estimate of the norm of what was given. That estimate proves nothing.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from sparsefir._models.controller import Controller
from sparsefir._models.loop import close_loop
from sparsefir._models.plant import Plant, Source, partitioned, whole_system
from sparsefir._models.sampling import pade, zero_order_hold
from sparsefir._numerics.connections import cascade, diagonal, static
from sparsefir._numerics.norm import hinf_norm
from sparsefir._numerics.statespace import StateSpace
from sparsefir._threads import blas_threads
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Goal

_FINE_PADE_ORDER = 16
_SUBSTEPS = 7, 13, 31, 61  # primes, so that no mode at a multiple of the sample rate is hidden
_LARGEST, _LARGEST_UNASKED = 2_000, 200  # states and signals of the finer model


def model_name(plants: Sequence[Plant]) -> str:
    """Name the model that these plants are, or return nothing if they are as they were given."""
    sources = [source for plant in plants for source in plant._sources]
    parts, unit = [], "" if plants[0].time_unit == "s" else f" {plants[0].time_unit}"
    if orders := [source.pade for source in sources if source.pade]:
        parts.append(f"with Pade approximants of order {min(orders)} for its dead times")
    if any(map(_is_sampled, plants)):
        parts.append(
            f"sampled every {plants[0].dt:g}{unit}, at the samples and with w held between them"
        )
    if any(source.delay_measurement for source in sources):
        parts.append("with y delayed by one sample")
    return f"the plant {', and '.join(parts)}" if parts else ""


def model_sentence(
    plants: Sequence[Plant], controller: Controller, reached: Iterable[tuple[Goal, int, float]]
) -> str:
    """Say which model was proved, with the estimate for the given one if that is quick to find."""
    if not (name := model_name(plants)):
        return ""
    sentence = f"The proof is for {name}."
    norm = given_norm(plants, controller, reached, _LARGEST_UNASKED)
    if norm is None:
        return sentence
    where = "In continuous time" if plants[0].dt else "With the dead times themselves"
    outcome = f"the norm is about {norm:.3g}" if norm < math.inf else "the loop is UNSTABLE"
    return f"{sentence} {where} {outcome}, by an estimate."


def given_norm(
    plants: Sequence[Plant],
    controller: Controller,
    reached: Iterable[tuple[Goal, int, float]],
    largest: int = _LARGEST,
) -> float | None:
    """Estimate the norm on the models that were given, if any differs and the norm has a meaning.

    Between samples, that is only so for the H-infinity norm.
    """
    rows = list(reached)
    rows = [row for row in rows if row[0].below is None] or [r for r in rows if r[0] == rows[0][0]]
    if not any(_is_approximate(plants[index]) for _, index, _ in rows):
        return None
    values = []
    for goal, index, value in rows:
        plant = plants[index]
        found = _value(goal, plant, controller, largest) if _is_approximate(plant) else value
        if found is None:
            return None
        values.append(found)
    return max(values)


def _is_sampled(plant: Plant) -> bool:
    return bool(plant.dt) and any(not source.plant.dt for source in plant._sources)


def _is_approximate(plant: Plant) -> bool:
    return _is_sampled(plant) or any(source.pade for source in plant._sources)


def _value(goal: Goal, plant: Plant, controller: Controller, largest: int) -> float | None:
    if plant._uncertainty:
        return None
    source = plant._sources[-1]
    states = source.plant.nx + _FINE_PADE_ORDER * len(source.delays)
    if states > largest or (plant.dt and (goal.opened or not isinstance(goal, Hinf))):
        return None
    if plant.dt and source.delays and source.plant.D21[:, -len(source.delays) :].any():
        return None  # y would sample the jump of an approximant, which the dead time does not have
    with blas_threads(states), np.errstate(all="ignore"):
        fine = _with_dead_times(source)
        fine.names = {signal: labels for signal, labels in plant.names.items() if signal != "x"}
        if not plant.dt:
            return goal._value(fine, controller)
        channel, steps = goal._channel(fine), _substeps(source.plant._dense(), plant.dt)
        if states + steps * (channel.nw + channel.nz) > largest:
            return None
        lifted = _lifted(channel, plant.dt, steps)
        for each in plant._sources:
            lifted._sample(None, each.delay_measurement)
        augmented, K = controller._dense()._as_gain(lifted)
        loop = close_loop(augmented, K)
        if (weight := goal._weight(goal._channel(plant._dense()))) is not None:
            loop = cascade(loop, diagonal([weight] * steps))
        norm = hinf_norm(*loop[:4], dt=loop.dt) if np.isfinite(loop.A).all() else math.inf
    return norm if norm < math.inf else None  # the sampled plant itself settles stability


def _with_dead_times(source: Source) -> Plant:
    """Return a continuous source with its dead times closed by approximants of a high order."""
    given, count = source.plant._dense(), len(source.delays)
    if not count:
        return given._with()
    w, z = given.nw - count, given.nz - count
    A, B, C, D, _ = whole_system(given)
    columns = np.r_[:w, given.nw : D.shape[1], w : given.nw]
    rows = np.r_[:z, given.nz : len(D), z : given.nz]
    blocks = A, B[:, columns], C[rows], D[np.ix_(rows, columns)]
    lags = diagonal([pade(time, _FINE_PADE_ORDER) for time in source.delays])
    system = cascade(
        StateSpace(*blocks, 0.0), diagonal([static(np.eye(len(rows) - count), 0.0), lags])
    )
    closed = close_loop(partitioned(system, w + given.nu, z + given.ny), np.eye(count))
    fine = partitioned(closed, w, z)
    fine._weight_states = given._weight_states
    return fine


def _substeps(plant: Plant, dt: float) -> int:
    """Return into how many steps to divide a sample, so as to follow the fastest oscillation."""
    cycles = np.abs(np.linalg.eigvals(plant.A).imag).max(initial=0.0) * dt / (2 * math.pi)
    return next((steps for steps in _SUBSTEPS if steps >= 24 * cycles), _SUBSTEPS[-1])


def _lifted(plant: Plant, dt: float, steps: int) -> Plant:
    """Return the discrete plant whose w and z list their values at `steps` times in each sample.

    A w that y reads directly stays held, since sampling would give any other an unbounded gain.
    """
    (nx, nw), nu = plant.B1.shape, plant.nu
    A, B = zero_order_hold(plant.A, np.hstack([plant.B1, plant.B2]), dt / steps)
    is_held, size = np.asarray(plant.D21.any(axis=0)), nx + steps * nw + nu
    x, *parts, u = np.vsplit(np.eye(size), nx + nw * np.arange(steps + 1))
    w = [np.where(is_held[:, None], parts[0], math.sqrt(steps) * part) for part in parts]
    y, z = plant.C2 @ x + plant.D21 @ w[0] + plant.D22 @ u, []
    for now in w:
        z.append((plant.C1 @ x + plant.D11 @ now + plant.D12 @ u) / math.sqrt(steps))
        x = A @ x + B @ np.vstack([now, u])
    outputs = np.vstack([*z, y])
    system = StateSpace(x[:, :nx], x[:, nx:], outputs[:, :nx], outputs[:, nx:], dt)
    return partitioned(system, steps * nw, steps * plant.nz)
