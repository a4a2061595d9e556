"""Programs, kept bit for bit so that every backend can be given the same."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._studies.packing import digest, pack, unpack
from sparsefir.lmi import AffineLMI, Patterned, Program, Scalar, Symmetric, Term, Variable
from sparsefir.lmi._terms import ListedLMI

RECORDING_VERSION = 2
"""Version 1 lacks equalities, sparse data, the hint `gap` and patterned symmetric variables."""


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
        return _rebuilt(self.layout, [array.copy(order="K") for array in self.arrays])


def describe(program: Program) -> tuple[dict[str, Any], list[Array]]:
    """Return all that a backend can see of a program, as a layout and its arrays.

    A program that version 1 could hold has the layout that it had then, and so the same digest.
    """
    arrays: list[Array] = []

    def keep(M: Any) -> Any:
        if M is None:
            return None
        if scipy.sparse.issparse(M):
            M = M if M.format == "csc" else M.tocsr()
            return {"format": M.format, "shape": list(map(int, M.shape)), "parts": parts(M)}
        arrays.append(M)
        return len(arrays) - 1

    def parts(M: Any) -> list[int]:
        return [keep(M.data), keep(M.indices), keep(M.indptr)]

    def variable(X: Variable) -> list[object]:
        if isinstance(X, Scalar):
            return ["scalar", X.name, None]
        if not isinstance(X, Symmetric):
            return ["patterned", X.name, keep(X.unpack(np.ones(X.size)))]
        if 2 * X.size == X.shape[0] * (X.shape[0] + 1) and not X._sparse:
            return ["symmetric", X.name, X.shape[0]]
        return ["patterned symmetric", X.name, keep(X.unpack(np.ones(X.size)))]

    def term(each: Term) -> list[object]:
        place = [
            int(edge) for span in (each.rows, each.columns) for edge in (span.start, span.stop)
        ]
        return [indices[each.variable], place, keep(each.left), keep(each.right), float(each.scale)]

    def lmi(each: AffineLMI) -> list[object]:
        head = [list(map(int, each.sizes)), keep(each.constant)]
        if isinstance(each, ListedLMI):
            return [*head, keep(each.listed)]
        return [*head, list(map(term, each.terms))]

    indices = {X: index for index, X in enumerate(program.variables)}
    layout = {
        "name": program.name,
        "goal": None if program.goal is None else float(program.goal),
        "offset": program.offset,
        "variables": [variable(X) for X in program.variables],
        "lmis": [lmi(each) for each in program.lmis],
        "c": keep(program.c),
        "G": parts(program.G),
        "h": keep(program.h),
        "start": keep(program.start),
    }
    if program.gap is not None:
        layout["gap"] = float(program.gap)
    if program.maximizes:
        layout["maximizes"] = True
    if len(program.f):
        layout |= {"E": keep(program.E), "f": keep(program.f)}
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


def _rebuilt(layout: dict[str, Any], arrays: list[Array]) -> Program:
    """Return the program that `describe` took apart."""

    def matrix(kept: Any) -> Any:
        if not isinstance(kept, dict):
            return None if kept is None else arrays[kept]
        kind = scipy.sparse.csc_array if kept["format"] == "csc" else scipy.sparse.csr_array
        return kind(tuple(arrays[index] for index in kept["parts"]), shape=tuple(kept["shape"]))

    def variable(kind: str, name: str, detail: Any) -> Variable:
        if kind == "scalar":
            return Scalar(name)
        if kind == "symmetric":
            return Symmetric(name, detail)
        pattern = matrix(detail)
        if kind == "patterned":
            return Patterned(name, pattern, sparse=scipy.sparse.issparse(pattern))
        return Symmetric(name, pattern.shape[0], pattern=pattern)

    def term(index: int, place: list[int], left: Any, right: Any, scale: float) -> Term:
        rows, columns = slice(*place[:2]), slice(*place[2:])
        return Term(variables[index], rows, columns, matrix(left), matrix(right), scale)

    def lmi(sizes: list[int], constant: Any, terms: Any) -> AffineLMI:
        if isinstance(terms, dict):
            return ListedLMI(matrix(constant), matrix(terms), variables)
        return AffineLMI(tuple(sizes), matrix(constant), tuple(term(*each) for each in terms))

    variables = [variable(*each) for each in layout["variables"]]
    program = Program([], variables=variables, name=layout["name"], goal=layout["goal"])
    program.lmis = tuple(lmi(*each) for each in layout["lmis"])
    program.c, program.h, program.start = (matrix(layout[key]) for key in ("c", "h", "start"))
    program.G = matrix(
        {"format": "csr", "shape": (len(program.h), program.size), "parts": layout["G"]}
    )
    program.offset, program.gap = layout["offset"], layout.get("gap")
    program.maximizes = layout.get("maximizes", False)
    if "E" in layout:
        program.E, program.f = matrix(layout["E"]), matrix(layout["f"])
    return program
