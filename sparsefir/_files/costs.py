"""A number for each link, sensor or actuator, such as its cost, in a file."""

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._files.containers import binary_scope, json_scope
from sparsefir._files.numeric_table import Table, dialect_of, parse_matrix
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import decode, parse_json, read_bytes
from sparsefir._models.labels import listed, ranks


def load_table(path: PathLike, name: str) -> Array:
    """Read a bare table or JSON list of numbers, or the variable of this name."""
    with naming(path):
        data = read_bytes(path)
        scope = binary_scope(data)
        if scope is None:
            text = decode(data).strip()
            if not text.startswith(("{", "[")):
                return _bare(parse_matrix(text, dialect_of([text])))
            if isinstance(document := parse_json(text), list):
                return real_array(name, document)
            scope = json_scope(document)
        if name not in scope:
            raise InputError(f"The file holds {scope}. It lacks a variable named {name}.")
        return real_array(name, scope.numbers(name))


def _bare(table: Table) -> Array:
    """Return the numbers, unless labels could put them in another order than the plant's."""
    for labels in table.labels:
        if table.certain and len(labels) > 1 and ranks(labels) != list(range(len(labels))):
            raise InputError(
                f"It has the labels {listed(labels)}, which are not matched with the plant's "
                "names. Put the table in the plant's order, and remove them."
            )
    return table.values
