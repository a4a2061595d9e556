"""The costs of links, sensors or actuators, in a file."""

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._files.containers import binary_scope, json_scope
from sparsefir._files.documents import parse_json
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import check_size, decode, read_bytes
from sparsefir._limits import MAX_TABLE_BYTES


def load_costs(path: PathLike) -> Array:
    """Read a bare table or JSON list of numbers, or the variable named ``costs``."""
    with naming(path):
        data = read_bytes(path)
        scope = binary_scope(data)
        if scope is None:
            text = decode(data).strip()
            if not text.startswith(("{", "[")):
                return _table(text)
            if isinstance(document := parse_json(text), list):
                return real_array("costs", document)
            scope = json_scope(document)
        if "costs" not in scope:
            raise InputError(f"The file holds {scope}. It lacks a variable named costs.")
        return real_array("costs", scope.numbers("costs"))


def _table(text: str) -> Array:
    """Beside semicolons or tabs, a comma is a decimal mark, as some spreadsheets write it."""
    check_size(len(text), MAX_TABLE_BYTES)
    separator = next((mark for mark in ";\t," if mark in text), None)
    lines = (line for line in text.splitlines() if line.strip(";\t, "))
    try:
        rows = [[float(cell.replace(",", ".")) for cell in line.split(separator)] for line in lines]
    except ValueError as error:
        raise InputError("Give a number in every cell of the table, with no labels.") from error
    return real_array("costs", rows)
