"""Giving a result's controller limits, and proving its loops stable under them."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from sparsefir._errors import InputError
from sparsefir._limits import check_count
from sparsefir._methods.windup.candidates import own_loops, recovering_models, tracking_gains
from sparsefir._methods.windup.sector import Sector, rates_of
from sparsefir._methods.windup.simulation import Simulation
from sparsefir._models.controller import Controller
from sparsefir._models.loop import on_states
from sparsefir._models.plant import Plant
from sparsefir._models.saturation import Saturation, checked_limits
from sparsefir._numerics.connections import lasting_poles
from sparsefir._numerics.statespace import StateSpace, increment
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._problem.saturated import SaturationCertificate, linear_loop, statement
from sparsefir._threads import blas_threads
from sparsefir.goals._decay import exempt_states

_MOST_STATES = 400
_MOST_IN_A_MODEL = 60  # states, unless no proof is found without one
_PRICE_OF_A_MODEL = 0.4  # in the simulation's cost: half as much error again, or 1.3% of overshoot
_MOST_INPUTS = 4  # whose steps are simulated
_MOST_PROOFS = 4  # that are tried of each family of candidates


def with_anti_windup(result: Result, limits: object, run: Run) -> Result:
    """Return the result with the best of the candidates that is proved, globally if any is."""
    if not isinstance(result, Result) or result.controller is None:
        state = f"is {result.status}" if isinstance(result, Result) else "is not a Result"
        raise InputError(
            f"anti_windup takes a certified result, and this {state}. For a controller of your "
            "own, give certify(plant, controller)."
        )
    low, high = checked_limits(limits, result.controller.nu)
    linear = result.controller._dense()._limited(None)
    before = statement(result.plants, result.controller, result.saturation, result.hull)
    result = dataclasses.replace(
        result, message=result.message.replace(f" {before}" * bool(before), "")
    )
    law = linear.state_space()
    no_model = np.zeros((len(law.A) + linear.nu, 0))
    plain = linear._limited(Saturation(low, high, np.zeros(law.C.T.shape), no_model))
    with blas_threads(result.plant.nx), np.errstate(all="ignore"):
        limited = _Limited(result, plain, run)
        tracking = limited.costs(
            linear._limited(Saturation(low, high, L, no_model))
            for L in tracking_gains(law, *limited.rates)
        )

        def modelling(systems: Iterable[StateSpace]) -> dict[Controller, float]:
            parts = (each for system in systems for each in recovering_models(law, system))
            return limited.costs(linear._limited(Saturation(low, high, *x)) for x in parts)

        whole = [_process(plant) for plant in limited.stable[:1]]
        local = [own_loops(each, linear.links) for each in whole]
        models = modelling(x for x in local if x is not None and len(x.A) <= _MOST_IN_A_MODEL)
        costs = tracking | {each: cost + _PRICE_OF_A_MODEL for each, cost in models.items()}
        found = limited.first_proved(sorted(costs, key=lambda x: round(costs[x], 3)), globally=True)
        if not found:  # these join all the controls, and the last is stable on any stable plant
            last = modelling(whole)
            found = limited.first_proved(last, globally=True, most=len(last))
        found = found or limited.first_proved(tracking, globally=False)
    return limited.concluded(found or (next(iter(tracking), plain), ()))


def under_saturation(result: Result, run: Run) -> Result:
    """Return a result of `certify` with the proofs that its controller's limits call for."""
    if result.controller is None or result.controller.limits is None:
        return result
    given = [result.controller]
    with blas_threads(result.plant.nx), np.errstate(all="ignore"):
        limited = _Limited(result, result.controller, run)
        found = limited.first_proved(given, True) or limited.first_proved(given, False)
    return limited.concluded(found or (result.controller, ()))


Proved = tuple[Controller, tuple[SaturationCertificate, ...]]


class _Limited:
    """A result's plants under the limits of a controller."""

    def __init__(self, result: Result, controller: Controller, run: Run) -> None:
        order = max(plant.nx for plant in result.plants) + controller._gain.shape[1] - controller.ny
        check_count("To prove saturation, the number of closed-loop states", order, _MOST_STATES)
        self.result, self.run, self.earlier = result, run, len(run.history)
        self.plants = [plant._dense() for plant in result.plants]
        self.stable = [plant for plant in self.plants if not lasting_poles(_process(plant)).size]
        low, high = np.array(controller.limits)
        sizes = np.abs([low, high])
        farthest = np.where(sizes < math.inf, sizes, -1).max(axis=0)
        self.room = np.minimum(-low, high)  # from zero to the nearer limit
        # The size of each control, as which it is simulated and scaled; infinite with no limit.
        self.reach = np.select([farthest > 0, farthest == 0], [farthest, 1.0], math.inf)
        self.plain = linear_loop(self.plants[0], controller)
        self.rates = rates_of(self.plain[1], controller.dt)

    def costs(self, candidates: Iterable[Controller]) -> dict[Controller, float]:
        """Simulate those whose state stays bounded in saturation, and return the best first."""
        plant = self.plants[0]
        names = plant.names.get("w", ())
        references = [j for j, name in enumerate(names) if name.startswith("reference ")]
        inputs = (references or range(plant.nw))[:_MOST_INPUTS]
        own = rates_of(increment(_process(plant).A, plant.dt), plant.dt)[0]
        is_stable = plant in self.stable
        rates = min(self.rates[0], own if is_stable else self.rates[0] / 4), self.rates[1]
        steps = Simulation(*self.plain, self.reach, rates).large_steps(inputs)
        costs = {
            each: Simulation(*linear_loop(plant, each), self.reach, rates).cost(steps)
            for each in candidates
            if each._is_bounded() and not self.run.expired
        }
        return dict(sorted(costs.items(), key=lambda each: round(each[1], 3)))

    def first_proved(
        self, candidates: Iterable[Controller], globally: bool, most: int = _MOST_PROOFS
    ) -> Proved | None:
        """Return the first that is proved on all plants. An unstable one gets a region anyway."""
        if not globally and self.room.min() <= 0:
            return None
        for controller, sectors in itertools.islice(self._hopeful(candidates, globally), most):
            proofs = []
            for sector in sectors:
                is_global = globally and sector.plant in self.stable
                if self.run.expired or not (is_global or self.room.min() > 0):
                    return None
                if (proof := sector.prove(self.run, None if is_global else self.room)) is None:
                    break
                proofs.append(proof)
            else:
                return controller, tuple(proofs)
        return None

    def _hopeful(
        self, candidates: Iterable[Controller], globally: bool
    ) -> Iterator[tuple[Controller, list[Sector]]]:
        for each in candidates if self.stable or not globally else ():
            sectors = [Sector(plant, each, self.reach) for plant in self.plants]
            if not globally or all(x.may_be_global() for x in sectors if x.plant in self.stable):
                yield each, sectors

    def concluded(self, found: Proved) -> Result:
        """Return the result with this controller, which is withdrawn if it has no proofs."""
        (controller, proofs), result, run = found, self.result, self.run
        words = statement(result.plants, controller, proofs, result.hull)
        result = dataclasses.replace(
            result,
            controller=controller,
            saturation=proofs,
            message=f"{result.message} {words}",
            history=(*result.history, *run.history[self.earlier :]),
            solvers=tuple(dict.fromkeys([*result.solvers, *run.solvers])),
        )
        if proofs:
            return result
        if run.expired:
            remedy = "The time ran out. Raise time_limit."
        elif self.room.min() <= 0:
            remedy = (
                "No global proof was found, and a region needs limits on both sides of zero. Give "
                "them relative to the operating point."
            )
        else:
            remedy = "Try another backend, or a controller with wider margins."
        return result._withdrawn(f"The saturated loop was not proved stable. {remedy}")


def _process(plant: Plant) -> StateSpace:
    """Return the system from u to y, less the states of the plant's weights."""
    own = on_states(plant, np.delete(np.arange(plant.nx), exempt_states(plant)))
    return StateSpace(own.A, own.B2, own.C2, own.D22, own.dt)
