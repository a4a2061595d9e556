"""CVXPY's real affine expressions as ours, with their products ``L X R`` kept."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.reductions.inverse_data import InverseData
from cvxpy.utilities.coeff_extractor import CoeffExtractor

from sparsefir._arrays import Array, real_array
from sparsefir.lmi._assembly import bmat, kron
from sparsefir.lmi._expression import Constant, Expression, Form, Linear
from sparsefir.lmi._matrices import Matrix, dense
from sparsefir.lmi._variables import Patterned, Scalar, Symmetric, Variable

_REARRANGEMENTS = (index, special_index, transpose, reshape, Promote, broadcast_to)
_MOST_DENSE_ENTRIES = 10**7  # in the coefficient matrices of the scalars in one expression


class Translator:
    """Translates expressions that share variables. A vector is a column, and a scalar is 1 by 1.

    CVXPY's variable takes the form that suits its first use: a matrix of its own shape, a scalar
    for each entry as in ``x[i] * F``, or a pattern in a larger matrix as in ``diag(x)``.
    """

    def __init__(self) -> None:
        self.entries: dict[int, Linear] = {}
        """The entries of each of CVXPY's variables, column by column, by its id."""
        self.equalities: list[Linear] = []
        """These define the variables that stand for expressions which have no terms."""
        self._matrices: dict[int, Expression] = {}
        self._scalars: dict[int, dict[int, Scalar]] = {}
        self._translated: dict[int, tuple[Any, Expression]] = {}

    def matrix(self, node: Any) -> Expression:
        """Return an expression of at most two dimensions."""
        if id(node) not in self._translated:  # the node is kept, so that its id stays its own
            self._translated[id(node)] = node, self._by_terms(node) or self._by_coefficients(node)
        return self._translated[id(node)][1]

    def linear(self, nodes: Sequence[Any]) -> Linear:
        """Return the entries of these expressions, column by column, as one vector."""
        return self._combined(*_coefficients(nodes))

    def scalars(self, node: Any) -> Linear:
        """Return the entries of an expression, each of which is to multiply a matrix."""
        for variable in node.variables():
            if variable.id not in self.entries and _is_plain_vector(variable):
                self._as_scalars(variable)
        return self.linear([node])

    def variable(self, variable: Any) -> Linear:
        """Return the entries of a variable. A new one becomes a matrix of its own shape."""
        if variable.id in self.entries:
            return self.entries[variable.id]
        name, (height, width) = variable.name(), _shape(variable)
        if variable.size == 1:
            return self._as_scalars(variable)
        X: Variable
        if variable.attributes["diag"]:
            X = Patterned(name, np.eye(height))
        elif variable.ndim == 2 and variable.is_symmetric():
            X = Symmetric(name, height)
        else:
            X = Patterned(name, _free_entries(variable).reshape(height, width, order="F"))
        rows, columns, unknowns = X._places()
        places = (np.ones(len(rows)), (rows + height * columns, unknowns))
        coefficients = scipy.sparse.csr_array(places, shape=(variable.size, X.size))
        self._matrices[variable.id] = X
        self.entries[variable.id] = Linear({X: coefficients}, np.zeros(variable.size))
        return self.entries[variable.id]

    def _as_scalars(self, variable: Any) -> Linear:
        size, free = variable.size, np.flatnonzero(_free_entries(variable)).tolist()
        scalars = {k: Scalar(variable.name() + (f"[{k}]" if size > 1 else "")) for k in free}
        units = scipy.sparse.eye_array(size, format="csc")
        self._scalars[variable.id] = scalars
        self.entries[variable.id] = Linear(_by_scalar(units, scalars), np.zeros(size))
        return self.entries[variable.id]

    def _combined(self, parts: dict[Any, Matrix], constant: Array) -> Linear:
        coefficients: dict[Variable, Matrix] = {}
        for variable, M in parts.items():
            entries = self.variable(variable)
            if variable.id in self._scalars:
                coefficients |= _by_scalar(M, self._scalars[variable.id])
            elif M.nnz:
                coefficients |= (M @ entries).coefficients
        return Linear(coefficients, constant)

    def _by_terms(self, node: Any) -> Expression | None:
        """Translate the atoms that keep products as they are, and return None for others."""
        if node.is_constant():
            return _constant(node)
        if isinstance(node, cvxpy.Variable):
            self.variable(node)
            return self._matrices.get(node.id)
        args = node.args
        if any(each.ndim > 2 or not each.size for each in args):
            return None
        if isinstance(node, Wrap):
            return self.matrix(args[0])
        if isinstance(node, NegExpression):
            return -self.matrix(args[0])
        if isinstance(node, AddExpression) and all(_shape(each) == _shape(node) for each in args):
            return functools.reduce(operator.add, map(self.matrix, args))
        if isinstance(node, multiply):
            factor, other = args if args[0].is_constant() else args[::-1]
            return self._entrywise(_value(factor), other, node)
        if isinstance(node, DivExpression):
            return self._entrywise(1 / _value(args[1]), args[0], node)
        if isinstance(node, MulExpression):
            left, right = map(self.matrix, args)
            return (left.T @ right).T if args[0].ndim == 1 else left @ right
        if isinstance(node, cvxpy.kron):
            return kron(*map(self.matrix, args))
        if isinstance(node, Hstack | Vstack | Concatenate):
            return self._stacked(node)
        if isinstance(node, _REARRANGEMENTS):
            return self._submatrix(node)
        return None

    def _entrywise(self, factor: Array, other: Any, node: Any) -> Expression | None:
        factor = np.broadcast_to(factor, node.shape).reshape(_shape(node))
        source = other.args[0] if isinstance(other, Promote | broadcast_to) else other
        if source.size == 1 < node.size:
            return Form(self.scalars(source)) * Constant("F", factor)
        if other.shape == node.shape and np.all(factor == factor[0, 0]):
            return float(factor[0, 0]) * self.matrix(other)
        return None

    def _stacked(self, node: Any) -> Expression | None:
        blocks = [self.matrix(each) for each in node.args]
        if isinstance(node, Vstack):
            pairs = zip(blocks, node.args, strict=True)
            return bmat([[block if each.ndim == 2 else block.T] for block, each in pairs])
        if node.ndim == 2 and (isinstance(node, Hstack) or node.axis in (1, -1)):
            return bmat([blocks])
        if all(each.ndim == node.ndim for each in node.args):
            return bmat([[block] for block in blocks])
        return None

    def _submatrix(self, node: Any) -> Expression | None:
        """Translate an atom that moves entries, if it picks whole rows and columns."""
        (source,) = node.args
        places = node.numeric([np.arange(source.size).reshape(source.shape, order="F")])
        j, i = np.divmod(np.reshape(places, _shape(node)).astype(np.int64), _shape(source)[0])
        for rows, columns, transposed in (i, j, False), (j, i, True):
            if np.all(rows == rows[:, :1]) and np.all(columns == columns[:1]):
                M = self.matrix(source).T if transposed else self.matrix(source)
                picked = rows[:, 0], columns[0]
                is_whole = all(map(np.array_equal, picked, map(np.arange, M.shape)))
                return M if is_whole else M[picked]
        return None

    def _by_coefficients(self, node: Any) -> Expression:
        """Translate any affine expression, from the coefficients that CVXPY finds for it."""
        (height, width), (parts, constant) = _shape(node), _coefficients([node])
        matrix: Expression = Constant("F", constant.reshape(height, width, order="F"))
        for variable, M in list(parts.items()):
            if variable.id in self.entries or not _is_plain_vector(variable):
                continue
            if variable.size > 1 and (X := self._as_pattern(variable, M, height, width)):
                matrix += X
                del parts[variable]
            else:
                self._as_scalars(variable)
        coefficients = self._combined(parts, constant).coefficients
        sparse = sum(not X.shape for X in coefficients) * node.size > _MOST_DENSE_ENTRIES
        for X, M in coefficients.items():
            if not X.shape:
                matrix += X * Constant("F", M.reshape((height, width), order="F"), sparse=sparse)
        rest = Linear({X: M for X, M in coefficients.items() if X.shape}, 0 * constant)
        if not rest.coefficients:
            return matrix
        # No few terms give this, so a new variable stands for it.
        used = sum(np.diff(M.indptr) for M in rest.coefficients.values())
        Y = Patterned("Y", np.reshape(used, (height, width), order="F"))
        self.equalities.append(Y.entries - rest[Y.rows + height * Y.columns])
        return matrix + Y

    def _as_pattern(self, variable: Any, M: Matrix, height: int, width: int) -> Variable | None:
        """Make a vector the entries of a patterned matrix, if all that M does is to place them."""
        M = scipy.sparse.csc_array(M)
        if np.any(np.diff(M.indptr) != 1) or np.any(M.data != 1) or len(set(M.indices)) < M.nnz:
            return None
        columns, rows = np.divmod(M.indices.astype(np.int64), height)
        pattern = scipy.sparse.coo_array((M.data, (rows, columns)), shape=(height, width))
        X = Patterned(variable.name(), pattern)
        self.entries[variable.id] = X.entries[np.argsort(np.argsort(rows * width + columns))]
        if np.array_equal(rows, np.arange(height)):
            self._matrices[variable.id] = _as_shaped(X @ np.ones((width, 1)), variable)
        return X


def _by_scalar(M: Matrix, scalars: dict[int, Scalar]) -> dict[Variable, Matrix]:
    """Return the columns of M that are not zero, by the scalar of each."""
    M = scipy.sparse.csc_array(M)
    used = np.flatnonzero(np.diff(M.indptr)).tolist()
    return {scalars[k]: scipy.sparse.csr_array(M[:, [k]]) for k in used if k in scalars}


def _as_shaped(column: Expression, variable: Any) -> Expression:
    return column if column.shape == _shape(variable) else column.T


def _shape(node: Any) -> tuple[int, int]:
    height = node.shape[0] if node.shape else 1
    return height, node.size // max(height, 1)


def _is_plain_vector(variable: Any) -> bool:
    return 1 in _shape(variable) and variable.sparse_idx is None


def _free_entries(variable: Any) -> Array:
    """Return whether each entry is free, column by column."""
    free = np.full(variable.shape, variable.sparse_idx is None)
    if variable.sparse_idx is not None:
        free[variable.sparse_idx] = True
    return free.ravel(order="F")


def _value(node: Any) -> Array:
    return real_array("A constant", dense(node.value))


def _constant(node: Any) -> Expression:
    return Constant("F", np.reshape(_value(node), _shape(node)))


def _coefficients(nodes: Sequence[Any]) -> tuple[dict[Any, Matrix], Array]:
    """Return the coefficients of each of CVXPY's variables in these entries, and the constants."""
    height = sum(node.size for node in nodes)
    if not height:
        return {}, np.zeros(0)
    layout = InverseData(cvxpy.Problem(cvxpy.Minimize(0), [cvxpy.Zero(node) for node in nodes]))
    listed = CoeffExtractor(layout, cvxpy.SCIPY_CANON_BACKEND).affine(list(nodes)).tocoo()
    columns, rows = np.divmod(listed.row.astype(np.int64), height)
    table = scipy.sparse.csc_array((listed.data, (rows, columns)), (height, layout.x_length + 1))
    table.eliminate_zeros()
    parts = {
        layout.id2var[key]: scipy.sparse.csr_array(table[:, start : start + size])
        for key, (start, size) in layout.id_map.items()
    }
    return parts, table[:, [-1]].toarray().ravel()
