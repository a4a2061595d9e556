"""The work that is timed: the steps and the whole synthesis of a mass-spring chain."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

import sparsefir as sf
from sparsefir import examples
from sparsefir._arrays import Array
from sparsefir._configuration import Selection
from sparsefir._studies.check import check_step
from sparsefir._studies.measure import Log
from sparsefir.formulation import Formulation
from sparsefir.lmi import Backend, Program, Solution, get_backend

CAPS = {"F0": 10, "P": 5, "K": 2}
ROUNDS = 20
MASSES = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
SPARSE_MASSES = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1_000, 2_000, 5_000, 10_000)
STOCK = "cvxopt-stock"

_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    STOCK: ("cvxopt", {"kkt": "chol"}),  # the fastest of CVXOPT's own KKT solvers
    "picos:mosek": ("picos:mosek", {"settings": {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}}}),
}


def sizes_for_asv(sizes: Sequence[int] = MASSES) -> list[int]:
    return [n for n in sizes if n <= int(os.environ.get("SPARSEFIR_BENCH_MASSES", "16"))]


def backend_labels() -> list[str]:
    """Return the backends that can run here, and CVXOPT with its own KKT solver."""
    names = sf.available_backends()
    return [*names, STOCK] if "cvxopt" in names else names


def backend_of(label: str) -> Backend:
    name, options = _OPTIONS.get(label, (label, {}))
    return get_backend(name, **options)


def warmed_up(label: str) -> Backend:
    """Return a backend that has solved a small program, so that imports are behind it."""
    backend = backend_of(label)
    backend.solve(_small_program(), iterations=2)
    return backend


@functools.cache
def _small_program() -> Program:
    return Chain(2).program("P")


class Chain:
    """The scaling problem as a researcher would pose it: unscaled, from ``K = -[0 I]``."""

    def __init__(self, masses: int, *, uneven: bool = False, order: int = 0) -> None:
        self.example, self.order = examples.chain(masses, uneven=uneven), order
        self.taps = np.zeros((order + 1, masses, 2 * masses))
        self.taps[0] -= self.example.pattern
        self.K = np.hstack(list(self.taps[::-1]))

    def program(self, step: str) -> Program:
        """Return a step, with no hints. The K-step's P is a Gramian, the same for all backends."""
        example = self.example
        steps = Formulation(example.plant, example.pattern, order=self.order, mu=example.mu)
        builders: dict[str, Callable[[], Program]] = {
            "F0": steps.f0_step,
            "P": lambda: steps.p_step(self.K),
            "K": lambda: steps.k_step(self._gramian),
        }
        return builders[step]()

    def synthesize(self, backend: Backend, strategy: str, rounds: int = ROUNDS) -> sf.Result:
        """Design for the chain's target, with no hints."""
        return sf.synthesize(
            self.example.plant,
            self.example.pattern,
            order=self.order,
            mu=self.example.mu,
            backend=Log(hints=False).relayed(Selection(backend)),
            strategy=strategy,
            max_rounds=rounds,
        )

    @functools.cached_property
    def _gramian(self) -> Array:
        plant = self.example.plant
        A, B, *_ = sf.Controller(self.taps, plant.dt).closed_loop(plant)
        W = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T + 0.01 * np.eye(len(A)))
        return (W + W.T) / 2


def shortfall(program: Program, solution: Solution) -> float:
    """Return how far the step's inequality is from holding, so that lower is better."""
    return -check_step(program, solution.x).margin
