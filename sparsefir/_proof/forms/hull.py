"""A Lyapunov matrix for each corner of a convex hull, and slacks that the corners share.

The sample of a plant between continuous ones is the same mixture of their samples plus a remainder
Delta in ``[A B1 B2]``, with ``|Delta| <= R``. Each corner's inequality is proved under every such
Delta, so their mixture is too. Delta adds ``2 p' Delta q`` to the quadratic form, where p is the
part of x in the plant's states and q is linear in all the variables. For any positive multipliers
alpha and beta, ``2 |p_i q_j| <= (beta_j / alpha_i) p_i^2 + (alpha_i / beta_j) q_j^2``.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._errors import InputError
from sparsefir._proof import sampling
from sparsefir._proof.claims import Claim, Doubles, Evidence, PlantData, Verdict
from sparsefir._proof.definiteness import decide
from sparsefir._proof.enclosure import Enclosure, dense
from sparsefir._proof.exact import Exact
from sparsefir._proof.forms.lyapunov import in_basis, validate
from sparsefir._proof.kinds.kind import Kind, symmetric
from sparsefir._proof.loop import Arithmetic, Loop, Matrix, selected


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    """Test that the loop is affine on the hull, and then each corner's inequalities."""
    loops = [Loop(plant, claim.controller, claim.channel) for plant in claim.plants]
    validate_corners([loop.plant for loop in loops], dense(claim.controller.D) != 0)
    first, order = evidence[0], loops[0].order
    for own in evidence:
        validate(own, order)
        shared: list[tuple[Doubles, Doubles]] = [(own.slack, first.slack), (own.basis, first.basis)]
        if own.slack is None or own.transposed or not all(np.array_equal(*x) for x in shared):
            raise InputError("They do not share one slack and one basis.")
        if np.shape(own.slack) != (order, kind.slacks * order):
            raise InputError(f"The slack is not {kind.slacks} matrices of order {order}.")
    R, margins = remainder(claim), []
    for index, (loop, own) in enumerate(zip(loops, evidence, strict=True)):
        arithmetics = [Enclosure, *[Exact] * loop.fits_exact_arithmetic]
        matrices = functools.partial(_matrices, claim, kind, loop, own, R)
        verdict = decide(functools.partial(matrices, each) for each in arithmetics)
        if not verdict.holds:
            return verdict._replace(
                reason=f"The inequality with the slack fails on corner {index}."
            )
        margins.append(verdict.margin)
    return Verdict(True, min(margins))


def validate_corners(plants: Sequence[PlantData], used: Mask) -> None:
    """Raise InputError unless the loop is affine in the plant, for a feedthrough on these entries.

    Only ``[B2; D12] K [C2 D21]`` multiplies two of the plant's matrices.
    """
    if len({(plant.nx, *plant.D11.shape, plant.dt) for plant in plants}) > 1:
        raise InputError(
            "The plants differ in their numbers of states, disturbances or regulated outputs, "
            "so nothing lies between them. Give them the same, in the same coordinates."
        )

    def varies(*names: str, axis: int) -> Mask:
        joined = [np.concatenate([dense(getattr(x, n)) for n in names], axis) for x in plants]
        return np.asarray((np.array(joined) != joined[0]).any(axis=(0, 1 + axis)))

    remedy = (
        "so the closed loop is not affine in the plant. Put a state between u and y: give the "
        "plants delay_measurement=True, or include the sensor's or the actuator's lag."
    )
    if varies("D22", axis=0).any():
        raise InputError(f"D22 differs between the plants, {remedy}")
    crossed = np.outer(varies("B2", "D12", axis=0), varies("C2", "D21", axis=1))
    if (crossed & (used | dense(plants[0].D22).any())).any():
        raise InputError(f"B2 or D12 differs between the plants, and so does C2 or D21, {remedy}")


def remainder(claim: Claim) -> Array | None:
    """Return R, on the channel's ``[A B1 B2]``, or None if the plants are not samples."""
    if all(plant.source is None for plant in claim.plants):
        return None
    plant = claim.plants[0]
    A, B1, B2 = np.hsplit(sampling.hull_error(claim.plants), np.cumsum(plant.B1.shape))
    own = selected(dataclasses.replace(plant, A=A, B1=B1, B2=B2), claim.channel)
    return np.hstack([own.A, own.B1, own.B2])


def corner(
    claim: Claim, kind: Kind, loop: Loop, evidence: Evidence, arithmetic: Arithmetic
) -> tuple[Matrix, list[Matrix], list[Matrix]]:
    """Return the corner's matrix that holds A and B, its other matrices, and its slacks."""
    if evidence.slack is None or not np.isfinite(evidence.slack).all():
        raise InputError("The slack has an entry that is not finite.")
    G = [in_basis(each, evidence, arithmetic) for each in np.hsplit(evidence.slack, kind.slacks)]
    P = in_basis(evidence.P, evidence, arithmetic)
    rows, others = kind.corner(claim, loop.closed(arithmetic), P, G)
    return symmetric(rows), others, G


def exposure(kind: Kind, loop: Loop, G: Sequence[Matrix], order: int) -> Matrix:
    """Return the matrix that gives q from the variables of a corner's matrix of this order."""
    C, D = loop.drive(type(G[0]))
    parts = [-(C @ G[0]), -(C @ G[1]), *[D] * kind.has_signals]
    rest = order - sum(part.shape[1] for part in parts)
    return C.block([[*parts, C.zeros(C.shape[0], rest)]])


def penalties(R: Array, multipliers: Array | None) -> tuple[Array, Array]:
    """Return a and b, rounded up, with ``2 |p|' R |q| <= sum(a p^2) + sum(b q^2)``."""
    if multipliers is None or np.shape(multipliers) != (1, sum(R.shape)):
        raise InputError("The plants are sampled, and nothing covers the samples between them.")
    if not np.all((multipliers > 1e-100) & (multipliers < 1e100)):
        raise InputError("The multipliers are not positive numbers of ordinary size.")
    alpha, beta = np.split(multipliers[0], [len(R)])
    up = 1 + (sum(R.shape) + 4) * EPSILON
    a, b = up * (R @ beta + 1e-290) / alpha + 1e-290, up * (alpha @ R + 1e-290) / beta + 1e-290
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise InputError("The samples between the plants are too far from their mixtures.")
    return a, b


def _matrices(
    claim: Claim,
    kind: Kind,
    loop: Loop,
    evidence: Evidence,
    R: Array | None,
    arithmetic: Arithmetic,
) -> list[Matrix]:
    M, others, G = corner(claim, kind, loop, evidence, arithmetic)
    if R is not None:
        a, b = penalties(R, evidence.multipliers)
        Q, a = exposure(kind, loop, G, M.shape[0]), np.pad(a, (0, M.shape[0] - len(a)))
        M = M - arithmetic.of(np.diag(a)) - Q.T @ (arithmetic.of(np.diag(b)) @ Q)
    return [M, *others]
