"""The one rule on which files may be replaced. Every writer asks `check_replaceable`.

1. An input is never replaced. For a command, that is every file that it reads. In Python, it is
   a plant, a pattern or settings that the program loaded and did not write itself; only a plant
   or a pattern may be saved again in its own place.
2. A certified design is replaced only by another, and a controller never by a failure.
3. A file that the user did not name is replaced only if sparsefir wrote it.
"""

import contextlib
import re
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike, as_path
from sparsefir._limits import MAX_FILE_BYTES

_Identity: TypeAlias = tuple[int, int, int]

_loaded: dict[_Identity, str] = {}
_written: set[_Identity] = set()
_inputs_of_command: ContextVar[set[_Identity] | None] = ContextVar("inputs", default=None)

_FORMAT = re.compile(rb'"format"\s*:\s*"sparsefir-([a-z-]+)"')
_CERTIFIED = re.compile(rb'"status"\s*:\s*"certified"')


class DesignKept(InputError):
    """A write was refused because the file holds a design, and the new contents do not."""


@contextlib.contextmanager
def keeping_inputs() -> Iterator[None]:
    """Run one command: no file that is read inside may be replaced inside."""
    token = _inputs_of_command.set(set())
    try:
        yield
    finally:
        _inputs_of_command.reset(token)


def note_input(path: PathLike, kind: str | None = None) -> None:
    """Record that a file is read. With a `kind`, such as "plant", it is kept in Python too."""
    with contextlib.suppress(OSError):  # the reader reports a missing file
        identity = _identity(as_path(path))
        if (inputs := _inputs_of_command.get()) is not None:
            inputs.add(identity)
        elif kind and identity not in _written and _loaded.get(identity) != "plant":
            _loaded[identity] = kind  # a plant's file may be read for its pattern too


def note_output(path: Path) -> None:
    """Record that this program wrote a file, which is then no input of it when read back."""
    _written.add(_identity(path))


def check_replaceable(
    target: Path, content: bytes | None, kind: str | None, signature: str | None
) -> None:
    """Refuse to replace an existing file against the rule. `content` is None if not yet known."""
    identity = _identity(target)
    if identity in (_inputs_of_command.get() or ()):
        raise InputError(f"{target} is an input of this command. Write to another file.")
    with open(target, "rb") as file:
        old = file.read(min(MAX_FILE_BYTES, target.stat().st_size)).replace(b"\0", b"")  # if UTF-16
    old_format, new_format = _format(old), _format(content or b"")
    is_update = old_format is not None and old_format == new_format
    if content and (loaded := _loaded.get(identity, kind)) != kind and not is_update:
        raise InputError(f"{target} was loaded as a {loaded}, so it is kept. Give another name.")
    if signature is not None and old and signature.encode() not in old:
        raise InputError(
            f"{target} would be replaced too, and sparsefir did not write it. Move that file, or "
            "give another name."
        )
    if content is None or (new_format == "result" and _CERTIFIED.search(content)):
        return
    if old_format == "result" and _CERTIFIED.search(old):
        raise DesignKept(
            f"{target} holds a certified design, which only another one may replace. Give another "
            "name, or delete that file."
        )
    if old_format == "controller" and new_format == "result":
        raise DesignKept(f"{target} holds a controller, and this result none. Give another name.")


def _identity(path: Path) -> _Identity:
    """Return what is the same under every name of a file, until the file is changed."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns


def _format(data: bytes) -> str | None:
    found = _FORMAT.search(data)
    return found[1].decode() if found else None
