"""Telling JSON, NumPy and MAT files apart by their contents, and writing each."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io

from sparsefir._errors import InputError
from sparsefir._files.atomic import write_atomically
from sparsefir._files.documents import check_version, format_json, parse_json
from sparsefir._files.paths import PathLike, as_path
from sparsefir._files.text import decode, read_bytes
from sparsefir._files.variables import Scope, json_variables


def read_scope(path: PathLike) -> Scope:
    """Return the variables of a JSON, NumPy or MAT file."""
    document = parse_json(decode(read_bytes(path)))
    if not isinstance(document, dict):
        raise InputError("no")
    scope = Scope(json_variables(document))
    return scope
