"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike, as_path


def write_atomically(path: PathLike, data: bytes | str) -> None:
    """Replace the file's contents in one step, so that a failure leaves the old ones.

    Text is written as UTF-8. A symbolic link is followed, and the permissions are kept.
    """
    write_together({path: data})


def write_together(files: Mapping[PathLike, bytes | str]) -> None:
    """Like `write_atomically`, for files that must match: none is replaced until all are ready."""
    with contextlib.ExitStack() as stack:
        for path, data in files.items():
            content = data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
            stack.enter_context(_replacing(as_path(path), content))


@contextlib.contextmanager
def _replacing(target: Path, content: bytes) -> Iterator[None]:
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a pipe or a device, which must not be replaced
            yield
        else:
            yield from _replace(Path(os.path.realpath(target)), content)
    except FileNotFoundError as error:
        raise InputError(f"{target}: Cannot write it, as its folder does not exist.") from error
    except OSError as error:
        raise InputError(f"{target}: Cannot write it: {error.strerror or error}.") from error


def write_folder(path: PathLike, files: Mapping[str, str]) -> None:
    """Make a new or empty folder hold these text files, all of them or none."""
    target = Path(os.path.realpath(as_path(path)))
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise InputError(f"{path} exists, and is not an empty folder. Give a new name.")
        temporary.mkdir()
        for name, text in files.items():
            (temporary / name).write_bytes(text.encode("utf-8", "backslashreplace"))
        if target.exists():
            target.rmdir()
        temporary.rename(target)
    except OSError as error:
        raise InputError(f"{path}: Cannot write it: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _replace(target: Path, content: bytes) -> Iterator[None]:
    """Write the contents beside the target, pause, and then move them into its place."""
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only")
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                with contextlib.suppress(OSError):  # some file systems have no permissions
                    shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
