"""What a prover is given, and what it returns."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sparsefir._models.interconnection import ClosedLoop
from sparsefir._proof import Claim, Evidence, check
from sparsefir._proof.claims import Doubles


class Proof(NamedTuple):
    """Evidence that the checker accepted, with its margin and the name of its prover."""

    evidence: Evidence
    margin: float
    prover: str = ""


class Task(NamedTuple):
    """A claim about one plant, its loop and measured value, and any `guess` at P from the user.

    A prover does not start on a sparse loop unless it expects to need less than these `seconds`
    and bytes of `memory`. One that improves a proof step by step stops when it `is_late`.
    """

    claim: Claim
    loop: ClosedLoop
    value: float
    guess: Doubles = None
    seconds: float = math.inf
    memory: float = math.inf
    is_late: Callable[[], bool] = bool

    def checked(self, evidence: Evidence) -> Proof | None:
        verdict = check(self.claim, evidence)
        return Proof(evidence, verdict.margin) if verdict.holds else None
