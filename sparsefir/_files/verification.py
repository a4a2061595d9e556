"""Checking a result's proof again, with no solver and no trust in what it states."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import check_certificate, check_h2_certificate
from sparsefir._files.result import load_result
from sparsefir._io.paths import PathLike
from sparsefir._problem.result import Result, Status
from sparsefir._systems.fir import augment, taps_to_gain
from sparsefir._systems.h2 import root_variance
from sparsefir._systems.norm import peak_gain
from sparsefir._systems.plant import Plant, close_loop
from sparsefir._systems.statespace import spectral_radius
from sparsefir._threads import blas_threads

_AGREEMENT = 1e-5  # between a stated norm and ours, which another machine rounds differently


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if there are no `reasons` to reject the result.

    `norm` and `spectral_radius` are the closed loop's, and `margin` is the least eigenvalue of F
    at unit diagonal. All are computed afresh, and are NaN where they could not be.
    """

    reasons: tuple[str, ...]
    norm: float = math.nan
    spectral_radius: float = math.nan
    margin: float = math.nan

    @property
    def ok(self) -> bool:
        return not self.reasons

    def __bool__(self) -> bool:
        return self.ok


def verify(result: Result | PathLike) -> Verification:
    """Check that a result, or a saved one, proves what it says of the plant that it holds.

    The taps must keep to the pattern, ``F(P, K) > 0`` must hold at mu, the loop must be stable
    with the stated norm, and an H2 certificate must hold too. A false result gives reasons, and
    only a file that cannot be read as a result raises an error.
    """
    if not isinstance(result, Result):
        result = load_result(result)
    if result.status != Status.CERTIFIED:
        return Verification((f"The status is {result.status}, so there is no proof to check.",))
    if result.controller is None or result.P is None or result.mu is None:
        return Verification(("The status is certified, but the taps, P or mu are missing.",))
    taps, P, mu = result.controller.taps, np.asarray(result.P), result.mu
    if misfits := tuple(_misfits(result, taps, result.controller.dt, P, mu)):
        return Verification(misfits)
    plant, K = augment(result.plant, result.order), taps_to_gain(taps)
    with blas_threads(plant.nx), np.errstate(all="ignore"):
        loop = close_loop(plant, K)
        radius = spectral_radius(loop.A) if np.isfinite(loop.A).all() else math.inf
        norm = peak_gain(loop).norm
        certificate = check_certificate(plant, P, K, mu)
        reasons = list(_outside_pattern(result, taps))
        if not np.array_equal(P, P.T):
            reasons.append("P is not symmetric.")
        elif not certificate.holds:
            reasons.append(
                f"F(P, K) is not positive definite at mu = {mu:.6g}: its margin is "
                f"{certificate.margin:.3g}."
            )
        if radius < 1:
            reasons += _false_norms(result, norm, mu)
            reasons += _false_h2(result, plant, K)
        else:
            reasons.append(f"The closed loop is unstable: a pole has modulus {radius:.6g}.")
    return Verification(tuple(reasons), norm, radius, certificate.margin)


def _misfits(result: Result, taps: Array, dt: float, P: Array, mu: float) -> Iterator[str]:
    plant = result.plant
    shape, states = (result.order + 1, plant.nu, plant.ny), plant.nx + result.order * plant.ny
    if dt != plant.dt:
        yield f"The controller has dt = {dt:g}, and the plant has dt = {plant.dt:g}."
    for name, array, wanted in (
        ("taps", taps, shape),
        ("pattern", result.pattern, shape),
        ("P", P, (states, states)),
    ):
        if np.shape(array) != wanted:
            yield f"{name} has shape {np.shape(array)}, where the plant and order need {wanted}."
    if not 0 < mu < math.inf:
        yield f"mu is {mu:g}, and must be finite and above zero."


def _outside_pattern(result: Result, taps: Array) -> Iterator[str]:
    outside = np.argwhere((taps != 0) & ~np.asarray(result.pattern, dtype=bool))
    if len(outside):
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        yield f"taps{outside[0].tolist()} is nonzero outside the pattern{others}."


def _false_norms(result: Result, norm: float, mu: float) -> Iterator[str]:
    bound = math.sqrt(mu)
    if not norm <= bound * (1 + _AGREEMENT):
        yield f"The norm is {norm:.8g}, above the bound sqrt(mu) = {bound:.8g}."
    if not _agrees(result.norm, norm, bound):
        yield f"The stated norm is {result.norm:.8g}, and the closed loop's is {norm:.8g}."
    floor = result.lower_bound
    if floor is not None and not (floor <= norm or _agrees(floor, norm, bound)):
        yield f"The stated lower bound, {floor:.8g}, is above this controller's norm."


def _agrees(stated: float, computed: float, bound: float) -> bool:
    """Compare two norms. One that vanishes is all rounding, and is judged beside its bound."""
    return math.isclose(stated, computed, rel_tol=_AGREEMENT, abs_tol=1e-9 * min(bound, 1.0))


def _false_h2(result: Result, plant: Plant, K: Array) -> Iterator[str]:
    if (h2 := result.h2) is None:
        return
    if np.shape(h2.P) != plant.A.shape:
        yield f"The H2 certificate has shape {np.shape(h2.P)}, and must be {plant.A.shape}."
    elif not check_h2_certificate(plant, h2.P, K, h2.bound).holds:
        yield f"The H2 certificate does not prove the bound {h2.bound:.8g}."
    norm = root_variance(close_loop(plant, K))
    if not _agrees(h2.norm, norm, abs(h2.bound)):
        yield f"The stated H2 norm is {h2.norm:.8g}, and the closed loop's is {norm:.8g}."
