"""The public functions of design, as thin wrappers."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsefir._bounds.diagnosis import diagnose
from sparsefir._bounds.estimate import Estimate
from sparsefir._configuration import BackendChoice, configured
from sparsefir._errors import InputError
from sparsefir._explain.outcome import conclude
from sparsefir._methods.driver import Search
from sparsefir._methods.strategies import prove, solve
from sparsefir._methods.windup.design import under_saturation, with_anti_windup
from sparsefir._models.plant import Plant, refuse_sparse
from sparsefir._problem.options import Options, takes_options
from sparsefir._problem.posing import (
    checked_plants,
    pose,
    pose_given,
    target_of,
)
from sparsefir._problem.quantizing import quantized
from sparsefir._problem.result import Result, StepRecord
from sparsefir._problem.run import Run
from sparsefir.goals._goal import Goal


@takes_options()
def synthesize(
    plant: Plant | Sequence[Plant],
    pattern: object = None,
    *,
    gamma: float | None = None,
    mu: float | None = None,
    **options: Any,
) -> Result:
    """Find a controller, within a pattern or of a structure, that meets a target and any goals.

    A target that is not met is no error: see the result's `status` and `message`.

    Parameters
    ----------
    plant
        A plant, or a list of plants that one controller must serve.
    pattern
        A structure from `sparsefir.structures`, or else the pattern of the FIR filter
        ``u[k] = sum of taps[i] @ y[k - i]``: zeros and ones of shape (nu, ny), or of shape
        (order + 1, nu, ny) to give each tap its own. None is dense.
    order
        That filter's highest delay. The default is that of the pattern, or of `initial`, or 0.
    goals
        Goals from `sparsefir.goals`. The default is the H-infinity norm from w to z.
    gamma, mu
        The target for the goals that have no bound of their own: ``norm < gamma`` or
        ``norm**2 < mu``. Give exactly one, or neither if every goal has a bound.
    backend
        The SDP solver: a name, a backend, a list to fall back along, or a mapping from steps to
        these. The default is SPARSEFIR_BACKEND, then the configuration file, then "native".
    strategy
        "auto" does whatever certifies soonest. "lmi" takes the backend's steps, with safeguards,
        and "paper" is Algorithm 1 as printed.
    iterations
        The solver's iteration caps in the F_0 step, the P-step, and the K-step or PK-step.
    max_rounds
        The most pairs of a P-step and a K-step or PK-step.
    time_limit
        Seconds after which no further step starts, except to certify a gain that is at hand.
        If that alone is likely to take over a second, the first record says so. If it would take
        far longer than the limit, and there is no `initial`, the result is "not_found" at once.
    seed
        Seeds the random starts. The same seed gives the same result, and None means 0.
    progress
        Called with the `StepRecord` of each step as it ends.
    initial
        Coefficients, a controller or a result to start from. It may be simpler than the structure.
        A result that missed gives its `candidate`.
    config
        The path of a TOML file that chooses backends and their options.
    max_gain
        A bound on the modulus of every coefficient.
    decay_rate
        Shorthand for the further goal ``Decay(decay_rate)``.
    h2
        Shorthand for the further goal ``H2(below=h2)``.
    objective
        The name of something to lower as well, while the target stays certified.
    hull
        Prove the goals for every plant in the convex hull of the list, and design for that.

    Examples
    --------
    >>> plant = Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> print(synthesize(plant, gamma=1.5).status)
    certified
    """
    run = Run(Options(**configured(options)))
    problem, initial = pose(plant, pattern, run.options)
    return _result(solve(problem, run, target_of(problem, gamma, mu), initial))


@takes_options()
def minimize(plant: Plant | Sequence[Plant], pattern: object = None, **options: Any) -> Result:
    """Find the certified controller with the lowest norm, within a pattern or of a structure.

    The options are those of `synthesize`, with no target. The search is local, from many starts;
    the result's `gap` says how much any controller could still gain. The norm is never above that
    of an `initial` that meets the hard goals. The time limit and Ctrl-C both end the search
    and return the best design so far.

    Strategy "auto" descends on the norm directly. "lmi" takes at most `max_rounds` from each
    start, and "paper" solves for one target after another, each in at most `max_rounds`. Except
    under "paper", a problem that is known to be convex goes to the backend first.

    The result's `bound` is usually 0.01% above its norm. If the lowest norm needs unbounded gain, a
    barely stable pole or an ill-posed loop, the search gives up 0.05% of the norm to move away, and
    says so.

    >>> plant = Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> round(minimize(plant).norm, 3)
    1.0
    """
    run = Run(Options(**configured(options)))
    problem, initial = pose(plant, pattern, run.options)
    return _result(solve(problem, run, None, initial))


def certify(
    plants: Plant | Sequence[Plant],
    controller: object,
    goals: Sequence[Goal] | None = None,
    hull: bool = False,
    *,
    time_limit: float | None = None,
    progress: Callable[[StepRecord], object] | None = None,
    backend: BackendChoice = None,
    P: object = None,
) -> Result:
    """Return the norm and the proofs of a controller that you already have. It is never changed.

    It is a `Controller`, a result, or a python-control or SciPy system K with ``u = +K y``.
    `goals` are as in `synthesize`. Those with no bound of their own are proved as tightly as they
    can be. If a loop is unstable or a hard goal is missed, the status is "not_found", and the
    message says which. With `hull`, the proofs are for the plants' convex hull. A controller with
    `limits` is proved under saturation too.

    `time_limit`, `progress` and `backend` are as in `synthesize`. `P` is your own Lyapunov matrix,
    for the loop or for its transpose, or a guess that is right up to a factor. Its states are the
    plant's, then those of ``controller.state_space()``, then those of the goal's weight. A list
    gives one matrix, or None, for each goal on each of its plants.

    >>> from sparsefir import Controller
    >>> plant = Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> round(certify(plant, Controller([[[-1.5]]], dt=1)).norm, 6)
    2.0
    """
    if hull and P is not None:
        raise InputError("P does not go with hull=True, whose proof needs a slack. Leave one out.")
    run = Run(
        Options(goals=goals, hull=hull, time_limit=time_limit, progress=progress, backend=backend)
    )
    problem, theta, given = pose_given(plants, controller, run.options)
    return under_saturation(_result(prove(problem, run, theta, given, P)), run)


def anti_windup(
    result: Result,
    limits: object,
    *,
    backend: BackendChoice = None,
    time_limit: float | None = None,
    config: str | os.PathLike[str] | None = None,
) -> Result:
    """Return the result with a controller that saturates, and does not wind up.

    `limits` is ``(low, high)``, each a number or a list of one for each control. None is no limit.
    The law and its proofs are unchanged while no control saturates. The result's `saturation`
    proves the saturated loop stable, globally for a stable plant and otherwise in a region that the
    message states. If no proof is found, the status is "not_found".

    `backend`, `time_limit` and `config` are as in `synthesize`.

    A global proof shows that any two motions under the same w converge to each other, and takes up
    to 400 closed-loop states. A regional one shows that the loop comes to rest from each state x
    with ``x' M x <= 1``, for ``M = result.saturation[i].region``. It takes up to 150 states, and
    needs zero between the limits. A list of stable plants may get only regions.

    The correction is chosen by simulating large steps. It is a gain on the states that drive each
    control or, if that does much worse or has no global proof, a model of the plant. The message
    says whether it needs further links.

    >>> from sparsefir import Controller
    >>> plant = Plant([[0.9]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> limited = anti_windup(certify(plant, Controller([[[-0.5]]], dt=1)), limits=(-1, 1))
    >>> limited.controller.step([10.0]), limited.saturation[0].region
    (array([-1.]), None)
    """
    run = Run(Options(backend=backend, time_limit=time_limit, config=config))
    return with_anti_windup(result, limits, run)


def _result(search: Search) -> Result:
    """Return the result, or pass on a Ctrl-C that came before there was anything to keep."""
    if search.run.interrupted and not search.is_settled and search.best.norm == math.inf:
        raise KeyboardInterrupt
    return conclude(search)


def quantize(result: Result, precision: str | int = "float32") -> Result:
    """Round a result's controller, and `certify` exactly that on the same plants and goals.

    The coefficients stay within their bounds. If the rounded controller misses the target or a
    hard goal, or a fixed value is not kept to single precision, the status is "not_found".

    `precision` is "float32", "float16", "int16", "int32" or a number of bits. With bits, each
    coefficient is a signed integer of that width times a power of two, which all taps of an FIR
    filter share. Any other law is rounded as its A, B, C and D, with one scale for each. In "int16"
    and "int32", which the integer C code holds, each coefficient has a scale of its own.

    A law that loses by rounding is tried in modal form too, and the better is returned. A PID stays
    a PID, with the gains of its rounded matrices. Limits are kept, and proved again.

    >>> from sparsefir import Controller
    >>> plant = Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    >>> quantize(certify(plant, Controller([[[-1.7]]], dt=1)), 4).controller.taps.item()
    -1.75
    """
    return quantized(result, precision, certify)


def lower_bound(
    plant: Plant,
    *,
    backend: BackendChoice = None,
    time_limit: float | None = None,
    config: str | os.PathLike[str] | None = None,
) -> float:
    """Estimate the level that the closed loop's norm is not below, whatever the controller.

    This is the optimum of the full-order LMIs, approached from below through points of their dual.
    It is extrapolated from a regularized plant, so it is no proof: `synthesize` proves a target
    infeasible. It bounds the norm itself, and not its square. The plant may be singular. The bound
    is infinite if it is proved that no controller stabilizes the plant.

    `backend` and `config` choose the solver, as in `synthesize`, which small plants are also given
    to. After `time_limit` seconds no further step starts, and the bound may be loose.

    The estimate ignores controllers whose gains or states exceed about 1e10, and a result has no
    `lower_bound` if its own controller goes below it. Its sources depend on the plant's size, which
    is the number of states plus half that of the inputs and outputs. They are single frequencies
    (Parrott's bound) at any size, two Riccati pencils (Pick's condition) up to 600, and the
    backend's step "bound" up to 24. A design uses them up to 700, 80 and 24, and the last only
    after a missed target. A witness may not be found if a zero lies within rounding of the
    stability boundary.

    >>> plant = Plant([[2]], [[1]], [[1]], [[0]], [[1]], D12=[[1]], dt=1)
    >>> round(lower_bound(plant), 3)
    2.0
    """
    run = Run(Options(backend=backend, time_limit=time_limit, config=config))
    (plant,) = checked_plants([plant])
    refuse_sparse(plant, "lower_bound")
    plant = plant.at()  # what holds for one member bounds the worst case
    if diagnose(plant, np.ones((plant.nu, plant.ny), dtype=bool)):
        return math.inf
    estimate = Estimate(plant)
    estimate.sharply(run)
    return estimate.value or 0.0
