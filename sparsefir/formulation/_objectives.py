"""Objectives that a step can minimize in place of zero or the margin."""

from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import one_of
from sparsefir.formulation._gain import Gain
from sparsefir.goals._conditions import Conditions
from sparsefir.lmi import BlockLMI, Expression, Patterned, Scalar, identity
from sparsefir.structures._parametrization import Parametrization


@dataclass(frozen=True)
class Objective:
    """A sum of some of ``||P||_2``, each tap's ``||Q_i||_2``, and each entry's modulus."""

    P_norm: bool = False
    tap_norms: bool = False
    entries: bool = False

    def value(self, structure: Parametrization, theta: Array, P: Array | None = None) -> float:
        """Return the objective of a design, or with no P its part in the gain."""
        K, value = structure.gain(theta), np.abs(theta).sum() if self.entries else 0.0
        if self.tap_norms:
            value += sum(np.linalg.norm(K[np.ix_(*at)], 2) for at in _terms(structure))
        if self.P_norm and P is not None:
            value += np.linalg.eigvalsh(P).max(initial=0.0)
        return float(value)

    def in_P(self, P: Expression, unit: float = 1.0) -> Conditions:
        """Return the part that depends on P, in multiples of `unit`."""
        if not (self.P_norm and P.shape[0]):
            return Conditions()
        p = Scalar("p")
        above = BlockLMI([[p * identity(P.shape[0]) - (1 / unit) * P]])
        return Conditions((above,), cost=p.entries)

    def in_K(self, gain: Gain, unit: float = 1.0) -> Conditions:
        """Return the part that depends on the gain, in multiples of `unit`."""
        conditions = Conditions()
        if not gain.structure.size:
            return conditions
        if self.tap_norms:
            left, right = (np.eye(size) for size in gain.K.shape)
            for i, (rows, columns) in enumerate(_terms(gain.structure)):
                Q, q = left[rows] @ gain.matrix @ (right[:, columns] / unit), Scalar(f"q_{i}")
                above = BlockLMI([[q * identity(Q.shape[0]), Q], [..., q * identity(Q.shape[1])]])
                conditions += Conditions((above,), cost=q.entries)
        if self.entries:
            moduli = Patterned("M", np.ones((1, gain.structure.size))).entries
            entries = (1 / unit) * gain.entries
            conditions += Conditions((), (moduli - entries, moduli + entries), moduli.sum())
        return conditions


def _terms(structure: Parametrization) -> list[tuple[Array, Array]]:
    return [(i, j) for i, j in structure.coefficient_gains() if len(i) and len(j)]


OBJECTIVES = {
    "norms": Objective(P_norm=True, tap_norms=True),
    "gain": Objective(tap_norms=True),
    "l1": Objective(entries=True),
}


def find_objective(name: object) -> Objective | None:
    """Return the objective of this name, or None for None."""
    return None if name is None else OBJECTIVES[one_of("objective", name, OBJECTIVES)]
