"""Objectives that a step can minimize in place of zero or the margin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import one_of
from sparsefir.formulation._conditions import Conditions, Gain
from sparsefir.lmi import BlockLMI, Expression, Patterned, Scalar, identity


@dataclass(frozen=True)
class Objective:
    """A sum of some of ``||P||_2``, each tap's ``||Q_i||_2``, and each entry's modulus."""

    P_norm: bool = False
    tap_norms: bool = False
    entries: bool = False

    def value(self, P: Array, taps: Array) -> float:
        """Return the objective of a design."""
        parts: Sequence[float] = [
            np.linalg.eigvalsh(P).max(initial=0.0) if self.P_norm else 0.0,
            np.linalg.norm(taps, 2, axis=(1, 2)).sum() if self.tap_norms else 0.0,
            np.abs(taps).sum() if self.entries else 0.0,
        ]
        return float(sum(parts))

    def in_P(self, P: Expression, unit: float = 1.0) -> Conditions:
        """Return the part that depends on P, in multiples of `unit`."""
        if not (self.P_norm and P.shape[0]):
            return Conditions()
        p = Scalar("p")
        above = BlockLMI([[p * identity(P.shape[0]) - (1 / unit) * P]])
        return Conditions((above,), cost=p.entries)

    def in_K(self, gain: Gain, order: int, unit: float = 1.0) -> Conditions:
        """Return the part that depends on the gain, in multiples of `unit`."""
        conditions = Conditions()
        if not gain.K.size:
            return conditions
        if self.tap_norms:
            selectors = np.hsplit(np.eye(gain.K.shape[1]) / unit, order + 1)
            for i, selector in enumerate(reversed(selectors)):
                Q, q = gain.matrix @ selector, Scalar(f"q_{i}")
                above = BlockLMI([[q * identity(Q.shape[0]), Q], [..., q * identity(Q.shape[1])]])
                conditions += Conditions((above,), cost=q.entries)
        if self.entries:
            moduli = Patterned("M", np.ones((1, gain.K.size))).entries
            entries = (1 / unit) * gain.entries
            conditions += Conditions((), (moduli - entries, moduli + entries), moduli.sum())
        return conditions


OBJECTIVES = {
    "norms": Objective(P_norm=True, tap_norms=True),
    "gain": Objective(tap_norms=True),
    "l1": Objective(entries=True),
}


def find_objective(name: object) -> Objective | None:
    """Return the objective of this name, or None for None."""
    return None if name is None else OBJECTIVES[one_of("objective", name, OBJECTIVES)]
