"""Descent on sparse plants, as a method of the driver."""

import contextlib
import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.method import DirectDescent, FromSimpler
from sparsefir._methods.driver import Method, Search, Strategy
from sparsefir._methods.network import projection
from sparsefir._methods.network.descent import ROOM, SparseDescent
from sparsefir._methods.network.survey import Surveyor
from sparsefir._methods.refitting import WithRefits
from sparsefir._methods.screening import Starts
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir._threads import blas_threads

_ON_A_PROJECTION = Strategy(
    [Starts(), FromSimpler(), WithRefits(DirectDescent())], uses_provers=False
)
_STILL_GAINING = "The descent ended at its limit. To go on, pass this result as initial."
_ENRICHMENTS = 8
_CALIBRATIONS = 3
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
            goal = search.level * (1 - ROOM)
            with contextlib.suppress(np.linalg.LinAlgError):
                if projection.has_projection(problem) and _on_a_projection(search, goal):
                    return
            descent = SparseDescent(problem.scaled_as(search.best), search.run, goal)
            with contextlib.suppress(np.linalg.LinAlgError):
                _by_sparse_solves(search, descent)
            search.notes = [_STILL_GAINING] * (descent.spent and not search.level)


def nearby(problem: Problem, run: Run, theta: Array, goal: float) -> Design:
    """Return the best design that a short descent from theta finds. Its values may be estimates."""
    if projection.is_small(problem):
        copy = projection.made_dense(problem, [plant._dense() for plant in problem.plants])
        with blas_threads(copy.states):
            return DirectDescent().nearby(copy, run, copy.evaluate(theta), goal)
    descent = SparseDescent(problem, run, goal, tuning.TRIAL_EFFORT)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        descent.consider(theta)
        descent.descend()
    return descent.estimate


def _on_a_copy(search: Search) -> None:
    """Search as on any dense plant. With many controls, a uniform law is the best first start."""
    problem, starts = search.problem, list(search.starts)
    if not starts and problem.plants[0].nx and not projection.has_projection(problem):
        descent = SparseDescent(problem, search.run, search.level * (1 - ROOM))
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            descent.start_uniformly()
        starts = [descent.best.theta] * bool(descent.best.sweeps)
    copy = projection.made_dense(problem, [plant._dense() for plant in problem.plants])
    found = search.nested(copy, starts)
    search.notes, search.obstacle = found.notes, found.obstacle
    if found.refusal:
        search.obstacle = f"For a dense copy of the plant: {found.refusal.reason}"
    elif found.designs:
        _offer(search, found.proved or found.best)


def _on_a_projection(search: Search, goal: float) -> bool:
    """Design and enrich in turn. Say whether the whole plant came to agree with the projection."""
    problem, survey = search.problem, Surveyor(search.problem)
    growth = survey(problem.structure.neutral).growth
    bases, design = projection.Projection(survey, growth), Design(problem.structure.neutral)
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
        survey.problem = problem.scaled_as(design)
        seen = survey(design.theta)
        values = [each.value for each in seen.sweeps]
        if seen.sweeps:
            indices, sweeps = [each.index for each in problem.requirements], list(seen.sweeps)
            own = small.scaled_as(design).requirements
            pairs = zip(own, values, design.values, strict=True)
            gaps = [x / (y or 1.0) - 1 for each, x, y in pairs if each.goal._kind != "variance"]
            if max(gaps, default=0.0) < tuning.SAME:
                whole = _offer(search, design)
                return whole.cost <= max(design.cost * (1 + 2 * tuning.SAME), goal)
        else:
            indices, sweeps = list(range(len(problem.plants))), survey.beyond(seen)
        for index, sweep in zip(indices, sweeps, strict=True):
            bases.enrich(index, sweep)
    if design.norm < math.inf:
        _offer(search, design)
    return False


def _by_sparse_solves(search: Search, descent: SparseDescent) -> None:
    """Go on from the best design, or from a uniform law, until the exact values bear that out."""
    if search.start is not None:
        descent.consider(search.start)
    confirmed = None  # an exact evaluation may cost as much as the whole descent
    if descent.best.sweeps and search.best.norm < math.inf:
        descent.calibrate(search.best)
        confirmed = descent.best
    else:
        with search.run.interruptible():
            descent.start_uniformly()
    for _ in range(_CALIBRATIONS):
        if search.best.cost < search.level:
            if search.prove():
                return
            descent.goal = search.best.cost / 2  # more room makes a proof easier
        with search.run.interruptible():
            descent.descend()
        if descent.best is confirmed or not descent.best.sweeps:
            return
        descent.calibrate(_offer(search, descent.estimate))
        confirmed = descent.best
        if not search.level and search.best.cost < math.inf:
            return


def _offer(search: Search, design: Design) -> Design:
    """Offer a design with its values on the whole plants, and return that."""
    whole = search.problem.scaled_as(design).evaluate(design.theta)
    search.offer(whole)
    return whole
