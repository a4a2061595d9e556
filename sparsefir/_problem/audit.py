"""Auditing all that a result states: its proofs by the checker, and the rest here."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.pattern import union
from sparsefir._models.plant import Plant
from sparsefir._problem.given import model_name
from sparsefir._problem.hull import faults
from sparsefir._problem.result import Reached, Result, Status
from sparsefir._problem.saturated import false_proofs
from sparsefir._problem.witness import objections
from sparsefir._threads import blas_threads
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Certificate, Goal, never_closed
from sparsefir.goals._worst_gain import value_at
from sparsefir.structures._data import have_same_matrices

_AGREEMENT = 1e-5  # between a stated value and ours, which another machine rounds differently
_SPARSE_AGREEMENT = 1e-2  # a sparse norm is the highest gain that a search over frequency finds


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if there are no `reasons` to reject the result.

    `norm` is the result's norm and `reached` each goal's value on each plant. `spectral_radius` is
    the largest of the closed loops', if they are discrete, and `margin` is the least eigenvalue of
    the first certificate's inequality at unit diagonal. All are computed afresh, and are NaN where
    they could not be. `unchecked` lists the result's statements that it holds no proof of.
    `model` names the model that the proofs are about, if it is not the one that was given.
    """

    reasons: tuple[str, ...]
    norm: float = math.nan
    spectral_radius: float = math.nan
    margin: float = math.nan
    reached: tuple[Reached, ...] = field(default=(), repr=False)
    unchecked: tuple[str, ...] = ()
    model: str = ""

    @property
    def ok(self) -> bool:
        return not self.reasons

    def __bool__(self) -> bool:
        return self.ok


def audit(result: Result, *, values: bool = True) -> Verification:
    """Check a result's verdict and, with `values`, measure again each value that it states."""
    if result.status != Status.CERTIFIED and (result.controller or result.certificates):
        return Verification((f"The status is {result.status}, yet it holds a certified design.",))
    if result.status == Status.INFEASIBLE:
        return _refutation(result)
    if result.status != Status.CERTIFIED:
        reason = f"The status is {result.status}, so there is no proof to check."
        return Verification((reason, result.message))
    if result.controller is None or result.mu is None or not result.goals:
        return Verification(
            ("The status is certified, but the controller, mu or a goal is missing.",)
        )
    if not 0 < result.mu < math.inf:
        return Verification((f"mu is {result.mu:g}, and must be finite and above zero.",))
    try:
        with blas_threads(max(plant.nx for plant in result.plants)), np.errstate(all="ignore"):
            checks = _Audit(result, result.controller, math.sqrt(result.mu))
            return checks.whole() if values else Verification(tuple(checks.false_verdict()))
    except InputError as error:  # the parts of the result do not fit together
        return Verification((str(error),))


def _refutation(result: Result) -> Verification:
    try:
        pattern = result.pattern
        is_known = getattr(result.structure, "function", True)  # or else its pattern is all
        if result.structure is not None and is_known and not result.plant.sparse:  # of both
            pattern = np.concatenate([pattern, result.structure._fitted(result.plant).pattern])
        reasons = objections(result.witness, result.plants, result.goals, pattern, result.mu)
    except InputError as error:
        reasons = (str(error),)
    estimate = ["The lower bound, which is an estimate."] * bool(result.lower_bound)
    unchecked = *estimate, "The message and the history."
    return Verification(reasons, unchecked=unchecked, model=model_name(result.plants))


class _Audit:
    """The checks of one certified result. Each takes time in proportion to the number of goals."""

    def __init__(self, result: Result, controller: Controller, gamma: float) -> None:
        self.result, self.controller, self.gamma = result, controller, gamma
        plants = range(len(result.plants))
        self.asked = dict.fromkeys(
            (goal, i) for goal in result.goals for i in goal.plants or plants
        )
        if (covered := {index for _, index in self.asked}) != set(plants):
            raise InputError(f"The goals are for plants {sorted(covered)}, of {len(plants)}.")
        self.measured = {goal for goal in result.goals if goal.below is None} or {result.goals[0]}
        self.proofs = {(each.goal, each.plant): each for each in result.certificates}
        self.points = {x[:2]: at for x, at in zip(result.reached, result._points, strict=False)}
        self.stated = {(each.goal, each.plant): each.value for each in result.reached}
        self.margins: list[float] = []

    def whole(self) -> Verification:
        result, reasons = self.result, self.false_verdict()
        values = {subject: self.value(*subject) for subject in self.asked}
        norm = max(x for (goal, _), x in values.items() if goal in self.measured)
        # The poles of a sparse loop are not computed. Its certificate proves that it is stable.
        plants = [] if result.plant.sparse else result.plants
        poles = [_poles(self.controller, plant) for plant in plants]
        radius = max((np.abs(each).max(initial=0.0) for each in poles), default=math.nan)
        unstable = [index for (_, index), x in values.items() if x == math.inf]
        if unstable and poles:
            reasons.append(_instability(poles[unstable[0]], result.plant.dt, self.on(unstable[0])))
        else:
            reasons += self.false_values(norm, values)
        return Verification(
            tuple(dict.fromkeys(reasons)),
            norm,
            float(radius) if result.plant.dt else math.nan,
            next(iter(self.margins), math.nan),
            tuple(Reached(goal, index, x) for (goal, index), x in values.items()),
            tuple(_unchecked(result)),
            model_name(result.plants),
        )

    def on(self, index: int) -> str:
        return f" on plant {index}" if len(self.result.plants) > 1 else ""

    def false_verdict(self) -> list[str]:
        """Return the reasons for which the result is not certified, whatever values it states."""
        result = self.result
        reasons = list(_departures(result, self.controller))
        for index in never_closed(result.goals, len(result.plants)):
            reasons.append(f"Every goal opens the loop{self.on(index)}, so none proves it stable.")
        for goal, index in self.asked:
            if (goal, index) not in self.proofs:
                reasons.append(f"There is no certificate of {goal!r}{self.on(index)}.")
        claimed = [self.claimed(each) for each in result.certificates]
        reasons += filter(None, map(self.false_proof, claimed))
        reasons += false_proofs(result.plants, self.controller, result.saturation)
        if result.hull and not reasons:
            reasons += faults(result.plants, self.controller, claimed)
        return reasons

    def claimed(self, certificate: Certificate) -> Certificate:
        """Return the certificate at the least of the bounds that the result states for it."""
        goal = certificate.goal
        target = self.gamma if goal in self.measured else math.inf
        bounds = certificate.bound, goal.below or math.inf, target
        return dataclasses.replace(certificate, bound=float(np.min(bounds)))

    def false_proof(self, certificate: Certificate) -> str | None:
        goal, index, bound = certificate.goal, certificate.plant, certificate.bound
        title = f"The {type(goal).__name__} certificate{self.on(index)}"
        if (goal, index) not in self.asked:
            return f"{title} is for a goal that was not asked for."
        verdict = certificate.check(self.result.plants[index], self.controller)
        self.margins.append(verdict.margin)
        if verdict.holds:
            return None
        return f"{title} does not prove {goal._describe(bound)}. {verdict.reason}"

    def value(self, goal: Goal, index: int) -> float:
        """Measure a goal afresh, under the scaling of its certificate."""
        goal = self.proofs[goal, index].goal if (goal, index) in self.proofs else goal
        point = self.points.get((goal, index), {})
        plant, stated = self.result.plants[index], self.stated.get((goal, index), 0.0)
        value = value_at(goal, plant, point, self.controller)
        if plant.sparse and stated > value * (1 + _SPARSE_AGREEMENT):
            loop = goal._loop(plant, self.controller)
            loop.thorough = True  # as it was in the design, if the proof left a gap
            value = max(value, goal._measure(loop).value)
        return value

    def false_values(self, norm: float, values: dict[tuple[Goal, int], float]) -> Iterator[str]:
        result, gamma = self.result, self.gamma
        if not norm <= gamma * (1 + _AGREEMENT):
            yield f"The norm is {norm:.8g}, above the bound sqrt(mu) = {gamma:.8g}."
        if not self.is_true(result.norm, norm, gamma):
            yield f"The stated norm is {result.norm:.8g}, and the closed loop's is {norm:.8g}."
        floor = result.lower_bound
        if floor is not None and not (floor <= norm or _agrees(floor, norm, gamma)):
            yield f"The stated lower bound, {floor:.8g}, is above this controller's norm."
        for (_, index), point in self.points.items():
            for name, nominal, low, high in result.plants[index]._parameters:
                if not low <= point.get(name, nominal) <= high:
                    yield f"The stated worst case has {name} outside its range."
        for goal, index, stated in result.reached:
            value = values.get((goal, index), math.nan)
            if not self.is_true(stated, value, goal.below or gamma):
                yield f"{goal!r}{self.on(index)} is stated as {stated:.8g}, and is {value:.8g}."

    def is_true(self, stated: float, computed: float, bound: float) -> bool:
        if self.points:  # mu is from a sweep
            return _agrees(stated, computed, bound) or math.isclose(stated, computed, rel_tol=1e-3)
        if not self.result.plant.sparse:
            return _agrees(stated, computed, bound)
        least = 0.0 if _was_cut_short(self.result, stated) else computed * (1 - _SPARSE_AGREEMENT)
        return least <= stated <= min(bound, computed * (1 + _SPARSE_AGREEMENT))


def _was_cut_short(result: Result, value: float) -> bool:
    """Whether the result says that the search for this gain ended early, so that it may be low."""
    return any(each.step == "norm" and each.stop and each.norm == value for each in result.history)


def _agrees(stated: float, computed: float, bound: float) -> bool:
    """Compare two values. One that vanishes is all rounding, and is judged beside its bound."""
    return math.isclose(stated, computed, rel_tol=_AGREEMENT, abs_tol=1e-9 * min(abs(bound), 1.0))


def _poles(controller: Controller, plant: Plant) -> np.ndarray:
    A = Hinf()._loop(plant, controller).closed().A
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
    layers = {"link": (controller.links, union(pattern))}
    if hasattr(controller, "taps") and (structure is None or structure._is_fir):
        if controller.taps.shape != pattern.shape:
            yield f"taps has shape {controller.taps.shape}, and the pattern has {pattern.shape}."
            return
        pairs = enumerate(zip(controller.taps, pattern, strict=True))
        layers = {f"taps[{delay}]": pair for delay, pair in pairs}
    outside = [
        f"{name}{at}".replace("][", ", ")
        for name, (used, allowed) in layers.items()
        for at in np.transpose((csr_array(used != 0) > csr_array(allowed != 0)).nonzero()).tolist()
    ]
    if outside:
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        yield f"{outside[0]} is nonzero outside the pattern{others}."
    elif structure is not None:
        yield from structure._breaches(controller)
        fitted = structure._settled(controller)._fitted(result.plant).realizing(controller)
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
    have_taps = hasattr(controller, "taps") and hasattr(nearest, "taps")
    if not (have_taps or have_same_matrices(controller, nearest)):
        yield "The controller's matrices are not those of its structure and gains."


def _unchecked(result: Result) -> Iterator[str]:
    if result.lower_bound:
        yield f"The lower bound {result.lower_bound:.6g}, an estimate that is below this norm."
    if result.plant.sparse and _was_cut_short(result, result.norm):
        yield "The stated norm, beyond that it is no higher than a gain that the loop attains."
    function = getattr(result.structure, "function", "")
    if function is None or callable(function):
        yield "That the structure's function gives these matrices. The proofs are of the matrices."
    yield "The message and the history."
