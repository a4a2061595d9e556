"""A plant's uncertainty in files: as the record itself, or as formulas in a design file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._files.fields import call_with
from sparsefir._files.variables import Kind, Scope
from sparsefir._io.formula import Formula
from sparsefir._models import uncertainty
from sparsefir._models.blocks import AXES
from sparsefir._models.plant import Plant, refuse_sparse
from sparsefir._proof.claims import Entry, Node, Uncertainty
from sparsefir.uncertain import Dynamic, Real
from sparsefir.uncertain._graph import OPERATIONS, check_divisors

_OPERATIONS, _BLOCKS = ["number", "parameter", *OPERATIONS], list(AXES)
_DAMAGED = "The variables uncertain_* do not fit the plant. Make it again from its expressions."


def uncertainty_variables(plant: Plant) -> dict[str, Any]:
    """Return the record as tables of numbers, with a row for each parameter, node and entry."""
    if (record := plant._uncertainty) is None:
        return {}
    tables = {
        "ranges": [each[1:] for each in record.parameters],
        "nodes": [(_OPERATIONS.index(each[0]), *each[1:]) for each in record.nodes],
        "entries": [(_BLOCKS.index(each[0]), *each[1:]) for each in record.entries],
        "ports": [
            (i, side, index)
            for i, block in enumerate(record.dynamic)
            for side in (0, 1)
            for index in block[side]
        ],
    }
    stored = {f"uncertain_{key}": np.array(rows, float) for key, rows in tables.items() if rows}
    names = tuple(each.name for each in record.parameters)
    return {"uncertain": {"names": names}, **stored} if names else stored


def stored_uncertainty(scope: Scope, plant: Plant) -> Uncertainty | None:
    """Invert `uncertainty_variables`, for a plant that has been read with its source."""
    ranges, nodes, ports = (_table(scope, key, 3) for key in ("ranges", "nodes", "ports"))
    entries, struct = _table(scope, "entries", 4), scope.find("uncertain")
    fields = struct.read() if struct and struct.kind is Kind.STRUCT else []
    names = [name for field in fields if field.name == "names" for name in field.strings()]
    if not (names or ranges.size or nodes.size or entries.size or ports.size):
        return None
    refuse_sparse(plant, "Uncertainty")
    if not len(set(names)) == len(names) == len(ranges) or (names and plant._descriptor):
        raise InputError(_DAMAGED)
    reals = (Real(name, row[0], (row[1], row[2])) for name, row in zip(names, ranges, strict=True))
    record = Uncertainty(
        tuple(each._parameter for each in reals),
        tuple(_node(row, i, len(names)) for i, row in enumerate(nodes)),
        tuple(_entry(row, plant, len(nodes)) for row in entries),
    )
    check_divisors(record.parameters, record.nodes)
    _check_nominal(scope, plant, record)
    blocks = [
        Dynamic(*([_index(x[2], 2**31) for x in ports if (x[0], x[1]) == (i, j)] for j in (0, 1)))
        for i in np.unique(ports[:, 0])
    ]
    return uncertainty.with_dynamics(record, blocks, plant.D11.shape) if blocks else record


def _table(scope: Scope, key: str, columns: int) -> Array:
    stored = scope.numbers(name := f"uncertain_{key}")
    table = np.atleast_2d(real_array(name, np.zeros((0, columns)) if stored is None else stored))
    if table.shape[1:] != (columns,):
        raise InputError(_DAMAGED)
    return table


def _index(value: float, size: int) -> int:
    if value % 1 or not 0 <= value < size:
        raise InputError(_DAMAGED)
    return int(value)


def _node(row: Array, earlier: int, parameters: int) -> Node:
    operation = _OPERATIONS[_index(row[0], len(_OPERATIONS))]
    if operation in OPERATIONS:
        return Node(operation, _index(row[1], earlier), _index(row[2], earlier))
    return Node(operation, float(row[1]) if operation == "number" else _index(row[1], parameters))


def _entry(row: Array, plant: Plant, nodes: int) -> Entry:
    rows, columns = getattr(plant, block := _BLOCKS[_index(row[0], len(_BLOCKS))]).shape
    return Entry(block, _index(row[1], rows), _index(row[2], columns), _index(row[3], nodes))


def _check_nominal(scope: Scope, plant: Plant, record: Uncertainty) -> None:
    """Refuse matrices that were edited where the record, or a source's, would overrule them."""
    blocks = uncertainty.substituted(plant._blocks, record, uncertainty.point_of(record, {}))
    source = plant._source.plant._parameters if plant._source else ()
    fits = "source_B1" not in scope or source == record.parameters
    once = len({each[:3] for each in record.entries}) == len(record.entries)
    if not (
        fits and once and all(np.allclose(M, blocks[x], 1e-9, 0) for x, M in plant._blocks.items())
    ):
        raise InputError(_DAMAGED)


def parameters_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return what each name in a design file's `parameters` stands for.

    That is a `Real`, a number, or a formula in the names above it.
    """
    known: dict[str, Any] = {}
    for name, given in table.items():
        if isinstance(given, Mapping):
            known[name] = call_with(Real, {**given, "name": name}, f"the parameter {name}")
        elif isinstance(given, str | int | float):
            known[name] = with_formulas(given, known)
        else:
            raise InputError(f"Write {name} = {{ nominal = 1, within = [0.5, 2] }}, or a number.")
    return known


def with_formulas(value: Any, known: Mapping[str, Any]) -> Any:
    """Return a matrix or a system with each text replaced by its value."""
    if isinstance(value, Mapping):
        return {key: with_formulas(each, known) for key, each in value.items()}
    if isinstance(value, list):
        return [with_formulas(each, known) for each in value]
    return Formula(value).evaluate(known) if isinstance(value, str) else value
