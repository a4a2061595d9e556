"""A sparse problem on a small subspace of its states, which grows where the whole plant differs."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._methods.descent.sparse.space import SparseSpace
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales, unit_columns
from sparsefir._numerics.sparse_norm import arnoldi
from sparsefir._problem.problem import Problem, Requirement
from sparsefir._proof.enclosure import dense

_SHIFTS, _SLOW_MODES = 6, 16
MOST_SIGNALS = 16  # controls and measurements, each of which adds a state at each shift
_LARGEST_ORDER, _MOST_CONTROLS = 200, 100  # up to which a dense search is about as quick
_MOST_CHANNELS = 3e7  # entries of D11, which a dense plant stores


def is_small(problem: Problem) -> bool:
    """Say whether the problem is its own projection."""
    signals = max(max(each.plant.nw, each.plant.nz) for each in problem.requirements)
    few = min(problem.structure.nu, problem.structure.ny) <= _MOST_CONTROLS
    return few and max(problem.states, signals / 4) <= _LARGEST_ORDER


def has_projection(problem: Problem) -> bool:
    """Say whether a projection that keeps the response from u to y is small."""
    structure, plants = problem.structure, problem.plants
    added = max(each.plant.nx - plants[each.index].nx for each in problem.requirements)
    fit = all(x.nw * x.nz <= _MOST_CHANNELS and not x._weight_states for x in plants)
    fit = fit and not any(goal.opened for goal in problem.goals)
    return fit and structure.nu + structure.ny <= MOST_SIGNALS and added <= _LARGEST_ORDER


def dense_copy(problem: Problem) -> Problem:
    return _made_dense(problem, [plant._dense() for plant in problem.plants])


def _made_dense(problem: Problem, plants: Sequence[Plant]) -> Problem:
    """Return the problem on dense plants that stand for its own, with the same unknowns."""
    return dataclasses.replace(problem, plants=tuple(plants), structure=problem.structure.dense())


class Projection:
    """An orthonormal basis for each plant, in balanced states.

    It starts from the slowest modes, and from the responses of the states to u and of y to the
    states at real points that span the plants' rates and lie beyond their poles.
    """

    def __init__(self, space: SparseSpace) -> None:
        self._whole = whole = space.problem
        growth = -min(each.decay for each in space.loops(space.neutral))
        self._scales = [state_scales(plant.A) for plant in whole.plants]
        self._bases = [np.zeros((plant.nx, 0)) for plant in whole.plants]
        least = 1.3 * max(space.slowest, growth)
        for index, plant in enumerate(whole.plants):
            M = sparse.eye(plant.nx) if plant.E is None else plant.E
            for k, shift in enumerate(np.geomspace(least, max(least, space.fastest / 3), _SHIFTS)):
                solve = sparse.factorized((shift + bool(plant.dt)) * M - plant.A).solve
                self._add(index, solve(dense(plant.B2)), solve(dense(plant.C2).T, "T"))
                if not k:
                    start = np.random.default_rng(0).random(plant.nx) * self._scales[index]
                    slow = arnoldi(lambda v: solve(M @ v), start, _SLOW_MODES)[0].T  # noqa: B023
                    self._add(index, slow, slow[:, :0])

    def enrich(self, requirement: Requirement, states: Array, adjoints: Array) -> None:
        """Add some states and adjoint states of a requirement's loop."""
        nx = self._whole.plants[requirement.index].nx
        self._add(requirement.index, states[:nx], adjoints[:nx])

    def problem(self) -> Problem:
        return _made_dense(self._whole, [self._projected(i) for i in range(len(self._bases))])

    def _add(self, index: int, states: Array, adjoints: Array) -> None:
        x, V = self._scales[index][:, None], self._bases[index]
        new = np.hstack([unit_columns(states / x), unit_columns(adjoints * x)])
        new = np.hstack([new.real, new.imag])
        for _ in range(2):
            new = new - V @ (V.T @ new)
        U, sizes, _ = np.linalg.svd(new, full_matrices=False)
        self._bases[index] = np.linalg.qr(np.hstack([V, U[:, sizes > 1e-7]]))[0]

    def _projected(self, index: int) -> Plant:
        plant, x, V = self._whole.plants[index], self._scales[index][:, None], self._bases[index]
        V, W = V * x, V / x
        if plant.E is not None:
            W = scipy.linalg.solve(V.T @ (plant.E.T @ W), W.T, transposed=True).T
        A, B1, B2, C1, C2, *D = plant.matrices
        matrices = W.T @ (A @ V), W.T @ B1, W.T @ B2, C1 @ V, C2 @ V, *map(dense, D)
        names = {signal: each for signal, each in plant.names.items() if signal != "x"}
        return Plant(*matrices, D22=dense(plant.D22), dt=plant.dt, names=names)
