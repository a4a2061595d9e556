"""The programs of a synthesis, kept bit for bit so that every backend can be given the same."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._configuration import STEPS
from sparsefir._errors import InputError
from sparsefir._studies.packing import digest, pack, unpack
from sparsefir.lmi import (
    AffineLMI,
    Backend,
    Patterned,
    Program,
    Scalar,
    Solution,
    Symmetric,
    Term,
    Variable,
)

RECORDING_VERSION = 1


@dataclass(frozen=True, eq=False)
class RecordedStep:
    """A program as plain data: a `layout` in JSON whose matrices are indices into `arrays`.

    It was the `position`-th step of its synthesis, which gave it `cap` iterations. `holds` says
    whether the recorder's point satisfied its inequality.
    """

    position: int
    cap: int
    holds: bool
    layout: dict[str, Any]
    arrays: list[Array]

    def program(self) -> Program:
        """Return a new copy, so that no solve profits or suffers from an earlier one."""
        return _StoredProgram(self.layout, [array.copy(order="K") for array in self.arrays])


@dataclass(frozen=True, eq=False)
class Call:
    """A solve that a synthesis asked for, and its answer."""

    position: int
    program: Program
    cap: int
    solution: Solution


class Recorder(Backend):
    """Pass programs on to a backend, keeping the first ``count - 1`` steps and the last."""

    def __init__(self, backend: Backend, count: int) -> None:
        self.name, self._backend, self._count = backend.name, backend, count
        self.calls: list[Call] = []
        self._positions = itertools.count(1)

    def unavailable(self) -> str | None:
        return self._backend.unavailable()

    def memory(self, program: Program) -> int:
        return self._backend.memory(program)

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        solution = self._backend.solve(program, iterations=iterations, time_limit=time_limit)
        if program.name in STEPS:
            cap = iterations or max(solution.iterations, 1)
            self.calls[self._count - 1 :] = [Call(next(self._positions), program, cap, solution)]
        return solution


def describe(program: Program) -> tuple[dict[str, Any], list[Array]]:
    """Return all that a backend can see of a program, as a layout and its arrays."""
    arrays: list[Array] = []

    def keep(array: Array | None) -> int | None:
        if array is None:
            return None
        arrays.append(array)
        return len(arrays) - 1

    def variable(X: Variable) -> list[object]:
        if isinstance(X, Scalar):
            return ["scalar", X.name, None]
        if isinstance(X, Symmetric):
            return ["symmetric", X.name, X.shape[0]]
        return ["patterned", X.name, keep(X.unpack(np.ones(X.size)))]

    def term(each: Term) -> list[object]:
        place = [
            int(edge) for span in (each.rows, each.columns) for edge in (span.start, span.stop)
        ]
        index = program.variables.index(each.variable)
        return [index, place, keep(each.left), keep(each.right), float(each.scale)]

    G = program.G
    layout = {
        "name": program.name,
        "goal": None if program.goal is None else float(program.goal),
        "offset": program.offset,
        "variables": [variable(X) for X in program.variables],
        "lmis": [
            [list(map(int, lmi.sizes)), keep(lmi.constant), [term(each) for each in lmi.terms]]
            for lmi in program.lmis
        ],
        "c": keep(program.c),
        "G": [keep(G.data), keep(G.indices), keep(G.indptr)],
        "h": keep(program.h),
        "start": keep(program.start),
    }
    return layout, arrays


def program_digest(program: Program) -> str:
    return digest(*describe(program))


def programs_digest(steps: Sequence[RecordedStep]) -> str:
    """Return one digest of the programs that these steps rebuild to, and their caps."""
    return digest([[program_digest(step.program()), step.cap] for step in steps])


def pack_steps(steps: Sequence[RecordedStep]) -> bytes:
    about = [[step.position, step.cap, step.holds, step.layout, len(step.arrays)] for step in steps]
    arrays = [array for step in steps for array in step.arrays]
    return pack({"version": RECORDING_VERSION, "steps": about}, arrays)


def unpack_steps(data: bytes) -> list[RecordedStep]:
    description, arrays = unpack(data)
    if description["version"] > RECORDING_VERSION:
        raise InputError("The steps were recorded by a newer sparsefir. Upgrade this one.")
    remaining = iter(arrays)
    return [
        RecordedStep(position, cap, holds, layout, list(itertools.islice(remaining, count)))
        for position, cap, holds, layout, count in description["steps"]
    ]


class _StoredProgram(Program):
    """The program that `describe` took apart."""

    def __init__(self, layout: dict[str, Any], arrays: list[Array]) -> None:
        def optional(index: int | None) -> Array | None:
            return None if index is None else arrays[index]

        def variable(kind: str, name: str, detail: int) -> Variable:
            if kind == "scalar":
                return Scalar(name)
            return (
                Symmetric(name, detail) if kind == "symmetric" else Patterned(name, arrays[detail])
            )

        def term(index: int, place: list[int], left: int, right: int, scale: float) -> Term:
            rows, columns = slice(*place[:2]), slice(*place[2:])
            return Term(variables[index], rows, columns, optional(left), optional(right), scale)

        variables = [variable(*each) for each in layout["variables"]]
        super().__init__([], variables=variables, name=layout["name"], goal=layout["goal"])
        self.lmis = tuple(
            AffineLMI(tuple(sizes), arrays[constant], tuple(term(*each) for each in terms))
            for sizes, constant, terms in layout["lmis"]
        )
        self.c, self.h, self.offset = arrays[layout["c"]], arrays[layout["h"]], layout["offset"]
        parts = tuple(arrays[index] for index in layout["G"])
        self.G = scipy.sparse.csr_array(parts, shape=(len(self.h), self.size))
        self.start = optional(layout["start"])
