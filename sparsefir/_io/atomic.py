"""Writing a file whole or not at all, under the rule of `keeping`."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from sparsefir._errors import InputError
from sparsefir._io.keeping import check_replaceable, note_output
from sparsefir._io.paths import PathLike, as_path


def write_atomically(
    path: PathLike, data: bytes | str, *, kind: str | None = None, signature: str | None = None
) -> None:
    """Replace the file's contents in one step, so that a failure leaves the old ones.

    Text is written as UTF-8. A symbolic link is followed, and the permissions are kept. `kind`
    lets a plant or a pattern replace the file that one was loaded from. A file that the user did
    not name needs a `signature`: some text that it holds if sparsefir wrote it.
    """
    with _replacing(as_path(path), data, kind, signature):
        pass


def write_together(
    files: Mapping[PathLike, bytes | str], signatures: Mapping[PathLike, str]
) -> None:
    """Like `write_atomically`, for files that must match: none is replaced until all are ready."""
    with contextlib.ExitStack() as stack:
        for path, data in files.items():
            stack.enter_context(_replacing(as_path(path), data, None, signatures.get(path)))


def check_writable(path: PathLike, *, signature: str | None = None) -> None:
    """Refuse, before any long work, a file that `write_atomically` is sure to refuse."""
    target = as_path(path)
    with _writing(target):
        if not _is_stream(target):
            _check_existing(target, None, None, signature)
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(target))).close()


def write_folder(path: PathLike, files: Mapping[str, str]) -> None:
    """Make a new or empty folder hold these text files, all of them or none."""
    target = Path(os.path.realpath(as_path(path)))
    temporary = _beside(target)
    try:
        with _writing(as_path(path)):
            if target.exists() and (not target.is_dir() or any(target.iterdir())):
                raise InputError(f"{path} exists, and is not an empty folder. Give a new name.")
            temporary.mkdir()
            for name, text in files.items():
                (temporary / name).write_bytes(_encoded(text))
            if target.exists():
                target.rmdir()
            temporary.rename(target)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


@contextlib.contextmanager
def _replacing(
    target: Path, data: bytes | str, kind: str | None, signature: str | None
) -> Iterator[None]:
    """Write the contents beside the target, pause, and then move them into its place."""
    content = _encoded(data)
    with _writing(target):
        if _is_stream(target):
            target.write_bytes(content)
            yield
            return
        _check_existing(target, content, kind, signature)
        real = Path(os.path.realpath(target))
        temporary = _beside(real)
        try:
            with open(temporary, "xb") as file:
                with contextlib.suppress(OSError):  # there may be no file, or no permissions
                    shutil.copymode(real, temporary)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            yield
            os.replace(temporary, real)
            note_output(real)
        finally:
            temporary.unlink(missing_ok=True)


def _check_existing(
    target: Path, content: bytes | None, kind: str | None, signature: str | None
) -> None:
    if target.exists():
        check_replaceable(target, content, kind, signature)
        if not os.access(target, os.W_OK):
            raise InputError(f"{target}: Cannot write it, as it is read-only.")


@contextlib.contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{target}: Cannot write it, as its folder does not exist.") from error
    except OSError as error:
        raise InputError(f"{target}: Cannot write it: {error.strerror or error}.") from error


def _is_stream(target: Path) -> bool:
    """Whether this is a pipe or a device, which is written in place and never replaced."""
    return target.exists() and not target.is_file()


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")


def _encoded(data: bytes | str) -> bytes:
    return data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
