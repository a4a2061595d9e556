"""The unknowns of a structure as variables of a step."""

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir.goals._conditions import Conditions
from sparsefir.lmi import Constant, Expression, Linear, Patterned, Scalar, Variable
from sparsefir.lmi._expression import Point
from sparsefir.structures._parametrization import Parametrization


class Gain:
    """A change of the unknowns theta from `origin`, in the units u and y of a scaled plant.

    An unknown that fills one entry of the gain is that entry of the variable `K`. One that is tied
    to several entries is a scalar variable. `change` is the change of the scaled plant's gain.
    Unknowns that fill a `held` entry stay at the origin.
    """

    def __init__(
        self,
        structure: Parametrization,
        origin: Array | None = None,
        u: Array | float = 1.0,
        y: Array | float = 1.0,
        held: Mask | None = None,
    ) -> None:
        self.structure, shape = structure, structure.offset.shape
        self.origin = np.zeros(structure.size) if origin is None else origin
        self.u, self.y = np.broadcast_to(u, shape[0]), np.broadcast_to(y, shape[1])
        rows, columns, labels = structure.entries
        units, counts = (
            self.u[rows] / self.y[columns],
            np.bincount(labels, minlength=structure.size),
        )
        self.units = np.exp(np.bincount(labels, np.log(units), structure.size) / counts)
        alone = counts[labels] == 1
        self.units[labels[alone]] = units[alone]
        self._free = np.ones(structure.size, dtype=bool)
        if held is not None:
            self._free[labels[held[rows, columns]]] = False
        alone &= self._free[labels]
        is_sparse = scipy.sparse.issparse(structure.offset)

        def marked(entries: Mask) -> Mask:
            places = rows[entries], columns[entries]
            mask = scipy.sparse.csr_array((entries[entries], places), shape)
            return mask if is_sparse else mask.toarray()

        self.mask = marked(self._free[labels])
        self.K = Patterned("K", marked(alone), sparse=is_sparse)
        self.change: Expression = self.K
        self._labels: dict[Variable, Array] = {self.K: labels[alone]}
        for label in np.flatnonzero((counts > 1) & self._free):
            members, places = labels == label, np.zeros(shape)
            places[rows[members], columns[members]] = self.units[label] / units[members]
            k = Scalar(f"k_{label}")
            self.change, self._labels[k] = (
                self.change + k * Constant("E", places),
                np.array([label]),
            )
        self.variables = list(self._labels)

    @property
    def matrix(self) -> Expression:
        """The whole gain in the user's units, for LMIs."""
        return self.structure.gain(self.origin) + np.diag(self.u) @ self.change @ np.diag(
            1 / self.y
        )

    @property
    def entries(self) -> Linear:
        """Theta, for linear inequalities."""
        units = scipy.sparse.diags_array(self.units, format="csc")
        parts = {X: scipy.sparse.csr_array(units[:, own]) for X, own in self._labels.items()}
        return Linear(parts, self.origin)

    def theta(self, point: Point) -> Array:
        """Return the unknowns at this point."""
        return self.entries.evaluate(point)

    def point(self, theta: Array) -> dict[Variable, Array]:
        """Invert `theta`."""
        change = (theta - self.origin) / self.units
        return {X: X.unpack(change[own]) for X, own in self._labels.items()}

    def nearest(self, change: Array) -> Array:
        """Return the unknowns for which the scaled gain changes most nearly by this matrix."""
        rows, columns, labels = self.structure.entries
        weights = self.units[labels] * self.y[columns] / self.u[rows]
        fitted = np.bincount(
            labels, weights * (self.mask * change)[rows, columns], self.structure.size
        )
        return self.origin + self.units * fitted / np.bincount(labels, weights**2, len(fitted))

    def within_bounds(self) -> Conditions:
        """Return the structure's bounds, each as a share of its own size."""
        sides = []
        for sign, limits in (1, self.structure.upper), (-1, self.structure.lower):
            if len(bounded := np.flatnonzero(np.isfinite(limits) & self._free)):
                sizes = np.where(limits != 0, np.abs(limits), self.units)
                shares = scipy.sparse.diags_array(sign / sizes, format="csr")[bounded]
                sides.append(sign * (limits / sizes)[bounded] - shares @ self.entries)
        return Conditions(nonnegative=tuple(sides))

    def inside(self) -> dict[Variable, Array]:
        """Return a point at or near the origin that is strictly within the bounds."""
        lower, upper = self.structure.lower, self.structure.upper
        inset = np.where(np.isfinite(upper - lower), (upper - lower) / 200, self.units / 1000)
        return self.point(np.clip(self.origin, lower + inset, upper - inset))
