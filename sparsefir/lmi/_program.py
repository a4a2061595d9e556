"""Semidefinite programs that keep their structure."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, positive_number
from sparsefir._errors import InputError
from sparsefir.lmi import _accuracy, _rays
from sparsefir.lmi._block import BlockLMI
from sparsefir.lmi._expression import Expression, Form, Linear, Point, Semidefinite
from sparsefir.lmi._log_det import LogDet
from sparsefir.lmi._matrices import Matrix, least_eigenvalue, stored
from sparsefir.lmi._solution import Duals, Errors, Solution
from sparsefir.lmi._terms import AffineLMI, ListedLMI
from sparsefir.lmi._variables import Scalar, Tied, Variable


class Program:
    """Minimize a linear form subject to LMIs, linear inequalities and equalities.

    In the vector x of all unknowns: minimize ``c @ x + offset`` subject to ``G @ x + h >= 0``, to
    ``E @ x + f == 0``, and to each of `lmis` being positive semidefinite. ``slices[X]`` says where
    in x a variable lies. If one LMI is sparse, the program is `sparse`, and so are all its LMIs.

    Parameters
    ----------
    lmis
        Each is ``M >> N``, ``M << N`` or a `BlockLMI`, affine in its variables.
    minimize
        A linear form or an expression, of one entry. None asks only for a feasible point.
    maximize
        The same, or a `log_det`, in place of `minimize`. Then c and `offset` are those of the
        negative. For a `log_det`, they are those of minus the geometric mean of the eigenvalues,
        and the unknowns and LMIs that state it come last.
    nonnegative
        Linear forms or expressions, each of whose entries must be zero or more.
    zero
        Linear forms or expressions, each of whose entries must be zero.
    variables
        Variables to put first in x, whether they appear or not.
    name
        What the program is, such as the name of a step.
    start
        A hint: a point to start from. Variables that it leaves out are zero.
    goal
        A hint: a backend may stop at a feasible point where `minimize` is this or less.
    gap
        A hint: a backend may stop at a feasible point whose duality gap is at most this share of
        the objective's modulus. For either hint, it stops with `Stop.GOAL`.
    """

    gap: float | None = None
    maximizes = False
    _log_det: LogDet | None = None

    def __init__(
        self,
        lmis: Sequence[BlockLMI | Semidefinite],
        *,
        minimize: Linear | Expression | LogDet | None = None,
        maximize: Linear | Expression | LogDet | None = None,
        nonnegative: Sequence[Linear | Expression] = (),
        zero: Sequence[Linear | Expression] = (),
        variables: Sequence[Variable] = (),
        name: str = "program",
        start: Point | None = None,
        goal: float | None = None,
        gap: float | None = None,
    ) -> None:
        blocks = [*map(_block_lmi, _listed(lmis))]
        signs, zeros = ([*map(_linear, _listed(each))] for each in (nonnegative, zero))
        if minimize is not None and maximize is not None:
            raise InputError("A program has one objective. Give minimize or maximize, not both.")
        self.maximizes = maximize is not None
        stated = maximize if self.maximizes else minimize
        if goal is not None and (self.maximizes or isinstance(stated, LogDet)):
            raise InputError("The hint goal needs a linear objective that is given as minimize.")
        if isinstance(stated, LogDet):
            if self.maximizes != (stated.weight > 0):
                raise InputError("log_det is concave. Maximize it, or minimize its negative.")
            mean, bounds = stated.geometric_mean()
            self._log_det, objective, blocks = stated, -mean.entries, blocks + bounds
        elif stated is None:
            objective = Linear({}, np.zeros(1))
        else:
            objective = -_linear(stated) if self.maximizes else _linear(stated)
        if len(objective) != 1:
            raise InputError(
                f"The objective has {len(objective)} entries. Reduce a vector with .sum(), or a "
                "matrix with .trace()."
            )
        found: list[Iterable[Variable]] = [variables, *(lmi.variables for lmi in blocks)]
        found += [each.coefficients for each in (objective, *signs, *zeros)]
        self.name, self.goal = name, goal
        self.gap = None if gap is None else positive_number("gap", gap)
        sparse = any(lmi._sparse for lmi in blocks)
        tied: dict[Form, Tied] = {}
        self.lmis = tuple(lmi._expand(sparse, tied) for lmi in blocks if sum(lmi.sizes))
        zeros += (X.entries - X.form for X in tied.values())
        self.variables = tuple(dict.fromkeys(itertools.chain(*found, tied.values())))
        edges = [0, *itertools.accumulate(X.size for X in self.variables)]
        self.size = edges[-1]
        self.slices = {X: slice(edges[i], edges[i + 1]) for i, X in enumerate(self.variables)}
        self.c = np.zeros(self.size)
        for X, part in objective.coefficients.items():
            self.c[self.slices[X]] = part.toarray()[0]
        self.offset = float(objective.constant[0])
        self.G = self._stack(signs)
        self.h = np.concatenate([np.zeros(0), *(each.constant for each in signs)])
        if zeros:
            self.E, self.f = self._stack(zeros), np.concatenate([each.constant for each in zeros])
        self.start = None if start is None else self.pack(start)
        data = [self.c, self.G.data, self.h, *(stored(lmi.constant) for lmi in self.lmis)]
        data += [self.E.data, self.f] if zeros else []
        if not all(np.isfinite(each).all() for each in data):
            raise InputError(f"The data of {name} overflow or hold NaN. Rescale the problem.")

    @staticmethod
    def from_matrices(
        name: str,
        c: Array,
        lmis: Iterable[tuple[Matrix, Matrix]],
        G: Matrix,
        h: Array,
        matrices: Sequence[Variable] = (),
    ) -> Program:
        """Return the program whose LMIs have these constants and `Program.coefficients`.

        Its unknowns are scalars, and then those of the `matrices`, which are semidefinite.
        """
        scalars = [Scalar(f"x{j + 1}") for j in range(len(c) - sum(X.size for X in matrices))]
        program = Program([], variables=[*scalars, *matrices], name=name)
        program.c, program.G, program.h = c, scipy.sparse.csr_array(G), h
        program.lmis = (
            *(ListedLMI(F, A.tocsc(), program.variables) for F, A in lmis),
            *(BlockLMI([[X]])._expand(sparse=True, tied={}) for X in matrices),
        )
        return program

    @functools.cached_property
    def E(self) -> scipy.sparse.csr_array:
        """The coefficients of the equalities."""
        return scipy.sparse.csr_array((0, self.size))

    @functools.cached_property
    def f(self) -> Array:
        """The constants of the equalities."""
        return np.zeros(0)

    @property
    def sparse(self) -> bool:
        """Whether the data of the LMIs are SciPy sparse matrices."""
        return any(scipy.sparse.issparse(lmi.constant) for lmi in self.lmis)

    @property
    def listed(self) -> bool:
        """Whether some LMI was given by its coefficient matrices, and not by terms ``L X R``."""
        return any(isinstance(lmi, ListedLMI) for lmi in self.lmis)

    def coefficients(self, index: int) -> scipy.sparse.csc_array:
        """Return the coefficient matrices of the LMI of this index, one unknown to a column.

        The entry (a, b) of each is in row ``a * order + b``. Both triangles are there.
        """
        lmi = self.lmis[index]
        if lmi in self._coefficients:
            return self._coefficients[lmi]
        with np.errstate(all="ignore"):
            found = lmi._coefficients(self.slices, self.size)
        if not np.isfinite(found.data).all():
            raise InputError(f"The data of {self.name} overflow or hold NaN. Rescale the problem.")
        if _accuracy.is_listed(lmi):  # Those of dense terms may be far larger than the terms.
            self._coefficients[lmi] = found
        return found

    @functools.cached_property
    def _coefficients(self) -> dict[AffineLMI, scipy.sparse.csc_array]:
        return {}

    def dense(self) -> Program:
        """Return the same program, in the same variables, with arrays as the data of its LMIs."""
        if not self.sparse:
            return self
        program = copy.copy(self)
        program.lmis, program._coefficients = tuple(lmi._dense() for lmi in self.lmis), {}
        return program

    def pack(self, point: Point) -> Array:
        """Return the vector x of this point. Variables that it leaves out are zero."""
        x = np.zeros(self.size)
        for X, span in self.slices.items():
            if X in point:
                x[span] = X.pack(point[X])
            elif isinstance(X, Tied):
                x[span] = X.form.fix(point).constant
        return x

    def unpack(self, x: Array) -> dict[Variable, Matrix]:
        """Return each variable's value in the vector x."""
        return {X: X.unpack(x[span]) for X, span in self.slices.items()}

    def objective(self, x: Array) -> float:
        """Return the value at x of what was given as `minimize` or `maximize`."""
        if self._log_det is None:
            value = float(self.c @ x + self.offset)
            return -value if self.maximizes else value
        return self._log_det.evaluate(self.unpack(x))

    def slack(self, x: Array) -> float:
        """Return the least eigenvalue or entry of the constraints: negative if x violates one."""
        least = [least_eigenvalue(M) for M in _accuracy.slacks(self, x)]
        unequal = -np.abs(self.E @ x + self.f)
        return float(min([*least, *(self.G @ x + self.h), *unequal], default=np.inf))

    def errors(self, solution: Solution) -> Errors:
        """Return the six DIMACS errors of a solution. Those that it lacks the data for are NaN.

        Of each constraint, 1e-13 times the size of its terms is taken for rounding.
        """
        if not isinstance(solution, Solution):
            raise InputError("errors takes a Solution. For a point x alone, use slack(x).")
        return _accuracy.errors(self, solution.x, solution.duals)

    def proves(self, ray: Duals | Array | None) -> bool:
        """Whether a ray shows that the program is infeasible, or for a vector, unbounded.

        Each equation of the ray must hold to a millionth of the terms that cancel in it, times
        the ray's own relative margin. So the verdict does not depend on the units of the data.
        """
        return ray is not None and _rays.cleaned(self, ray) is not None

    def __repr__(self) -> str:
        orders = [lmi.order for lmi in self.lmis]
        equalities = f", {len(self.f)} equalities" if len(self.f) else ""
        return (
            f"<Program {self.name}: {self.size} unknowns, LMIs of order {orders}, "
            f"{len(self.h)} linear inequalities{equalities}>"
        )

    def _stack(self, vectors: Sequence[Linear]) -> scipy.sparse.csr_array:
        if not vectors:
            return scipy.sparse.csr_array((0, self.size))
        rows, columns, values = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
        height = 0
        for vector in vectors:
            for X, part in vector.coefficients.items():
                rows.append(height + np.repeat(np.arange(len(vector)), np.diff(part.indptr)))
                columns.append(self.slices[X].start + part.indices)
                values.append(part.data)
            height += len(vector)
        places = np.concatenate(rows), np.concatenate(columns)
        return scipy.sparse.csr_array((np.concatenate(values), places), shape=(height, self.size))


def _block_lmi(given: object) -> BlockLMI:
    if isinstance(given, Semidefinite):
        return BlockLMI([[given.matrix]])
    if not isinstance(given, BlockLMI):
        raise InputError(
            f"{str(given)[:80]} is not an LMI. To ask that a matrix M be semidefinite, write "
            "M >> 0 or BlockLMI([[M]])."
        )
    return given


def _linear(given: object) -> Linear:
    if isinstance(given, Expression):
        return given.entries
    if not isinstance(given, Linear):
        raise InputError(
            "Objectives, inequalities and equalities are expressions or linear forms, such as t, "
            f"X[0, 1] - 1 or (A @ X).trace(), not {str(given)[:80]}. For a == b, write a - b."
        )
    return given


def _listed(items: Iterable) -> list:
    """Return the items of a list. One that was given without its list is an item too."""
    is_single = isinstance(items, BlockLMI | Semidefinite | Expression | Linear)
    return [items] if is_single else list(items)
