"""The program of Algorithm 2: a weighted l1 norm of the gain, subject to F_0."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir.formulation._gain import Gain
from sparsefir.goals._conditions import Conditions
from sparsefir.lmi import Linear, Patterned, Point, Program, Variable


class Sparsity:
    """Minimize ``weights @ s`` subject to some conditions and ``|theta[i]| <= s[labels[i]]``.

    Theta is in the gain's units. `labels` numbers the groups from zero, and is -1 for an unknown
    that is in none. So each s is the largest modulus in its group, and with F_0 as the condition
    and one entry a group this is the paper's program. It takes the `name` of the step it replaces.
    """

    def __init__(self, name: str, conditions: Conditions, gain: Gain, labels: Array) -> None:
        self._name, self._gain, self._labels = name, gain, labels
        grouped = np.flatnonzero(labels >= 0)
        self.groups, members = np.unique(labels[grouped], return_inverse=True)
        self.s = Patterned("s", np.ones((1, len(self.groups))))
        places = np.arange(len(grouped)), members
        ceilings: Linear = scipy.sparse.csr_array((np.ones(len(grouped)), places)) @ self.s.entries
        entries = scipy.sparse.diags_array(1 / gain.units, format="csr")[grouped] @ gain.entries
        self._conditions = Conditions((), (ceilings - entries, ceilings + entries)) + conditions

    def step(
        self,
        weights: Array,
        first: Sequence[Variable],
        start: Point | None = None,
        gap: float | None = None,
    ) -> Program:
        """Return the program for weights that are indexed by label. Its variables begin `first`."""
        conditions = self._conditions + Conditions(cost=self.s.inner(weights[None, self.groups]))
        if start is not None:
            largest = self.sizes(start, len(weights)).max() or 1.0
            start = {**start, self.s: np.full(self.s.shape, 2 * largest)}
        return conditions.program(self._name, [*first, *self._gain.variables], start, None, gap)

    def sizes(self, point: Point, count: int) -> Array:
        """Return the largest modulus in each of so many groups, in the gain's units."""
        sizes, grouped = np.zeros(count), self._labels >= 0
        moduli = np.abs(self._gain.theta(point) / self._gain.units)
        np.maximum.at(sizes, self._labels[grouped], moduli[grouped])
        return sizes
