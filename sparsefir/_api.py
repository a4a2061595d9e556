"""The entry points: a design for a target, and the best design."""

import math
import os
from collections.abc import Callable, Sequence

from sparsefir._bounds.bound import channel_bound, cheap_lower_bound, lower_bound
from sparsefir._bounds.diagnosis import diagnose
from sparsefir._configuration import BackendChoice
from sparsefir._problem.request import Request, checked_request, checked_target
from sparsefir._problem.result import Result, StepRecord
from sparsefir._search.alternation import run_lmi
from sparsefir._search.auto import run_auto
from sparsefir._search.minimum import minimize_by_descent, minimize_by_targets
from sparsefir._search.outcome import below_the_bound, below_the_channels, conclude, infeasible
from sparsefir._search.paper import run_paper
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads

_STEPS = {"lmi": run_lmi, "paper": run_paper}


def synthesize(
    plant: Plant,
    pattern: object = None,
    *,
    order: int | None = None,
    gamma: float | None = None,
    mu: float | None = None,
    backend: BackendChoice = None,
    strategy: str = "auto",
    iterations: Sequence[int] | None = None,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: Callable[[StepRecord], object] | None = None,
    initial: object = None,
    config: str | os.PathLike[str] | None = None,
    max_gain: float | None = None,
    decay_rate: float | None = None,
    h2: float | None = None,
    objective: str | None = None,
) -> Result:
    """Find ``u[k] = sum of taps[i] @ y[k - i]``, within a pattern, that meets an H-infinity target.

    A target that is not met is no error: see the result's `status` and `message`.

    Parameters
    ----------
    plant
        A discrete plant.
    pattern
        Zeros and ones of shape (nu, ny), or (order + 1, nu, ny) for one a tap. None is dense.
    order
        The highest delay. It is 0, unless a pattern for each tap, or else `initial`, has another.
    gamma, mu
        The target, ``norm < gamma`` or ``norm**2 < mu``. Give exactly one.
    backend
        The SDP solver: a name, a backend, a list to fall back along, or a mapping from steps to
        these. The default is SPARSEFIR_BACKEND, then the configuration file, then "native".
    strategy
        "auto" does whatever certifies soonest. With "lmi" every iterate comes from the backend,
        and "paper" is Algorithm 1 as printed.
    iterations
        The solver's iteration caps in the F_0 step, the P-step and the K-step.
    max_rounds
        The most pairs of a P-step and a K-step.
    time_limit
        Seconds after which no further step starts, except to certify a gain that is at hand.
    seed
        Seeds the random starts. The same seed gives the same result, and None means 0.
    progress
        Called with the `StepRecord` of each step as it ends.
    initial
        Taps, a controller or a result to start from, in place of the F_0 step. Its order may be
        lower.
    config
        The path of a TOML file that chooses backends and their options.
    max_gain
        A bound on the modulus of every entry of every tap.
    decay_rate
        Every mode of the closed loop must die out faster than ``exp(-decay_rate * t)``.
    h2
        A bound on the closed loop's H2 norm, and not on its square.
    objective
        The name of something to lower as well, while the target stays certified.

    Examples
    --------
    >>> plant = Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> print(synthesize(plant, gamma=1.5).status)
    certified
    """
    options = dict(locals())
    del options["gamma"], options["mu"]
    request = checked_request(**options)
    mu = checked_target(gamma, mu)
    with blas_threads(request.problem.augmented.nx):
        if reason := diagnose(request.problem):
            return infeasible(request, reason, mu, None)
        return _auto(request, mu) if strategy == "auto" else _by_steps(request, mu)


def minimize(
    plant: Plant,
    pattern: object = None,
    *,
    order: int | None = None,
    backend: BackendChoice = None,
    strategy: str = "auto",
    iterations: Sequence[int] | None = None,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: Callable[[StepRecord], object] | None = None,
    initial: object = None,
    config: str | os.PathLike[str] | None = None,
    max_gain: float | None = None,
    decay_rate: float | None = None,
    h2: float | None = None,
    objective: str | None = None,
) -> Result:
    """Find the certified controller with the lowest H-infinity norm for a pattern and an order.

    The options are those of `synthesize`, with no target. The search is local, from many starts;
    the result's `gap` says how much any controller could still gain. The norm is never above that
    of an `initial` that meets the side conditions. The time limit and Ctrl-C both end the search
    and return the best design so far.

    Strategy "auto" descends on the norm directly. "lmi" and "paper" solve for one target after
    another, each in at most `max_rounds`.

    >>> plant = Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> round(minimize(plant).norm, 3)
    1.0
    """
    request = checked_request(**locals())
    with blas_threads(request.problem.augmented.nx):
        if reason := diagnose(request.problem):
            return infeasible(request, reason, None, None)
        bound = cheap_lower_bound(plant)
        floor = max(bound or 0.0, channel_bound(request.problem))
        if strategy == "auto":
            design, notes = minimize_by_descent(request, floor)
        else:
            design, notes = minimize_by_targets(request, floor, _STEPS[strategy])
        return conclude(request, design, None, bound, notes)


def _auto(request: Request, mu: float) -> Result:
    """Rule out the target cheaply, search, and after a miss let a solver sharpen the bound."""
    plant, run = request.problem.plant, request.run
    bound = cheap_lower_bound(plant)
    if refusal := _out_of_reach(request, mu, bound):
        return refusal
    design = run_auto(request, mu)
    if bound is not None and design.norm**2 >= mu and not run.expired:
        sharper = lower_bound(plant, backend=run.backend_for("bound"), time_limit=run.time_left)
        bound = max(bound, sharper) if math.isfinite(sharper) else bound
        if mu <= bound * bound:
            return below_the_bound(request, mu, bound)
    return conclude(request, design, mu, bound)


def _by_steps(request: Request, mu: float) -> Result:
    """These strategies compare solvers, so bounds that outweigh their steps wait for a miss."""
    problem = request.problem
    bound = cheap_lower_bound(problem.plant, riccati=False)
    if bound and mu <= bound * bound:
        return below_the_bound(request, mu, bound)
    design = _STEPS[request.strategy](
        problem,
        mu,
        request.run,
        caps=request.caps,
        max_rounds=request.max_rounds,
        initial=request.initial,
        objective=request.objective,
    )
    if design.norm**2 >= mu:
        bound = cheap_lower_bound(problem.plant)
        if refusal := _out_of_reach(request, mu, bound):
            return refusal
    return conclude(request, design, mu, bound)


def _out_of_reach(request: Request, mu: float, bound: float | None) -> Result | None:
    """Return the refusal of a target below `bound`, or below the bound for the channels in use."""
    if bound and mu <= bound * bound:
        return below_the_bound(request, mu, bound)
    floor = channel_bound(request.problem)
    return below_the_channels(request, mu, floor, bound) if mu <= floor * floor else None
