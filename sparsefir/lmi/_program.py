"""Semidefinite programs that keep their structure."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir.lmi._block import BlockLMI
from sparsefir.lmi._expression import Point
from sparsefir.lmi._linear import Linear
from sparsefir.lmi._variables import Variable


class Program:
    """Minimize a linear form subject to LMIs and linear inequalities.

    In the vector x of all unknowns: minimize ``c @ x + offset`` subject to ``G @ x + h >= 0`` and
    to each of `lmis` being positive semidefinite. ``slices[X]`` says where in x a variable lies.

    Parameters
    ----------
    lmis
        Block matrices, affine in their variables.
    minimize
        The objective. None asks only for a feasible point.
    nonnegative
        Vectors whose entries must be zero or more.
    variables
        Variables to put first in x, whether they appear or not.
    name
        What the program is, such as the name of a step.
    start
        A hint: a point to start from. Variables that it leaves out are zero.
    goal
        A hint: a backend may stop at a feasible point whose objective is this or less.
    """

    def __init__(
        self,
        lmis: Sequence[BlockLMI],
        *,
        minimize: Linear | None = None,
        nonnegative: Sequence[Linear] = (),
        variables: Sequence[Variable] = (),
        name: str = "program",
        start: Point | None = None,
        goal: float | None = None,
    ) -> None:
        objective = Linear({}, np.zeros(1)) if minimize is None else minimize
        if not all(isinstance(each, Linear) for each in (objective, *nonnegative)):
            raise InputError("Objectives and inequalities are linear forms, such as t.entries.")
        if len(objective) != 1:
            raise InputError(f"The objective has {len(objective)} entries. Reduce it with .sum().")
        found: list[Iterable[Variable]] = [variables, *(lmi.variables for lmi in lmis)]
        found += [each.coefficients for each in (objective, *nonnegative)]
        self.name, self.goal = name, goal
        self.variables = tuple(dict.fromkeys(itertools.chain(*found)))
        edges = [0, *itertools.accumulate(X.size for X in self.variables)]
        self.size = edges[-1]
        self.slices = {X: slice(edges[i], edges[i + 1]) for i, X in enumerate(self.variables)}
        self.lmis = tuple(lmi.expand() for lmi in lmis if sum(lmi.sizes))
        self.c = np.zeros(self.size)
        for X, part in objective.coefficients.items():
            self.c[self.slices[X]] = part.toarray()[0]
        self.offset = float(objective.constant[0])
        self.G = self._stack(nonnegative)
        self.h = np.concatenate([np.zeros(0), *(each.constant for each in nonnegative)])
        self.start = None if start is None else self.pack(start)
        data = [self.c, self.G.data, self.h, *(lmi.constant for lmi in self.lmis)]
        if not all(np.isfinite(each).all() for each in data):
            raise InputError(f"The data of {name} overflow or hold NaN. Rescale the problem.")

    def pack(self, point: Point) -> Array:
        """Return the vector x of this point. Variables that it leaves out are zero."""
        x = np.zeros(self.size)
        for X, span in self.slices.items():
            if X in point:
                x[span] = X.pack(point[X])
        return x

    def unpack(self, x: Array) -> dict[Variable, Array]:
        """Return each variable's value in the vector x."""
        return {X: X.unpack(x[span]) for X, span in self.slices.items()}

    def objective(self, x: Array) -> float:
        """Return the objective at x."""
        return float(self.c @ x + self.offset)

    def slack(self, x: Array) -> float:
        """Return the least eigenvalue or entry of the constraints: negative if x violates one."""
        point = self.unpack(x)
        least = [np.linalg.eigvalsh(lmi.evaluate(point))[0] for lmi in self.lmis]
        return float(min([*least, *(self.G @ x + self.h)], default=np.inf))

    def __repr__(self) -> str:
        orders = [lmi.order for lmi in self.lmis]
        return (
            f"<Program {self.name}: {self.size} unknowns, LMIs of order {orders}, "
            f"{len(self.h)} linear inequalities>"
        )

    def _stack(self, vectors: Sequence[Linear]) -> scipy.sparse.csr_array:
        if not vectors:
            return scipy.sparse.csr_array((0, self.size))
        rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        height = 0
        for vector in vectors:
            for X, part in vector.coefficients.items():
                rows.append(height + np.repeat(np.arange(len(vector)), np.diff(part.indptr)))
                columns.append(self.slices[X].start + part.indices)
                values.append(part.data)
            height += len(vector)
        places = np.concatenate(rows), np.concatenate(columns)
        return scipy.sparse.csr_array((np.concatenate(values), places), shape=(height, self.size))
