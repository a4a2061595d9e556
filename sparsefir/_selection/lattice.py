"""The choices of groups for one problem, the designs found on them, and the moves between them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent, space_of
from sparsefir._methods.descent.merit import Merit
from sparsefir._methods.floors import fixed_mode
from sparsefir._methods.network import projection
from sparsefir._methods.strategies import on_scenarios
from sparsefir._models.controller import Controller
from sparsefir._problem.posing import checked_plants, controller_of, pose, target_of
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._selection.groups import Groups, with_candidates
from sparsefir._selection.saliency import Saliency, for_adding, for_dropping
from sparsefir.structures._structure import Structure


@dataclass(eq=False)
class Node:
    """A choice of groups, the problem on it, and the best design for it so far.

    `result` is the last attempt to certify it. `moves` holds the design's rank when the search
    last went from here to each other size.
    """

    chosen: Mask
    size: int
    cost: float
    problem: Problem
    design: Design
    descended: bool = False
    searched: bool = False
    result: Result | None = None
    moves: dict[int, tuple[float, float]] = dataclasses.field(default_factory=dict)

    @property
    def controller(self) -> Controller:
        return self.problem.structure.controller(self.design.theta)

    @property
    def start(self) -> Array | None:
        """The design's unknowns, unless they are the neutral ones that any search knows."""
        theta = self.design.theta
        return None if np.array_equal(theta, self.problem.structure.neutral) else theta

    def offer(self, controller: Controller) -> None:
        """Adopt the nearest controller that this choice has, if it is better."""
        theta = self.problem.structure.parameters(controller, strict=False)
        problem = self.problem.refitted(theta)
        design = problem.evaluate(theta)
        if design.rank < self.design.rank or not self.design.values:
            self.problem, self.design = problem, design

    def adopt(self, result: Result) -> None:
        """Take a result on this choice, unless it would replace a certified one by a failure."""
        if result.controller is not None:
            if self.problem.has_scalings:
                scalings = tuple(each.scaling for each in result.certificates)
                self.problem = dataclasses.replace(self.problem, scalings=scalings)
            theta = self.problem.structure.parameters(result.controller)
            self.design = self.problem.evaluate(theta)
        if result.controller is not None or self.result is None:
            self.result = result


class Lattice:
    """The nodes visited so far. A descent on one ends at a norm of `goal`.

    `densest` has every group, and `initial` those of the user's controller, if there is one. The
    nodes are searched on `posed`, which stands in for an uncertain or a small sparse problem.
    """

    def __init__(
        self,
        plants: object,
        structure: object,
        run: Run,
        group: object,
        costs: object,
        barred: object,
        target: tuple[object, object] | None = None,
    ) -> None:
        options, self.run, self.goal = run.options, run, 0.0
        first = checked_plants(plants)[0]
        structure, self.is_sparse = with_candidates(first, structure), first.sparse
        given = controller_of("initial", options.initial, first.dt)
        # Under free poles, a sparser pattern can have more states, so the whole may not hold it.
        apart = isinstance(structure, Structure) and isinstance(given, Controller)
        self.posed, theta = pose(
            plants, structure, dataclasses.replace(options, initial=None) if apart else options
        )
        if not self.posed.structure.is_affine:
            raise InputError(
                f"The links of {structure} cannot be chosen, since its controller is not linear in "
                "its parameters. Use another structure, or one fixed derivative_filter."
            )
        self._asked, self.groups = self.posed, Groups(self.posed, group, costs, barred)
        if self.is_sparse and projection.is_small(self.posed):
            self.posed = projection.dense_copy(self.posed)
        if self.posed.is_uncertain:
            mu = target_of(self.posed, *target) if target else None
            self.posed = on_scenarios(self.posed, run.child(tuning.SHARE_FOR_A_STAGE**2), mu)
        self.nodes: dict[bytes, Node] = {}
        self.densest, self.initial = self._node(self.groups.all), None
        if given is not None:
            controller = given if theta is None else self.posed.structure.controller(theta)
            assert isinstance(controller, Controller)
            self.initial = self._given(controller)

    def asked(self, node: Node) -> Problem:
        """Return the problem to prove."""
        if self.posed is self._asked:
            return node.problem
        asked = self._restricted(self._asked, node.chosen)
        return asked if asked.is_uncertain else asked.scaled_as(node.design)

    def node(self, chosen: Mask) -> Node | None:
        """Return the node of a choice, or None if the structure cannot be cut down to it."""
        try:
            return self._node(chosen)
        except InputError:
            return None

    @contextlib.contextmanager
    def sharing(self, share: float) -> Iterator[None]:
        """Within this context, let the descents have only a share of the time that is left."""
        whole, self.run = self.run, self.run.child(share)
        try:
            yield
        finally:
            self.run = whole

    def descend(self, node: Node) -> Node:
        """Descend briefly from a node's design, and from other starts only if that fails."""
        node.descended = True
        return self._search(node, tuning.TRIAL_EFFORT, patience=1)

    def search(self, node: Node) -> Node:
        """Search on a node as `minimize` would, unless that has been done."""
        if node.searched:
            return node
        node.descended = node.searched = True
        return self._search(node, 1.0, tuning.PATIENCE)

    def sizes(self, *others: int) -> list[int]:
        """Return the sizes that are worth trying, in rising order, and these among them."""
        sizes, most = [0], self.densest.size
        while (last := sizes[-1]) < most:
            step = last + 1 if last < tuning.SINGLY else int(last * tuning.GROWTH)
            sizes.append(step if 2 * (most - step) >= step - last else most)
        return sorted({min(size, most) for size in (*sizes, *others) if size >= 0})

    def leaders(self, size: int) -> list[Node]:
        """Return the best node of a size, and the best of those that cost less, if there is one."""
        nodes = [each for each in self.nodes.values() if each.size == size and each.descended]
        nodes.sort(key=lambda each: (each.design.rank, each.cost))
        cheaper = (each for each in nodes if each.cost < nodes[0].cost * (1 - 1e-9))
        return nodes[:1] + [each for each in cheaper if each.design.cost < math.inf][:1]

    def moves(self, node: Node, size: int) -> Iterator[Node]:
        """Yield the likeliest nodes of another size, each after a descent from this one's design.

        There are none if that has been done from a design that was about as good.
        """
        rank, before = node.design.rank, node.moves.get(size)
        if before is not None and not np.any(np.multiply(rank, 1 + tuning.SAME) < before):
            return
        node.moves[size] = rank
        for other in self._added(node, size) if size > node.size else self._dropped(node, size):
            if not self.run.expired:
                yield self.descend(other) if not other.descended else other

    def move(self, node: Node, size: int) -> Node | None:
        """Make only the likeliest of those moves."""
        return next(self.moves(node, size), None)

    def thinned(self, node: Node, share: float, accept: Callable[[Node], bool]) -> Iterator[Node]:
        """Yield ever sparser nodes that are accepted, each with at most a share fewer groups.

        A failure halves the batch, until not even the least batch can go.
        """
        count = node.size
        while count := min(count, math.ceil(share * node.size)):
            if other := next(filter(accept, self.moves(node, node.size - count)), None):
                yield (node := other)
            else:
                count = max(count // 2, least) if count > (least := self._least_batch(node)) else 0

    def _least_batch(self, node: Node) -> int:
        return max(int(tuning.FINEST_BATCH * node.size), 1) if self.is_sparse else 1

    def _added(self, node: Node, size: int) -> Iterator[Node]:
        if self.run.expired:
            return
        theta = self._merit.space.problem.structure.parameters(node.controller, strict=False)
        model = for_adding(self.groups, node.chosen, self._merit, theta)
        for each in _likeliest(model, size - node.size, 1, self.run):
            if other := self._reached(~each.candidates, [node.controller]):
                yield other

    def _dropped(self, node: Node, size: int) -> list[Node]:
        if self.run.expired:
            return []
        space, found, count = space_of(untied(node.problem), self.run), [], node.size - size
        structure = space.problem.structure
        tries = tuning.SCREENED if count <= self._least_batch(node) else 1
        model = for_dropping(self.groups, node.chosen, space, structure.parameters(node.controller))
        for each in _likeliest(model, count, tries, self.run):
            starts = [structure.controller(space.theta(each.vector))] * (each.matrix.ndim == 2)
            starts.append(node.controller)
            if other := self._reached(self.groups.kept | each.candidates, starts):
                found.append(other)
        return sorted(found, key=lambda each: each.design.rank)

    def _reached(self, chosen: Mask, starts: Sequence[Controller]) -> Node | None:
        """Return a node once it has been offered these starts. A better one is owed a descent."""
        if self.run.expired or (node := self.node(chosen)) is None:
            return None
        before = node.design
        for start in starts:
            node.offer(start)
        node.descended &= node.design is before
        return node

    def _search(self, node: Node, effort: float, patience: int) -> Node:
        if not node.design.values:
            node.design = node.problem.evaluate(node.design.theta)
        if node.design.cost <= self.goal or not node.problem.structure.size or self.run.expired:
            return node
        if node.design.norm == math.inf and not node.problem.is_sparse and fixed_mode(node.problem):
            return node
        descent = Descent(node.problem, self.run, self.goal)
        descent.keep(node.design)
        descent.budget.allow(effort)
        try:
            descent.search([] if node.start is None else [node.start], patience)
            if patience > 1:
                descent.refine()
        finally:
            node.design = descent.best if descent.designs else node.design
        if node.problem.has_scalings:
            node.offer(node.controller)
        return node

    def _node(self, chosen: Mask) -> Node:
        if (key := chosen.tobytes()) not in self.nodes:
            problem = self._restricted(self.posed, chosen)
            size, cost = self.groups.size(chosen), self.groups.cost(chosen)
            self.nodes[key] = Node(chosen, size, cost, problem, Design(problem.structure.neutral))
        return self.nodes[key]

    def _restricted(self, problem: Problem, chosen: Mask) -> Problem:
        return problem.on(problem.structure.restricted(self.groups.pattern(chosen)))

    def _given(self, controller: Controller) -> Node:
        """Return the node of the groups that a controller uses, or say why it does not fit."""
        whole, places = untied(self.densest.problem).structure, self.groups.places
        used = np.ones(len(places.flat), dtype=bool)
        if len(whole.table.places.shape) == 3:
            nonzero = whole.coefficients(whole.parameters(controller)) != 0
            used = places.take(whole.table.places.put(nonzero, whole.sparse)) != 0
        elif controller.links.shape == places.shape[1:]:
            used = places.take(controller.links) != 0
        node = self.node(self.groups.kept | self.groups.touching(used)) or self.densest
        node.problem.structure.parameters(controller)  # refuses one that does not fit
        node.offer(controller)
        return node

    @functools.cached_property
    def _merit(self) -> Merit:
        return Descent(untied(self.densest.problem), self.run).merit


def untied(problem: Problem) -> Problem:
    """Return the problem in which each link has unknowns of its own, to judge it by."""
    fitted = problem.structure
    if getattr(fitted.structure, "tied", None) is None:
        return problem
    return problem.on(dataclasses.replace(fitted, structure=fitted.structure._with(tied=None)))


def _likeliest(model: Saliency, count: int, tries: int, run: Run) -> list[Saliency]:
    """Return the models after so many groups are taken greedily, and after the next few batches."""
    if model.matrix.ndim == 1 or count == 1:  # no choice changes the worth of another
        ranking = model.ranking()
        firsts = range(0, len(ranking) - count + 1, count)[:tries]
        return [model.after(*ranking[first : first + count]) for first in firsts]
    for _ in range(count):
        if run.expired:
            return []
        model = model.after(model.ranking()[0])
    return [model]
