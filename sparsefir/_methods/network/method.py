"""Descent on sparse plants, as a method of the driver."""

import contextlib
import math

import numpy as np

from sparsefir._methods import tuning
from sparsefir._methods.descent.method import DirectDescent, FromSimpler
from sparsefir._methods.descent.sparse.space import SparseSpace
from sparsefir._methods.descent.sparse.values import directions
from sparsefir._methods.driver import Method, Search, Strategy
from sparsefir._methods.network import projection
from sparsefir._methods.network.uniform import best_uniform
from sparsefir._methods.refitting import WithRefits
from sparsefir._methods.screening import Starts
from sparsefir._problem.problem import Design, Problem

_ON_A_PROJECTION = Strategy(
    [Starts(), FromSimpler(), WithRefits(DirectDescent())], uses_provers=False
)
_ENRICHMENTS = 8
_SHARE_OF_TIME = 0.6  # of a limit; the rest is for the proof


class NetworkDescent(Method):
    """Design on a dense copy or a projection if either is small, and otherwise by sparse solves."""

    def supports(self, problem: Problem) -> bool:
        return problem.is_sparse

    def improve(self, search: Search) -> None:
        problem = search.problem
        if projection.is_small(problem):
            _on_a_copy(search)
            return
        with search.sharing(_SHARE_OF_TIME), np.errstate(all="ignore"):
            with contextlib.suppress(np.linalg.LinAlgError):
                if projection.has_projection(problem) and _on_a_projection(search):
                    return
            if search.best.norm == math.inf:
                search.offer(best_uniform(problem, search.run, search.aim))
            if not (search.best.cost <= search.aim and search.prove()):
                WithRefits(DirectDescent()).improve(search)


def _on_a_copy(search: Search) -> None:
    """Search as on any dense plant. With many controls, a uniform law is the best first start."""
    problem, starts = search.problem, list(search.starts)
    if not starts and problem.plants[0].nx and not projection.has_projection(problem):
        uniform = best_uniform(problem, search.run, search.aim)
        starts = [uniform.theta] * (uniform.norm < math.inf)
    found = search.nested(projection.dense_copy(problem), starts)
    search.notes, search.obstacle = found.notes, found.obstacle
    if found.refusal:
        search.obstacle = f"For a dense copy of the plant: {found.refusal.reason}"
    elif found.designs:
        _offer(search, found.proved or found.best)


def _on_a_projection(search: Search) -> bool:
    """Design and enrich in turn. Say whether the whole plant came to agree with the projection."""
    problem, goal = search.problem, search.aim
    space = SparseSpace(problem, search.run.random)
    bases, design = projection.Projection(space), Design(problem.structure.neutral)
    for _ in range(_ENRICHMENTS):
        small = bases.problem().scaled_as(design)
        if design.norm == math.inf:
            inner = Search(small, search.run, _ON_A_PROJECTION, None, search.starts)
            inner.floor = goal  # so that it stops there, though it proves nothing
            design = inner.complete().best
        else:
            start = small.evaluate(design.theta)
            design = DirectDescent().nearby(small, search.run, start, goal)
        if design.norm == math.inf or search.run.expired:
            break
        if problem.has_scalings:
            space = SparseSpace(problem.scaled_as(design), search.run.random)
        if _enrich(bases, space, design):
            whole = _offer(search, design)
            return whole.cost <= max(design.cost * (1 + 2 * tuning.SAME), goal)
    if design.norm < math.inf:
        _offer(search, design)
    return False


def _enrich(bases: projection.Projection, space: SparseSpace, design: Design) -> bool:
    """Say whether the whole plants have a design's values, and otherwise add what they show."""
    loops = space.loops(space.point(design.theta))
    requirements = space.problem.requirements
    if min(each.decay for each in loops) <= 0:
        for each, loop in zip(requirements, loops, strict=True):
            edge = max(-loop.decay, 0.0) + max(-loop.decay, space.slowest) / 2
            bases.enrich(each, *directions(loop.poles.resolvent, loop.poles.beyond(edge)))
        return False
    gaps = [
        loop.estimate((), math.inf).value / (value or 1.0) - 1
        for each, loop, value in zip(requirements, loops, design.values, strict=True)
        if each.goal._kind != "variance"  # whose estimate is rough
    ]
    if not (agrees := max(gaps, default=0.0) < tuning.SAME):
        for each, loop in zip(requirements, loops, strict=True):
            bases.enrich(each, *loop.directions())
    return agrees


def _offer(search: Search, design: Design) -> Design:
    """Offer a design with its values on the whole plants, and return that."""
    whole = search.problem.scaled_as(design).evaluate(design.theta)
    search.offer(whole)
    return whole
