"""Covering the box of an uncertain plant with proofs, by branch and bound.

The piece with the highest bound is refined next. It gets multipliers of a higher order if those
cost no more than the work so far, and is otherwise halved along the parameter that matters most.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.h2 import h2_of
from sparsefir._numerics.norm import gain_estimate
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Claim, Evidence
from sparsefir._proof.claims import Piece
from sparsefir._proof.forms.box import check_piece, impulsive
from sparsefir._proof.sets.conditions import conditions
from sparsefir._proof.sets.opened import Family
from sparsefir._proof.sets.ports import DYNAMIC, REAL, Opened
from sparsefir._provers.box.filters import filters_for
from sparsefir._provers.box.frame import Frame, UnstableCentre, centre
from sparsefir._provers.box.piece import STABILITY, PieceProgram, Values
from sparsefir.lmi import Program

PROVER = "multipliers"

_ORDERS = (0, 0), (0, 4), (0, 6), (1, 6), (1, 8), (2, 8), (2, 12), (3, 12), (4, 12), (6, 12)
"""The orders of the filters of real and of dynamic blocks, as they are tried."""

_LAST_TO_FIND = _ORDERS.index((2, 12))
_MOST_ADDED = 80  # states of filters
_FREE_WORK, _MOST_WORK = 12.0, 600.0  # in units of one small program
_LEAST_PROGRAMS = 16  # that a large loop gets, with static multipliers
_GAPS = 0.002, 0.01, 0.04  # what a backend aims at, what is enough, and what is enough late on
_GAP_FOR_WORK = 5e-4  # by which a unit of work widens what is enough
_MOST_DEPTH = 60
_PROGRESS = 0.998
_ROUNDING = 1e-3  # the most by which a solution fails, if it is worth solving again


class Solver(Protocol):
    """What solves the programs, and keeps the clock."""

    @property
    def expired(self) -> bool: ...

    def solved(self, program: Program) -> Values | None: ...


@dataclass(eq=False)
class _Node:
    """A box for one condition, with its own best `piece`, and perhaps two halves."""

    condition: int
    box: Array
    rung: int = 0  # in `_ORDERS`
    depth: int = 0
    last_rung: int = len(_ORDERS) - 1
    stalls: int = 0  # splits in a row that did not lower the bound
    own: float = math.inf
    piece: Piece | None = None
    frame: Frame | None = None
    is_tried: bool = False
    halves: list[_Node] = field(default_factory=list)

    @property
    def bound(self) -> float:
        return min(self.own, max((each.bound for each in self.halves), default=math.inf))

    def worst(self) -> _Node:
        """Return the leaf with the highest bound, and of equals one that was tried."""
        return (
            max(self.halves, key=lambda x: (x.bound, x.is_tried)).worst() if self.halves else self
        )

    def pieces(self) -> Iterator[Piece]:
        if self.piece is not None and self.own == self.bound:
            yield self.piece
        else:
            for each in self.halves:
                yield from each.pieces()


class Cover:
    """The proofs found so far for a claim. It raises InputError if none could exist.

    The bound of a norm is free, and any other claim is for its own bound alone. `seen` is the
    highest norm known to be attained. If a centre was worse than that, or its loop fails a
    condition, `point` is its place in the unit cube.
    """

    def __init__(self, claim: Claim, seen: float, effort: float = 1.0) -> None:
        self.claim, self.family, self._conditions = claim, Family(claim), conditions(claim)
        self.is_norm = self._conditions[0] is None
        self.kind, self.seen = (claim.kind, seen) if self.is_norm else (STABILITY, 0.0)
        self.point: tuple[float, ...] | None = None
        self._roots = [_Node(i, self.family.whole) for i in range(len(self._conditions))]
        self._work, self._effort, self._least_cost = 0.0, effort, 0.0

    @property
    def bound(self) -> float:
        """The least bound proved of a norm. For another claim it is 0 once that is proved."""
        return max(each.bound for each in self._roots)

    @property
    def evidence(self) -> Evidence:
        pieces = tuple(piece for each in self._roots for piece in each.pieces())
        return Evidence(np.zeros((0, 0)), pieces=pieces)

    def reach(self, bound: float, solver: Solver) -> bool:
        """Try to prove a bound below this one, and say whether that is done."""
        while self.seen < bound <= self.bound:
            aim = bound * (1 - 1e-6) if bound < math.inf else (self.seen or 1.0) * (1 + _GAPS[0])
            if not self._refine(aim, solver):
                break
        return self.bound < bound

    def tighten(self, floor: float, solver: Solver) -> float:
        """Lower the bound of a norm until it is near the value seen, or near the `floor`."""
        while (least := max(self.seen, floor)) < math.inf:
            gap = min(max(self._work * _GAP_FOR_WORK, _GAPS[1]), _GAPS[2])
            if self.bound <= least * (1 + gap) or not self._refine(least * (1 + _GAPS[0]), solver):
                break
        return self.bound

    def _refine(self, aim: float, solver: Solver) -> bool:
        """Work on the worst piece, or say that no more work is worth doing."""
        node = max(self._roots, key=lambda each: each.bound).worst()
        allowed = self._effort * max(_MOST_WORK, _LEAST_PROGRAMS * self._least_cost)
        if solver.expired or self._work > allowed or self.seen == math.inf:
            return False
        if not node.is_tried:
            self._try(node, aim, solver)
            return True
        rung = self._next_rung(node)
        if node.frame is not None and rung is not None:
            cost = _cost(node.frame.loop, rung)
            if cost <= max(_FREE_WORK, self._work) or not (_ORDERS[rung][0] and self._varies(node)):
                self._raise(node, node.frame, rung, aim, solver)
                return True
        if not self._varies(node) or node.stalls > node.box.shape[1] or node.depth >= _MOST_DEPTH:
            return False
        self._split(node, aim, solver)
        return True

    def _raise(self, node: _Node, frame: Frame, rung: int, aim: float, solver: Solver) -> None:
        """If a real block's higher order gains little, the halves of this box do without it."""
        before, bound, node.rung = node.rung, node.own, rung
        self._solve(node, frame, aim, solver)
        is_real = all(block.kind != DYNAMIC for block in frame.loop.blocks)
        if is_real and before and bound / (1 + _GAPS[1]) < node.own < math.inf:
            node.rung = node.last_rung = before

    def _varies(self, node: _Node) -> bool:
        return bool(node.frame.influences if node.frame else node.box.size)

    def _next_rung(self, node: _Node) -> int | None:
        """The highest orders only tighten a bound. A box that has none is better halved."""
        if node.frame is None:
            return None
        last = node.last_rung if node.own < math.inf else min(node.last_rung, _LAST_TO_FIND)
        states = [_states(node.frame.loop, rung) for rung in range(max(last, node.rung) + 1)]
        most = states[0] + _MOST_ADDED
        return next((i for i, n in enumerate(states) if states[node.rung] < n <= most), None)

    def _split(self, node: _Node, aim: float, solver: Solver) -> None:
        """With no frame, the parameters take turns."""
        influences = (
            node.frame.influences if node.frame else dict(enumerate(np.diff(node.box.T).flat))
        )
        i = max(influences, key=influences.__getitem__)
        lower, upper = node.box.copy(), node.box.copy()
        lower[1, i] = upper[0, i] = node.box[:, i].mean()
        inherited = node.rung, node.depth + 1, node.last_rung
        node.halves = [_Node(node.condition, box, *inherited) for box in (lower, upper)]
        for half in node.halves:
            if not solver.expired and self.seen < math.inf:
                self._try(half, aim, solver)
            half.stalls = (node.stalls + 1) * (_PROGRESS * node.own < half.own < math.inf)
        node.frame = None

    def _try(self, node: _Node, aim: float, solver: Solver) -> None:
        node.is_tried, condition, value = True, self._conditions[node.condition], 0.0
        self._work += 0.25
        try:
            with contextlib.suppress(np.linalg.LinAlgError):  # which a smaller box may mend
                loop = self.family.opened(node.box)
                loop = loop if condition is None else condition.applied(loop)
                value = self._value(loop) if condition is None else 0.0
                node.frame = Frame.of(loop, aim if self.kind == "gain" else 0.0)
        except UnstableCentre:
            value = math.inf
        if value > self.seen * (1 + 1e-6):
            self.seen, self.point = value, tuple(((1 + node.box.mean(axis=0)) / 2).tolist())
        if node.frame is not None:
            self._least_cost = _cost(node.frame.loop, 0)
            self._solve(node, node.frame, aim, solver)

    def _value(self, loop: Opened) -> float:
        """Return the norm at the centre of the box."""
        A, B, C, D, dt = centre(loop)
        system = StateSpace(
            A, B[:, loop.drives :], C[loop.reads :], D[loop.reads :, loop.drives :], dt
        )
        if self.kind == "gain":
            return gain_estimate(system)
        impulsive(loop)
        return h2_of(system)

    def _solve(self, node: _Node, frame: Frame, aim: float, solver: Solver) -> None:
        """Keep the solution if the checker accepts it. If rounding spoilt it, ask for more room."""
        filters = filters_for(frame, [_order(x.kind, node.rung) for x in frame.loop.blocks])
        stated, values = PieceProgram(frame, self.kind, filters, aim), None
        for _ in range(1 + self.is_norm):
            self._work += _cost(frame.loop, node.rung)
            values = solver.solved(stated.program(values))
            if values is None or not (bound := stated.bound(values)) < node.own:
                return
            piece = stated.piece(values, node.condition, node.box)
            verdict = check_piece(self.family, self._conditions[node.condition], piece, bound)
            if verdict.holds:
                node.own, node.piece = bound, piece
            if verdict.holds or verdict.margin < -_ROUNDING:
                return


def _order(kind: str, rung: int) -> int:
    return {REAL: _ORDERS[rung][0], DYNAMIC: _ORDERS[rung][1]}.get(kind, 0)


def _states(loop: Opened, rung: int) -> int:
    return loop.E.shape[0] + sum(_order(x.kind, rung) * (x.reads + x.drives) for x in loop.blocks)


def _cost(loop: Opened, rung: int) -> float:
    return 1 + ((_states(loop, rung) + loop.drives) / 24) ** 4
