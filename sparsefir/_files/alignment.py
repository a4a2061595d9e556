"""Making the tables of a plant's folder agree: which first rows are headers, and in what order.

Tables are keyed by the name of their matrix, in lower case.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._files.numeric_table import Table
from sparsefir._models.blocks import AXES, SIGNALS
from sparsefir._models.labels import folded, listed, ranks

_AXES = {name.lower(): signals for name, signals in AXES.items()} | {
    "b": ("x", "u"),
    "c": ("y", "x"),
    "d": ("y", "u"),
    "e": ("x", "x"),
}


def without_numbering(tables: Mapping[str, Table], nx: int | None) -> dict[str, Table]:
    """Drop each first row or column that only numbers the others, as pandas writes by default.

    The number of states decides where it can. Otherwise a table was saved as A was.
    """
    tables = dict(tables)
    A = tables.get("a")
    nx = min(A.values.shape) if A else nx
    for axis in 0, 1:
        as_A = bool(A and A.starts_with_count(axis) and A.values.shape[axis] - 1 == nx)
        for name, table in tables.items():
            if not table.starts_with_count(axis):
                continue
            if nx is not None and name in _AXES and _AXES[name][axis] == "x":
                is_numbering = table.values.shape[axis] == nx + 1
            else:
                is_numbering = as_A or (axis == 0 and _is_spelt_as_a_header(name, table))
            tables[name] = table.without_first(axis) if is_numbering else table
    return tables


def _is_spelt_as_a_header(name: str, table: Table) -> bool:
    """Whether the first row counts in whole numbers, above doubles that all have a point."""
    first, *rest = table.cells
    entries = [cell.lower().replace(",", ".") for cells in rest for cell in cells]
    if first[0] != "0" or not all("." in cell or "e" in cell for cell in entries):
        return False
    signs = [len(first) > 2, any(cell.endswith(".0") for cell in entries)]
    if any(signs) and not all(signs):
        raise InputError(
            f"The first row of {name.upper()}, {', '.join(first[:4])}, could be entries or the "
            "numbers of the columns. Remove it, or write its entries with a decimal point."
        )
    return all(signs)


def in_one_order(
    tables: Mapping[str, Table], others: Sequence[str], names: Mapping[str, Sequence[str]]
) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """Return the matrices with each signal in one order, and the names that their labels give.

    The order is that of `names`, or else that of the first of A, B1, B2, C1 and C2 with the signal.
    `others` are the folder's matrices that are not text tables, and so have no labels.
    """
    matrices = {name: table.values for name, table in tables.items()}
    found = {}
    for signal in SIGNALS:
        places = list(_places(signal, [*tables, *others]))
        labelled = [(n, axis) for n, axis in places if n in tables and tables[n].labels[axis]]
        if not labelled:
            continue
        leader, bare = places[0][0], [place[0] for place in places if place not in labelled]
        table = tables[labelled[0][0]]
        first = table.labels[labelled[0][1]]
        wanted = names.get(signal, first)
        if sorted(folded(wanted)) != sorted(folded(first)):
            wanted = first
        is_by_number = labelled[0][0] != leader and wanted is first and ranks(first)
        if is_by_number:
            wanted = [first[i] for i in ranks(first) or []]
        for name, axis in labelled:
            own = tables[name].labels[axis]
            order = _order(own, wanted, signal, name, table.certain and tables[name].certain)
            if order is None:
                continue
            if bare and (name == leader or (wanted is first and labelled[0][0] != leader)):
                raise InputError(
                    f"The {SIGNALS[signal]} are labelled both {listed(wanted)} and {listed(own)}, "
                    f"and {bare[0].upper()} has no labels to say which is its order. Label it too."
                )
            matrices[name] = np.take(matrices[name], order, axis)
        is_telling = table.certain and ranks(wanted) != list(range(len(wanted)))
        if is_telling and signal not in names and len(set(wanted)) == len(wanted) > 1:
            found[signal] = list(wanted)
    return matrices, found


def _places(signal: str, present: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Yield each matrix and axis along which this signal runs."""
    is_by_blocks = {"b2", "c2"} <= set(present)
    for name, signals in sorted(_AXES.items()):
        if name in present and not (is_by_blocks and name in ("b", "c", "d")):
            yield from ((name, axis) for axis in (0, 1) if signals[axis] == signal)


def _order(
    own: Sequence[str], wanted: Sequence[str], signal: str, name: str, certain: bool
) -> list[int] | None:
    """Return where each wanted label stands among a table's own, or None to leave them."""
    mine, theirs = folded(own), folded(wanted)
    if len(set(mine)) < len(mine):  # x and X are then two signals
        mine, theirs = list(own), list(wanted)
    if len(mine) != len(theirs) or mine == theirs or len(set(mine)) < len(mine):
        return None
    position = {label: index for index, label in enumerate(mine)}
    if set(mine) == set(theirs):
        return [position[label] for label in theirs]
    if certain and any(position.get(label, at) != at for at, label in enumerate(theirs)):
        raise InputError(
            f"{name.upper()} labels the {SIGNALS[signal]} {listed(own)}, and elsewhere they are "
            f"{listed(wanted)}. Use the same labels in every file."
        )
    return None
