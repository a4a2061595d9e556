"""A convex inner approximation of an inequality that is bilinear in the gain and in P.

Around a point, the inequality is its linearization plus ``X Y + (X Y)'``, where X is linear in the
change of the gain and Y in that of P. For any S > 0 that remainder is at least
``-X S X' - Y' S^-1 Y``, which a Schur complement makes an LMI. With S = I this is the
convex-concave step of Tran Dinh, Gumussoy, Michiels and Diehl (2012). Here S is an unknown too, as
in Sebe (2018), by the tangent ``S^-1 >= 2 I - S``.
"""

from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir.formulation._gain import Gain
from sparsefir.goals._conditions import Product
from sparsefir.lmi import BlockLMI, Expression, Point, Symmetric, identity


def overbound(
    product: Product, gain: Gain, point: Point, R: Array, S: Symmetric, reach: float = 1.0
) -> BlockLMI:
    """Return an LMI that implies the product's, and agrees with it at the point and gain's origin.

    The remainder is split as ``(X R) (R^+ Y)``, where R spans the measurements that the gain reads.
    A `reach` above 1 divides the bound on it, which allows longer steps and guarantees nothing.
    """
    n, rows = len(product.lmi.sizes), _tangent(product.lmi, gain.point(gain.origin), point, 2)
    for i, left in product.left.items():
        rows[i][n] = left @ gain.change @ (R / reach**0.5)
    for j, right in product.right.items():
        rows[j][n + 1] = (right - right.evaluate(point)).T @ (np.linalg.pinv(R).T / reach**0.5)
    rows[n][n], rows[n + 1][n + 1] = 2 * identity(S.shape[0]) - S, S
    return BlockLMI(rows)


def fixed_overbound(
    product: Product, K: Expression, origin: Point, point: Point, R: Any, S: Any
) -> BlockLMI:
    """Return such an LMI for a given S, which keeps it as sparse as S is.

    R selects the measurements that K reads. The remainder is at least
    ``-(X S - Y') inv(2 S) (X S - Y')'``, which takes only one more block row.
    """
    n, rows = len(product.lmi.sizes), _tangent(product.lmi, origin, point, 1)
    change = (K - K.evaluate(origin)) @ (R @ S)
    for i, left in product.left.items():
        rows[i][n] = left @ change
    for j, right in product.right.items():
        moved = (right.evaluate(point) - right).T @ R
        rows[j][n] = rows[j][n] + moved if j in product.left else moved
    rows[n][n] = 2 * S
    return BlockLMI(rows)


def _tangent(lmi: BlockLMI, origin: Point, point: Point, more: int) -> list[list[Any]]:
    """Return the blocks of the tangent to an LMI, with `more` block rows of zeros.

    The LMI is affine in the variables of `origin`, and affine in those of `point`.
    """
    n = len(lmi.sizes) + more
    rows: list[list[Any]] = [[... if i > j else 0 for j in range(n)] for i in range(n)]
    for (i, j), block in lmi._blocks.items():
        rows[i][j] = block
        if len({X in origin for X in block._variables()}) == 2:
            rows[i][j] = block.fix(origin) + block.fix(point) - block.evaluate({**point, **origin})
    return rows
