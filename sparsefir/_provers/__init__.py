"""The ways of finding evidence for a claim. Each hands what it finds to the checker."""

import contextlib
from collections.abc import Callable

import numpy as np

from sparsefir._provers import by_decay, energy, equations, full, given, low_rank, modes
from sparsefir._provers.task import Proof, Task
from sparsefir._threads import blas_threads

PROVERS: dict[str, Callable[[Task], Proof | None]] = {
    "given": given.find,
    "Riccati": equations.in_double_precision,
    "decay": lambda task: by_decay.find(task, prove),
    "energy": energy.find,
    "low rank": low_rank.find,
    "modes": modes.find,
    "refined Riccati": equations.in_extended_precision,
    "full": full.find,
}
"""Cheapest first. A certificate records the name. A prover returns None if it does not apply."""


def prove(task: Task) -> Proof | None:
    """Return the first evidence that the checker accepts."""
    if not task.value < task.claim.bound:
        return None
    with blas_threads(task.loop.exact.order), np.errstate(all="ignore"):
        for name, find in PROVERS.items():
            with contextlib.suppress(np.linalg.LinAlgError, ArithmeticError):
                if proof := find(task):
                    return proof._replace(prover=proof.prover or name)
    return None
