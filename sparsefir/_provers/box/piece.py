"""The semidefinite program whose solution is one piece of a proof over a box.

It states the inequalities of `_proof.forms.box` in a frame, each with a small margin. The
multipliers of a real block are D and a skew G. The signals that a filter makes are seldom
independent, so the objective has a little of the unknowns' size, which keeps them bounded.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from sparsefir._arrays import Array
from sparsefir._proof.claims import Piece
from sparsefir._proof.forms.box import impulsive
from sparsefir._proof.sets.filtered import filtered
from sparsefir._proof.sets.ports import DYNAMIC, REAL, Block
from sparsefir._provers.box.frame import Frame, speeds_of
from sparsefir.lmi import Expression, Linear, Patterned, Program, Scalar, Symmetric, Variable

STEP = "box"
STABILITY = "stability"  # the kind of a condition that has no w and no z
_GAP = 1e-3
_TRACE = 1e-7
_MARGIN = 1e-5
_LARGE_P = 1e3  # in the frame, where P is about I
_ENOUGH = 1e-4  # a margin of stability at which a backend may stop

Values = dict[Variable, Array]
_T = TypeVar("_T")


class _Multiplier:
    """The unknowns of one block, their quadratic `form`, and what must be `definite`."""

    def __init__(
        self, block: Block, q: Array, p: Array, name: str, shared: Symmetric | None = None
    ) -> None:
        self.block, self.G = block, None
        k, r = len(q), block.reads
        if block.kind == REAL:
            self.D = Symmetric(f"D{name}", k)
            self.form: Expression = q.T @ self.D @ q - p.T @ self.D @ p
            pattern = np.triu(np.ones((k, k)), 1) * (np.arange(k) >= k - r)  # P has the rest
            if pattern.any() and q[:-r].any():
                self.G = Patterned(f"G{name}", pattern)
            elif r > 1:
                self.G = Patterned(f"G{name}", pattern * (np.arange(k) >= k - r)[:, None])
            if self.G is not None:
                half = q.T @ self.G @ p - p.T @ self.G @ q
                self.form = self.form + half + half.T
            self.definite: list[Expression] = [self.D]
        elif block.kind == DYNAMIC:
            self.D = D = Symmetric(f"D{name}", k // r) if shared is None else shared
            terms = [q[i::r].T @ D @ q[i::r] for i in range(r)]
            terms += [
                -p[i :: block.drives].T @ D @ p[i :: block.drives] for i in range(block.drives)
            ]
            self.form, self.definite = _total(terms), [D]
        else:
            self.D = D = Symmetric(f"D{name}", k + len(p), pattern=np.eye(k + len(p)))
            on_q, on_p, R = D[:k, :k], D[k:, k:], block.bound
            self.form = q.T @ on_q @ q - p.T @ on_p @ p
            self.definite = [on_p, on_q - R.T @ on_p @ R]

    def value(self, values: Values, q_units: Array, p_units: Array) -> Array:
        """Return the checker's matrix, for signals that are these units times the program's."""
        D = values[self.D]
        if self.block.kind == DYNAMIC:
            return D / q_units[0] ** 2
        if self.block.kind != REAL:
            return (D.diagonal() / np.r_[q_units, p_units] ** 2)[None]
        G = 0 * D if self.G is None else values[self.G]
        units = np.resize(q_units, len(D))
        return np.asarray((D + G - G.T) / np.outer(units, units))


class PieceProgram:
    """The inequalities for a kind of claim. A backend may stop once the bound is below `aim`."""

    def __init__(self, frame: Frame, kind: str, filters: Sequence[Array], aim: float) -> None:
        self.frame, self.kind, self.filters, loop = frame, kind, tuple(filters), frame.loop
        self._signals = signals = filtered(loop, filters)
        n, nz, nw = signals.rate.shape[0], signals.z.shape[0], signals.w.shape[0]
        added = signals.rate.middle[len(frame.speeds) :, len(frame.speeds) : n]
        added = speeds_of(added + loop.discrete * np.eye(len(added)), loop.discrete)
        self._scales = np.r_[frame.speeds, added] ** -0.5
        self._unit = float(frame.outputs[-1]) if nz else 1.0
        self._aim = (aim / self._unit) ** 2
        self._P, self._t, self._Z = Symmetric("P", n), Scalar("t"), Symmetric("Z", nw)
        self._later = self._multipliers(variables := np.arange(signals.rate.shape[1]), "")
        self._first: list[_Multiplier] = []
        self._matrices = [self._slack(variables)]
        self._definite = [M for each in self._later for M in each.definite]
        if kind == "variance":
            self._matrices = [self._matrices[0][:-nw, :-nw], self._impulse()]

    def program(self, spoilt: Values | None = None) -> Program:
        """After a solution that rounding `spoilt`, the margins are wider by a share of its size."""
        if self.kind == STABILITY:
            return self._widest([*self._matrices, *self._definite])
        margins = [(M, _MARGIN) for M in self._matrices]
        margins += [(M, _MARGIN / 10) for M in self._definite]
        square = self._t.entries if self.kind == "gain" else self._Z.trace()
        objective, lmis = square * (1 / self._aim) + self._size() * _TRACE, []
        for M, margin in margins:
            sizes = np.zeros(M.shape[0]) if spoilt is None else abs(M.evaluate(spoilt).diagonal())
            lmis.append(M >> np.diag(margin * (1 + sizes)))
        return Program(lmis, minimize=objective, name=STEP, goal=1.0, gap=_GAP)

    def _multipliers(self, variables: Array, mark: str) -> list[_Multiplier]:
        """A dynamic block keeps the multiplier that it has, since its form is summed over time."""
        found = []
        for i, block in enumerate(self.frame.loop.blocks):
            q, p = (side[i].middle[:, variables] for side in (self._signals.q, self._signals.p))
            found.append(_Multiplier(block, q, p, f"{i}{mark}", self._later[i].D if mark else None))
        return found

    def _slack(self, variables: Array) -> Expression:
        """Leave room for the rounding in the loop, which is large beside a slow state's speed."""
        signals, scales, P = self._signals, self._scales[:, None], self._P
        rate, z, w = signals.rate.middle * scales, signals.z.middle, signals.w.middle
        change = (np.eye(*rate.shape) * scales).T @ P @ rate
        terms = [change, change.T, *(each.form for each in self._later)]
        terms += [rate.T @ P @ rate] * self.frame.loop.discrete
        terms += [self._t * -(w.T @ w)] * (self.kind == "gain")
        doubt = signals.rate.radius * scales**2
        doubt = doubt.sum(axis=0) + np.pad(doubt.sum(axis=1), (0, len(variables) - len(rate)))
        return -_total(terms) - (z.T @ z + np.diag(np.minimum(_LARGE_P * doubt, 0.1)))

    def _impulse(self) -> Expression:
        loop, signals = self.frame.loop, self._signals
        kept = signals.rate.shape[0] + np.flatnonzero(impulsive(loop))
        rate = signals.rate.middle[:, kept] * self._scales[:, None]
        z, w = signals.z.middle[:, kept] * loop.discrete, signals.w.middle[:, kept]
        self._first = self._multipliers(kept, "'")
        terms = [rate.T @ self._P @ rate]
        for each in self._first:
            terms += [each.form] * (loop.discrete or each.block.kind == REAL)
            self._definite += [M / self._aim for M in each.definite] * (each.block.kind != DYNAMIC)
        return (w.T @ self._Z @ w - _total(terms) - z.T @ z) / self._aim

    def _size(self) -> Linear:
        """Return the traces of the unknowns' parts that are positive definite."""
        leading = np.diag(np.arange(len(self._scales)) < self._signals.nominal).astype(float)
        sizes = [each.D.trace() for each in self._later]
        sizes += [each.D.trace() * (1 / self._aim) for each in self._first]
        return _total([self._P.inner(leading), *sizes])

    def _widest(self, matrices: list[Expression]) -> Program:
        """Stability has no bound to lower, so the margin is raised, with unknowns of size 1."""
        t, size = self._t, self._size()
        return Program(
            [M >> t * np.eye(M.shape[0]) for M in matrices],
            minimize=size * _TRACE - t.entries,
            nonnegative=[size - matrices[0].shape[0], 1 - t.entries],
            name=STEP,
            goal=-_ENOUGH,
            gap=0.1,
        )

    def bound(self, values: Values) -> float:
        """Return the bound that a solution claims: 0 if it claims stability, or else infinity."""
        if self.kind == STABILITY:
            return 0.0 if values[self._t] > 0 else math.inf
        square = values[self._t] if self.kind == "gain" else np.trace(values[self._Z])
        return math.sqrt(abs(square) * (1 + 1e-9)) * self._unit

    def piece(self, values: Values, condition: int, box: Array) -> Piece:
        """Return a solution in the units of the given loop."""
        frame, factor = self.frame, self._unit**2
        q_units = [frame.outputs[q] for q, _ in frame.loop.ports]
        p_units = [frame.inputs[p] for _, p in frame.loop.ports]
        pairs = zip([*q_units, *p_units], self.filters * 2, strict=True)
        units = np.concatenate([np.ones(len(frame.basis)), *(np.tile(x, len(F)) for x, F in pairs)])
        scales = self._scales / units
        later, first = (
            [factor * x.value(values, q_units[i], p_units[i]) for i, x in enumerate(multipliers)]
            for multipliers in (self._later, self._first)
        )
        impulse = (factor * values[self._Z], *first) if self.kind == "variance" else ()
        P = factor * values[self._P] * np.outer(scales, scales)
        return Piece(condition, box, frame.basis, P, self.filters, tuple(later), impulse)


def _total(terms: Sequence[_T]) -> _T:
    return functools.reduce(operator.add, terms)
