"""The loop is stable when its controls saturate, by a sector condition.

The controller asks for v and the plant gets ``u = sat(v)``, so the excess ``d = u - v`` drives the
linear loop. For a positive diagonal T, ``d' T (v + d - H x) <= 0`` wherever ``H x`` is within the
limits (Gomes da Silva and Tarbouriech, 2005). The inequality says that ``x' P x`` falls by more
than twice that term. T's diagonal is the evidence's `multipliers`, and H its `slack`.

With no H this is the circle criterion. It holds for any limits, and for the difference of any two
motions under the same w, so all motions converge to one another. With H it holds while w is zero,
in the ellipsoid ``x' P x <= 1``, in which ``H x`` must be within the limits.
"""

import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof.claims import Channel, Claim, Evidence, PlantData, Saturating, System, Verdict
from sparsefir._proof.definiteness import decide
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact
from sparsefir._proof.forms.lyapunov import in_basis, validate
from sparsefir._proof.kinds.kind import Kind, dissipation, symmetric
from sparsefir._proof.loop import Arithmetic, Loop, Matrix, selected


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    limits, plant = claim.limits, claim.plants[0]
    if len(evidence) > 1 or plant.sparse or plant.uncertainty or not isinstance(limits, Saturating):
        raise InputError("Saturation is proved for one dense plant, with limits on its controls.")
    (own,), limited = evidence, limits.limited
    loop = excess_loop(claim, Channel(limited, limited))
    validate(own, loop.order)
    T = _checked("The multipliers", own.multipliers, limited.shape)
    if not ((T > 0).all() and (limits.low < limits.high).all()):
        raise InputError("A multiplier is not positive, or a lower limit is not below the upper.")
    H, room = np.zeros((len(limited), loop.order)), []
    if own.slack is not None:
        H = _checked("The slack", own.slack, H.shape)
        room = np.minimum(-limits.low, limits.high)[limited].tolist()
        if min(room) <= 0:
            raise InputError("A region about rest needs limits on both sides of zero.")

    def matrices(arithmetic: Arithmetic) -> list[Matrix]:
        closed, P = loop.closed(arithmetic), in_basis(own.P, own, arithmetic)
        t, h, PB = arithmetic.of(np.diag(T)), arithmetic.of(H), P @ closed.B
        half = t + t @ closed.D
        across, last = (closed.C - h).T @ t - PB, half + half.T
        if closed.dt:
            across, last = across - closed.E.T @ PB, last - closed.B.T @ PB
        inside = (P - h[[i]].T @ h[[i]] * Fraction(x) ** -2 for i, x in enumerate(room))
        return [P, symmetric([[dissipation(closed.T, P), across], [last]]), *inside]

    arithmetics = [Enclosure, *[Exact] * loop.fits_exact_arithmetic]
    return decide(functools.partial(matrices, each) for each in arithmetics)


def excess_loop(claim: Claim, ports: Channel) -> Loop:
    """Return the linear loop from (d, w) to (v, y), or some of those ports. It only copies."""
    if not isinstance(claim.limits, Saturating):
        raise InputError("The controller has no limits.")
    own = selected(claim.plants[0], Channel(exempt=claim.channel.exempt))
    (A, B, C, D), nx, nu, nw = claim.controller, own.nx, own.nu, own.B1.shape[1]
    if D.shape != (nu, own.ny) or not np.shape(claim.limits.low) == np.shape(claim.limits.high):
        raise InputError("The controller does not fit the plant's controls and measurements.")
    _checked("The limits", np.sign(claim.limits.low), (nu,))
    L = _checked("The anti-windup gain", claim.limits.gain, (len(A), nu))
    I, y_w, no_x = np.eye(nu), np.hstack([own.D22, own.D21]), np.zeros((nu, nx))
    plant = PlantData(
        own.A, np.hstack([own.B2, own.B1]), own.B2,
        C1=np.vstack([no_x, own.C2]),
        D11=np.vstack([np.zeros((nu, nu + nw)), y_w]),
        D12=np.vstack([I, own.D22]),
        C2=np.vstack([own.C2, no_x]),  # the controller reads y and d
        D21=np.vstack([y_w, np.eye(nu, nu + nw)]),
        D22=np.vstack([own.D22, 0 * I]),
        dt=own.dt, mass=own.mass,
    )  # fmt: skip
    return Loop(plant, System(A, np.hstack([B, L]), C, np.hstack([D, 0 * I])), ports)


def _checked(name: str, M: Array | None, shape: tuple[int, ...]) -> Array:
    if M is None or np.shape(M) != shape or np.iscomplexobj(M) or not np.isfinite(M).all():
        raise InputError(f"{name} must be finite, real and of shape {shape}.")
    return M
