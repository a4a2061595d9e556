"""The best controller of the plant's own order, and starts for other structures made from it.

With a dense pattern and as many states as the plant and its weights, the least H-infinity norm is
a convex problem, and two Riccati equations solve it. That controller is reduced for a structure
with fewer states, and fitted by least squares for a structure whose poles are fixed.

The equations need every control to cost something and every sensor to be noisy. So they get a
penalty on both, which falls until the true loop gains nothing more.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.driver import Method, Search
from sparsefir._models.loop import Feedback, Loop, narrowed, weighted
from sparsefir._models.plant import Plant, partitioned, whole_system
from sparsefir._models.scaling import Scaling, balanced, natural, well_conditioned
from sparsefir._models.wiring import Wiring, system_matrix
from sparsefir._numerics.balance import column_lengths, evened
from sparsefir._numerics.conditioning import conditioned
from sparsefir._numerics.connections import cascade, diagonal, static
from sparsefir._numerics.norm import peak_gain
from sparsefir._numerics.quick_norm import likely_frequencies
from sparsefir._numerics.reduction import balanced_in_loop, residualized, truncated
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace
from sparsefir._numerics.synthesis import central_controller
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir.goals._protocols import is_hinf_norm
from sparsefir.structures._free import Free
from sparsefir.structures._parametrization import Parametrization

_PENALTIES = np.logspace(-2, -10, 9).tolist()  # on u and y, in the plant's natural units
_MILD = 1e-3  # the penalty for starts, which gain nothing from a high gain
_OPTIMAL, _ROUGH = tuning.GLOBAL / 2, 0.03  # how near the least norm a design, or a start, must be
_SLACKS = 1.0, 1.3, 3.0  # times that norm. A milder controller more often survives its reduction.
_LEVELS = 40  # tried for each penalty, at the most
_STARTS = 3
_LARGEST_SOLVED, _LARGEST_FOR_STARTS = 300, 100  # states of the plant
_LARGEST_FIT = 30_000  # unknowns times links
_FAILURES = np.linalg.LinAlgError, FloatingPointError


class FullOrder(Method):
    """Offer the central controller if the structure holds it, and otherwise starts made from it."""

    def supports(self, problem: Problem) -> bool:
        if not (problem.is_dense_list and problem.structure.size and problem.structure.is_affine):
            return False
        goal, index = problem.principal.goal, problem.principal.index
        return is_hinf_norm(goal, goal._channel(problem.plants[index]))

    def is_needed(self, search: Search) -> bool:
        """For a target, the other methods are quicker unless the controller's poles are free."""
        is_open = search.best.cost > search.aim
        suits = not search.level or _free_states(search.problem.structure) > 0
        return super().is_needed(search) and is_open and suits

    def improve(self, search: Search) -> None:
        problem, structure = search.problem, search.problem.structure
        with np.errstate(all="ignore"), contextlib.suppress(*_FAILURES):
            plant = _plant(problem)
            is_full = _free_states(structure) >= plant.nx > 0 and structure.pattern.all()
            if is_full and len(problem.requirements) == 1 and plant.nx <= _LARGEST_SOLVED:
                _solve(search, plant)
            elif 0 < plant.nx <= _LARGEST_FOR_STARTS and not (search.level and search.starts):
                _propose_starts(search, plant)


class _Central(NamedTuple):
    """A central controller and its loop, in the units of `scaling`."""

    controller: StateSpace
    loop: Loop
    scaling: Scaling
    level: float
    penalty: float
    norm: float

    def in_plant_units(self, controller: StateSpace) -> StateSpace:
        (A, B, C, D, dt), u, y = controller, np.reshape(self.scaling.u, (-1, 1)), self.scaling.y
        return StateSpace(A, B / y, u * C, u * D / y, dt)


def _solve(search: Search, plant: Plant) -> None:
    """Offer each better controller, since one of high gain may be too sensitive to prove."""
    problem, unit = search.problem, search.problem.principal.unit
    floor = max(0.9 * search.level, search.floors.within_pattern) * unit
    began = time.monotonic()
    for central in _descending(plant, floor, _OPTIMAL, _PENALTIES, search.run):
        controller = central.in_plant_units(_realization(central.controller))
        design = problem.evaluate(_embedded(problem.structure, controller))
        began = _offer(search, design, began)
        if design.cost < search.level:
            return
    below = search.best.cost / (1 + 0.9 * tuning.GLOBAL)
    if not search.level and below < search.floors.within_pattern and search.floors.refusal(below):
        search.floor = below


def _propose_starts(search: Search, plant: Plant) -> None:
    """Offer the best of the reduced or fitted controllers, and add a few to the starts."""
    problem, structure, designs = search.problem, search.problem.structure, []
    is_free, began = isinstance(structure.structure, Free), time.monotonic()
    if not is_free and structure.size * structure.nu * structure.ny > _LARGEST_FIT:
        return
    floor = search.floors.within_pattern * problem.principal.unit
    mild = list(_descending(plant, floor, _ROUGH, [_MILD], search.run))
    for best in mild or _descending(plant, floor, _ROUGH, _PENALTIES[2::2], search.run):
        for slack in _SLACKS:
            central = best if slack == 1 else _central(plant, slack * best.level, best.penalty)
            if central is not None and not search.run.expired:
                with contextlib.suppress(*_FAILURES):
                    for theta in (_reduced if is_free else _fitted)(structure, central):
                        designs.append(problem.evaluate(theta))
    stable = sorted((each for each in designs if each.norm < math.inf), key=lambda each: each.rank)
    for design in reversed(stable[:_STARTS]):
        began = _offer(search, design, began)


def _offer(search: Search, design: Design, began: float) -> float:
    """Add a design to the search and to the history, and return the time."""
    search.offer(design)
    search.starts.append(design.theta)
    now = time.monotonic()
    search.run.record(StepRecord("central", CORE, 1, math.nan, now - began, norm=design.norm))
    return now


def _plant(problem: Problem) -> Plant:
    """Return the principal goal's plant, with its weight and the filter behind free poles."""
    goal, structure = problem.principal.goal, problem.structure.structure
    channel = goal._channel(problem.plants[problem.principal.index])
    plant = narrowed(weighted(channel, goal._weight(channel)))
    if isinstance(structure, Free) and structure.series is not None:
        inputs = [static(np.eye(plant.nw), plant.dt), *[structure._series(plant.dt)] * plant.nu]
        plant = partitioned(cascade(diagonal(inputs), whole_system(plant)), plant.nw, plant.nz)
    plant, _ = well_conditioned(plant)
    return balanced(plant).states.apply(plant)


def _central(plant: Plant, level: float, penalty: float) -> _Central | None:
    """Return the central controller, if its true loop is stable and about as good as promised."""
    with contextlib.suppress(*_FAILURES):
        scaling = natural(plant, level)
        scaled = scaling.apply(plant)
        controller = central_controller(whole_system(scaled), plant.nw, plant.nz, penalty)
        if controller is not None:
            augmented = Wiring.free(plant.nx, plant.nu, plant.ny).augment(scaled)
            loop = Feedback(augmented).close(system_matrix(controller))
            if (ratio := peak_gain(loop.system).norm) < 1 + _OPTIMAL / 2:
                return _Central(controller, loop, scaling, level, penalty, level * ratio)
    return None


def _realization(controller: StateSpace) -> StateSpace:
    """Return an observer, whose large entries nearly cancel, in coordinates that bear rounding."""
    return evened(conditioned(controller)[0])


def _descending(
    plant: Plant, floor: float, gap: float, penalties: list[float], run: Run
) -> Iterator[_Central]:
    """Yield controllers of falling norms, the last within the share `gap` of the least.

    The least is most often the estimate `floor`. Failing that, each penalty has a bisection, from
    the largest, since a smaller one allows a lower norm but takes a higher gain.
    """
    for penalty in penalties if floor else ():
        if run.expired:
            return
        if central := _central(plant, floor * (1 + gap), penalty):
            yield central
            return
    high = math.inf
    for penalty in penalties:
        best, low = None, floor
        level = high / (1 + 4 * gap) if high < math.inf else 2 * floor or 1.0
        for _ in range(_LEVELS):
            if run.expired or high <= low * (1 + gap):
                break
            if central := _central(plant, level, penalty):
                best, high = central, min(level, central.norm)
            elif best is None and high < math.inf:
                break
            else:
                low = level
            level = 10 * low if math.isinf(high) else max(math.sqrt(low * high), high / 10)
        if best is not None:
            yield best


def _reduced(structure: Parametrization, central: _Central) -> Iterator[Array]:
    """Yield the states that matter most to the norm, and those that matter most to stability."""
    loop, order = central.loop, _free_states(structure)
    closed, controls = loop.plant, np.s_[len(central.controller.A) :]
    for B, C in (closed.B1, closed.C1), (closed.B2[:, controls], closed.C2[controls]):
        controller = central.in_plant_units(balanced_in_loop(central.controller, closed.A, B, C))
        yield _embedded(structure, truncated(controller, order))
        yield _embedded(structure, residualized(controller, order))


def _fitted(structure: Parametrization, central: _Central) -> Iterator[Array]:
    """Yield the unknowns for which a change X from the central controller matters least.

    It adds ``T_zv X T_yw`` to the loop, which stays stable if ``X T_yv`` or ``T_yv X`` is small.
    """
    loop, order = central.loop, len(central.controller.A)
    frequencies = likely_frequencies(loop)[1:-1]
    z, y, w, v = np.s_[: loop.nz, loop.nz + order :, : loop.nw, loop.nw + order :]
    T_zv, T_yw, T_yv = (
        loop.response(*ends).matrices(frequencies) for ends in [(z, v), (y, w), (y, v)]
    )

    def response(theta: Array) -> Array:
        K = structure.controller(theta).frequency_response(frequencies / (loop.dt or 1.0))
        return K / central.scaling.gain_units

    neutral = response(structure.neutral)
    changes = [response(theta) - neutral for theta in structure.neutral + np.eye(structure.size)]
    X = np.array([Response.of(central.controller).matrices(frequencies) - neutral, *changes])
    left, right = (np.asarray(np.linalg.qr(T, mode="r")) for T in (T_zv, T_yw.swapaxes(1, 2)))
    smaller = X @ T_yv if structure.nu <= structure.ny else T_yv @ X
    for effects in left @ X @ right.swapaxes(1, 2), smaller:
        wanted, M = np.hsplit(effects.reshape(len(X), -1).view(float).T, [1])
        if np.isfinite(effects).all():
            lengths = column_lengths(M)
            yield structure.neutral + np.linalg.lstsq(M / lengths, wanted[:, 0], 1e-8)[0] / lengths


def _embedded(structure: Parametrization, controller: StateSpace) -> Array:
    """Return the unknowns nearest to a controller, of which each station takes its own links."""
    if not np.isfinite(system_matrix(controller)).all():
        raise FloatingPointError
    neutral = structure.table.places.put(structure.coefficients(structure.neutral))
    coefficients = structure.structure._distributed(controller, neutral, strict=False)
    return structure.parameters(coefficients, strict=False)


def _free_states(structure: Parametrization) -> int:
    return structure.structure.states if isinstance(structure.structure, Free) else 0
