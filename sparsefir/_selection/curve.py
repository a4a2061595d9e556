"""The trade-off between the number of links and the best certified norm."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sparsefir._arrays import Mask, positive_number, whole_number
from sparsefir._configuration import configured
from sparsefir._explain.outcome import conclude
from sparsefir._methods import tuning
from sparsefir._methods.overrun import lacks_time
from sparsefir._methods.strategies import prove, solve
from sparsefir._models.pattern import union
from sparsefir._models.plant import Plant
from sparsefir._problem.options import Options, takes_options
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._selection.lattice import Lattice, Node
from sparsefir._threads import blas_threads

_STEP = 0.3  # the share of a sparse plant's groups that is dropped between two points


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """A certified `result`, and the sum of the costs of the groups in its pattern."""

    result: Result
    cost: float

    @property
    def pattern(self) -> Mask:
        """The links in use, of shape (nu, ny)."""
        links: Mask = union(self.result.pattern)
        return links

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
    """Certified designs from the cheapest to the densest, whose norms never rise along the way.

    `points` is empty if not even the densest was found. `message` says why the curve ends where it
    does, and `lower_bound` estimates the lowest norm of any controller.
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


@takes_options(without=["objective"])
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

    It drops groups from `pattern`, which is dense by default, and adds groups to the free links.
    Each pattern that beats all the cheaper ones is then designed by `minimize`. The curve ends at
    `min_links` links, above the norm `max_norm`, or where no sparser pattern is found to meet the
    hard goals. A time limit or Ctrl-C keeps the points so far.

    `group`, `costs` and `forbidden` are as in `discover_pattern`, and the rest as in `minimize`.
    With `hull`, it is the bound proved for the hull that never rises as links are added.

    It tries every size up to 10 groups, then sizes about 25% apart, and closer ones where the norm
    jumps. A size that gains nothing is left out, and so is a `state_space` pattern that a sparser
    one beats by having more states. If every goal has a bound, each point just meets them all.
    `initial` is a design within `pattern` to match or beat.

    >>> plant = Plant([[2]], [[1]], [[1, 1]], [[1]], [[1]], dt=1)
    >>> [(point.links, round(point.norm, 2)) for point in tradeoff(plant).points]
    [(1, 1.0), (2, 1.0)]
    """
    run = Run(Options(**configured(options)))
    fewest = whole_number("min_links", min_links)
    highest = math.inf if max_norm is None else positive_number("max_norm", max_norm)
    lattice = Lattice(plant, pattern, run, group, costs, forbidden)
    curve = (_SparseCurve if lattice.is_sparse else _Curve)(lattice, fewest, highest)
    with blas_threads(lattice.posed.states):
        with run.interruptible():
            curve.trace()
        if curve.densest.result is None:
            raise KeyboardInterrupt  # which came before there was anything to keep
        return curve.tradeoff()


class _Curve:
    """The search for the patterns that no cheaper one beats."""

    def __init__(self, lattice: Lattice, fewest: int, highest: float) -> None:
        self.lattice, self.groups, self.run = lattice, lattice.groups, lattice.run
        self.densest, self.fewest, self.highest = lattice.densest, fewest, highest
        self.sizes, self.cut_short = lattice.sizes(), False
        self._designed: dict[Node, float] = {}  # the norm that `minimize` left each node with

    def trace(self) -> None:
        """Design the two ends, and then in turn look for better patterns and design those."""
        lattice, densest = self.lattice, self.densest
        if lacks_time(densest.problem, self.run, lattice.initial is not None):
            self._design(densest, 1.0)
            return
        ends = list(filter(None, (lattice.initial, lattice.node(self.groups.kept))))
        with lattice.sharing(tuning.SHARE_FOR_A_STAGE**2):
            for node in ends:
                if node is not densest and lattice.search(node).start is not None:
                    densest.offer(node.controller)
        self._design(densest, tuning.SHARE_FOR_A_STAGE**2)
        if densest.design.cost >= self._ceiling:
            return
        if not lattice.posed.has_objective:  # the first design within the bounds was enough
            lattice.search(densest)
        lattice.goal = densest.design.norm * (1 + tuning.GLOBAL)
        base, links = self.groups.links(self.groups.kept), self.groups.links(densest.chosen)
        least = math.ceil(densest.size * (self.fewest - base) / max(links - base, 1))
        self.sizes = lattice.sizes(least, *(node.size for node in ends))
        for _ in range(tuning.SWEEPS_OF_SIZES):
            with lattice.sharing(tuning.SHARE_FOR_A_STAGE):
                self._sweep()
                self.cut_short |= lattice.run.expired
            front = self._front()
            for i, node in enumerate(front):
                self._inherit(node, front[:i])
                if node.design.cost < self._designed.get(node, math.inf):
                    self._design(node, 1 / (len(front) - i))

    def tradeoff(self) -> Tradeoff:
        assert self.densest.result is not None
        points: list[TradeoffPoint] = []
        bound, least = self.densest.result.lower_bound, math.inf
        for node in sorted({*self._front(), *self._designed}, key=_order):
            result = self._result(node, bound)
            if result is None or result.controller is None:
                continue
            level = math.sqrt(result.mu or 0.0) if node.problem.has_interior else result.norm
            if level <= least and self._within(node, level):
                if points and points[-1].cost == node.cost:
                    points.pop()
                points.append(TradeoffPoint(result, node.cost))
                least = level
        if not points:
            return Tradeoff((), f"There is no curve. {self.densest.result.message}", bound)
        span = f"{points[-1].links} to {points[0].links} links"
        return Tradeoff(
            tuple(points), f"The curve runs from {span}, where {self._end(points[0])}.", bound
        )

    @property
    def _ceiling(self) -> float:
        """The norm that a design must be below. With no objective, it is a ratio to the bounds."""
        return math.inf if self.lattice.posed.has_objective else 1.0

    def _within(self, node: Node, norm: float) -> bool:
        links = self.groups.links(node.chosen)
        return node is self.densest or (norm <= self.highest and links >= self.fewest)

    def _sweep(self) -> None:
        """Go down the sizes and then up, each time from the best nodes of a size to the next."""
        lattice, steps = self.lattice, list(itertools.pairwise(self.sizes))
        for smaller, larger in reversed(steps):
            for node in lattice.leaders(larger):
                self._thin(node, smaller)
        for smaller, larger in steps:
            for node in lattice.leaders(smaller):
                if node.design.cost > lattice.goal * (1 + tuning.SAME):
                    lattice.move(node, larger)

    def _thin(self, node: Node, size: int) -> None:
        """Drop groups down to a size, and if the norm jumps, again in two halves."""
        if node.design.cost >= self._ceiling or not self._within(node, self._norm(node)):
            return
        reached, middle = self.lattice.move(node, size), (node.size + size) // 2
        jumped = reached and reached.design.cost > tuning.JUMP * node.design.cost
        if jumped and middle > size:
            self._thin(node, middle)
            for each in self.lattice.leaders(middle)[:1]:
                self._thin(each, size)

    def _norm(self, node: Node) -> float:
        """Return the norm that a result would report."""
        return node.design.norm if node.problem.has_objective else node.design.values[0]

    def _front(self) -> list[Node]:
        """Return the nodes that no cheaper one beats, from the cheapest, and the densest.

        One that lies between the sizes is worth a design only if the norm jumps below it.
        """
        front: list[Node] = []
        for node in sorted(self.lattice.nodes.values(), key=_order):
            met = node.descended and node.design.cost < self._ceiling
            if met and node is not self.densest and self._within(node, self._norm(node)):
                last = front[-1].design.norm if front else math.inf
                factor = 1.0 if node.size in self.sizes else tuning.JUMP
                if factor * node.design.norm < last:
                    front.append(node)
        return [*front, self.densest]

    def _inherit(self, node: Node, cheaper: Sequence[Node]) -> None:
        """Offer a node the best design on a part of its pattern, so that it can do no worse."""
        parts = [each for each in cheaper if not (each.chosen > node.chosen).any()]
        best = min(parts, key=lambda each: each.design.rank, default=node)
        if best.design.rank < node.design.rank:
            node.offer(best.controller)

    def _design(self, node: Node, share: float) -> None:
        """Design on a node as `minimize` does, from its best design so far."""
        if self.run.expired and self._designed:
            return
        node.adopt(
            conclude(solve(self.lattice.asked(node), self.run.child(share), None, node.start))
        )
        node.descended, self._designed[node] = True, node.design.cost

    def _result(self, node: Node, bound: float | None) -> Result | None:
        """Return a node's result. If the search was cut short, the core proves what there is."""
        current = node.design.cost >= self._designed.get(node, math.inf)
        proved = node.result is not None and node.result.controller is not None
        if node.problem.has_interior or (current and (proved or not self.run.expired)):
            return node.result
        search = prove(self.lattice.asked(node), self.run, node.design.theta)
        return replace(conclude(search), lower_bound=bound) if search.proved else node.result

    def _end(self, first: TradeoffPoint) -> str:
        """Return why there is no point below the first."""
        if self.run.interrupted:
            return "it was interrupted"
        if self.cut_short or self.run.expired:
            return "the time limit was reached"
        if first.cost <= self.groups.cost(self.groups.kept):
            return "nothing is left to drop"
        if first.links <= self.fewest:
            return "min_links was reached"
        nodes = self.lattice.nodes.values()
        met = [n for n in nodes if n.cost < first.cost and n.design.cost < self._ceiling]
        if any(self._norm(each) <= self.highest for each in met) and self.fewest:
            return "the next point passes min_links"
        if any(self._norm(each) > self.highest for each in met):
            return "the next point passes max_norm"
        return "no sparser controller was found"


class _SparseCurve(_Curve):
    """A design is dear on a network, so there is one pass down the sizes."""

    def trace(self) -> None:
        lattice, densest = self.lattice, self.densest
        if lattice.initial:
            densest.offer(lattice.initial.controller)
        self._design(densest, 1.0)
        last = proved = densest
        for node in lattice.thinned(densest, _STEP, self._is_met) if self._is_met(densest) else ():
            if not self._within(node, self._norm(node)):
                break
            last = node
            if node.size <= tuning.SINGLY or node.size * tuning.GROWTH <= proved.size:
                self._prove(proved := node)
        if last is not proved:
            self._prove(last)

    def _prove(self, node: Node) -> None:
        node.adopt(conclude(prove(self.lattice.asked(node), self.run, node.design.theta)))
        self._designed[node] = node.design.cost

    def _is_met(self, node: Node) -> bool:
        return node.design.cost < self._ceiling and self._norm(node) <= self.highest

    def _front(self) -> list[Node]:
        return list(self._designed)


def _order(node: Node) -> tuple[float, tuple[float, float], bytes]:
    return node.cost, node.design.rank, node.chosen.tobytes()
