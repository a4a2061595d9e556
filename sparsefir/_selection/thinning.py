"""Discovery and the trade-off curve on sparse plants, by dropping groups in batches.

Each batch is judged by a short descent. Only the patterns that are returned are proved.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._explain.outcome import conclude
from sparsefir._methods.driver import Search
from sparsefir._methods.network.method import nearby, saliency
from sparsefir._methods.overrun import lacks_time
from sparsefir._methods.strategies import prove, solve
from sparsefir._methods.tuning import SPARSE_ROOM as ROOM
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._selection.candidates import Candidates
from sparsefir._selection.lattice import untied
from sparsefir._selection.reweighting import Settings

_SHARE_OF_TIME = 0.5
_FINEST = 0.02  # the least share of the groups that is worth dropping at once
_FAILURES = 4  # of such batches, after which no more are tried
_CURVE_STEP = 0.3  # the share that is dropped between two points


class Found(NamedTuple):
    """The fields of a `Discovery`. The patterns are sparse, of shape (nu, ny)."""

    pattern: Any
    result: Result
    guess: Any
    cost: float
    message: str


class _Node(NamedTuple):
    chosen: Mask
    problem: Problem
    design: Design


def union(pattern: Any) -> Any:
    """Return the links that any term of a pattern, dense or sparse, has."""
    return sum(pattern[1:], pattern[0])


def discover(links: Candidates, mu: float, run: Run, settings: Settings, prune: bool) -> Found:
    """Reach the target on the least of a few patterns that can, and then with fewer groups."""
    whole, story = links.whole, []
    lacks_time(whole, run)
    guess = None
    if links.initial is not None:
        first = links.kept | (links.of_unknowns(whole.structure, np.abs(links.initial)) > 0)
    elif (guess := links.proposed(mu, run.child(_SHARE_OF_TIME), settings)) is not None:
        first = guess
        story.append(f"Algorithm 2 kept {guess.sum()} of the groups.")
    else:
        first = links.kept if links.kept.any() else links.all
    for chosen in [links.all] if first.all() else [first, links.all]:
        problem = links.problem(chosen)
        start = None if links.initial is None else _carried(whole, links.initial, problem)
        if (search := solve(problem, run, mu, start)).proved:
            break
    if search.proved and not np.array_equal(chosen, first):
        story.append("That was too few, so the search went on from every candidate.")
    if search.proved and prune:
        size = chosen.sum()
        chosen, search = _pruned(links, chosen, search)
        story += [f"Pruning dropped {size - chosen.sum()}."] * bool(size - chosen.sum())
    result = conclude(search)
    kept, count = union(result.pattern), union(links.pattern(links.all)).nnz
    if result.controller is None:
        story = ["No pattern was found, even with every candidate link.", result.message]
    else:
        story.insert(0, f"Certified with {kept.nnz} of {count} candidate links.")
        story += ["The search was cut short, so more links may be dropped."] * run.expired
    guessed = None if guess is None else union(links.pattern(guess))
    return Found(kept, result, guessed, float(links.costs[chosen].sum()), " ".join(story))


def trace(links: Candidates, run: Run, fewest: int, highest: float) -> list[tuple[Result, float]]:
    """Return the result on all the groups and on ever fewer, each with its cost."""
    search = solve(links.whole, run, None, links.initial)
    points = [(conclude(search), float(links.costs.sum()))]
    if search.proved is None:
        return points
    start = _Node(links.all, search.problem, search.proved)
    ceiling = highest if links.whole.has_objective else 1.0
    with run.interruptible():
        for node in _thinned(links, start, run, _CURVE_STEP, 0.0, ceiling):
            if union(links.pattern(node.chosen)).nnz < fewest:
                break
            result = conclude(prove(node.problem.scaled_as(node.design), run, node.design.theta))
            points.append((result, float(links.costs[node.chosen].sum())))
    return points


def _pruned(links: Candidates, chosen: Mask, search: Search) -> tuple[Mask, Search]:
    """Return the sparsest choice along a thinning that is proved, with its search."""
    assert search.proved is not None
    run, level, trail = search.run, search.level, []
    start, share = _Node(chosen, search.problem, search.proved), run.child(_SHARE_OF_TIME)
    with run.interruptible():
        for node in _thinned(links, start, share, 0.5, level * (1 - ROOM), level * (1 - ROOM / 4)):
            trail.append(node)
    for node in reversed(trail):
        if (found := solve(node.problem, run, search.mu, node.design.theta)).proved:
            return node.chosen, found
    return chosen, search


def _thinned(
    links: Candidates, node: _Node, run: Run, share: float, goal: float, ceiling: float
) -> Iterator[_Node]:
    """Yield ever sparser nodes with norms below a ceiling.

    A failure halves the batch. If that is the least already, its groups are passed over for good.
    """
    most, order, needed, failures = math.inf, None, links.kept.copy(), 0
    while not run.expired and failures < _FAILURES and (size := np.sum(node.chosen & ~needed)):
        count = min(most, math.ceil(share * size))
        order = _least_first(links, node, run) if order is None else order
        batch, chosen, found = order[~needed[order]][: int(count)], node.chosen.copy(), None
        chosen[batch] = False
        with contextlib.suppress(InputError):  # a structure that cannot be cut down to these
            problem = links.problem(chosen).scaled_as(node.design)
            start = _carried(node.problem, node.design.theta, problem)
            found = _Node(chosen, problem, nearby(problem, run, start, goal))
        if found and found.design.cost < ceiling:
            node, order = found, None
            yield node
        elif count // 2 >= max(_FINEST * size, 1):
            most = count // 2
        else:
            needed[batch], failures = True, failures + 1


def _least_first(links: Candidates, node: _Node, run: Run) -> Array:
    """Return the groups that may go, from the one with the least effect for its cost."""
    problem = untied(node.problem)
    theta = _carried(node.problem, node.design.theta, problem)
    worth = links.of_unknowns(problem.structure, saliency(problem, run, theta) * theta**2)
    groups = np.flatnonzero(node.chosen & ~links.kept)
    return groups[np.argsort(worth[groups] / links.costs[groups], kind="stable")]


def _carried(source: Problem, theta: Array, target: Problem) -> Array:
    """Return the nearest unknowns that another problem's structure has."""
    return target.structure.parameters(source.structure.controller(theta), strict=False)
