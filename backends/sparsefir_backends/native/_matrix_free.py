"""The Newton operator as a short sum of products of small matrices, and its preconditioner.

Vectors here hold each symmetric variable as a full matrix in the basis of `Bases`, where the
operator's diagonal is both the preconditioner and free to apply.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sparsefir.lmi import Array, Scalar, Symmetric, Variable
from sparsefir_backends._structure import Cholesky
from sparsefir_backends._structure.cholesky import symmetric
from sparsefir_backends._structure.linear_map import LinearMap, Slices
from sparsefir_backends._structure.schur import Sandwich, fill_block, sandwiches_between
from sparsefir_backends.native._bases import Bases
from sparsefir_backends.native._cones import Cone, Nonnegative, term_maps

LARGEST_DENSE_FACTOR = 1200
_LARGEST_BLOCK_IN_A_SPARSE_FACTOR = 300


class NewtonOperator:
    """The Schur complement at the cones' present scaling, never formed."""

    def __init__(self, cones: Sequence[Cone], slices: Slices) -> None:
        maps = term_maps(cones)
        self._slices, self._size = slices, sum(X.size for X in slices)
        columns = _scalar_columns(maps, self._size)
        self._change = Bases(maps, (X for X in slices if isinstance(X, Symmetric)))
        self._bases, maps = self._change.inverses, self._change.maps

        # The symmetric variables come first, then the unknowns of all the others.
        others = [X for X in slices if X not in self._bases]
        sizes = [T.size for T in self._bases.values()] + [X.size for X in others]
        edges = list(itertools.pairwise([0, *itertools.accumulate(sizes)]))
        self._spans = {X: slice(*e) for X, e in zip([*self._bases, *others], edges, strict=True)}
        self._tail = slice(sum(T.size for T in self._bases.values()), sum(sizes))
        indices = np.arange(self._size)
        self._others = np.concatenate([indices[:0], *(indices[slices[X]] for X in others)])

        scalars = [t for t in others if isinstance(t, Scalar)]
        self._scalars = np.array([self._spans[t].start for t in scalars], dtype=int)
        self._columns = np.array([self.restrict(columns[slices[t].start]) for t in scalars])
        self._matrices = matrices = [X for X in slices if not isinstance(X, Scalar)]
        self._blocks = {(X, Y): sandwiches_between(maps, X, Y) for X in matrices for Y in matrices}
        self._linear = next((cone for cone in cones if isinstance(cone, Nonnegative)), None)
        self._linear_in_symmetric = self._linear is not None and any(
            abs(self._linear.G[:, slices[X]]).sum() for X in self._bases
        )
        diagonals = [*map(self._symmetric_diagonal, self._bases), np.ones(len(self._others))]
        self._inverse_diagonal = 1 / np.concatenate(diagonals)
        self._solve_others = self._factor_others(others)
        self._free = {X: self._take_diagonal_sandwiches(X) for X in self._bases}

    def restrict(self, gradient: Array) -> Array:
        """Return a right-hand side in the operator's coordinates."""
        v = np.empty(self._tail.stop)
        for X in self._bases:
            G = self._change.restricted(X, gradient[self._slices[X]])
            v[self._spans[X]] = _symmetrized(G).ravel()
        v[self._tail] = gradient[self._others]
        return v

    def gradient(self, v: Array) -> Array:
        """Undo `restrict`."""
        gradient = np.empty(self._size)
        for X, inverse in self._bases.items():
            gradient[self._slices[X]] = X.adjoint(inverse.T @ self._matrix(X, v) @ inverse)
        gradient[self._others] = v[self._tail]
        return gradient

    def extend(self, v: Array) -> Array:
        """Return the unknowns that a vector in the operator's coordinates stands for."""
        x = np.empty(self._size)
        for X in self._bases:
            x[self._slices[X]] = self._change.extended(X, self._matrix(X, v))
        x[self._others] = v[self._tail]
        return x

    def apply(self, v: Array) -> Array:
        out = np.zeros(len(v))
        values = {Y: self._matrix(Y, v) for Y in self._matrices}
        for X, value in values.items():
            total = self._free[X] * value if X in self._free else np.zeros(X.shape)
            for Y, other in values.items():
                for M, N, transposed in self._blocks[X, Y]:
                    total += M.dot(other.T if transposed else other).dot(N.T)
            if X in self._bases:
                np.add(total, total.T, out=out[self._spans[X]].reshape(X.shape))
            else:
                out[self._spans[X]] = 2 * total[X.rows, X.columns]
        out *= 0.5
        if len(self._columns):
            out += v[self._scalars].dot(self._columns)
            out[self._scalars] = self._columns.dot(v)
        if self._linear is not None:
            self._add_linear(self._linear, v, out)
        return out

    def precondition(self, r: Array) -> Array:
        z = r * self._inverse_diagonal
        z[self._tail] = self._solve_others(r[self._tail])
        return z

    def _add_linear(self, cone: Nonnegative, v: Array, out: Array) -> None:
        x, gradient = np.zeros(self._size), np.zeros(self._size)
        if self._linear_in_symmetric:
            cone.add_adjoint(cone.apply(self.extend(v)), gradient)
            out += self.restrict(gradient)
        else:
            x[self._others] = v[self._tail]
            cone.add_adjoint(cone.apply(x), gradient)
            out[self._tail] += gradient[self._others]

    def _matrix(self, X: Variable, v: Array) -> Array:
        part = v[self._spans[X]]
        return part.reshape(X.shape) if X in self._bases else X.unpack(part)

    def _symmetric_diagonal(self, X: Variable) -> Array:
        total = np.zeros(X.shape)
        for M, N, _ in self._blocks[X, X]:
            crossed = M * N.T
            np.fill_diagonal(crossed, 0)
            total += np.outer(M.diagonal(), N.diagonal()) + crossed
        diagonal = _symmetrized(total).ravel()
        return np.maximum(diagonal, 1e-18 * diagonal.max(initial=0.0) or 1.0)

    def _take_diagonal_sandwiches(self, X: Variable) -> Array:
        """Remove the sandwiches that the basis made diagonal, and return their sum's entries."""
        total, kept = np.zeros(X.shape), []
        for sandwich in self._blocks[X, X]:
            if _is_diagonal(sandwich.M) and _is_diagonal(sandwich.N):
                total += np.outer(sandwich.M.diagonal(), sandwich.N.diagonal())
            else:
                kept.append(sandwich)
        self._blocks[X, X] = kept
        return total

    def _factor_others(self, others: Sequence[Variable]) -> Callable[[Array], Array]:
        """Factor the other unknowns' block: a small variable's in full, a large one's diagonal."""
        if not len(self._others):
            return np.copy
        dense, blocks = len(self._others) <= LARGEST_DENSE_FACTOR, []
        pivots = iter(self._columns[k, index] for k, index in enumerate(self._scalars))
        for X in others:
            if isinstance(X, Scalar):
                blocks.append(np.array([[next(pivots)]]))
            elif dense or X.size <= _LARGEST_BLOCK_IN_A_SPARSE_FACTOR:
                fill_block(block := np.zeros((X.size, X.size)), self._blocks[X, X], X, X)
                blocks.append(block if dense else symmetric(block))
            else:
                blocks.append(scipy.sparse.diags_array(_patterned_diagonal(self._blocks[X, X], X)))
        if dense:
            H, start = np.zeros((len(self._others),) * 2), 0
            for block in blocks:
                own = slice(start, start := start + len(block))
                H[own, own] = block
        else:
            H = scipy.sparse.block_diag(blocks, format="csr")
        if self._linear is not None:
            J = self._linear.jacobian(self._others)
            H = H + (J.T @ J if dense else scipy.sparse.csr_array(J.T @ J))
        if dense:
            return Cholesky(H).solve
        ridge = np.where(H.diagonal() > 0, 1e-13 * H.diagonal(), 1.0)
        try:
            return scipy.sparse.linalg.splu((H + scipy.sparse.diags_array(ridge)).tocsc()).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the preconditioner is singular") from error


def _scalar_columns(maps: Sequence[LinearMap], size: int) -> dict[int, Array]:
    """Return the Schur complement's columns for the scalar variables, by their place in x."""
    columns: dict[int, Array] = defaultdict(lambda: np.zeros(size))
    for each in maps:
        if len(each.scalars):
            rows = each.scalar_rows(size)
            rows[:, each.scalars] += each.scalar_gram()
            for index, row in zip(each.scalars.tolist(), rows, strict=True):
                columns[index] += row
    return columns


def _patterned_diagonal(parts: Sequence[Sandwich], X: Variable) -> Array:
    i, j = X.rows, X.columns
    entries = (M[i, j] * N[j, i] if transposed else M[i, i] * N[j, j] for M, N, transposed in parts)
    return sum(entries, np.zeros(X.size))


def _is_diagonal(M: Array) -> bool:
    root = np.sqrt(np.abs(M.diagonal()))
    excess = np.abs(M) > 1e-6 * np.outer(root, root)
    np.fill_diagonal(excess, False)
    return not excess.any()


def _symmetrized(M: Array) -> Array:
    return (M + M.T) / 2
