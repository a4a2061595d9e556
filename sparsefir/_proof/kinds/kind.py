"""What a kind of claim provides, and the terms that the kinds share.

On a hull, slacks G that the corners share take the place of P in every product with the loop (de
Oliveira, Bernussou and Geromel, 1999). So each inequality is affine in the loop and its P together,
and the mixture of the corners' P proves the mixture of their loops.

The plain inequalities are quadratic forms in x, z and ``e = E' x + C' z``. On a hull e is free, and
``2 (G_1 x + G_2 e)' (e - E' x - C' z)`` is added, by Finsler's lemma. Two slacks serve continuous
time too, and lose less at fast sampling.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sparsefir._proof.claims import Claim
from sparsefir._proof.loop import Closed, Matrix

Rows = list[list[Any]]
"""Each block row of a symmetric matrix, from the diagonal on. None is zero."""

Inequalities = Callable[[Claim, Closed, Matrix], list[Matrix]]
"""The matrices that must be positive definite, given the loop and the Lyapunov matrix."""

Corner = Callable[[Claim, Closed, Matrix, Sequence[Matrix]], tuple[Rows, list[Matrix]]]
"""The same at a corner, given the slacks too. Only the rows, from `corner_rows`, hold A and B."""


class Kind(NamedTuple):
    """The inequalities of a value, for bounds between `least` and `greatest`.

    The `block` form keeps a sparse loop sparse. The `reduced` form is its Schur complement, in
    which a pole's distance from 1 keeps its digits. A hull's `corner` takes so many `slacks`.
    A plant may have a mass matrix only if the kind `takes_mass`, as the first two then must.

    In continuous time, adding ``V Y V'`` to P adds ``X Y N' + N Y X'`` to the last matrix of the
    block form, where N is the mass matrix times V, above zeros. `update` returns X for a V.
    """

    block: Inequalities
    reduced: Inequalities
    corner: Corner
    slacks: int = 2
    has_signals: bool = True
    least: float = 1e-150
    greatest: float = 1e150
    takes_mass: bool = False
    update: Callable[[Claim, Closed, Matrix], Matrix] | None = None


def dissipation(loop: Closed, P: Matrix) -> Matrix:
    """Return ``P - A P A'``, or ``-(A P + P A')`` in continuous time."""
    EP = loop.E @ P
    half = loop.massed(EP.T)
    return -(half + half.T + EP @ loop.E.T) if loop.dt else -(half + half.T)


def corner_rows(
    loop: Closed, P: Matrix, G: Sequence[Matrix], I_w: Matrix = None, loss: Any = 0
) -> Rows:
    """With P > 0, they prove that the dissipation exceeds ``loss P`` and, given I_w, ``B B'``."""
    EG, both = loop.E @ G[0], G[1] + G[1].T
    states = -(EG + EG.T) - P * loss if loss else -(EG + EG.T)
    rows = [[states, G[0].T - P - loop.E @ G[1]], [both - P if loop.dt else both]]
    return rows if I_w is None else [[*rows[0], loop.B], [*rows[1], None], [I_w]]


def symmetric(rows: Rows) -> Matrix:
    """Return the symmetric matrix that has these rows."""
    diagonal = [row[0] for row in rows]

    def at(i: int, j: int) -> Matrix:
        if i > j:
            return at(j, i).T
        if (given := rows[i][j - i]) is not None:
            return given
        return diagonal[0].zeros(diagonal[i].shape[0], diagonal[j].shape[0])

    return diagonal[0].block([[at(i, j) for j in range(len(rows))] for i in range(len(rows))])
