"""The semidefinite program whose solution is one piece of a proof over a box.

It states the inequalities of `_proof.forms.box` in a frame, each with a small margin. The
multipliers of a real block are D and a skew G. The signals that a filter makes are seldom
independent, so the objective has a little of the slack's trace, which keeps P bounded.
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
from sparsefir.lmi import Expression, Patterned, Program, Scalar, Symmetric, Variable

STEP = "box"
_GAP = 1e-3
_TRACE = 1e-7
_DOUBT = 1e9  # times the margin: the size that P may have, in the room that is left for rounding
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
    """The `program` for a kind of claim. A backend may stop once the bound is below `aim`."""

    def __init__(
        self, frame: Frame, kind: str, filters: Sequence[Array], aim: float, margin: float
    ) -> None:
        self.frame, self.kind, self.filters, loop = frame, kind, tuple(filters), frame.loop
        signals = filtered(loop, filters)
        rate, z, w = signals.rate.middle, signals.z.middle, signals.w.middle
        q, p = ([each.middle for each in side] for side in (signals.q, signals.p))
        n, free = len(rate), rate.shape[1] - len(w) * (kind == "variance")
        added = rate[len(frame.speeds) :, len(frame.speeds) : n]
        speeds = np.r_[
            frame.speeds, speeds_of(added + loop.discrete * np.eye(len(added)), loop.discrete)
        ]
        self._scales, self._P = speeds**-0.5, Symmetric("P", n)
        self._unit = frame.outputs[-1] if len(z) else 1.0
        X, rate, P = np.eye(n, free) * self._scales[:, None], rate * self._scales[:, None], self._P
        self._multipliers = [
            _Multiplier(block, q[i][:, :free], p[i][:, :free], str(i))
            for i, block in enumerate(loop.blocks)
        ]
        change = X.T @ P @ rate[:, :free]
        terms = [change, change.T, *(each.form for each in self._multipliers)]
        terms += [rate[:, :free].T @ P @ rate[:, :free]] * loop.discrete
        slack = -_total(terms) - z[:, :free].T @ z[:, :free]
        doubt = signals.rate.radius[:, :free] / speeds[:, None]  # what rounding adds, if P is I
        doubt = doubt.sum(axis=0) + np.pad(doubt.sum(axis=1), (0, free - n))
        slack = slack - np.diag(np.minimum(_DOUBT * margin * doubt, 0.1))
        definite = [M for each in self._multipliers for M in each.definite]
        self._t, self._first = Scalar("t"), list[_Multiplier]()
        if kind in ("decay", "region"):
            self.program = self._widest([slack, *definite])
            return
        self._aim = (aim / self._unit) ** 2
        if kind == "gain":
            matrices = [slack + self._t * (w.T @ w)]
            objective = self._t.entries * (1 / self._aim)
        else:
            kept = n + np.flatnonzero(impulsive(loop))
            rate, z, w = rate[:, kept], z[:, kept] * loop.discrete, w[:, kept]
            terms = [rate.T @ P @ rate]
            for i, block in enumerate(loop.blocks):
                shared = self._multipliers[i].D
                own = _Multiplier(block, q[i][:, kept], p[i][:, kept], f"{i}'", shared)
                self._first.append(own)
                terms += [own.form] * (loop.discrete or block.kind == REAL)
                definite += [M / self._aim for M in own.definite] * (block.kind != DYNAMIC)
            self._Z = Symmetric("Z", len(w))
            matrices = [slack, (w.T @ self._Z @ w - _total(terms) - z.T @ z) / self._aim]
            objective = self._Z.trace() * (1 / self._aim)
        lmis = [M >> margin * np.eye(M.shape[0]) for M in (*matrices, *definite)]
        for M in *matrices, *definite:
            objective = objective + M.trace() * _TRACE
        self.program = Program(lmis, minimize=objective, name=STEP, goal=1.0, gap=_GAP)

    def _widest(self, matrices: list[Expression]) -> Program:
        """Stability has no bound to lower, so the margin is raised, with multipliers of size 1."""
        t, size = self._t, _total([M.trace() for M in matrices[1:] or matrices])
        return Program(
            [M >> t * np.eye(M.shape[0]) for M in matrices],
            minimize=(matrices[0].trace() + size) * _TRACE - t.entries,
            nonnegative=[size - sum(M.shape[0] for M in matrices[1:]), 1 - t.entries],
            name=STEP,
            goal=-_ENOUGH,
            gap=0.1,
        )

    def bound(self, values: Values) -> float:
        """Return the bound that a solution claims: 0 if it claims stability, or else infinity."""
        if self.kind in ("decay", "region"):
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
            for multipliers in (self._multipliers, self._first)
        )
        impulse = (factor * values[self._Z], *first) if self.kind == "variance" else ()
        P = factor * values[self._P] * np.outer(scales, scales)
        return Piece(condition, box, frame.basis, P, self.filters, tuple(later), impulse)


def _total(terms: Sequence[_T]) -> _T:
    return functools.reduce(operator.add, terms)
