"""The strategies, each of which is a list of methods."""

from sparsefir._arrays import Array
from sparsefir._errors import one_of
from sparsefir._methods.alternating import Alternating, FirstGuess, Rescue, check_conditions
from sparsefir._methods.convex import Convex
from sparsefir._methods.descent.integrators import FewerIntegrators
from sparsefir._methods.descent.method import BriefDescent, DirectDescent, FromSimpler
from sparsefir._methods.driver import Search, Strategy
from sparsefir._methods.full_order import FullOrder
from sparsefir._methods.hull import OverHull
from sparsefir._methods.network.method import NetworkDescent
from sparsefir._methods.objective import LowerObjective
from sparsefir._methods.overrun import EnoughTime
from sparsefir._methods.paper import Paper, check_as_printed
from sparsefir._methods.refitting import WithRefits
from sparsefir._methods.screening import (
    BoundsAfterMiss,
    FixedModes,
    KnownProofs,
    LowerBounds,
    Starts,
)
from sparsefir._methods.sparse.method import FirstSteps, SparseSteps
from sparsefir._methods.worst_case import Scenarios, WorstCase
from sparsefir._models.controller import Controller
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run

STRATEGIES = {
    "auto": Strategy(
        [
            EnoughTime(),
            FixedModes(),
            LowerBounds(),
            Starts(),
            KnownProofs(),
            OverHull(),
            WorstCase(),
            FirstSteps(),
            NetworkDescent(),
            SparseSteps(),
            Convex(),
            FullOrder(),
            BriefDescent(),
            FirstGuess(),
            FromSimpler(),
            WithRefits(DirectDescent()),
            Rescue(WithRefits(DirectDescent())),
            FewerIntegrators(),
            LowerObjective(),
            BoundsAfterMiss(by_solver=True),
        ]
    ),
    "lmi": Strategy(
        [
            EnoughTime(),
            FixedModes(),
            LowerBounds(brief=True),
            Starts(),
            OverHull(),
            WorstCase(),
            SparseSteps(),
            Convex(),
            WithRefits(Alternating()),
            LowerObjective(),
            BoundsAfterMiss(),
        ],
        uses_provers=False,
        check=check_conditions,
    ),
    "paper": Strategy(
        [
            EnoughTime(),
            FixedModes(),
            LowerBounds(brief=True),
            Starts(),
            WithRefits(Paper()),
            BoundsAfterMiss(),
        ],
        uses_provers=False,
        check=check_as_printed,
    ),
}

_PROOF_ONLY = Strategy([EnoughTime(), Starts(), KnownProofs(), OverHull(), SparseSteps()])


def chosen(run: Run) -> Strategy:
    """Return the strategy that the run's options name."""
    return STRATEGIES[one_of("strategy", run.options.strategy, STRATEGIES)]


def solve(
    problem: Problem, run: Run, mu: float | None = None, initial: Array | None = None
) -> Search:
    """Search for a design whose squared norm is below mu, or with no mu for the lowest norm."""
    strategy = chosen(run)
    if strategy.check is not None:
        strategy.check(problem, run)
    if run.options.objective:
        check_conditions(problem, run)
    search = Search(problem, run, strategy, mu, [] if initial is None else [initial]).complete()
    if not (search.designs or search.is_settled or problem.is_sparse):
        search.offer(problem.evaluate(problem.structure.neutral))
    search.prove()
    return search


def prove(
    problem: Problem, run: Run, theta: Array, given: Controller | None = None, P: object = None
) -> Search:
    """Prove a design as tightly as can be. It is `given`, if its controller exists already."""
    search = Search(problem, run, _PROOF_ONLY, None, [theta], given, P).complete()
    search.prove()
    return search


def on_scenarios(problem: Problem, run: Run, mu: float | None) -> Problem:
    """Return the certain problem on the scenarios that a design for an uncertain one ends with."""
    scenarios = Scenarios(search := Search(problem, run, chosen(run), mu))
    with run.interruptible():
        scenarios.tune(None, 0.0)
    return scenarios.posed(search.level)
