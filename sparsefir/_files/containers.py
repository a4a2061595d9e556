"""Telling JSON, NumPy and MAT files apart by their contents, and writing each."""

import re
from collections.abc import Mapping
from typing import Any

from sparsefir._errors import InputError
from sparsefir._files import hdf5, mat, npz
from sparsefir._files.documents import check_version, format_json
from sparsefir._files.folder import read_folder
from sparsefir._files.variables import Kind, Scope, json_variables
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import PathLike, as_path, suffix_among
from sparsefir._io.text import decode, parse_json, read_bytes

CONTAINERS = ".json", ".npz", ".mat"

_FORMATS = (
    "Give a JSON file, a NumPy archive (.npz), a MAT-file, or a folder with one CSV or Matrix "
    "Market file for each matrix, such as A.csv and B1.mtx."
)
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_NPY = (b"\x93NUMPY",)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = (
    (
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "This is a pickle, which could run code, and is never loaded. Save it with numpy.savez.",
    ),
    (
        (_HDF5,),
        "This is HDF5 without MATLAB's header, so it does not say whether its matrices are "
        "transposed. Save it as JSON, NPZ or a MAT-file.",
    ),
    (
        (b"# Created by Octave", b"Octave-1-"),
        "This is in Octave's own format. Save it again with: save -v7 FILE.mat",
    ),
    ((b"\xd0\xcf\x11\xe0",), "This is a spreadsheet or an office document. Save the sheet as CSV."),
    ((b"\x1f\x8b",), "This is compressed with gzip. Unpack it first."),
    (
        (b"version https://git-lfs",),
        "This is a Git LFS pointer, and not the file itself. Fetch that with: git lfs pull",
    ),
)


def read_scope(path: PathLike) -> Scope:
    """Return the variables of a JSON, NumPy or MAT file, or of a folder of matrices."""
    if as_path(path).is_dir():
        return _known_version(Scope(read_folder(as_path(path))))
    data = read_bytes(path)
    if (scope := binary_scope(data)) is not None:
        return scope
    try:
        text = decode(data)
    except InputError as error:
        raise InputError(f"This is not JSON text, nor any other format here. {_FORMATS}") from error
    name = str(path).lower()
    if text.strip() and not name.endswith(".json") and not re.search(r"\{\s*\W", text):
        remedy = "In MATLAB, save without -ascii. " * name.endswith(".mat")
        raise InputError(f"This is plain text, which names no matrices. {remedy}{_FORMATS}")
    return json_scope(parse_json(text))


def json_scope(document: object) -> Scope:
    if not isinstance(document, dict):
        raise InputError('The JSON must be an object with named keys, as in {"A": [[0.5]], ...}.')
    return _known_version(Scope(json_variables(document)))


def binary_scope(data: bytes) -> Scope | None:
    """Return the variables of a NumPy or MAT file, or None if the data is neither."""
    for signatures, message in _REFUSED:
        if data.startswith(signatures):
            raise InputError(message)
    if data.startswith(_ZIP):
        variables = npz.read_npz(data)
    elif data.startswith(_NPY):
        variables = npz.read_npy(data)
    elif data[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        variables = mat.read_version_5(data)
    elif data[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        variables = hdf5.read_version_73(data)
    elif data.startswith((b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")):
        raise InputError("This MAT-file is damaged or cut short. Save or copy it again.")
    elif mat.is_version_4(data):
        variables = mat.read_version_4(data)
    else:
        return None
    return _known_version(Scope(variables, from_matlab=not data.startswith(_ZIP + _NPY)))


def our_format(scope: Scope) -> str:
    """Return the stamp of one of our formats that the file carries, or an empty string."""
    label = scope.find("format")
    text = label.read() if label is not None and label.kind is Kind.TEXT else []
    return text[0] if len(text) == 1 and str(text[0]).startswith("sparsefir-") else ""


def _known_version(scope: Scope) -> Scope:
    if label := our_format(scope):
        check_version(label, scope.scalar("format_version"))
    return scope


def write_variables(path: PathLike, variables: Mapping[str, Any]) -> None:
    """Write arrays, numbers, text, and mappings of them, in the format that the name ends in."""
    kind = variables["format"].removeprefix("sparsefir-")
    suffix = suffix_among(path, *CONTAINERS)
    writers: dict[str, Any] = {".json": format_json, ".npz": npz.format_npz, ".mat": mat.format_mat}
    write_atomically(path, writers[suffix](variables), kind=kind)
