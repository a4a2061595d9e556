"""Checking a result's proofs again, with no solver and no trust in what it states."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsefir._certificates.loop import Interconnection
from sparsefir._errors import InputError
from sparsefir._files.result import load_result
from sparsefir._files.sparse import same_matrix
from sparsefir._io.paths import PathLike
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import system_matrix
from sparsefir._numerics.sparse_norm import attained_gain
from sparsefir._problem.hull import faults
from sparsefir._problem.result import Reached, Result, Status
from sparsefir._problem.witness import objections
from sparsefir._threads import blas_threads
from sparsefir.goals import _protocols
from sparsefir.goals._goal import Certificate, Goal

_AGREEMENT = 1e-5  # between a stated value and ours, which another machine rounds differently
_SPARSE_AGREEMENT = 1e-2  # a sparse norm is the highest gain that a search over frequency finds


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if there are no `reasons` to reject the result.

    `norm` is the result's norm and `reached` each goal's value on each plant. `spectral_radius` is
    the largest of the closed loops', if they are discrete, and `margin` is the least eigenvalue of
    the first certificate's inequality at unit diagonal. All are computed afresh, and are NaN where
    they could not be. `unchecked` lists the result's statements that it holds no proof of.
    """

    reasons: tuple[str, ...]
    norm: float = math.nan
    spectral_radius: float = math.nan
    margin: float = math.nan
    reached: tuple[Reached, ...] = field(default=(), repr=False)
    unchecked: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.reasons

    def __bool__(self) -> bool:
        return self.ok


def verify(result: Result | PathLike) -> Verification:
    """Check that a result, or a saved one, proves what it says of the plants that it holds.

    The controller must keep to its structure. Each goal must have a certificate that holds on each
    of its plants, and the stated values must be the closed loops'. An infeasible result must have
    a witness that holds. A false result gives reasons, and only a file that cannot be read as a
    result raises an error.
    """
    result = result if isinstance(result, Result) else load_result(result)
    if result.status == Status.INFEASIBLE:
        return _refutation(result)
    if result.status != Status.CERTIFIED:
        return Verification((f"The status is {result.status}, so there is no proof to check.",))
    if result.controller is None or result.mu is None:
        return Verification(("The status is certified, but the controller or mu is missing.",))
    if not 0 < result.mu < math.inf:
        return Verification((f"mu is {result.mu:g}, and must be finite and above zero.",))
    try:
        with blas_threads(max(plant.nx for plant in result.plants)), np.errstate(all="ignore"):
            return _Audit(result, result.controller, math.sqrt(result.mu)).run()
    except InputError as error:  # the parts of the result do not fit together
        return Verification((str(error),))


def _refutation(result: Result) -> Verification:
    try:
        pattern = result.pattern
        if result.structure is not None and not result.plant.sparse:  # the claim is about both
            pattern = np.concatenate([pattern, result.structure._fitted(result.plant).pattern])
        reasons = objections(result.witness, result.plants, result.goals, pattern, result.mu)
    except InputError as error:
        reasons = (str(error),)
    estimate = ["The lower bound, which is an estimate."] * bool(result.lower_bound)
    return Verification(reasons, unchecked=(*estimate, "The message and the history."))


class _Audit:
    """The checks of one certified result, on loops that are closed afresh."""

    def __init__(self, result: Result, controller: Controller, gamma: float) -> None:
        self.result, self.controller, self.gamma = result, controller, gamma
        plants = range(len(result.plants))
        asked = [(goal, index) for goal in result.goals for index in goal.plants or plants]
        if (covered := {index for _, index in asked}) != set(plants):
            raise InputError(f"The goals are for plants {sorted(covered)}, of {len(plants)}.")
        self.loops: dict[tuple[Goal, int], Interconnection] = {}
        self.values: dict[tuple[Goal, int], float] = {}
        scalings = {(each.goal, each.plant): each.scaling for each in result.certificates}
        for goal, index in asked:
            scaled = _protocols.scaled(goal, scalings.get((goal, index)))
            self.loops[goal, index] = loop = scaled._loop(result.plants[index], controller)
            self.values[goal, index] = (
                attained_gain(loop.closed()) if loop.plant.sparse else goal._measure(loop).value
            )
        self.measured = [goal for goal in result.goals if goal.below is None] or [result.goals[0]]
        self.norm = max(x for (goal, _), x in self.values.items() if goal in self.measured)
        self.margins: list[float] = []

    def run(self) -> Verification:
        result = self.result
        reasons = [*_departures(result, self.controller), *self.false_proofs()]
        if result.hull and not reasons:
            claimed = [dataclasses.replace(x, bound=self.claim(x)) for x in result.certificates]
            reasons += faults(result.plants, self.controller, claimed)
        # The poles of a sparse loop are not computed. Its certificate proves that it is stable.
        plants = [] if result.plant.sparse else result.plants
        poles = [_poles(self.controller, plant) for plant in plants]
        radius = max((np.abs(each).max(initial=0.0) for each in poles), default=math.nan)
        unstable = [index for (_, index), x in self.values.items() if x == math.inf]
        if unstable and poles:
            reasons.append(_instability(poles[unstable[0]], result.plant.dt, self.on(unstable[0])))
        else:
            reasons += self.false_values()
        return Verification(
            tuple(dict.fromkeys(reasons)),
            self.norm,
            float(radius) if result.plant.dt else math.nan,
            next(iter(self.margins), math.nan),
            tuple(Reached(goal, index, x) for (goal, index), x in self.values.items()),
            tuple(_unchecked(result)),
        )

    def on(self, index: int) -> str:
        return f" on plant {index}" if len(self.result.plants) > 1 else ""

    def claim(self, certificate: Certificate, bound: float = math.inf) -> float:
        """Return the least of this bound and those that the result states for a certificate."""
        claimed = [certificate.bound, bound, certificate.goal.below or math.inf]
        return float(np.min(claimed + [self.gamma] * (certificate.goal in self.measured)))

    def false_proofs(self) -> Iterator[str]:
        certificates = self.result.certificates
        for goal, index in self.loops:
            if not any((each.goal, each.plant) == (goal, index) for each in certificates):
                yield f"There is no certificate of {goal!r}{self.on(index)}."
        for each in certificates:
            yield from self.false_proof(each)

    def false_proof(
        self, certificate: Certificate, bound: float = math.inf, name: str | None = None
    ) -> Iterator[str]:
        """Check a certificate at its own bound, or at the one that is claimed, if that is lower."""
        goal, index, P, basis = (
            certificate.goal,
            certificate.plant,
            certificate.P,
            certificate.basis,
        )
        title = f"The {type(goal).__name__} certificate{self.on(index)}"
        if (loop := self.loops.get((goal, index))) is None:
            yield f"{title} is for a goal that was not asked for."
            return
        bound = self.claim(certificate, bound)
        square = loop.order, loop.order
        if np.shape(P) != square or (basis is not None and np.shape(basis) != square):
            yield f"{title} does not fit: P has shape {np.shape(P)}, and the loop needs {square}."
        elif not same_matrix(P, P.T):
            yield f"{name or title} is not symmetric."
        elif not 0 < bound < math.inf:
            yield f"{title} has the bound {bound:g}, which must be finite and above zero."
        else:
            verdict = goal._check(loop, P, basis, bound)
            self.margins.append(verdict.margin)
            if not verdict.holds:
                yield (
                    f"{name or title} does not prove {goal._describe(bound)}: its inequality is "
                    f"not positive definite, with a margin of {verdict.margin:.3g}."
                )

    def false_values(self) -> Iterator[str]:
        result, norm, gamma = self.result, self.norm, self.gamma
        if not norm <= gamma * (1 + _AGREEMENT):
            yield f"The norm is {norm:.8g}, above the bound sqrt(mu) = {gamma:.8g}."
        if result.plant.sparse:
            if not 0 <= result.norm <= min(gamma, norm * (1 + _SPARSE_AGREEMENT)):
                yield f"The stated norm is {result.norm:.8g}, and the highest gain is {norm:.8g}."
            return
        if not _agrees(result.norm, norm, gamma):
            yield f"The stated norm is {result.norm:.8g}, and the closed loop's is {norm:.8g}."
        floor = result.lower_bound
        if floor is not None and not (floor <= norm or _agrees(floor, norm, gamma)):
            yield f"The stated lower bound, {floor:.8g}, is above this controller's norm."
        for goal, index, stated in result.reached:
            value = self.values.get((goal, index), math.nan)
            if not _agrees(stated, value, goal.below or gamma):
                yield f"{goal!r}{self.on(index)} is stated as {stated:.8g}, and is {value:.8g}."


def _agrees(stated: float, computed: float, bound: float) -> bool:
    """Compare two values. One that vanishes is all rounding, and is judged beside its bound."""
    return math.isclose(stated, computed, rel_tol=_AGREEMENT, abs_tol=1e-9 * min(abs(bound), 1.0))


def _poles(controller: Controller, plant: Plant) -> np.ndarray:
    A = Interconnection(*controller._as_gain(plant)).closed().A
    return np.linalg.eigvals(A) if np.isfinite(A).all() else np.array([math.inf])


def _instability(poles: np.ndarray, dt: float, where: str) -> str:
    measure, worst = ("modulus", np.abs(poles)) if dt else ("real part", poles.real)
    return (
        f"The closed loop{where} is unstable, or a goal's value there is infinite: its slowest "
        f"pole has {measure} {worst.max(initial=-math.inf):.6g}."
    )


def _departures(result: Result, controller: Controller) -> Iterator[str]:
    """Yield the ways in which the controller leaves its pattern or its structure."""
    pattern, structure = result.pattern, result.structure
    layers = {"link": (controller.links, sum(pattern[1:], pattern[0]))}
    if hasattr(controller, "taps") and (structure is None or structure._is_fir):
        if controller.taps.shape != pattern.shape:
            yield f"taps has shape {controller.taps.shape}, and the pattern has {pattern.shape}."
            return
        pairs = enumerate(zip(controller.taps, pattern, strict=True))
        layers = {f"taps[{delay}]": pair for delay, pair in pairs}
    outside = [
        f"{name}{at}".replace("][", ", ")
        for name, (used, allowed) in layers.items()
        for at in np.transpose(((used != 0) > (allowed != 0)).nonzero()).tolist()
    ]
    if outside:
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        yield f"{outside[0]} is nonzero outside the pattern{others}."
    elif structure is not None:
        fitted = structure._fitted(result.plant)
        nearest = fitted.controller(fitted.parameters(controller, strict=False))
        yield from _differences(controller, nearest)


def _differences(controller: Controller, nearest: Controller) -> Iterator[str]:
    """Compare a controller with the nearest that keeps its structure's ties, values and bounds."""
    for name, gain in controller.gains.items():
        wanted = nearest.gains.get(name, gain)
        if wanted.shape == gain.shape and len(wrong := np.argwhere(gain != wanted)):
            at = tuple(wrong[0])
            yield (
                f"{name}{wrong[0].tolist()} is {gain[at]:.17g}, where the structure's ties, fixed "
                f"values and bounds call for {wanted[at]:.17g}."
            )
            return
    if not hasattr(controller, "taps") or not hasattr(nearest, "taps"):
        found, wanted = (system_matrix(each.state_space()) for each in (controller, nearest))
        tolerance = 1e-13 * np.abs(wanted).max()
        if found.shape != wanted.shape or not np.allclose(found, wanted, 1e-9, tolerance):
            yield "The controller's matrices are not those of its structure and gains."


def _unchecked(result: Result) -> Iterator[str]:
    if result.lower_bound:
        yield f"The lower bound {result.lower_bound:.6g}, an estimate that is below this norm."
    if result.plant.sparse:
        yield "The stated norm, beyond that it is no higher than a gain that the loop attains."
    yield "The message and the history."
