"""The conditions for a controller of any order (Gahinet and Apkarian, 1994), in their dual form.

Some controller has a norm below gamma exactly if there are R and S with ``[R I; I S] >= 0`` and::

    xi' R xi - p' R p + |omega|^2 / gamma - gamma |eta|^2 < 0

along every step of the plant's adjoint that the controls cannot influence::

    xi = A' p + C1' eta,    0 = B2' p + D12' eta,    omega = B1' p + D11' eta

and likewise for S on the transposed plant. D12 and D21 may have any rank. A feasible point of these
bounds the optimum from above, and a point of the dual, a covariance of such steps, from below.
"""

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.plant import Plant
from sparsefir.lmi import BlockLMI, Constant, Patterned, Program, Symmetric

_STATE_WEIGHT = 1e-7  # keeps the feasible set bounded, and can only lower the optimum


def transposed(plant: Plant) -> Plant:
    """Return the plant whose closed loops are the transposes of this one's."""
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    blocks = A.T, C1.T, C2.T, B1.T, B2.T, D11.T, D21.T, D12.T
    return plant._with(**dict(zip(BLOCKS, blocks, strict=True)), D22=plant.D22.T)


def adjoint_step(plant: Plant) -> tuple[Array, Array, Array]:
    """Return the matrices that take ``[p; eta]`` to xi, to what must be zero, and to omega."""
    return (
        np.vstack([plant.A, plant.C1]).T,
        np.vstack([plant.B2, plant.D12]).T,
        np.vstack([plant.B1, plant.D11]).T,
    )


class Multiplier:
    """The multiplier ``[Z Y; Y' V] >= 0`` of the inequality in R.

    The step ``[p; eta]`` has covariance ``N Z N'``. So weighted, the inequality reads
    ``trace(growth R) + gain - gamma energy < 0``.
    """

    def __init__(self, plant: Plant, name: str) -> None:
        advance, constraint, response = adjoint_step(plant)
        self.N = N = scipy.linalg.null_space(constraint)
        size, eta = N.shape[1], N[plant.nx :]
        self.Z = Z = Symmetric(f"Z_{name}", size)
        Y, V = Patterned(f"Y_{name}", np.ones((size, plant.nw))), Symmetric(f"V_{name}", plant.nw)
        xi, p = Constant("xi", advance @ N, r"\xi"), Constant("p", N[: plant.nx])
        self.matrix = BlockLMI([[Z, Y], [..., V]])
        self.growth = xi @ Z @ xi.T - p @ Z @ p.T
        self.gain = 2 * Y.inner((response @ N).T)
        self.energy = Z.inner(eta.T @ eta + _STATE_WEIGHT * np.eye(size)) + V.trace()


class FullOrder:
    """The dual of the full-order conditions. Its optimum is minus the lowest norm."""

    def __init__(self, plant: Plant) -> None:
        R, S = self.multipliers = Multiplier(plant, "R"), Multiplier(transposed(plant), "S")
        W = Patterned("W", np.ones((plant.nx, plant.nx)))
        self.program = Program(
            [R.matrix, S.matrix, BlockLMI([[R.growth, W], [..., S.growth]])],
            minimize=2 * W.inner(np.eye(plant.nx)) - R.gain - S.gain,
            nonnegative=[1 - R.energy - S.energy],
            name="bound",
        )

    def covariances(self, x: Array) -> list[Array]:
        """Return the covariance of ``[p; eta]`` at this point, for R and for S."""
        point = self.program.unpack(x)
        return [each.N @ point[each.Z] @ each.N.T for each in self.multipliers]
