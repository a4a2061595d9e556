"""Reading bytes, text and TOML, however an editor saved them."""

import codecs
import re
import tomllib
from typing import Any

from sparsefir._errors import InputError
from sparsefir._io.keeping import note_input
from sparsefir._io.paths import PathLike, as_path, naming
from sparsefir._limits import MAX_FILE_BYTES, MAX_NESTING, MAX_TOML_BYTES, MEBIBYTE, check_nesting

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*\.[ \t]*){{{MAX_NESTING}}}", re.M)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the contents of a file or a pipe, of at most `limit` bytes."""
    source = as_path(path)
    note_input(source)
    with naming(path):
        try:
            check_size(source.stat().st_size, limit)
            chunks, size = [], 0
            with open(source, "rb") as file:
                while chunk := file.read(MEBIBYTE):
                    chunks.append(chunk)
                    size += len(chunk)
                    check_size(size, limit)
        except FileNotFoundError as error:
            raise InputError("There is no such file.") from error
        except OSError as error:
            raise InputError(f"Cannot read it: {error.strerror or error}.") from error
        return b"".join(chunks)


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The file is larger than the limit of {limit // MEBIBYTE} MiB.")


def decode(data: bytes) -> str:
    """Return text in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends and no mark."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS marks the end of a file with Ctrl-Z
        if not _CONTROL_CHARACTER.search(text):
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("This is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data[:2]:
        return ("utf-16-be" if data[0] == 0 else "utf-16-le",)
    return "utf-8", "cp1252", "latin-1"


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """Return a file's text, in any ordinary encoding, with plain line ends."""
    with naming(path):
        return decode(read_bytes(path, limit))


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the tables of a TOML file."""
    note_input(path, "file of settings")
    with naming(path):
        text = read_text(path, MAX_TOML_BYTES)
        if _DEEP_KEY.search(text):  # the parser takes quadratic time and memory over these
            check_nesting(MAX_NESTING + 1)
        try:
            document = tomllib.loads(text)
        except RecursionError:
            check_nesting(MAX_NESTING + 1)
        except ValueError as error:
            found = re.search(r"at line (\d+)", str(error))
            line = text.split("\n")[int(found[1]) - 1] if found else ""
            raise InputError(f"This is not valid TOML: {error}.{syntax_hint(line)}") from error
        _check_depth(document, 1)
        return document


def syntax_hint(line: str) -> str:
    """Return a sentence on the likely slip in a line that a parser refused, or nothing."""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return ' Replace the curly quotes with plain ones (").'
    if "\xa0" in line:
        return " Replace the no-break spaces with plain ones."
    if "\u2212" in line:
        return " Replace the typographic minus sign with a plain one (-)."
    if "\\" in line:
        return " In a Windows path, write / or \\\\ for each backslash."
    return ""


def _check_depth(value: object, depth: int) -> None:
    if isinstance(value, dict | list):
        check_nesting(depth)
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, depth + 1)
