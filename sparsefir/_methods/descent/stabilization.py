"""From any gain to one that is stable, by descent on the poles."""

from sparsefir._arrays import Array
from sparsefir._methods.descent.bfgs import iterates
from sparsefir._methods.descent.budget import Budget
from sparsefir._methods.descent.merit import Merit


def stabilize(merit: Merit, x: Array, budget: Budget) -> Array:
    """Return the point that came nearest to having every pole decay as asked.

    It first moves all the slow poles at once, and failing that the slowest alone.
    """
    space, enough, window = merit.space, merit.least_decay, min(8 + merit.space.size, 40)
    rates = [each.goal._rate * (space.dt or 1.0) for each in space.problem.requirements]
    best = min(loop.decay - rate for loop, rate in zip(space.loops(x), rates, strict=True)), x
    for margin in (0.02 * space.slowest + enough, None, None):
        if best[0] > enough or budget.spent or not space.size:
            break

        def excess(x: Array, _: float, margin: float | None = margin) -> tuple[float, Array | None]:
            nonlocal best
            budget.used += 1
            value, gradient, spare = merit.instability(x, margin)
            if spare > best[0]:
                best = spare, merit.clipped(x)
            return value, gradient

        values = []
        for _, value in iterates(excess, best[1], space.metric(best[1], space.slowest)):
            values.append(value + (enough if margin is None else 0.0))
            stalled = len(values) > window and values[-window] - values[-1] < 0.02 * values[-1]
            if best[0] > enough or stalled or budget.spent:
                break
    return best[1]
