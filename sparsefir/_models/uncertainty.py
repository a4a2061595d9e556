"""The record of a plant's uncertainty: how it is made, and what it gives at a point."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sparsefir._arrays import real_array
from sparsefir._errors import InputError, one_of
from sparsefir._models.blocks import Blocks, checked_blocks
from sparsefir._models.descriptor import mass_matrix
from sparsefir._proof.claims import DynamicBlock, Entry, Uncertainty
from sparsefir.uncertain import Dynamic
from sparsefir.uncertain._graph import evaluated, flattened, is_uncertain, nominal
from sparsefir.uncertain._real import Expression


def separated(given: Mapping[str, object], sparse: bool) -> tuple[Blocks, Uncertainty | None]:
    """Return the checked nominal blocks, and the record of any expressions in those given."""
    arrays = {name: np.array(M, dtype=object) for name, M in given.items() if is_uncertain(M)}
    if arrays and sparse:
        raise InputError("A sparse plant cannot have uncertain entries. Leave out sparse=True.")
    blocks = checked_blocks({**given, **{name: nominal(M) for name, M in arrays.items()}}, sparse)
    found = {}
    for name, array in arrays.items():
        if array.size != blocks[name].size:
            raise InputError(f"{name} is one value, and must have shape {blocks[name].shape}.")
        for (row, column), entry in np.ndenumerate(array.reshape(blocks[name].shape)):
            if isinstance(entry, Expression):
                found[name, row, column] = entry
    parameters, nodes, roots = flattened(found.values())
    entries = tuple(Entry(*place, root) for place, root in zip(found, roots, strict=True))
    return blocks, Uncertainty(parameters, nodes, entries) if found else None


def folded(given: Mapping[str, object], E: object) -> dict[str, object]:
    """Return the blocks with A, B1 and B2 divided by E, by Gauss and Jordan on the expressions."""
    blocks = checked_blocks({name: nominal(M) for name, M in given.items()})
    n, names = len(blocks["A"]), ("A", "B1", "B2")
    mass_matrix(nominal(E), n)
    parts = [
        np.array(given[name] if is_uncertain(given[name]) else blocks[name], dtype=object)
        for name in names
    ]
    mass = np.array(E if is_uncertain(E) else real_array("E", E), dtype=object)
    mass = mass.reshape(n, n) if mass.size == n * n else np.diag(np.broadcast_to(mass.ravel(), n))
    rows = np.hstack([mass, *(M.reshape(n, -1) for M in parts)])
    for i in range(n):
        sizes = np.abs(np.asarray(nominal(rows[i:, i]), dtype=float))
        if not sizes.any():
            raise InputError("An uncertain plant needs an invertible E. Remove algebraic states.")
        pivot = i + int(sizes.argmax())
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[i] = rows[i] / rows[i, i]
        for j in set(range(n)) - {i}:
            rows[j] = rows[j] - rows[j, i] * rows[i]
    solved = np.hsplit(rows[:, n:], [n, n + blocks["B1"].shape[1]])
    return {**given, **dict(zip(names, solved, strict=True))}


def held(record: Uncertainty | None) -> Uncertainty | None:
    """Return the record of the sampled plant, whose A, B1 and B2 follow from its source."""
    if record is None:
        return None
    return replace(record, entries=tuple(x for x in record.entries if x.block[0] in "CD"))


def sharing(record: Uncertainty | None, source: Uncertainty | None) -> Uncertainty | None:
    """Return the record with all the parameters of a source, whether or not it uses them itself."""
    if source is None or not source.parameters:
        return record
    record = record or Uncertainty()
    index = [source.parameters.index(each) for each in record.parameters]
    nodes = (x._replace(left=index[x.left]) if x[0] == "parameter" else x for x in record.nodes)
    return replace(record, parameters=source.parameters, nodes=tuple(nodes))


def delayed(record: Uncertainty | None, nx: int) -> Uncertainty | None:
    """Return the record of the plant in which y passes through states after the first `nx`."""
    if record is None:
        return None
    moved = {"C2": "A", "D21": "B1", "D22": "B2"}
    entries = (
        x._replace(block=moved[x.block], row=nx + x.row) if x.block in moved else x
        for x in record.entries
    )
    return replace(record, entries=tuple(entries))


def with_dynamics(
    record: Uncertainty | None, blocks: Sequence[object], shape: tuple[int, ...]
) -> Uncertainty:
    """Return the record with further dynamic blocks, for a plant with a D11 of this shape."""
    record = record or Uncertainty()
    listed = [x for each in blocks for x in (each if isinstance(each, list | tuple) else [each])]
    added = [DynamicBlock(x.inputs, x.outputs) for x in listed if isinstance(x, Dynamic)]
    if not added or len(added) < len(listed):
        raise InputError(
            "with_uncertainty takes one or more of sparsefir.uncertain.Dynamic(inputs, outputs). A "
            "Real stands in the plant's matrices."
        )
    dynamic = (*record.dynamic, *added)
    for side, (signal, size) in enumerate([("w", shape[1]), ("z", shape[0])]):
        taken = [index for block in dynamic for index in block[side]]
        if max(taken) >= size:
            raise InputError(
                f"A dynamic block takes {signal}[{max(taken)}], and {signal} counts from 0 to "
                f"{size - 1}."
            )
        if twice := [index for index in taken if taken.count(index) > 1]:
            raise InputError(
                f"Dynamic blocks take {signal}[{twice[0]}] twice. Give each its own signals."
            )
        if len(taken) == size:
            raise InputError(
                f"The dynamic blocks take every {signal}, which leaves none for the goals. Add one."
            )
    return replace(record, dynamic=dynamic)


def free_signals(record: Uncertainty | None, shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Return the w and the z that no dynamic block takes, for a plant with a D11 of this shape."""
    blocks = record.dynamic if record else ()
    w, z = ({index for block in blocks for index in block[side]} for side in (0, 1))
    return sorted(set(range(shape[1])) - w), sorted(set(range(shape[0])) - z)


def point_of(record: Uncertainty, given: Mapping[str, object]) -> dict[str, float]:
    """Return a value for every parameter: the one given, or else the nominal one."""
    point = {each.name: each.nominal for each in record.parameters}
    if given and not point:
        raise InputError(f"The plant has no uncertain parameter, so none is named {min(given)}.")
    for name, value in given.items():
        one_of("parameter", name, point)
        if (number := real_array(name, value)).size != 1:
            raise InputError(f"{name} must be one number.")
        point[name] = number.item()
    return point


def substituted(blocks: Blocks, record: Uncertainty, point: Mapping[str, float]) -> Blocks:
    """Return copies of the blocks, with the uncertain entries at these values."""
    with np.errstate(all="ignore"):
        values = evaluated(record.nodes, [np.float64(point[x.name]) for x in record.parameters])
    blocks = {name: np.array(M) for name, M in blocks.items()}
    for name, row, column, node in record.entries:
        if not np.isfinite(values[node]):
            raise InputError(f"{name}[{row}, {column}] is not finite at these values.")
        blocks[name][row, column] = values[node]
    return blocks


def summary(record: Uncertainty) -> str:
    """Name what is uncertain."""
    names = [each.name for each in record.parameters]
    return "uncertain in " + ", ".join(names + ["its dynamics"] * bool(record.dynamic))
