"""A program's constraints as the method works on them, and the way back to the program's duals."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array, Program, Scalar
from sparsefir_backends._structure import Factored
from sparsefir_backends._structure.entries import Entries
from sparsefir_backends.native._cones import Coefficients, Cone, Nonnegative, Semidefinite
from sparsefir_backends.native._dense import DenseCoefficients, dense_flops, unknowns_of
from sparsefir_backends.native._entrywise import SparseCoefficients
from sparsefir_backends.native._presolve import Part, presolve

_LARGEST_MERGED_ORDER = 32  # up to which all the constraints are cheapest as one matrix
_FLOPS_OF_CALLS = 3e6  # that a matrix product does in the time of one block's calls of NumPy
_FLOPS_PER_SCHUR_ENTRY = 100
_PRICE_OF_ACCURACY = 1.5  # of the dense form, whose Schur complement is a Gram matrix


def is_entrywise(program: Program) -> bool:
    """Whether the program is better known by its nonzeros than by its terms ``L X R``."""
    if not program.sparse or program.listed:
        return program.listed
    matrices = [X for X in program.variables if not isinstance(X, Scalar)]
    values = (X.unpack(np.zeros(X.size)) for X in matrices)
    return not matrices or any(map(scipy.sparse.issparse, values))


def dense(M: Array | scipy.sparse.sparray) -> Array:
    """Return a matrix as an array."""
    return M if isinstance(M, np.ndarray) else M.toarray()


def dense_entries(program: Program) -> int:
    """Return about how many numbers the coefficients that are written out take, with copies."""
    if program.sparse:  # They are written out only where they are nearly full, or few.
        return 0
    total = 0
    for lmi in program.lmis:
        variables = {term.variable for term in lmi.terms}
        count = sum(X.size for X in variables)
        if dense_flops(count, lmi.order) > _FLOPS_OF_CALLS + _FLOPS_PER_SCHUR_ENTRY * count**2:
            count = sum(isinstance(X, Scalar) for X in variables)
        total += 3 * count * lmi.order**2
    return total


class _Group(NamedTuple):
    """The blocks of one cone. Each layer lists those along the diagonal of one matrix."""

    coefficients: Coefficients
    layers: list[list[int]]


class Constraints:
    """The presolved LMIs as `blocks`, and then ``G x + h >= 0`` if it is not one of them.

    A list with an item for each constraint follows that order.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.G, self.h = program, program.G, program.h
        self.blocks: list[Factored] = []
        self._origins: list[tuple[int, Part]] = []
        entrywise = is_entrywise(program)
        for index, lmi in enumerate((program if entrywise else program.dense()).lmis):
            for part in [Part(lmi)] if entrywise else presolve(lmi):
                if entrywise:
                    entries = Entries.listed(lmi.order, program.coefficients(index))
                    self.blocks.append(Factored(dense(lmi.constant), (), entries, program.slices))
                elif part.lmi.order:
                    self.blocks.append(Factored.of(part.lmi, program.slices))
                else:
                    continue
                self._origins.append((index, part))
        self._groups: list[_Group] = []

    def without(self, indices: Sequence[int]) -> Constraints:
        """Return the constraints less these blocks, whose multipliers will be zero."""
        rest, kept = copy.copy(self), [k for k in range(len(self.blocks)) if k not in indices]
        rest.blocks, rest._origins = (
            [self.blocks[k] for k in kept],
            [self._origins[k] for k in kept],
        )
        return rest

    def grouped(self, keep_terms: bool) -> Constraints:
        """Give each block the form that is cheapest, or with `keep_terms` that of its terms."""
        new, order = copy.copy(self), sum(block.order for block in self.blocks) + len(self.h)
        if keep_terms:
            new._groups = [_Group(block, [[k]]) for k, block in enumerate(self.blocks)]
            return new
        if (
            order <= _LARGEST_MERGED_ORDER
            and dense_flops(self.program.size, order) <= _FLOPS_OF_CALLS
        ):
            if len(self.h):
                new.blocks, new.h = [*self.blocks, self._inequalities_as_block()], np.zeros(0)
            new._groups = [_Group(DenseCoefficients([new.blocks]), [list(range(len(new.blocks)))])]
        else:
            new.blocks = [block.with_narrow_terms_listed() for block in self.blocks]
            new._groups = list(new._cheapest_groups())
        return new

    def constants(self) -> list[Array]:
        """Return each constraint at zero."""
        return [block.constant for block in self.blocks] + ([self.h] if len(self.h) else [])

    def apply(self, x: Array) -> list[Array]:
        """Return each constraint's linear part at x."""
        return [block.apply(x) for block in self.blocks] + ([self.G @ x] if len(self.h) else [])

    def values(self, x: Array) -> list[Array]:
        """Return each constraint at x."""
        if not x.any():
            return self.constants()
        return [C + M for C, M in zip(self.constants(), self.apply(x), strict=True)]

    def cones(self, slacks: Sequence[Array]) -> list[Cone]:
        """Return the cones at each constraint's slack, with its inverse as the multiplier."""
        pairs = zip(self._groups, self.packed(slacks), strict=False)
        cones: list[Cone] = [Semidefinite.centred(group.coefficients, S) for group, S in pairs]
        return cones + [Nonnegative.centred(self.G, s) for s in slacks[len(self.blocks) :]]

    def packed(self, values: Sequence[Array]) -> list[Array]:
        """Arrange a value for each constraint as the cones' directions are arranged."""
        arranged = []
        for coefficients, layers in self._groups:
            M = values[layers[0][0]]
            if not isinstance(coefficients, Factored):
                M = np.zeros(coefficients.shape)
                for k, layer, rows in self._places(layers):
                    M[layer, rows, rows] = values[k]
            arranged.append(M)
        return arranged + list(values[len(self.blocks) :])

    def by_cone(self, diagonals: Sequence[Array]) -> list[Array]:
        """Arrange a vector for each constraint as the cones' points are arranged."""
        arranged = []
        for coefficients, layers in self._groups:
            stack = np.array([np.concatenate([diagonals[k] for k in layer]) for layer in layers])
            arranged.append(stack[0] if isinstance(coefficients, Factored) else stack)
        return arranged + list(diagonals[len(self.blocks) :])

    def multipliers(self, cones: Sequence[Cone]) -> tuple[tuple[Array, ...], Array]:
        """Return the multipliers of the program's own LMIs, and of its linear inequalities."""
        Z = [np.zeros((lmi.order, lmi.order)) for lmi in self.program.lmis]
        z = cones[-1].multiplier_root() ** 2 if len(self.h) else np.zeros(0)
        for group, cone in zip(self._groups, cones, strict=False):
            roots = cone.multiplier_root()
            for k, layer, rows in self._places(group.layers):
                root = roots[layer, rows] if roots.ndim == 3 else roots
                if k < len(self._origins):
                    index, part = self._origins[k]
                    root = part.lifted(root)
                    Z[index] += root @ root.T
                else:
                    z = (root**2).sum(axis=1)
        return tuple(Z), z

    def _places(self, layers: Sequence[Sequence[int]]) -> Iterator[tuple[int, int, slice]]:
        """Yield each block of a group with its layer and its rows there."""
        for layer, members in enumerate(layers):
            start = 0
            for k in members:
                yield k, layer, slice(start, start := start + self.blocks[k].order)

    def _cheapest_groups(self) -> Iterator[_Group]:
        listed: dict[int, list[int]] = {}  # the blocks in scalars alone, by their order
        stacks: dict[tuple[int, int], list[int]] = {}
        counts = [len(unknowns_of(block)) for block in self.blocks]
        flops = [dense_flops(n, block.order) for n, block in zip(counts, self.blocks, strict=True)]
        rest = set(range(len(self.blocks)))
        for k, block in enumerate(self.blocks):
            if not block.products:
                listed.setdefault(block.order, []).append(k)
            elif flops[k] > _FLOPS_OF_CALLS + _FLOPS_PER_SCHUR_ENTRY * counts[k] ** 2:
                rest.remove(k)
                yield _Group(block, [[k]])
        for members in listed.values():
            if (total := sum(flops[k] for k in members)) > 2 * _FLOPS_OF_CALLS:
                sparse = SparseCoefficients([self.blocks[k].scalars for k in members])
                if total > _PRICE_OF_ACCURACY * sparse.flops:
                    rest.difference_update(members)
                    yield _Group(sparse, [[k] for k in members])
        for k in sorted(rest):  # Layers are padded to the most unknowns of any in their stack.
            stacks.setdefault((self.blocks[k].order, max(counts[k], 16).bit_length()), []).append(k)
        for members in stacks.values():
            layers = [[self.blocks[k]] for k in members]
            yield _Group(DenseCoefficients(layers), [[k] for k in members])

    def _inequalities_as_block(self) -> Factored:
        G = self.G
        rows = np.repeat(np.arange(len(self.h)), np.diff(G.indptr))
        entries = Entries(len(self.h), G.indices.astype(int), rows, rows, G.data / 2)
        return Factored(np.diag(self.h), (), entries, self.program.slices)
