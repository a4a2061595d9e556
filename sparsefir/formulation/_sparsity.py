"""The program of Algorithm 2: a weighted l1 norm of the gain, subject to F_0."""

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._certificates.inequalities import F_0
from sparsefir._systems.plant import Plant
from sparsefir.lmi import Constant, Linear, Patterned, Program, Symmetric


class Sparsity:
    """Minimize ``weights @ s`` subject to ``F_0(P, K) >= 0`` and ``|K[i, j]| <= s[labels[i, j]]``.

    The plant is scaled so that mu is 1. `labels` numbers the groups from zero, and `mask` says
    which entries are free. So each s is the largest modulus in its group, and with one entry
    a group this is the paper's program.
    """

    def __init__(self, augmented: Plant, mask: Mask, labels: Array) -> None:
        self.P, self.K = Symmetric("P", augmented.nx), Patterned("K", mask)
        self.groups, members = np.unique(labels[mask], return_inverse=True)
        self.s = Patterned("s", np.ones((1, len(self.groups))))
        self.F_0 = F_0(augmented, self.P, self.K, Constant("mu", 1.0))
        places = np.arange(self.K.size), members
        membership = scipy.sparse.csr_array((np.ones(self.K.size), places))
        ceilings: Linear = membership @ self.s.entries
        self._bounds = ceilings - self.K.entries, ceilings + self.K.entries

    def step(self, weights: Array) -> Program:
        """Return the program for these weights, which are indexed by label."""
        return Program(
            [self.F_0],
            minimize=self.s.inner(weights[None, self.groups]),
            nonnegative=self._bounds,
            variables=[self.P, self.K],
            name="F0",
        )
