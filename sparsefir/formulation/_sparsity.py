"""The program of Algorithm 2: a weighted l1 norm of the gain, subject to F_0."""

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir.formulation._gain import Gain
from sparsefir.lmi import BlockLMI, Linear, Patterned, Program, Symmetric


class Sparsity:
    """Minimize ``weights @ s`` subject to ``F_0 >= 0`` and ``|theta[i]| <= s[labels[i]]``.

    Theta is in the gain's units. `labels` numbers the groups from zero, and is -1 for an unknown
    that is in none. So each s is the largest modulus in its group, and with one entry a group this
    is the paper's program.
    """

    def __init__(self, F_0: BlockLMI, P: Symmetric, gain: Gain, labels: Array) -> None:
        self.F_0, self._variables = F_0, [P, *gain.variables]
        grouped = np.flatnonzero(labels >= 0)
        self.groups, members = np.unique(labels[grouped], return_inverse=True)
        self.s = Patterned("s", np.ones((1, len(self.groups))))
        places = np.arange(len(grouped)), members
        ceilings: Linear = scipy.sparse.csr_array((np.ones(len(grouped)), places)) @ self.s.entries
        entries = scipy.sparse.diags_array(1 / gain.units, format="csr")[grouped] @ gain.entries
        self._bounds = ceilings - entries, ceilings + entries

    def step(self, weights: Array) -> Program:
        """Return the program for these weights, which are indexed by label."""
        return Program(
            [self.F_0],
            minimize=self.s.inner(weights[None, self.groups]),
            nonnegative=self._bounds,
            variables=self._variables,
            name="F0",
        )
