"""The work that is timed: the steps and the whole synthesis of a mass-spring chain."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

import sparsefir as sf
from sparsefir import Controller, examples
from sparsefir._arrays import Array
from sparsefir._models.fir import augment
from sparsefir._models.plant import close_loop
from sparsefir._proof import Verdict
from sparsefir.formulation import Formulation
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Certificate
from sparsefir.lmi import Backend, Program, Solution, get_backend

CAPS = {"F0": 10, "P": 5, "K": 2}
STOCK = "cvxopt (stock)"
_GOAL = 1e-9
_MOST_ITERATIONS = 30
_TRIED_CAPS = (5, 7, 10, 15)


def backend_labels() -> list[str]:
    """Return the backends that can run here, and CVXOPT with its own fastest KKT solver."""
    names = sf.available_backends()
    return [*names, STOCK] if "cvxopt" in names else list(names)


def backend_of(label: str) -> Backend:
    """Return a backend that has solved a small program, so that imports are behind it."""
    backend = get_backend("cvxopt", kkt="chol") if label == STOCK else get_backend(label)
    backend.solve(Chain(2).program("P"), iterations=2)
    return backend


class Chain:
    """The scaling problem as a researcher would pose it: unscaled, from ``K = -[0 I]``, P = I."""

    def __init__(self, masses: int, *, uneven: bool = False, order: int = 0) -> None:
        self.example, self.order = examples.chain(masses, uneven=uneven), order
        self.augmented = augment(self.example.plant, order)
        self.K = -np.eye(masses, self.augmented.ny, self.augmented.ny - masses)
        self.mu = self.example.mu
        if masses < 8:  # so short a chain resonates above that target, and has no certificate
            A, B, C, D, dt = close_loop(self.augmented, self.K)
            self.mu = max(self.mu, 1.2 * sf.hinf_norm(A, B, C, D, dt=dt) ** 2)
        self.formulation = self.formulate()

    def formulate(self) -> Formulation:
        example = self.example
        return Formulation(example.plant, example.pattern, order=self.order, mu=self.mu)

    def program(self, step: str) -> Program:
        """Return a step. The K-step's P is a Gramian, so that it is one for all backends."""
        builders: dict[str, Callable[[], Program]] = {
            "F0": self.formulation.f0_step,
            "P": lambda: self.formulation.p_step(self.K),
            "K": lambda: self.formulation.k_step(self._gramian, start=self.K),
        }
        return builders[step]()

    def check(self, program: Program, solution: Solution) -> Verdict:
        """Return the core's verdict on the P that a P-step returned."""
        if solution.x is None:
            return Verdict(False, float("nan"))
        P = program.unpack(solution.x)[self.formulation.P]
        gain = Controller(self.K[None], self.augmented.dt)
        return Certificate(Hinf(), 0, self.mu**0.5, P).check(self.augmented, gain)

    def certify(self, backend: Backend, cap: int = _MOST_ITERATIONS) -> tuple[Solution, bool]:
        """Assemble the P-step, solve it until F > 0 or the cap, and have the core check it."""
        program = self.formulation.p_step(self.K, goal=_GOAL)
        solution = backend.solve(program, iterations=cap)
        return solution, self.check(program, solution).holds

    def certifying_cap(self, backend: Backend) -> int | None:
        """Return a cap at which the P-step ends in a certificate, or None if there is none.

        Most solvers cannot stop at a goal, so for them it is the first of a few that works.
        """
        if Chain(8).certify(backend)[0].stop == "goal":
            return _MOST_ITERATIONS
        return next((cap for cap in _TRIED_CAPS if self.certify(backend, cap)[1]), None)

    def synthesize(self, backend: Backend, strategy: str = "lmi") -> sf.Result:
        example = self.example
        return sf.synthesize(
            example.plant,
            example.pattern,
            order=self.order,
            mu=self.mu,
            backend=backend,
            strategy=strategy,
        )

    @functools.cached_property
    def _gramian(self) -> Array:
        A, B, *_ = close_loop(self.augmented, self.K)
        W = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T + 0.01 * np.eye(len(A)))
        return (W + W.T) / 2
