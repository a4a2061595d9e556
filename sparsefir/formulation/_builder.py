"""The one builder of the F_0 step, the P-step, the K-step and the PK-step."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._proof.definiteness import definiteness
from sparsefir.formulation._forms import LyapunovForm, Target, Values
from sparsefir.formulation._gain import Gain
from sparsefir.formulation._objectives import Objective
from sparsefir.formulation._overbound import fixed_overbound, overbound
from sparsefir.goals._conditions import Conditions, with_margin
from sparsefir.lmi import BlockLMI, Program, Scalar, Symmetric, Variable, identity
from sparsefir.lmi._expression import Point


class Steps:
    """The programs for some targets, each of which has one of the `lyapunov` matrices.

    With `margin`, a step maximizes the margin t by which all the conditions hold. Without, it
    minimizes the part of the `objective` that depends on its variables, which may be nothing.
    The Lyapunov matrices are full, unless they are given another `form`.
    """

    def __init__(
        self,
        gain: Gain,
        targets: Sequence[Target],
        margin: bool = True,
        objective: Objective | None = None,
        form: LyapunovForm | None = None,
    ) -> None:
        self.gain, self.targets, self.t = gain, targets, Scalar("t")
        self.mu = Scalar("mu", r"\mu")
        self._margin = self.t if margin and objective is None else None
        self.greatest = Conditions() if self._margin is None else Conditions(cost=-self.t.entries)
        self.conditions, self.lyapunov = Conditions(), []
        self.start: Values = {}
        self.form = form = form or LyapunovForm()
        count: Counter[str] = Counter()
        for target in targets:
            count[name := target.goal._symbol] += 1
            P, guess = form.matrix(name if count[name] == 1 else f"{name}_{count[name]}", target)
            conditions, start = form.conditions(target, P, gain.change, self._margin)
            self.conditions += conditions
            if target.guess is not None:
                self.conditions += target.goal._normalization(P, guess)
            self.lyapunov.append(P)
            self.start |= {P: guess} | start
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
        self,
        point: Point,
        goal: float | None = None,
        cost: Conditions | None = None,
        gap: float | None = None,
    ) -> Program:
        """Return the program in the gain, for the Lyapunov matrices of a point that it starts from.

        It maximizes the margin, unless another `cost` is given.
        """
        fixed = self.conditions.fix({P: point[P] for P in self.lyapunov})
        start = {**self.gain.inside(), **point, **({} if cost else {self.t: np.zeros(())})}
        conditions = fixed + (cost or self.greatest) + self._in_K
        return self._step("K", conditions, self.gain.variables, start, goal, gap)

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

    def bound_step(self, gain: Point, margin: float, gap: float) -> Program:
        """Return the P-step that minimizes `mu`, for one target on the H-infinity norm."""
        conditions = Conditions((self._bounded(margin).fix(gain),), cost=self.mu.entries)
        start = {**self.start, self.mu: np.array(2.0)}
        return conditions.program("P", self.lyapunov, start, None, gap)

    def joint_bound_step(
        self, P: Array, gain: Point, R: Array, S: Array, margin: float, gap: float
    ) -> Program:
        """Return the PK-step that minimizes `mu` near a point of F. See `fixed_overbound`."""
        product = self.conditions.products[0]._replace(lmi=self._bounded(margin))
        point = {self.lyapunov[0]: P}
        lmi = fixed_overbound(product, self.gain.change, gain, point, R, S)
        conditions = Conditions((lmi,), cost=self.mu.entries) + self._in_K
        start = {**point, **gain, self.mu: np.array(1.3)}
        return conditions.program("PK", [*self.lyapunov, *self.gain.variables], start, None, gap)

    def margin(self, program: Program, point: Values) -> float:
        """Return the least eigenvalue, at unit diagonal, of a step's LMIs with no margin off."""
        unshifted = {**point, self.t: np.zeros(())}
        lmis = program.lmis[: 1 if program.name == "F0" else len(self.conditions.lmis)]
        return min((definiteness(lmi.evaluate(unshifted)).margin for lmi in lmis), default=1.0)

    def _bounded(self, margin: float) -> BlockLMI:
        """Return the first target's F with a fixed margin, and `mu` times its squared bound."""
        lmi, I_z = self.conditions.lmis[0], identity(self.targets[0].plant.nz)
        square = self.targets[0].bound ** 2
        return lmi.fix({self.t: np.array(margin)}).shifted(
            {3: square * I_z - square * (self.mu * I_z)}
        )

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
