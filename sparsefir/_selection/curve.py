"""The trade-off between the number of links and the best certified norm."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, Mask, positive_number, whole_number
from sparsefir._problem.options import Options, takes_options
from sparsefir._problem.posing import pose
from sparsefir._problem.problem import Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._search.hull import over_hull
from sparsefir._search.outcome import conclude
from sparsefir._search.refusal import Floors, fixed_mode
from sparsefir._search.space import Space
from sparsefir._search.strategies import lowest, meet
from sparsefir._selection.groups import allowed_pattern, checked_groups
from sparsefir._selection.pruning import Pruner, Sparse
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads
from sparsefir.formulation._gain import Gain

_SHARE_DROPPED = 0.15  # at each step, while the norm is still climbing slowly
_SHARE_DROPPED_FOR_FREE = 0.35  # while it has not begun to climb
_FEW = 12  # groups, which are dropped one at a time
_SAME = 1.002
_LARGEST_SEARCH = 200  # entries times states
_JUMP = 1.02  # a rise in the norm that is worth a few random starts
_LOOSE = 1e6
_RIDGE = 1e-6
_SHARE_FOR_THE_START = 0.25  # of a time limit


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """A certified `result`, and the sum of the costs of the groups in its pattern."""

    result: Result
    cost: float

    @property
    def pattern(self) -> Mask:
        """The links in use, of shape (nu, ny)."""
        return self.result.pattern.max(axis=0)

    @property
    def links(self) -> int:
        return int(self.pattern.sum())

    @property
    def norm(self) -> float:
        return self.result.norm

    def __repr__(self) -> str:
        return f"<TradeoffPoint: {self.links} links, cost {self.cost:g}, norm {self.norm:.6g}>"


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """Certified designs from the sparsest to the densest, whose norms never rise along the way.

    `points` is empty if not even the densest was found. `message` says why the curve ends where it
    does, and no controller's norm is below `lower_bound`.
    """

    points: tuple[TradeoffPoint, ...] = field(repr=False)
    message: str
    lower_bound: float | None = None

    def sparsest(self, gamma: float) -> TradeoffPoint | None:
        """Return the cheapest point whose norm is certified to be below gamma, if there is one."""
        mu = positive_number("gamma", gamma) ** 2
        return next((each for each in self.points if (each.result.mu or math.inf) <= mu), None)

    def table(self) -> str:
        """Return the curve as text, a point a line."""
        if not self.points:
            return self.message
        lines = [f"{'links':>6} {'cost':>9} {'norm':>12} {'above best':>11}"]
        best = self.points[-1].norm
        for each in self.points:
            excess = f"{each.norm / best - 1:.1%}" if each.norm < 100 * best else "-"
            lines.append(f"{each.links:6} {each.cost:9.6g} {each.norm:12.6g} {excess:>11}")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.table()


@takes_options(without=["strategy", "iterations", "max_rounds", "objective"])
def tradeoff(
    plant: Plant | Sequence[Plant],
    pattern: object = None,
    *,
    group: str = "link",
    costs: object = None,
    forbidden: object = None,
    min_links: int = 0,
    max_norm: float | None = None,
    **options: Any,
) -> Tradeoff:
    """Return the lowest certified norm found for each of a series of ever sparser patterns.

    It minimizes the norm on `pattern`, which is dense by default, and then drops the groups that
    matter least, a few at a time, descending from the last design. It ends at `min_links` links,
    above the norm `max_norm`, or where no sparser pattern is found to stabilize the loop. A time
    limit or Ctrl-C keeps the points so far.

    `group`, `costs` and `forbidden` are as in `discover_pattern`, and the rest as in `minimize`.
    With `hull`, it is the bound proved for the hull that never rises as links are added.

    >>> plant = Plant([[2]], [[1]], [[1, 1]], [[1]], [[1]], dt=1)
    >>> [(point.links, round(point.norm, 2)) for point in tradeoff(plant).points]
    [(1, 1.0), (2, 1.0)]
    """
    run = Run(Options(**options))
    posed, initial = pose(plant, pattern, run.options)
    problem, whole_run = posed, run
    if posed.has_interior:  # the links are chosen for the corners
        problem, run = dataclasses.replace(posed, hull=False), run.child(0.4)
    pruner = Pruner(problem, checked_groups(allowed_pattern(problem, forbidden), group, costs), run)
    fewest = whole_number("min_links", min_links)
    highest = math.inf if max_norm is None else positive_number("max_norm", max_norm)

    whole = pruner.problem(pruner.groups.all)
    if initial is not None:
        initial = whole.structure.parameters(problem.structure.controller(initial))
    densest = _densest(whole, run, initial)
    if densest.controller is None:
        return Tradeoff((), f"There is no curve. {densest.message}", densest.lower_bound)
    curve = _Curve(pruner, whole, densest)
    with blas_threads(problem.states):
        try:
            curve.settle()
            ending = curve.thin(fewest, highest)
            curve.improve()
        except KeyboardInterrupt:
            run.interrupt()
            ending = "it was interrupted"
    points = curve.points()
    if posed.has_interior and not (points := _over_hull(posed, points, whole_run, highest)):
        message = "There is no curve. No design for the plants could be proved for their hull."
        return Tradeoff((), message, densest.lower_bound)
    message = f"The curve runs from {points[-1].links} to {points[0].links} links, where {ending}."
    return Tradeoff(points, message, densest.lower_bound)


def _over_hull(
    problem: Problem, points: tuple[TradeoffPoint, ...], run: Run, highest: float
) -> tuple[TradeoffPoint, ...]:
    """Design each point again for the hull, and keep those that lower the proved bound."""
    kept: list[TradeoffPoint] = []
    for i, point in enumerate(points):
        structure = problem.structure.restricted(point.result.pattern)
        nested = [each for each in kept[-1:] if not (each.result.pattern > structure.pattern).any()]
        starts = [structure.parameters(each.result.controller) for each in (point, *nested)]
        own = run.child(1 / (len(points) - i))
        result = over_hull(problem.on(structure), own, starts, None, point.result.lower_bound)
        if result.controller is not None and result.mu and result.mu <= highest**2:
            kept.append(TradeoffPoint(result, point.cost))
            highest = math.sqrt(result.mu)
    return tuple(kept)


def _densest(problem: Problem, run: Run, initial: Array | None) -> Result:
    """Return the design to start from. With many entries, one descent stands in for a search."""
    if problem.structure.size * problem.states <= _LARGEST_SEARCH or not problem.has_objective:
        return lowest(problem, run.child(_SHARE_FOR_THE_START), initial)
    loose = _LOOSE * max(Space(problem).norm_unit, Floors(problem).raise_by().norm or 0.0)
    return meet(problem, loose * loose, run, _regulator(problem) if initial is None else initial)


def _regulator(problem: Problem) -> Array | None:
    """Return the unknowns that come nearest to the LQR's gain, if they stabilize the loop."""
    plant, gain = problem.principal.plant, Gain(problem.structure)
    if not plant.dt:
        return None
    A, B1, B2, C1, C2, _, D12, D21 = plant.matrices
    Q, R, S = C1.T @ C1, D12.T @ D12, C1.T @ D12
    Q, R = (M + np.diag(_RIDGE * np.where(M.diagonal() > 0, M.diagonal(), 1.0)) for M in (Q, R))
    try:
        with warnings.catch_warnings(action="ignore"):
            X = scipy.linalg.solve_discrete_are(A, B2, Q, R, s=S)
            F = -np.linalg.solve(R + B2.T @ X @ B2, B2.T @ X @ A + S.T)
            W = scipy.linalg.solve_discrete_lyapunov(A + B2 @ F, B1 @ B1.T)
    except (np.linalg.LinAlgError, ValueError):
        return None
    W += _RIDGE * np.diag(W.diagonal())
    K = np.zeros(gain.mask.shape)
    for row, free in enumerate(gain.mask):  # regress each control on its measurements
        C, noise = C2[free], D21[free] @ D21[free].T
        K[row, free] = np.linalg.lstsq(C @ W @ C.T + noise, C @ W @ F[row], rcond=None)[0]
    design = problem.evaluate(gain.nearest(K))
    return design.theta if design.norm < math.inf else None


class _Curve:
    """Certified designs, the densest first."""

    def __init__(self, pruner: Pruner, whole: Problem, densest: Result) -> None:
        self.pruner, self.run, self.bound = pruner, pruner.run, densest.lower_bound
        design = whole.evaluate(whole.structure.parameters(densest.controller))
        level = math.sqrt(densest.mu or 0.0)
        design = dataclasses.replace(design, certificates=densest.certificates, level=level)
        self.designs = [Sparse(pruner.groups.all, whole, design)]
        self._runners_up: list[Sparse] = []

    def settle(self) -> None:
        """Descend on the densest pattern until that stalls, and tighten its certificate."""
        sparse = self.pruner.descend(self.designs[0], _SAME**0.5 * (self.bound or 0.0), effort=3.0)
        self.designs[0] = self._certified(sparse) or self.designs[0]

    def thin(self, fewest: int, highest: float) -> str:
        """Add ever sparser designs, and return why that ended."""
        limit = math.inf
        while not self.run.expired:
            last, best = self.designs[-1], min(each.design.norm for each in self.designs)
            left, links = self.pruner.droppable(last.chosen).sum(), self._links(last)
            if not left:
                return "nothing is left to drop"
            if links <= fewest:
                return "min_links was reached"
            share = _SHARE_DROPPED_FOR_FREE if last.design.norm < _SAME * best else _SHARE_DROPPED
            share = min(share, 1 - fewest / links) if left > _FEW else 0.0
            count = max(1, int(min(share * left + 1e-9, limit)))
            found = self._sparser(last, count, _SAME**0.5 * best)
            if found is not None and found.design.norm <= highest and self._links(found) >= fewest:
                self.designs.append(found)
            elif count > 1:
                limit = count // 2
            elif found is not None:
                passed = "max_norm" if found.design.norm > highest else "min_links"
                return f"the next point passes {passed}"
            elif not self.run.expired:
                return "no sparser controller was found"
        return "the time limit was reached"

    def improve(self) -> None:
        """Restart each design that a sparser one beats from that one's gain."""
        for i in reversed(range(len(self.designs) - 1)):
            denser, sparser = self.designs[i : i + 2]
            if self.run.expired or (sparser.chosen > denser.chosen).any():
                continue
            if sparser.design.norm < denser.design.norm:
                start = self.pruner.moved(denser.chosen, sparser.problem, [sparser.design.theta])
                self.designs[i] = self._certified(self.pruner.descend(start)) or denser

    def points(self) -> tuple[TradeoffPoint, ...]:
        """Return the designs, the sparsest first, less those that a sparser one beats."""
        points, least = [], math.inf
        for chosen, problem, design in reversed(self.designs):
            if design.norm > least:
                continue
            least = design.norm
            result = conclude(problem, self.run, design, None, self.bound)
            points.append(TradeoffPoint(result, self.pruner.groups.cost(chosen)))
        return tuple(points)

    def _sparser(self, last: Sparse, count: int, good_enough: float) -> Sparse | None:
        """Return the best certified design with `count` groups fewer.

        A small plant's last links are chosen with more care: from the last runner-up too, and
        with random starts where the norm jumps.
        """
        careful, cost = self.pruner.small and count == 1, self.pruner.groups.cost
        trials: list[Sparse] = []
        for parent in [last, *self._runners_up] if careful else [last]:
            for trial in self.pruner.smaller(parent, count, good_enough):
                if cost(trial.chosen) < cost(last.chosen):
                    trials.append(trial)
                if trial.design.cost <= good_enough and not careful:
                    break
        trials.sort(key=lambda each: each.design.rank)
        for trial in trials:
            if self.pruner.small and trial.design.cost > _JUMP * last.design.norm:
                if fixed_mode(trial.problem):
                    continue
                trial = self.pruner.descend(trial, restarts=True)
            if certified := self._certified(trial):
                others = (each for each in trials if (each.chosen != trial.chosen).any())
                self._runners_up = [each for each in others if each.design.norm < math.inf][:1]
                return certified
        return None

    def _certified(self, sparse: Sparse) -> Sparse | None:
        if sparse.design.cost == math.inf:
            return None
        design = Prover(
            sparse.problem, dataclasses.replace(sparse.design, certificates=())
        ).prove_tightly(self.run)
        return sparse._replace(design=design) if design.certificates else None

    def _links(self, sparse: Sparse) -> int:
        return int(np.sum(self.pruner.groups.pattern(sparse.chosen).any(axis=0)))
