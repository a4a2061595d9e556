"""Reading bytes, text, JSON and TOML within the limits."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

import charset_normalizer

from sparsefir._errors import InputError
from sparsefir._io.keeping import note_input
from sparsefir._io.paths import PathLike, as_path, naming
from sparsefir._limits import (
    MAX_ENTRIES,
    MAX_FILE_BYTES,
    MAX_JSON_CONTAINERS,
    MAX_NESTING,
    MAX_TOML_BYTES,
    MEBIBYTE,
    check_count,
    check_nesting,
)

# Our order comes before the library's own, which takes some short UTF-8 files for Windows-1252.
_ENCODINGS = {
    "ascii": 0,
    "utf_8": 0,
    "utf_16": 0,
    "utf_32": 0,
    "cp1252": 1,
    "latin_1": 2,
    "utf_16_le": 3,
    "utf_16_be": 3,
}
_DEEP_KEY = re.compile(rf"^[\[ \t]*+(?:[\w-]++\.){{{MAX_NESTING}}}", re.MULTILINE)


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
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=list(_ENCODINGS), threshold=100, preemptive_behaviour=False
    )
    for match in sorted(matches, key=lambda match: _ENCODINGS[match.encoding]):
        if "\0" not in (text := str(match)):
            return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    raise InputError("This is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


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
        return _parsed("TOML", tomllib.loads, text)


def parse_json(text: str) -> Any:
    """Return the value of a JSON text. A key that is given two different values is an error."""
    if not text.strip():
        raise InputError("The file is empty.")
    check_count("The number of lists and objects", sum(map(text.count, "[{")), MAX_JSON_CONTAINERS)
    check_count("The number of values", text.count(","), MAX_ENTRIES)
    parse = json.JSONDecoder(object_pairs_hook=_without_repeats, strict=False).decode
    return _parsed("JSON", parse, text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if document.setdefault(key, value) is not value and document[key] != value:
            raise ValueError(f"The key {key!r} appears twice, with different values")
    return document


def _parsed(language: str, parse: Callable[[str], Any], text: str) -> Any:
    try:
        document = parse(text)
    except RecursionError:
        check_nesting(MAX_NESTING + 1)
    except ValueError as error:
        place = re.search(r"line (\d+),? column (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][max(int(place[2]) - 40, 0) :] if place else ""
        shown = f", at {line.strip()[:80]!a}" if line.strip() else ""
        raise InputError(f"This is not valid {language}: {error}{shown}.") from error
    level, depth = [document], 0
    while level := [each for each in level if isinstance(each, (dict, list))]:
        check_nesting(depth := depth + 1)
        level = [x for each in level for x in (each.values() if isinstance(each, dict) else each)]
    return document
