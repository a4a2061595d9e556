"""The folder of a study's results: rows that are only ever appended, and recorded steps."""

import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

import filelock

from sparsefir._errors import InputError
from sparsefir._io.atomic import write_atomically
from sparsefir._studies.recording import programs_digest, unpack_steps
from sparsefir._studies.rows import ROW_VERSION, NewerRowError, Row, row_from_line, row_to_line

_ROWS, _START = "rows.jsonl", b'{"version": '


class Journal:
    """The latest row under each key. A row is on the disk before `append` returns."""

    def __init__(self, folder: Path, file: io.FileIO) -> None:
        self.folder, self._file = folder, file
        self.rows: dict[str, Row] = {}
        self._read()

    def append(self, row: Row, recording: bytes | None = None) -> None:
        """Save a row, after the recording that it vouches for."""
        with writing(self.folder):
            if recording is not None:
                self._recording_path(row).parent.mkdir(exist_ok=True)
                write_atomically(self._recording_path(row), recording)
            self._write(row_to_line(row).encode())
        self._keep(row)

    def recording(self, row: Row) -> bytes | None:
        """Return the steps that this row recorded, or None if they are lost or have changed."""
        try:
            data = self._recording_path(row).read_bytes()
            return data if programs_digest(unpack_steps(data)) == row.programs else None
        except Exception:  # A damaged archive raises errors of a dozen kinds.
            return None

    def _keep(self, row: Row) -> None:
        self.rows.pop(row.former_key or row.key, None)
        self.rows[row.key] = row

    def _recording_path(self, row: Row) -> Path:
        return self.folder / "steps" / f"{row.former_key or row.key}.npz"

    def _write(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())

    def _read(self) -> None:
        self._file.seek(0)
        lines = io.BytesIO(self._file.readall()).readlines()
        for number, line in enumerate(lines, 1):
            if line.strip():
                try:
                    row = row_from_line(line)
                except NewerRowError as error:
                    raise InputError(f"{self._file.name}: {error}") from error
                except (ValueError, RecursionError) as error:
                    if not _is_torn(line):
                        raise InputError(
                            f"Line {number} of {self._file.name} is damaged ({error}). "
                            "Delete that line, and its run will be made again."
                        ) from error
                    self._file.truncate(sum(map(len, lines[:-1])))
                    return
                self._keep(row)
        if lines and not lines[-1].endswith(b"\n"):
            self._write(b"\n")


@contextlib.contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    """Open the folder's journal, for this process alone."""
    with contextlib.ExitStack() as stack:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(folder / f".{_ROWS}.lock", timeout=0))
            except filelock.Timeout as error:
                raise InputError(
                    f"Another study is running in {folder}. Wait for it, or choose another folder."
                ) from error
            journal = Journal(folder, stack.enter_context(io.FileIO(folder / _ROWS, "a+")))
        yield journal


def first_version(folder: Path) -> int:
    """Return the version of the format in which the folder was begun."""
    with contextlib.suppress(OSError), (folder / _ROWS).open("rb") as file:
        if found := re.match(re.escape(_START) + rb"([1-9]\d*),", file.read(32)):
            return min(int(found[1]), ROW_VERSION)
    return ROW_VERSION


def _is_torn(line: bytes) -> bool:
    """Tell a write that was cut short, or left as zeros by a loss of power."""
    return not line.endswith(b"\n") and _START.startswith(line[: len(_START)].rstrip(b"\0"))


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep results in {folder}: {error.strerror or error}. "
            "Mend that and run the study again, or choose another folder."
        ) from error
