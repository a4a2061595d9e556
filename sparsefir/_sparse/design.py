"""`synthesize`, `minimize` and `certify` for a sparse plant."""

from __future__ import annotations

import math
from typing import Any

from sparsefir._models.controller import Controller
from sparsefir._numerics.sparse import Stack, frozen
from sparsefir._problem.options import checked_target
from sparsefir._problem.result import Reached, Result, Status
from sparsefir._problem.run import Run
from sparsefir._sparse.minimum import Minimum
from sparsefir._sparse.network import Network, checked_plant, pose, taps_of
from sparsefir._sparse.search import ROUNDS, Proved, Search
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Certificate


def synthesize(plant: object, pattern: object, gamma: object, mu: object, run: Run) -> Result:
    network, K = pose(plant, pattern, run.options)
    search, target = Search(network, run, K), checked_target(gamma, mu)
    return outcome(search, search.meet(target, rounds(run)), target)


def minimize(plant: object, pattern: object, run: Run) -> Result:
    network, K = pose(plant, pattern, run.options)
    minimum = Minimum(Search(network, run, K))
    with run.interruptible():
        minimum.start()
        minimum.descend(rounds(run))
    if minimum.best is None:
        message = "No controller was found that a sparse P proves stable, though one may exist."
        return _not_found(minimum.search, message, "more links, or an initial that is stable")
    more = [_stopped(run), "To go on, pass this result as initial."] if run.expired else []
    return _certified(network, run, minimum.best, minimum.norm, more)


def certify(plant: object, controller: Controller, run: Run) -> Result:
    checked = checked_plant(plant, run.options)
    taps = taps_of(controller, checked, "controller")
    network = Network(checked, Stack(tap.astype(bool) for tap in taps))
    minimum = Minimum(Search(network, run, network.gain(taps)))
    if not minimum.prove():
        message = "No sparse P was found that proves the loop stable. It may be unstable."
        return _not_found(minimum.search, message, "a dense plant, if it is small enough, to know")
    assert minimum.best is not None
    return _certified(network, run, minimum.best, minimum.norm, [], controller)


def rounds(run: Run) -> int:
    return ROUNDS if run.options.max_rounds is None else run.options.max_rounds


def outcome(search: Search, proved: Proved | None, mu: float) -> Result:
    """Return the result of a search for a target. After a miss, descend from the last gain."""
    if proved is None:
        last = Minimum(search)
        if left := rounds(search.run) - search.rounds:
            last.start()
            last.descend(left, math.sqrt(mu))
        if last.best and last.best.mu <= mu:
            # F only grows with mu, so the same P proves the target.
            return _certified(search.network, search.run, last.best._replace(mu=mu), last.norm, [])
        message = f"No controller was found for the target {math.sqrt(mu):.6g}."
        if last.best:
            message += f" The best has a norm of {last.norm:.6g}, proved below {last.gamma:.6g}."
        remedy = "more links, a looser target or an initial"
        return _not_found(search, message, remedy, mu=mu, norm=last.norm)
    return _certified(search.network, search.run, proved, search.norm(proved.K), [])


def _certified(
    network: Network,
    run: Run,
    proved: Proved,
    norm: float,
    notes: list[str],
    given: Controller | None = None,
) -> Result:
    goal, bound, P = Hinf(), math.sqrt(proved.mu), frozen(proved.P)
    sentences = [
        f"Certified: the norm is at least {norm:.6g}, and proved below {bound:.6g}.",
        f"P has width {proved.width}, and {P.nnz / max(P.shape[0], 1):.3g} nonzeros a row.",
    ]
    if any(each.step == "norm" and each.stop and each.norm == norm for each in run.history):
        sentences.append("The search for the norm was cut short, and `sf.verify` repeats it.")
    return _result(
        network,
        run,
        status=Status.CERTIFIED,
        message=" ".join(sentences + notes),
        controller=given or Controller(network.taps(proved.K), network.plant.dt),
        mu=proved.mu,
        norm=norm,
        certificates=(Certificate(goal, 0, bound, P),),
        reached=(Reached(goal, 0, norm),),
    )


def _not_found(search: Search, message: str, remedy: str, **fields: Any) -> Result:
    run = search.run
    remedy = "a longer time_limit" if run.expired else remedy
    words = [message, f"P reached width {search.width}.", _stopped(run), f"Try {remedy}."]
    message = " ".join(filter(None, words))
    return _result(search.network, run, status=Status.NOT_FOUND, message=message, **fields)


def _stopped(run: Run) -> str:
    if run.interrupted:
        return "It was interrupted."
    return "The time limit was reached." if run.expired else ""


def _result(network: Network, run: Run, **fields: Any) -> Result:
    return Result(
        plant=network.plant,
        pattern=network.pattern,  # type: ignore[arg-type]
        goals=(Hinf(),),
        backend=run.backends.name,
        solvers=tuple(run.solvers),
        strategy=run.options.strategy,
        history=tuple(run.history),
        **fields,
    )
