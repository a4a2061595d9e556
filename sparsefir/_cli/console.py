"""What the commands print: answers on standard output, all else on standard error."""

import contextlib
import json
import math
import sys
import textwrap
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, Self

import numpy as np

from sparsefir._files.sparse import to_parts
from sparsefir._io.tables import text_table
from sparsefir._numerics.sparse import is_sparse
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import NOTICE

_WIDTH = 100
_SECONDS_BETWEEN_STEPS = 1.0
_LONGEST_SILENCE = 10.0


class Exit(IntEnum):
    """The exit codes. The last three are what a shell reports for SIGINT, SIGPIPE and SIGTERM."""

    SUCCESS = 0
    FAILURE = 1
    BAD_INPUT = 2
    FAULT = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141
    TERMINATED = 143


def note(line: str) -> None:
    """Write a line to standard error. A log that cannot be written must not end a design."""
    with contextlib.suppress(OSError):
        if sys.stderr is not None:  # if it is closed, print would use standard output
            print(line, file=sys.stderr, flush=True)


def print_json(document: Mapping[str, Any]) -> None:
    """Print one object of strict JSON, with null for each number that is not finite."""
    print(json.dumps(_plain(document), allow_nan=False))


def _plain(value: Any) -> Any:
    if is_sparse(value):
        value = to_parts(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell(value: object) -> str:
    """Return a value as text: a number to six digits, and a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def print_fields(fields: Mapping[str, object]) -> None:
    """Print a name and its value to a line, leaving out those that have none."""
    shown = {name: cell(value) for name, value in fields.items() if value not in (None, "")}
    indent = max(map(len, shown)) + 2
    for name, text in shown.items():
        lines = textwrap.wrap(text, _WIDTH - indent, break_long_words=False, break_on_hyphens=False)
        print(name.ljust(indent) + ("\n" + " " * indent).join(lines))


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns."""
    print(text_table(heading, ([cell(value) for value in row] for row in rows)))


class Progress:
    """A `progress` callback that shows a step a second at most.

    As a context manager it also breaks any long silence, since one step can take minutes.
    """

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._start = self._last_line = time.monotonic()
        self._steps = 0
        self._finished = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._finished.set()
        self._watcher.join()

    def __call__(self, record: StepRecord) -> None:
        if record.step == NOTICE:
            self.say(record.stop)
            return
        self._steps += 1
        if self._steps == 1 or self._silence() >= _SECONDS_BETWEEN_STEPS:
            measured = {"margin": record.margin, "norm": record.norm}
            figures = (f", {name} {x:.6g}" for name, x in measured.items() if not math.isnan(x))
            self.say(f"step {self._steps}: {record.step} on {record.backend}{''.join(figures)}")

    def say(self, line: str) -> None:
        """Show a line now, with the time that has passed."""
        self._last_line = time.monotonic()
        if not self._quiet:
            note(f"[{self._last_line - self._start:6.1f} s] {line}")

    def _silence(self) -> float:
        return time.monotonic() - self._last_line

    def _watch(self) -> None:
        while not self._finished.wait(_LONGEST_SILENCE - self._silence()):
            if self._silence() >= _LONGEST_SILENCE:
                self.say("still working")
