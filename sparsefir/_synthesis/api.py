"""The entry points: a design for a target, and the best design."""

import os
from collections.abc import Callable, Sequence

from sparsefir._configuration import BackendChoice
from sparsefir._synthesis.outcome import conclude
from sparsefir._synthesis.request import checked_request, checked_target
from sparsefir._synthesis.result import Result, StepRecord
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads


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
    objective: object = None,
) -> Result:
    """Design a controller."""
    options = dict(locals())
    target = checked_target(options.pop("gamma"), options.pop("mu"))
    request = checked_request(**options)
    if strategy == "paper":
        from sparsefir._synthesis.paper import run_paper as steps
    else:
        from sparsefir._synthesis.alternation import run_lmi as steps
    with blas_threads(request.problem.augmented.nx):
        design = steps(
            request.problem,
            target,
            request.run,
            caps=request.caps,
            max_rounds=request.max_rounds,
            initial=request.initial,
            objective=objective,
        )
    return conclude(request, design, target, None)
