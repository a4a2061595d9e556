"""A folder that holds one file for each matrix, named after it."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sparsefir._errors import InputError
from sparsefir._files import npz
from sparsefir._files.alignment import in_one_order, without_numbering
from sparsefir._files.documents import format_json
from sparsefir._files.market import format_market, is_market, read_market
from sparsefir._files.numeric_table import Table, dialect_of, parse_matrix
from sparsefir._files.table import parse_table
from sparsefir._files.variables import (
    Kind,
    Scope,
    Variable,
    array_variable,
    json_variable,
    json_variables,
    name_key,
    signal_names,
)
from sparsefir._io.atomic import write_folder
from sparsefir._io.keeping import note_input
from sparsefir._io.paths import PathLike, as_path, naming
from sparsefir._io.text import parse_json, read_bytes, read_text

_ABOUT = "about.json"  # holds all that is not a matrix
_TEXT = ".csv", ".tsv", ".txt", ".dat", ".mtx"
_NUMPY = {".npy": npz.read_npy, ".npz": npz.read_npz}
_WANTED = re.compile(
    r"[abce]|[bc][12]|abcd|d\w{0,3}|ts|nx|nmeas|ncon|pattern|weightstates|\w*delay\w*"
    r"|(source)+([ae]|[bcd][12]+)|(source)*uncertain(ranges|nodes|entries|ports)"
)


def read_folder(folder: Path) -> list[Variable]:
    """Return a variable for each file. Only those named as parts of a plant are opened."""
    try:
        files = sorted(each for each in folder.iterdir() if each.is_file() and each.name[0] != ".")
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror or error}.") from error
    wanted = [
        file
        for file in files
        if _WANTED.fullmatch(name_key(file.stem)) and file.suffix.lower() in (*_TEXT, *_NUMPY)
    ]
    texts = {file: read_text(file) for file in wanted if file.suffix.lower() in _TEXT}
    tabular = [file for file, text in texts.items() if not (is_market(text) or _is_pattern(file))]
    dialect = dialect_of(texts[file] for file in tabular)
    variables, tables = [], {}
    for file in files:
        if file in wanted or file.name.lower() == _ABOUT:
            note_input(file, "pattern" if _is_pattern(file) else "plant")
        with naming(file.name):
            if file in tabular:
                tables[file] = parse_matrix(texts[file], dialect)
            elif file in wanted:
                variables.append(_matrix(file, texts.get(file)))
            elif file.name.lower() == _ABOUT:
                variables += _about(file)
            elif _WANTED.fullmatch(name_key(file.stem)):
                variables.append(Variable(file.stem, Kind.OTHER, note=f"a {file.suffix} file"))
            else:
                variables.append(Variable(file.name, Kind.OTHER, note="not read"))
    return _with_tables(variables, tables)


def _with_tables(variables: list[Variable], by_file: Mapping[Path, Table]) -> list[Variable]:
    """Add the text tables, in one order of the signals, and the names that their labels give."""
    scope = Scope(variables)
    keys = {file: name_key(file.stem) for file in by_file}
    if len(set(keys.values())) < len(keys):  # the layout's reader chooses between them, or refuses
        return variables + [array_variable(f.stem, table.values) for f, table in by_file.items()]
    A, names = scope.find("A"), signal_names(scope)
    tables = {keys[file]: table for file, table in by_file.items()}
    tables = without_numbering(tables, A.shape[0] if A and A.shape else None)
    others = [name_key(each.name) for each in variables if each.kind is Kind.NUMBERS]
    matrices, labels = in_one_order(tables, others, names)
    if labels and ("b1" in tables or "B1" in scope):  # a whole system's are not yet split
        variables = [each for each in variables if name_key(each.name) != "names"]
        variables.append(json_variable("names", labels | names))
    return variables + [array_variable(file.stem, matrices[key]) for file, key in keys.items()]


def _is_pattern(file: Path) -> bool:
    return name_key(file.stem) == "pattern"


def _matrix(file: Path, text: str | None) -> Variable:
    if text is None:
        found = _NUMPY[file.suffix.lower()](read_bytes(file))
        if len(found) != 1:
            raise InputError("A file in a folder must hold one matrix.")
        variable = found[0]
    elif is_market(text):
        variable = read_market(file.stem, text)
    else:
        variable = Variable(file.stem, Kind.TABLE, lambda: parse_table(text))

    def read() -> Any:
        with naming(file.name):
            return variable.read()

    return dataclasses.replace(variable, name=file.stem, read=read)


def _about(file: Path) -> list[Variable]:
    document = parse_json(read_text(file))
    if not isinstance(document, dict):
        raise InputError('The JSON must be an object, as in {"dt": 0.1}.')
    return json_variables(document)


def is_folder(path: PathLike) -> bool:
    """Whether a name to write to is a folder's, because one exists or it ends in a slash."""
    return as_path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))


def write_matrices(folder: Path, variables: Mapping[str, Any]) -> None:
    """Write each matrix as a Matrix Market file, and the rest as JSON, into a new folder."""
    matrices = {name: value for name, value in variables.items() if getattr(value, "ndim", 0) == 2}
    rest = {name: value for name, value in variables.items() if name not in matrices}
    files = {f"{name}.mtx": format_market(matrix) for name, matrix in matrices.items()}
    write_folder(folder, files | {_ABOUT: format_json(rest)})
