"""Pieces that cover the box of an uncertain plant, each with a KYP inequality and multipliers.

For each block, a multiplier gives a quadratic form in its filtered q and p whose integral is not
negative under any Delta of that block, or under any smaller one. With ``V = x' P x``, the
inequality is ``V' + forms + |z|^2 < bound^2 |w|^2``, where V' is an increment in discrete time.

On the frequency axis V' vanishes, so P may be indefinite. Then the inequality bounds the gain, and
shows that no Delta puts a pole on the axis or leaves the loop ill posed. With ``p = 0`` it makes V
a Lyapunov function of the centre's loop and of the filters, if that part of P is positive definite.
Poles move continuously as Delta grows from zero, so every loop is stable.

For the H2 norm, w is left out, and V after an impulse bounds the energy that is still to come.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._proof.claims import Claim, Evidence, Piece, Verdict
from sparsefir._proof.definiteness import decide
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.kinds.gain import square
from sparsefir._proof.kinds.kind import Kind
from sparsefir._proof.sets.conditions import Condition, conditions
from sparsefir._proof.sets.filtered import Filtered, filtered
from sparsefir._proof.sets.opened import Family
from sparsefir._proof.sets.ports import DYNAMIC, REAL, Block, Opened, paths, repeated


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    """Test that each condition's pieces cover the box, and then each piece."""
    family, pieces, margin = Family(claim), evidence[0].pieces, math.inf
    for index, condition in enumerate(conditions(claim)):
        own = [piece for piece in pieces if piece.condition == index]
        validate_cover([piece.box for piece in own], family.whole.shape[1])
        for piece in own:
            if not (verdict := check_piece(family, condition, piece, claim.bound)).holds:
                return verdict
            margin = min(margin, verdict.margin)
    return Verdict(True, margin)


def validate_cover(boxes: Sequence[Array], parameters: int) -> None:
    """Closed boxes within the whole cover it if they do not overlap, and have all its volume."""
    if not boxes or any(np.shape(box) != (2, parameters) for box in boxes):
        raise InputError("The evidence does not cover the plant's uncertainty.")
    low, high = np.transpose(boxes, (1, 0, 2))
    if not np.all((low >= -1) & (low < high) & (high <= 1)):
        raise InputError("A piece of the proof is not a part of the parameters' box.")
    if any(((low < box[1]) & (high > box[0])).all(axis=1).sum() > 1 for box in boxes):
        raise InputError("The pieces of the proof overlap, so they may leave a gap in the box.")
    volumes = (math.prod(Fraction(b) - Fraction(a) for a, b in box.T) for box in boxes)
    if sum(volumes) != 2**parameters:
        raise InputError("The pieces of the proof leave a gap in the parameters' box.")


def check_piece(family: Family, condition: Condition, piece: Piece, bound: float) -> Verdict:
    """Test one piece's inequalities, at this bound."""
    return decide([functools.partial(_matrices, family, condition, piece, bound)])


def impulsive(loop: Opened) -> Mask:
    """Return the p and w that may be nonzero at the instant of an impulse in w.

    In continuous time, that must reach neither z nor a dynamic block.
    """
    kinds = np.repeat([x.kind for x in loop.blocks], [x.drives for x in loop.blocks])
    real = np.flatnonzero(kinds == REAL)  # in continuous time these come first, in q too
    kept = np.r_[(kinds == REAL) | loop.discrete, np.ones(loop.B.shape[1] - loop.drives, bool)]
    if not loop.discrete:
        D, r = loop.D.modulus() > 0, len(real)
        reached = paths(D[:r, :r]) @ D[:r, loop.drives :]
        if D[r:, loop.drives :].any() or (D[r:, :r] @ reached).any():
            raise InputError(
                "w passes straight to z or to a dynamic block, so the H2 norm has no bound."
            )
    return np.asarray(kept, dtype=bool)


def _matrices(family: Family, condition: Condition, piece: Piece, bound: float) -> list[Enclosure]:
    loop = family.opened(piece.box)
    loop = loop if condition is None else condition.applied(loop)
    signals = filtered(loop.in_basis(_shaped(piece.basis, loop.E.shape)), piece.filters)
    n, w = signals.rate.shape[0], signals.w
    P = _symmetric(piece.P, n)
    X = Enclosure.of(np.eye(*signals.rate.shape))
    forms, definite = _forms(loop.blocks, signals, piece.multipliers)
    change = X.T @ (P @ signals.rate)
    loss = change + change.T + signals.z.T @ signals.z + sum(forms[1:], forms[0])
    if loop.discrete:
        loss = loss + signals.rate.T @ (P @ signals.rate)
    definite.append(P[: signals.nominal, : signals.nominal])
    if family.claim.kind != "variance":
        return [_settled(w.T @ w * square(bound) - loss), *definite]
    free = loss.shape[0] - w.shape[0]
    return [_settled(-loss[:free, :free]), *definite, *_impulse(loop, signals, piece, forms, bound)]


def _impulse(
    loop: Opened, signals: Filtered, piece: Piece, forms: Sequence[Enclosure], bound: float
) -> list[Enclosure]:
    """An impulse w leaves an energy below ``w' Z w``, and the trace of Z is below the square.

    The form of a real block is not negative at any instant, so it may take a multiplier of its own.
    """
    if not piece.impulse:
        raise InputError("Nothing bounds the energy that an impulse leaves.")
    Z, P = _symmetric(piece.impulse[0], signals.w.shape[0]), Enclosure.of(piece.P)
    own, definite = _forms(loop.blocks, signals, piece.impulse[1:])
    energy = signals.rate.T @ (P @ signals.rate)
    energy = energy + signals.z.T @ signals.z if loop.discrete else energy
    for block, first, later in zip(loop.blocks, own[1:], forms[1:], strict=True):
        if loop.discrete or block.kind == REAL:
            energy = energy + (later if block.kind == DYNAMIC else first)
    kept = signals.rate.shape[0] + np.flatnonzero(impulsive(loop))
    spare = Enclosure.eye(1, square(bound)) - Z.inner(Enclosure.eye(Z.shape[0]))
    return [(signals.w.T @ (Z @ signals.w) - energy)[kept][:, kept], spare, *definite]


def _forms(
    blocks: Sequence[Block], signals: Filtered, multipliers: Sequence[Array]
) -> tuple[list[Enclosure], list[Enclosure]]:
    """Return zero and then each block's form, and the matrices that must be positive definite.

    For ``p = d q``, the form ``(q - p)' M (q + p)`` is ``(1 - d^2) q' M q``. The symmetric part of
    M is the D of mu's upper bound, and the skew part its G. A remainder has ``|p| <= R |q|``.
    """
    if len(multipliers) != len(blocks):
        raise InputError("The multipliers do not fit the blocks of uncertainty.")
    size = signals.rate.shape[1]
    forms, definite = [Enclosure.zeros(size, size)], []
    for block, q, p, given in zip(blocks, signals.q, signals.p, multipliers, strict=True):
        if block.kind == REAL:
            M = Enclosure.of(_shaped(given, (q.shape[0],) * 2))
            half = (q - p).T @ (M @ (q + p)) * 0.5
            forms.append(half + half.T)
            definite.append(M + M.T)
            continue
        if block.kind == DYNAMIC:
            definite.append(D := _symmetric(given, q.shape[0] // block.reads))
            on_q, on_p = repeated(D, block.reads), repeated(D, block.drives)
        else:
            weights = _shaped(given, (1, block.reads + block.drives))[0]
            on_q, on_p = (Enclosure.of(np.diag(x)) for x in np.split(weights, [block.reads]))
            R = Enclosure.of(block.bound)
            definite += [on_p, on_q - R.T @ (on_p @ R)]
        forms.append(q.T @ (on_q @ q) - p.T @ (on_p @ p))
    return forms, definite


def _settled(M: Enclosure) -> Enclosure:
    """Return a matrix below every member, so that a slow state's wide radius costs only that state.

    For any positive s, ``2 |x_i x_j| <= x_i^2 s_j / s_i + x_j^2 s_i / s_j``.
    """
    s = np.exp2(-np.round(np.log2(np.abs(M.middle.diagonal()).clip(1e-200, 1e200)) / 2))[:, None]
    upper = np.triu(M.radius)
    sums = Enclosure.of(np.diag(1 / s[:, 0])) @ (
        Enclosure.of(upper + np.triu(upper, 1).T) @ Enclosure.of(s)
    )
    return Enclosure.of(M.middle) - Enclosure.of(np.diag(sums.modulus()[:, 0]))


def _shaped(M: Array, shape: tuple[int, ...]) -> Array:
    if np.shape(M) != shape or np.iscomplexobj(M) or not np.isfinite(M).all():
        raise InputError(f"A piece's matrix is not real and finite, with the shape {shape}.")
    return M


def _symmetric(M: Array, order: int) -> Enclosure:
    if not np.array_equal(_shaped(M, (order, order)), M.T):
        raise InputError("A piece's matrix is not symmetric.")
    return Enclosure.of(M)
