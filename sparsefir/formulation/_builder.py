"""The one builder of the F_0 step, the P-step, the K-step and the PK-step."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant
from sparsefir._proof.definiteness import definiteness
from sparsefir.formulation._gain import Gain
from sparsefir.formulation._objectives import Objective
from sparsefir.formulation._overbound import overbound
from sparsefir.goals._conditions import Conditions, Remainder, with_margin
from sparsefir.goals._protocols import (
    HasConditions,
)
from sparsefir.lmi import BlockLMI, Patterned, Program, Scalar, Symmetric, Variable
from sparsefir.lmi._expression import Point

Values = dict[Variable, Array]


class Target(NamedTuple):
    """The demand that a goal's value be below `bound`, and a `guess` at its Lyapunov matrix.

    The plant has no D22, and its static gain is the change from the steps' origin.
    """

    goal: HasConditions
    plant: Plant
    bound: float
    guess: Array | None = None
    remainder: Remainder | None = None  # at a corner of a hull of sampled plants


class Steps:
    """The programs for some targets, each of which has one of the `lyapunov` matrices.

    With `margin`, a step maximizes the margin t by which all the conditions hold. Without, it
    minimizes the part of the `objective` that depends on its variables, which may be nothing.
    With `hull`, the targets of one goal are the corners of a hull, and share their `slacks`.
    """

    def __init__(
        self,
        gain: Gain,
        targets: Sequence[Target],
        margin: bool = True,
        objective: Objective | None = None,
        hull: bool = False,
    ) -> None:
        self.gain, self.targets, self.t = gain, targets, Scalar("t")
        self._margin = self.t if margin and objective is None else None
        self.greatest = Conditions() if self._margin is None else Conditions(cost=-self.t.entries)
        self.conditions, self.lyapunov = Conditions(), []
        self.start: Values = {}
        self.slacks: list[list[Patterned]] = []
        shared: dict[HasConditions, list[Patterned]] = {}
        count: Counter[str] = Counter()
        for goal, plant, bound, guess, remainder in targets:
            count[name := goal._symbol] += 1
            P = Symmetric(name if count[name] == 1 else f"{name}_{count[name]}", plant.nx)
            if hull:
                if goal not in shared:
                    shared[goal] = self._slack_variables(goal, plant, guess)
                self.slacks.append(G := shared[goal])
                conditions, start = goal._corner(plant, P, G, gain.change, bound, self.t, remainder)
                start |= {} if remainder is None else {remainder.epsilon: np.ones(())}
            else:
                conditions, start = goal._conditions(plant, P, gain.change, bound, self._margin)
            self.conditions += conditions
            if guess is not None:
                self.conditions += goal._normalization(P, guess)
            self.lyapunov.append(P)
            self.start |= {P: np.eye(plant.nx) if guess is None else guess} | start
        self._in_P = (objective or Objective()).in_P(self.lyapunov[0])
        self._in_K = (objective or Objective()).in_K(gain) + gain.within_bounds()

    def relaxation(self) -> BlockLMI | None:
        """Return F_0 for the first target, if its goal has one."""
        goal, plant, bound, *_ = self.targets[0]
        return goal._relaxation(plant, self.lyapunov[0], self.gain.change, bound)

    def f0_step(
        self,
        F_0: BlockLMI,
        goal: float | None = None,
        gap: float | None = None,
        blocks: Sequence[int] = (0, 3),
    ) -> Program:
        """Return the program in P and the gain that gives the first guess.

        The margin is on these `blocks`: 0 is the states', 1 is P, and 3 is the squared bound.
        """
        P, conditions = self.lyapunov[0], with_margin(F_0, self._margin, blocks) + self.greatest
        conditions += self._in_P + self._in_K
        variables = [P, *self.gain.variables]
        return self._step("F0", conditions, variables, {P: self.start[P]}, goal, gap)

    def at(self, gain: Point | None = None) -> Conditions:
        """Return the conditions on the Lyapunov matrices alone, by default at the origin."""
        return self.conditions.fix(gain or self.gain.point(self.gain.origin))

    def p_step(
        self,
        gain: Point | None = None,
        start: Point | None = None,
        goal: float | None = None,
        gap: float | None = None,
        size: float | None = None,
    ) -> Program:
        """Return the program in the Lyapunov matrices, which may stop at the margin `goal`.

        With a `size`, each is on average at most that many times its guess.
        """
        conditions = self.at(gain) + self.greatest + self._in_P
        for P in self.lyapunov if size else ():
            mean = P.inner(np.linalg.pinv(self.start[P], hermitian=True)) / max(P.shape[0], 1)
            conditions += Conditions(nonnegative=((size or 0.0) - mean,))
        start = {**self.start, **(start or {})}
        return self._step("P", conditions, self.lyapunov, start, goal, gap)

    def k_step(
        self, point: Point, goal: float | None = None, cost: Conditions | None = None
    ) -> Program:
        """Return the program in the gain, for the Lyapunov matrices of a point that it starts from.

        It maximizes the margin, unless another `cost` is given.
        """
        fixed = self.conditions.fix({P: point[P] for P in self.lyapunov})
        start = {**self.gain.inside(), **point, **({} if cost else {self.t: np.zeros(())})}
        conditions = fixed + (cost or self.greatest) + self._in_K
        return self._step("K", conditions, self.gain.variables, start, goal)

    def pk_step(
        self, point: Values, weights: Sequence[Array], reach: float = 1.0, gap: float | None = None
    ) -> tuple[Program, list[Symmetric]]:
        """Return the program in the Lyapunov matrices and the gain, around a P-step's point.

        There is one of the `weights`, and one returned variable that corrects it, for each of the
        conditions' products. See `overbound`.
        """
        bounded, corrections = {}, []
        for i, (product, R) in enumerate(zip(self.conditions.products, weights, strict=True)):
            corrections.append(S := Symmetric(f"S_{i}", R.shape[1]))
            bounded[product.lmi] = overbound(product, self.gain, point, R, S, reach)
        lmis = tuple(bounded.get(lmi, lmi) for lmi in self.conditions.lmis)
        conditions = Conditions(lmis, self.conditions.nonnegative) + self.greatest + self._in_K
        start = {**self.gain.inside(), **point}
        start.update((S, np.eye(S.shape[0])) for S in corrections)
        variables = [*self.lyapunov, *self.gain.variables]
        return self._step("PK", conditions, variables, start, None, gap), corrections

    def margin(self, program: Program, point: Values) -> float:
        """Return the least eigenvalue, at unit diagonal, of a step's LMIs with no margin off."""
        unshifted = {**point, self.t: np.zeros(())}
        lmis = program.lmis[: 1 if program.name == "F0" else len(self.conditions.lmis)]
        return min((definiteness(lmi.evaluate(unshifted)).margin for lmi in lmis), default=1.0)

    def _slack_variables(
        self, goal: HasConditions, plant: Plant, guess: Array | None
    ) -> list[Patterned]:
        """Each slack starts at P, which is exact for one corner. The second has units of time."""
        first, P = sum(map(len, self.slacks)) + 1, np.eye(plant.nx) if guess is None else guess
        G = [Patterned(f"G_{first + i}", np.ones(P.shape)) for i in range(goal._slacks)]
        speed = 1.0 if plant.dt else np.abs(plant.A).sum(axis=0).max(initial=0.0) or 1.0
        self.start |= dict.fromkeys(G, P) | {G[1]: P / speed}
        return G

    def _step(
        self,
        name: str,
        conditions: Conditions,
        variables: Sequence[Variable],
        start: Point,
        goal: float | None,
        gap: float | None = None,
    ) -> Program:
        if self._margin is None:
            return conditions.program(name, variables)
        return conditions.program(name, variables, start, goal, gap)
