"""The paper's inequalities, each stated once, for a plant with no D22.

A continuous plant gets the continuous inequality, with the same blocks in the same places. There
the first diagonal block is ``-(A P + P A')``, and the second
only says that P is positive definite.
"""

from typing import NamedTuple

from sparsefir._models.plant import Plant
from sparsefir.lmi import BlockLMI, Constant, Expression, identity


class Symbols(NamedTuple):
    """The matrices of an augmented plant, named as in the paper's Lemma 2."""

    A_o: Constant
    B_o: Constant
    B: Constant
    C_o: Constant
    C: Constant
    D_o: Constant
    D_12: Constant
    D_21: Constant

    @classmethod
    def of(cls, augmented: Plant) -> "Symbols":
        return cls(
            Constant("A_o", augmented.A),
            Constant("B_o", augmented.B1),
            Constant("B~", augmented.B2, r"\tilde{B}"),
            Constant("C_o", augmented.C1),
            Constant("C~", augmented.C2, r"\tilde{C}"),
            Constant("D_o", augmented.D11),
            Constant("D~_12", augmented.D12, r"\tilde{D}_{12}"),
            Constant("D~_21", augmented.D21, r"\tilde{D}_{21}"),
        )


def F(augmented: Plant, P: Expression, K: Expression, mu: Expression) -> BlockLMI:
    """``F(P, K) > 0`` proves that the loop is stable and that its squared norm is below mu."""
    A_o, B_o, B, C_o, C, D_o, D_12, D_21 = Symbols.of(augmented)
    I_w, I_z = identity(augmented.nw), identity(augmented.nz)
    if not augmented.dt:
        AP = (A_o + B @ K @ C) @ P
        return BlockLMI([
            [-AP - AP.T, 0,   -(B_o + B @ K @ D_21), P @ (C_o + D_12 @ K @ C).T],
            [...,        P,   0,                     0                         ],
            [...,        ..., I_w,                   (D_o + D_12 @ K @ D_21).T ],
            [...,        ..., ...,                   mu * I_z                  ],
        ])  # fmt: skip
    return BlockLMI([
        [P,   (A_o + B @ K @ C) @ P, B_o + B @ K @ D_21, 0                           ],
        [..., P,                     0,                  P @ (C_o + D_12 @ K @ C).T  ],
        [..., ...,                   I_w,                (D_o + D_12 @ K @ D_21).T   ],
        [..., ...,                   ...,                mu * I_z                    ],
    ])  # fmt: skip


def F_0(augmented: Plant, P: Expression, K: Expression, mu: Expression) -> BlockLMI:
    """F with P struck from its products with K. It is affine, gives a guess and proves nothing."""
    A_o, B_o, B, C_o, C, D_o, D_12, D_21 = Symbols.of(augmented)
    I_w, I_z = identity(augmented.nw), identity(augmented.nz)
    if not augmented.dt:
        AP, PC = A_o @ P + B @ K @ C, P @ C_o.T + (D_12 @ K @ C).T
        return BlockLMI([
            [-AP - AP.T, 0,   -(B_o + B @ K @ D_21), PC                       ],
            [...,        P,   0,                     0                        ],
            [...,        ..., I_w,                   (D_o + D_12 @ K @ D_21).T],
            [...,        ..., ...,                   mu * I_z                 ],
        ])  # fmt: skip
    return BlockLMI([
        [P,   A_o @ P + B @ K @ C, B_o + B @ K @ D_21, 0                             ],
        [..., P,                   0,                  P @ C_o.T + (D_12 @ K @ C).T  ],
        [..., ...,                 I_w,                (D_o + D_12 @ K @ D_21).T     ],
        [..., ...,                 ...,                mu * I_z                      ],
    ])  # fmt: skip


def G(augmented: Plant, X: Expression, K: Expression) -> BlockLMI:
    """``G(X, K) > 0`` proves that the loop is stable and that X exceeds its state's covariance."""
    A_o, B_o, B, _, C, _, _, D_21 = Symbols.of(augmented)
    if not augmented.dt:
        AX = (A_o + B @ K @ C) @ X
        return BlockLMI([
            [-AX - AX.T, 0,   B_o + B @ K @ D_21    ],
            [...,        X,   0                     ],
            [...,        ..., identity(augmented.nw)],
        ])  # fmt: skip
    return BlockLMI([
        [X,   (A_o + B @ K @ C) @ X, B_o + B @ K @ D_21    ],
        [..., X,                     0                     ],
        [..., ...,                   identity(augmented.nw)],
    ])  # fmt: skip


def H(augmented: Plant, X: Expression, K: Expression, Z: Expression) -> BlockLMI:
    """With G, ``H(X, K, Z) > 0`` proves that the loop's squared H2 norm is below Z's trace.

    In continuous time that holds only if the loop has no feedthrough, which H does not impose.
    """
    _, _, _, C_o, C, D_o, D_12, D_21 = Symbols.of(augmented)
    return BlockLMI([
        [Z,   (C_o + D_12 @ K @ C) @ X, D_o + D_12 @ K @ D_21 ],
        [..., X,                        0                     ],
        [..., ...,                      identity(augmented.nw)],
    ])  # fmt: skip
