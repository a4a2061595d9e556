"""Modes that no controller of a pattern can move: found, proved if possible, and put in words."""

import cmath
import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Mask
from sparsefir._bounds import fixed_mode
from sparsefir._bounds.suspects import Suspect, suspects
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import well_conditioned
from sparsefir._proof.stability import downstream
from sparsefir._proof.witnesses.fixed_mode import FixedMode
from sparsefir._threads import blas_threads

_ROUNDING = 1e-12  # a computed pole this close to the boundary, relatively, is taken to be on it
_SCATTER = 1e-3  # of a repeated pole
_PROOFS_TRIED = 3


class Diagnosis(NamedTuple):
    """A mode in words, with what to do about it. It is only suspected if there is no `proof`."""

    mode: complex
    message: str
    proof: FixedMode | None = None
    of_weight: bool = False


def diagnose(plant: Plant, links: Mask, rate: float = 0.0) -> Diagnosis | None:
    """Return a mode that is proved not to decay faster than `rate`, if one is found."""
    all_u, all_y = np.ones(plant.nu, bool), np.ones(plant.ny, bool)

    def proved(suspect: Suspect, near: complex | None) -> Diagnosis | None:
        proof = fixed_mode.find(plant, suspect.actuators, suspect.sensors, rate, near)
        if proof is None:
            return None
        message = _words(plant, suspect._replace(mode=proof.mode), rate, sure=True)
        return Diagnosis(proof.mode, message, proof)

    with _quietly(plant):
        for u, y in (all_u, ~all_y), (~all_u, all_y):
            if found := proved(Suspect(0j, u, y), None):
                return found
        tried = set()
        for suspect in suspects(plant, links, rate):
            channels = suspect.actuators.tobytes(), suspect.sensors.tobytes()
            if channels not in tried and (found := proved(suspect, suspect.mode)):
                return found
            tried.add(channels)
            if len(tried) == _PROOFS_TRIED:
                break
    return None


def suspected(plant: Plant, links: Mask, rate: float = 0.0) -> list[Diagnosis]:
    """Return the modes that seem fixed, and are too slow for `rate` or far slower than the rest."""
    with _quietly(plant):
        good, T = well_conditioned(plant)
        found = list(suspects(good, links, rate, slow=True))
        if T is not None and not found:
            # Good coordinates magnify a coupling that is only rounding, but show the true poles.
            poles = [z for z in np.linalg.eigvals(good.A) if -exponent(z, plant.dt).real <= rate]
            near = _SCATTER * np.abs(poles).max(initial=0.0)
            found = [
                each
                for each in suspects(plant, links, rate)
                if any(abs(pole - each.mode) <= near for pole in poles)
            ]
        return [
            Diagnosis(x.mode, _words(plant, x, rate, False), None, bool(_weight_role(plant, x)))
            for x in found
        ]
    return []


def exponent(mode: complex, dt: float) -> complex:
    """Return the s for which the mode is ``exp(s t)``, in the plant's unit of time."""
    return cmath.log(mode or 1e-300) / dt if dt else mode


def place(mode: complex, dt: float) -> str:
    """Return where a pole is, with the digits that it takes to tell it from the boundary."""

    def number(z: complex, digits: int) -> str:
        real = f"{z.real + 0.0:.{digits}g}"
        return f"{real} +/- {abs(z.imag):.{digits}g}j" if z.imag else real

    if not dt:
        return f"s = {number(mode, 6)}"
    distance = abs(1 - abs(mode))
    digits = min(max(6, 3 - math.floor(math.log10(distance))), 16) if distance else 6
    return f"z = {number(mode, digits)} (s = {number(exponent(mode, dt), 6)})"


def _words(plant: Plant, suspect: Suspect, rate: float, sure: bool) -> str:
    decay = -exponent(suspect.mode, plant.dt).real
    marginal = abs(decay) <= _ROUNDING * (1 / plant.dt if plant.dt else np.abs(plant.A).max())
    stable, where = decay > 0 and not (marginal and sure), place(suspect.mode, plant.dt)
    if not stable:
        name = f"The unstable mode at {where}"
    elif decay <= rate:
        name = f"The mode at {where}, which decays more slowly than the rate {rate:g} asked for,"
    else:
        name = f"The slow mode at {where}"
    cause, remedy = _cause(suspect, sure, stable)
    if (stable or marginal) and (role := _weight_role(plant, suspect)):
        remedy = (
            f"Its states {role}, as those of a weight do, and no controller moves a weight's pole. "
            "Move that pole further into the stable region: for an integrator, write 1 / (s + a) "
            "with a small a."
        )
        if stable and decay <= rate:
            remedy = (
                f"Its states {role}, as those of a weight do. Give the weight to a goal instead."
            )
    if stable and decay <= rate:
        remedy += f" Or ask for a decay rate below {decay:.4g}."
    return f"{name} {cause} {remedy}"


def _cause(suspect: Suspect, sure: bool, stable: bool) -> tuple[str, str]:
    unused = "or remove duplicated or unused states from the model."
    if suspect.actuators.all() and not suspect.sensors.any():
        so = "no controller moves it" if stable else "the plant is not stabilizable"
        cause = (
            f"is not controllable from u, so {so}."
            if sure
            else "is barely controllable from u, if at all."
        )
        return cause, f"Add an actuator that reaches it, {unused}"
    if suspect.sensors.all() and not suspect.actuators.any():
        so = "no controller moves it" if stable else "the plant is not detectable"
        cause = (
            f"is not observable from y, so {so}."
            if sure
            else "is barely observable from y, if at all."
        )
        return cause, f"Add a sensor that sees it, {unused}"
    cause = "is a fixed mode of the pattern: no controller of any order on these links moves it."
    links = ", ".join(f"y[{j}] -> u[{i}] (pattern[{i}, {j}])" for i, j in suspect.links)
    which = (
        "It is repeated, and these links together" if suspect.repeated else "Any one of these links"
    )
    return (
        cause if sure else "seems to be a fixed mode of the pattern.",
        f"{which} would free it: {links}.",
    )


def _weight_role(plant: Plant, suspect: Suspect) -> str | None:
    """Say how the mode stands outside the loop, if it lies in states that do."""
    A = plant.A
    unseen = ~downstream(A.T, np.any(plant.C2, axis=0)) & downstream(A.T, np.any(plant.C1, axis=0))
    unreached = ~downstream(A, np.any(plant.B2, axis=1)) & downstream(A, np.any(plant.B1, axis=1))
    for states, role in (unseen, "only feed z"), (unreached, "are only driven by w"):
        poles = np.linalg.eigvals(A[np.ix_(states, states)])
        if np.any(np.abs(poles - suspect.mode) <= 1e-6 * np.abs(A).max()):
            return role
    return None


@contextlib.contextmanager
def _quietly(plant: Plant) -> Iterator[None]:
    """Without a factorization there is no diagnosis."""
    failures = contextlib.suppress(np.linalg.LinAlgError, OverflowError)
    with blas_threads(plant.nx), np.errstate(all="ignore"), failures:
        yield
