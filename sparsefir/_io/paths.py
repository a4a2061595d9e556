"""File names, and errors that carry them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from sparsefir._errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """Return `path` with ``~`` expanded, or say that it is not a file's name."""
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str):
        raise InputError(f"Give a file's name, as a string or a Path, not {type(path).__name__}.")
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file's name.")
    return Path(os.path.expanduser(name))


def suffix_among(path: PathLike, *known: str) -> str:
    """Return the ending of a name, which chooses the format to write."""
    suffix = as_path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"{path}: The name must end in one of {', '.join(known)}.")
    return suffix


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Begin the message of an InputError raised inside with the file's name, once."""
    prefix = f"{as_path(path)}: "
    try:
        yield
    except InputError as error:
        if not str(error).startswith(prefix):
            error.args = (f"{prefix}{error}",)
        raise
    except MemoryError as error:
        raise InputError(f"{prefix}There is not enough memory to hold its contents.") from error
