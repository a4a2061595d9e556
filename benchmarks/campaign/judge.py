"""Judging a verdict by what it claims, on the judge's own models and with no use of its evidence.

A sweep or a perturbation can only refute, so a plant whose poles crowd together, where doubles
mislead, is judged instead by its certificate in rational arithmetic.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
import scipy.sparse

from benchmarks import rational
from benchmarks.campaign.model import Model, closed, growth, is_stable, mixed, response, sampled
from sparsefir import goals

if TYPE_CHECKING:
    from benchmarks.campaign.draw import Case

ROUNDING = 1e-7  # of the judge's own doubles, and of its own sampling
POINTS = np.array([0.3 + 1.1j, -1.7 + 0.4j])  # at which laws are compared


def matrices(controller: Any) -> list[Any]:
    system = controller.state_space()[:4]
    return [M.toarray() if scipy.sparse.issparse(M) else np.asarray(M) for M in system]


def _channel(goal: Any, model: Model, law: Any) -> tuple[Any, ...]:
    A, B, C, D = closed(model, law)
    w, z = (
        list(each or range(size))
        for each, size in zip((goal.inputs, goal.outputs), D.T.shape, strict=True)
    )
    B, C, D = B[:, w], C[z], D[np.ix_(z, w)]
    if goal.weight is None:
        return A, B, C, D
    Aw, Bw, Cw, Dw = (np.kron(np.eye(len(z)), M) for M in goal.weight[:4])
    A = np.block([[A, np.zeros((len(A), len(Aw)))], [Bw @ C, Aw]])
    return A, np.vstack([B, Bw @ D]), np.hstack([Dw @ C, Cw]), Dw @ D


def peak_gain(goal: Any, model: Model, law: Any) -> float:
    """Return the highest gain on a grid and at the poles, after zooming in on each high peak."""
    system, dt = _channel(goal, model, law), model.dt
    poles = np.linalg.eigvals(system[0]).astype(complex)
    poles = np.log(poles[poles != 0]) / dt if dt else poles
    speeds = np.abs(poles) if poles.size else np.ones(1)
    top = math.pi / dt if dt else 1e4 * speeds.max()
    grid = np.geomspace(min(speeds.min(), top) / 100, top, 100)
    grid = np.unique(np.r_[0, grid, np.abs(poles.imag), np.linspace(0, top, 40)])

    def gains(w: Any) -> Any:
        points = np.exp(1j * w * dt) if dt else 1j * w
        return np.linalg.norm(response(system, points), 2, axis=(1, 2))

    first = gains(grid)
    padded = np.r_[0, first, 0]
    peaks = np.flatnonzero((first >= padded[:-2]) & (first >= padded[2:]))
    highest = first.max()
    for at in peaks[np.argsort(-first[peaks])[:3]]:
        near = grid
        for _ in range(4):
            near = np.linspace(near[max(at - 1, 0)], near[min(at + 1, len(near) - 1)], 11)
            at = (found := gains(near)).argmax()
            highest = max(highest, found[at])
    return float(highest)


def h2_norm(goal: Any, model: Model, law: Any) -> float:
    A, B, C, D = _channel(goal, model, law)
    if model.dt:
        X = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        return math.sqrt(abs(np.trace(C @ X @ C.T + D @ D.T)))
    if np.abs(D).max() > 1e-12:
        return math.inf
    return math.sqrt(abs(np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)))


def time_constant(goal: Any, model: Model, law: Any) -> float:
    A, n = closed(model, law)[0], len(model.A)
    own = np.r_[: n - model.weights, n : len(A)]
    return -1 / growth(A[np.ix_(own, own)], model.dt)


def margins(goal: Any, model: Model, law: Any) -> float:
    """Return infinity if a change of gain or phase that the goal allows destabilizes, or else 0."""
    gain, turn = 10 ** ((goal.gain_db or 0) / 20), np.exp(1j * math.radians(goal.phase_deg or 0))
    Ak, Bk, Ck, Dk = law
    channels = len(Dk) if goal.at == "input" else len(Dk.T)
    for factors in itertools.product([gain, 1 / gain, turn, 1 / turn], repeat=channels):
        F = np.diag(factors)
        changed = (Ak, Bk, F @ Ck, F @ Dk) if goal.at == "input" else (Ak, Bk @ F, Ck, Dk @ F)
        if growth(closed(model, changed)[0], model.dt) > ROUNDING:
            return math.inf
    return 0.0


def region(goal: Any, model: Model, law: Any) -> float:
    A, n = closed(model, law)[0], len(model.A)
    own = np.r_[: n - model.weights, n : len(A)]
    s: Any = np.linalg.eigvals(A[np.ix_(own, own)]) + 0j
    s = np.log(s[np.abs(s) > 1e-4]) / model.dt if model.dt else s  # a delay's poles are noise
    shares = goal.decay / -s.real, goal.damping * abs(s) / -s.real, abs(s) / goal.frequency
    return float(np.max(shares, initial=0.0))


def step(goal: Any, model: Model, law: Any) -> float:
    """Return the largest share of a limit, in simulations at steps of several lengths."""
    A, B, C, D = closed(model, law)
    dt, I = model.dt, np.eye(len(A))
    start, c = np.linalg.solve(A - I * bool(dt), B[:, goal.input]), C[goal.output]
    final, settled = D[goal.output, goal.input] - c @ start, goal.settling_time or 0.0
    first = math.ceil(settled / dt - 1e-9) if dt else settled

    def transition(time: float) -> Any:
        return np.linalg.matrix_power(A, int(time)) if dt else scipy.linalg.expm(A * time)

    def errors(time: float) -> Any:
        found = []
        for length in (1, 32) if dt else 10.0 ** np.arange(-4, 1):
            X, Phi = (transition(time) @ start)[:, None], transition(length)
            for _ in range(12):
                X, Phi = np.hstack([X, Phi @ X]), Phi @ Phi
            found.append(c @ X)
        return np.concatenate(found)

    e = errors(0)
    if goal.peak:
        return float(np.abs(final + e).max() / goal.peak)
    farthest = e[np.abs(e).argmax()]
    if not (travel := -farthest if abs(final) < 1e-6 * abs(farthest) else final):
        return math.inf
    if goal.overshoot:
        return float((e / travel).max() / goal.overshoot)
    return float(np.abs(errors(first) / travel).max() / goal.band)


VALUES: dict[type, Callable[[Any, Model, Any], float]] = {
    goals.Hinf: peak_gain,
    goals.H2: h2_norm,
    goals.Decay: time_constant,
    goals.Margins: margins,
    goals.Poles: region,
    goals.Step: step,
}
"""For each kind of goal, a value that the true one is not below, given that the loop is stable."""

MEASURED = goals.Hinf, goals.H2, goals.Decay
"""The kinds whose true value that is, to three digits."""


def value(goal: Any, model: Model, law: Any) -> float:
    if not is_stable(model, law):
        return math.inf
    if goal.opened:
        kept = np.arange(len(law[3]))[:, None] != goal.opened[0]
        law = [*law[:2], kept * law[2], kept * law[3]]
    return VALUES[type(goal)](goal, model, law) if is_stable(model, law) else math.inf


def faults(case: Case, result: Any, is_rounded: bool) -> Iterator[str]:
    """Yield each claim of a result that is false of the case that was drawn."""
    if result.status == "infeasible":
        yield from _refuted(case)
    if result.status != "certified":
        return
    law = matrices(result.controller)
    if case.gamma is not None and result.bound > case.gamma * (1 + 1e-15):
        yield f"certified at {result.bound}, above the target"
    yield from _departures(case, result.controller, law, is_rounded)
    if case.limits:
        yield from _wound_up(case, result)
    if case.is_hard:
        yield from _inexact(case.judged[0], result, law)
        return
    stated = {(goal, index): x for goal, index, x in result.reached}
    for goal in case.goals:
        for place, model in _covered(case, goal):
            found, claimed = value(goal, model, law), goal.below or result.bound
            if not found < claimed * (1 + ROUNDING) + 1e-12:
                yield f"false certificate: {goal!r} on {place} is {found}, not below {claimed}"
            if isinstance(goal, MEASURED) and (said := stated.get((goal, place))) is not None:
                accuracy = 0.02 if case.sparse or isinstance(goal, goals.Decay) else 2e-3
                if not math.isclose(said, found, rel_tol=accuracy, abs_tol=1e-9):
                    yield f"misstated: {goal!r} on {place} is {found}, not {said}"


def _wound_up(case: Case, result: Any) -> Iterator[str]:
    """A global proof covers each control passing any share of its demand, from none to all."""
    if result.controller.limits is None or len(result.saturation) != len(case.judged):
        yield "the limits or their proofs were lost"
        return
    (A, B, C, D, _), L = result.controller._running(), result.controller._saturation.gain
    for model, proof in zip(case.judged, result.saturation, strict=True):
        for shares in itertools.product([0, 0.3, 1], repeat=len(D)) if proof.region is None else ():
            kept = np.diag(shares)
            cut = L @ (kept - np.eye(len(D)))
            if not is_stable(model, (A + cut @ C, B + cut @ D, kept @ C, kept @ D)):
                yield f"false certificate: unstable if the controls pass {shares} of their demands"


def _covered(case: Case, goal: Any) -> Iterator[tuple[Any, Model]]:
    """Yield a goal's plants, and for a hull some that are between them before they are sampled."""
    if case.members:
        yield from (("the box", member) for member in case.members)
        return
    indices = goal.plants or range(len(case.models))
    yield from ((index, case.judged[index]) for index in indices)
    if case.hull and len(indices) > 1:
        corners = [case.models[index] for index in indices]
        for shares in np.random.default_rng(0).dirichlet(np.full(len(corners), 2.0), 3):
            yield "the hull", sampled(mixed(corners, shares), case.sample_at, case.late)


def _inexact(model: Model, result: Any, law: Any) -> Iterator[str]:
    (certificate,) = result.certificates
    A, B, C, D = closed(model, law, exact=True)
    loop = (A.T, C.T, B.T, D.T) if getattr(certificate, "transposed", False) else (A, B, C, D)
    P = rational.lyapunov_matrix(certificate.P, certificate.basis)
    if not rational.bounded_real_holds(loop, P, result.mu, model.dt):
        yield "false certificate: its inequality fails in rational arithmetic"


def _refuted(case: Case) -> Iterator[str]:
    """A witness speaks of every controller on the pattern, so any that succeeds belies it."""
    reference = matrices(case.reference)
    for share in 1, 0, 0.5, 2, -1:
        law = [*reference[:2], share * reference[2], share * reference[3]]
        if case.is_hard:
            meets = case.gamma is None and is_stable(case.judged[0], law)
        else:
            meets = all(
                isinstance(goal, MEASURED)
                and value(goal, model, law) < 0.99 * (goal.below or case.gamma or math.inf)
                for goal in case.goals
                for _, model in _covered(case, goal)
            )
        if meets:
            yield f"false infeasible: {share} times the reference controller meets the goals"
            return


def _departures(case: Case, controller: Any, law: Any, is_rounded: bool) -> Iterator[str]:
    """Yield how a law leaves the pattern, the ties or the bounds, or is not what its gains say."""
    links = response(law, POINTS)
    size = np.abs(links).max()
    if np.abs(links[:, ~case.pattern]).max(initial=0) > 1e-12 * size:
        yield "a link outside the pattern"
    if case.task == "certify":
        if not is_rounded and not all(map(np.array_equal, law, matrices(case.reference))):
            yield "the given controller was changed"
        return
    if case.tied is not None and not (is_rounded and len(law[0])):
        same = links[:, case.pattern & (case.tied == 1)]
        if np.abs(same - same[:, :1]).max(initial=0) > 1e-9 * size:
            yield "tied links differ"
    if is_rounded and not case.is_fir:  # it has matrices, and no gains
        return
    gains = [M.toarray() if scipy.sparse.issparse(M) else M for M in controller.gains.values()]
    if max(np.abs(gain).max(initial=0) for gain in gains) > case.limit:
        yield "a coefficient beyond its bound"
    if case.terms is not None:
        terms = zip(case.terms(POINTS), gains, strict=True)
        meant = sum(f[:, None, None] * gain for f, gain in terms)
        if np.abs(links - meant).max() > 1e-9 * max(size, np.abs(gains).max()):
            yield "the law is not the one that its gains stand for"
