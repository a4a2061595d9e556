"""CVXPY's problems as programs, and our solutions as CVXPY's."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any

import cvxpy
import numpy as np
from cvxpy import constraints, settings
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.reductions import Complex2Real, Dcp2Cone, EvalParams, FlipObjective
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution as CvxpySolution

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir.lmi._assembly import bmat
from sparsefir.lmi._backend import Backend
from sparsefir.lmi._block import BlockLMI
from sparsefir.lmi._cvxpy.expressions import Translator
from sparsefir.lmi._expression import Expression, Form, Linear, Semidefinite, identity
from sparsefir.lmi._log_det import LogDet
from sparsefir.lmi._matrices import dense
from sparsefir.lmi._program import Program
from sparsefir.lmi._rays import is_nearly_feasible
from sparsefir.lmi._registry import get_backend
from sparsefir.lmi._solution import Duals, Solution, Stop
from sparsefir.lmi._variables import Scalar

_SIGNS = constraints.Inequality, constraints.NonNeg
_ZEROS = constraints.Equality, constraints.Zero
_TAKEN = (*_SIGNS, *_ZEROS, constraints.PSD, constraints.SOC)
_LONGEST_CONE = 32  # a longer vector is split, since the cost of an LMI is cubic in its order
_REDUCED_TOLERANCE = 1e-4  # of "optimal_inaccurate"


def solve(
    problem: Any,
    *,
    backend: str | Backend = "native",
    iterations: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    warm_start: bool = False,
    **options: object,
) -> float:
    """Solve CVXPY's problem, and return its value."""
    if "solver" in options:
        raise InputError("The method sparsefir takes backend=, such as 'native', and not solver=.")
    if isinstance(backend, Backend) and options:
        raise InputError(f"Give {', '.join(options)} to the backend when you make it.")
    solver = backend if isinstance(backend, Backend) else get_backend(backend, **options)
    if not problem.is_dcp():
        raise cvxpy.DCPError("The problem does not follow the rules of DCP.")
    if problem.is_mixed_integer():
        raise cvxpy.SolverError("sparsefir takes no integer or boolean variables.")

    began = time.perf_counter()
    reductions: list[Reduction] = [EvalParams()]
    reductions += [Complex2Real()] if Complex2Real().accepts(problem) else []
    reductions += [FlipObjective()] if isinstance(problem.objective, cvxpy.Maximize) else []
    reduced, inverses = Chain(reductions=reductions).apply(problem)
    conversion = _Conversion(f"sparsefir:{solver.name}")
    program, _ = conversion.apply(reduced)
    conversion.seconds = time.perf_counter() - began

    solution = solver.solve(program, iterations=iterations, time_limit=time_limit)
    chain: Any = Chain(reductions=[*reductions, conversion])
    chain.solver = conversion  # CVXPY asks it for its name
    problem.unpack_results(solution, chain, [*inverses, None])
    return problem.value


class _Conversion(Reduction):
    """The last of the reductions: from a real problem that minimizes, to a program."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.seconds = 0.0
        self._name, self._translator = name, Translator()
        self._lmis: list[BlockLMI | Semidefinite] = []
        self._splits: list[Linear] = []
        self._places: dict[Any, list[range]] = {}  # the LMIs of each cone of a constraint

    def name(self) -> str:
        return self._name

    def apply(self, problem: Any) -> tuple[Program, None]:
        translator, (weight, determinants) = self._translator, _determinants(problem)
        if determinants:
            problem = cvxpy.Problem(cvxpy.Minimize(0), [*problem.constraints, *determinants])
        self._chain, self._problem, self._inverses = _in_cones(problem)
        # CVXPY's reductions copy a constraint with its id.
        ids, listed = {each.id for each in determinants}, self._problem.constraints
        matrices = tuple(self._symmetric(each.expr) for each in listed if each.id in ids)
        for each in listed:
            if isinstance(each, constraints.PSD) and each.id not in ids:
                self._add_semidefinite(each)
        for each in listed:
            if isinstance(each, constraints.SOC):
                self._add_second_order(each)
        self._signs = [each for each in listed if isinstance(each, _SIGNS)]
        self._zeros = [each for each in listed if isinstance(each, _ZEROS)]
        signs = [e.expr if isinstance(e, constraints.NonNeg) else -e.expr for e in self._signs]
        nonnegative = translator.linear(signs)
        zero = translator.linear([-each.expr for each in self._zeros])
        cost = translator.linear([self._problem.objective.expr])
        entries = [translator.variable(each) for each in self._problem.variables()]
        self._log_det = LogDet(matrices, weight) if matrices else None
        self._program = Program(
            self._lmis,
            minimize=self._log_det or cost,
            nonnegative=[nonnegative, *self._splits],
            zero=[zero, *translator.equalities],
            variables=[X for each in entries for X in each.coefficients],
            name="cvxpy",
        )
        return self._program, None

    def _symmetric(self, node: Any) -> Expression:
        """In CVXPY, a matrix in a semidefinite constraint stands for its symmetric part."""
        M = self._translator.matrix(node)
        return bmat([[(M + M.T) / 2]])  # as a block matrix, its equal terms are added up

    def _add_semidefinite(self, constraint: Any) -> None:
        first, node = len(self._lmis), constraint.expr
        for batch in np.ndindex(node.shape[:-2]):
            self._lmis.append(self._symmetric(node[batch] if batch else node) >> 0)
        self._places[constraint] = [range(first, len(self._lmis))]

    def _add_second_order(self, constraint: Any) -> None:
        """``|x| <= t`` if ``|x_k|^2 <= u_k t`` for each piece of x, with ``sum(u) <= t``."""
        bounds = self._translator.scalars(constraint.args[0])
        X = self._translator.matrix(constraint.args[1])
        X = X.T if constraint.axis == 1 else X
        self._places[constraint] = []
        for k, bound in enumerate(bounds):
            t, starts = Form(bound), range(0, X.shape[0], _LONGEST_CONE)
            shares: list[Expression] = [t] if len(starts) == 1 else [Scalar("u") for _ in starts]
            self._places[constraint].append(range(len(self._lmis), len(self._lmis) + len(starts)))
            for start, u in zip(starts, shares, strict=True):
                x = X[start : start + _LONGEST_CONE, k]
                self._lmis.append(BlockLMI([[u, x.T], [..., t * identity(x.shape[0])]]))
            if len(starts) > 1:
                self._splits.append(sum((-u.entries for u in shares), bound))

    def invert(self, solution: Solution, inverse_data: None) -> Any:
        program, status = self._program, _status(self._program, solution, self._name)
        values, value, duals = {}, math.inf if "infeasible" in status else -math.inf, {}
        if status in settings.SOLUTION_PRESENT and solution.x is not None:
            point, value = program.unpack(solution.x), program.objective(solution.x)
            for each in self._problem.variables():
                found = _shaped(self._translator.variable(each).evaluate(point), each.shape)
                values[each.id] = (
                    found if each.is_symmetric() and each.ndim else each.project(found)
                )
            if solution.duals:
                duals = self._duals(solution.duals, self._slope(solution.x))
        elif isinstance(solution.ray, Duals):
            duals = self._duals(solution.ray, 1.0)
        statistics = {
            settings.SETUP_TIME: self.seconds + solution.setup_seconds,
            settings.SOLVE_TIME: solution.solve_seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution,
        }
        found = CvxpySolution(status, value, values, duals, statistics)
        return self._chain.invert(found, self._inverses)

    def _slope(self, x: Array) -> float:
        """Return the derivative of CVXPY's objective by the program's, which scales the duals."""
        if self._log_det is None:
            return 1.0
        order = sum(M.shape[0] for M in self._log_det.matrices)
        mean = -float(self._program.c @ x)
        return -self._log_det.weight * order / mean if mean > 0 else math.nan

    def _duals(self, duals: Duals, scale: float) -> dict[int, Any]:
        found: dict[int, Any] = {}
        for group, listed in (self._signs, duals.inequalities), (self._zeros, duals.equalities):
            parts = np.split(
                scale * listed, np.cumsum([each.size for each in group], dtype=np.int64)
            )
            found |= {e.id: _shaped(part, e.shape) for e, part in zip(group, parts, strict=False)}
        for constraint, cones in self._places.items():
            Z = [[scale * dense(duals.lmis[k]) for k in cone] for cone in cones]
            if isinstance(constraint, constraints.PSD):
                found[constraint.id] = np.reshape(Z, constraint.expr.shape)
            else:
                found[constraint.id] = np.concatenate([_second_order_dual(each) for each in Z])
        return found


def _in_cones(problem: Any) -> tuple[Any, Any, list]:
    """Apply CVXPY's reductions to cones, and state the variables' attributes as constraints."""
    chain = Chain(reductions=[Dcp2Cone()])
    problem, inverses = chain.apply(problem)
    exact = ExactCone2Cone(target_cones={constraints.NonPos, constraints.RSOC})
    for reduction in exact, ApproxCone2Cone():
        if not all(isinstance(each, _TAKEN) for each in problem.constraints):
            problem, inverse = reduction.apply(problem)
            chain.reductions.append(reduction)
            inverses.append(inverse)
    for each in problem.constraints:
        if not isinstance(each, _TAKEN):
            raise cvxpy.SolverError(
                f"sparsefir solves semidefinite programs, and this problem needs "
                f"{type(each).__name__}. log_det is taken only as the whole objective."
            )
    domains = [each for variable in problem.variables() for each in variable.domain]
    for X in problem.variables():
        if X.ndim > 2 and any(X.attributes[name] for name in ("symmetric", "PSD", "NSD")):
            domains.append(cvxpy.swapaxes(X, -1, -2) == X)
    whole = cvxpy.Problem(problem.objective, [*problem.constraints, *domains])
    return chain, EvalParams().apply(whole)[0], inverses


def _determinants(problem: Any) -> tuple[float, list[Any]]:
    """If the objective is a multiple of a sum of log_det, return that and a constraint on each."""
    parts = list(_summands(problem.objective.expr, 1.0))
    weights = {weight for weight, _ in parts}
    if len(weights) != 1 or not all(isinstance(node, cvxpy.log_det) for _, node in parts):
        return 0.0, []
    return weights.pop(), [constraints.PSD(node.args[0]) for _, node in parts]


def _summands(node: Any, weight: float) -> Iterator[tuple[float, Any]]:
    """Yield the terms of a scalar sum that are not constant, with their weights."""
    if node.is_constant() or not weight:
        return
    if isinstance(node, AddExpression):
        for each in node.args:
            yield from _summands(each, weight)
    elif isinstance(node, NegExpression):
        yield from _summands(node.args[0], -weight)
    elif isinstance(node, multiply):
        factor, other = node.args if node.args[0].is_constant() else node.args[::-1]
        yield from _summands(other, weight * np.asarray(dense(factor.value)).item())
    elif isinstance(node, DivExpression):
        yield from _summands(node.args[0], weight / np.asarray(dense(node.args[1].value)).item())
    else:
        yield weight, node


def _status(program: Program, solution: Solution, name: str) -> str:
    """Return CVXPY's status, or raise its error if the solve left nothing of use."""
    stop, x = solution.stop, solution.x
    if stop in (Stop.OPTIMAL, Stop.INFEASIBLE, Stop.UNBOUNDED):
        return str(stop)
    if stop in (Stop.ITERATIONS, Stop.TIME) and x is not None:
        return settings.USER_LIMIT
    for claim in Stop.INFEASIBLE, Stop.UNBOUNDED:
        if solution.detail.startswith(f"claimed {claim}"):
            return f"{claim}_inaccurate"
    is_near = x is not None and program.errors(solution).worst <= _REDUCED_TOLERANCE
    if x is not None and is_near and is_nearly_feasible(program, x, _REDUCED_TOLERANCE):
        return settings.OPTIMAL_INACCURATE
    raise cvxpy.SolverError(f"Solver {name} ended with '{stop}': {solution.detail}")


def _second_order_dual(pieces: list[Array]) -> Array:
    bound = pieces[0][0, 0] + sum(Z[1:, 1:].trace() for Z in pieces)
    return np.concatenate([[bound], *(2 * Z[0, 1:] for Z in pieces)])


def _shaped(entries: Array, shape: tuple[int, ...]) -> Any:
    return entries.reshape(shape, order="F")[()]
