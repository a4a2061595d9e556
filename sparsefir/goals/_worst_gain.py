"""A goal on a peak gain, under unmodelled dynamics, as the search sees it."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._models.loop import Loop, weighted
from sparsefir._models.plant import Plant
from sparsefir._models.uncertainty import point_of
from sparsefir._numerics.balance import evened
from sparsefir._numerics.connections import diagonal, static
from sparsefir._numerics.mu import Blocks, Sweep, best_scales
from sparsefir._numerics.response import Response
from sparsefir._numerics.soft_peak import SoftPeak
from sparsefir._numerics.stability import is_stable
from sparsefir.goals._goal import Estimate, Goal
from sparsefir.goals._hinf import Hinf
from sparsefir.goals._margins import Margins
from sparsefir.goals._protocols import Differentiable, Model, Vicinity


@dataclass(frozen=True, eq=False, repr=False)
class WorstGain(Differentiable):
    """``level`` times the peak of mu, on a plant whose performance is divided by `level`.

    That is finite for every stable loop, and is below `level` exactly if the worst-case gain is.
    With no level, the value is the worst-case gain itself. No claim is made of either.
    """

    blocks: Blocks
    level: float | None = None
    below: float | None = None
    plants: Any = None
    _kind: ClassVar[str] = "gain"  # by which the checker's code closes its loop

    def _channel(self, plant: Plant) -> Plant:
        divisors = np.where(np.array(self.blocks.rows) < self.blocks.uncertain, 1, self.level or 1)
        return weighted(plant, static(np.diag(1 / divisors), plant.dt))

    def _measure(self, loop: ClosedLoop) -> Estimate:
        A, _, _, D, dt = system = loop.closed()
        if not (np.isfinite(D).all() and is_stable(A, dt)):
            return Estimate(math.inf)
        sweep = Sweep(Response.of(evened(system)), self.blocks)
        return self._peak(sweep.zoomed()) if self.level else Estimate(sweep.worst_gain())

    def _estimate(self, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        if not (loop.modes and loop.decay > 0):
            return Estimate(math.inf)
        return self._peak(_sweep(loop, self.blocks))

    def _peak(self, sweep: Sweep) -> Estimate:
        top = sweep.bounds.argmax()
        return Estimate((self.level or 1.0) * sweep.peak, None, float(sweep.frequencies[top]))

    def _model(self, near: Vicinity) -> Model:
        """Return the p-norm over frequency, with the scalings tuned anew for each change."""
        nz, nw, sweep = near.loop.nz, near.loop.nw, _sweep(near.loop, self.blocks)
        T = near.loop.response(slice(None), slice(None)).matrices(sweep.frequencies)
        scales, identity = sweep.scales.copy(), np.eye(T.shape[2] - nw)

        def model(change: Array, sharpness: int) -> SoftPeak:
            p, fed = 2.0 + 2**sharpness, change @ T[:, nz:]
            inverse = np.linalg.inv(identity - fed[:, :, nw:])
            V = inverse @ fed[:, :, :nw]
            M = T[:, :nz, :nw] + T[:, :nz, nw:] @ V
            sizes = np.linalg.norm(M * self.blocks.factors(scales), axis=(1, 2))
            kept = sizes >= sizes.max() * 1e-5 ** (1 / p) / (2 * math.sqrt(nw))
            tuned = best_scales(M[kept], scales[kept], self.blocks, p)
            factors = self.blocks.factors(tuned)
            U, values, Vh = np.linalg.svd(M[kept] * factors, full_matrices=False)
            largest = float(values.max()) or 1e-300
            total = float(((values / largest) ** p).sum()) or 1.0

            def slope() -> Array:
                scales[kept] = tuned  # only a step that is taken asks for its slope
                weights = (values / largest) ** (p - 1) / (total * largest)
                G = factors * ((U * weights[:, None]) @ Vh).conj()
                left, right = T[:, :nz, nw:] @ inverse, T[:, nz:, :nw] + T[:, nz:, nw:] @ V
                terms = left[kept].transpose(0, 2, 1) @ G @ right[kept].transpose(0, 2, 1)
                return np.asarray(terms.real.sum(axis=0))

            return SoftPeak((self.level or 1.0) * largest * total ** (1 / p), slope, lambda: True)

        return model


@functools.lru_cache(maxsize=1)  # a model is made of a loop, and then its value is asked for
def _sweep(loop: Loop, blocks: Blocks) -> Sweep:
    return Sweep(loop.response(slice(loop.nz), slice(loop.nw)), blocks).zoomed()


def with_ports(goal: Goal, plant: Plant, dynamics: bool = True) -> tuple[Goal, Plant]:
    """Return a goal and a certain plant that stand for this goal on a plant with no parameters.

    If it has dynamic blocks, or the goal is on margins in several channels, that is a `WorstGain`.
    The plant's w and z are then the blocks', and after them the goal's own.
    """
    dynamic = plant._uncertainty.dynamic if plant._uncertainty and dynamics else ()
    is_margin = isinstance(goal, Margins)
    if not (isinstance(goal, Hinf | Margins) and (plant._uncertainty or is_margin)) or goal.opened:
        return goal, plant.at()
    own = goal._channel(plant)
    if is_margin and not dynamic and own.nw == 1:
        return goal, plant.at()
    w, z = ([index for block in dynamic for index in block[side]] for side in (0, 1))
    if isinstance(goal, Margins):
        to_ports = plant.D12[z] if goal.at == "input" else np.zeros((len(z), own.nw))
        from_ports = plant.D21[:, w] if goal.at == "output" else np.zeros((own.nz, len(w)))
    else:
        inputs, outputs = goal._indices(plant)
        to_ports, from_ports = plant.D11[z][:, inputs], plant.D11[outputs][:, w]
    both = plant._with(
        B1=np.hstack([plant.B1[:, w], own.B1]),
        C1=np.vstack([plant.C1[z], own.C1]),
        D11=np.block([[plant.D11[z][:, w], to_ports], [from_ports, own.D11]]),
        D12=np.vstack([plant.D12[z], own.D12]),
        D21=np.hstack([plant.D21[:, w], own.D21]),
    )
    if not is_margin and (weight := goal._weight(own)):
        both = weighted(both, diagonal([static(np.eye(len(z)), plant.dt), weight]))
    if not (dynamic or is_margin):
        return Hinf(below=goal.below), both
    columns, rows = (
        (
            *(i for i, block in enumerate(dynamic) for _ in block[side]),
            *(len(dynamic) + i * is_margin for i in range(size)),
        )
        for side, size in enumerate([own.nw, both.nz - len(z)])
    )
    return WorstGain(Blocks(rows, columns, len(dynamic)), None, goal.below), both


def value_at(
    goal: Goal,
    plant: Plant,
    values: Mapping[str, float],
    controller: Controller,
    dynamics: bool = True,
) -> float:
    """Return a goal's value at values of a plant's parameters, under the worst dynamics or none."""
    if not plant._uncertainty:
        return goal._value(plant, controller)
    goal, member = with_ports(goal, plant._at(point_of(plant._uncertainty, values)), dynamics)
    return goal._value(member, controller)
