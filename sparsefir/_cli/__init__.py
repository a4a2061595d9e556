"""The command line. Each command's module has ``add_parser(subparsers)``, which sets `run`."""

import argparse
import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from sparsefir._cli import (
    anti_windup,
    backends,
    bound,
    certify,
    compare,
    discover,
    example,
    export,
    fit,
    plot,
    quantize,
    show,
    synth,
    tradeoff,
    verify,
)
from sparsefir._cli.console import Exit, note, print_json
from sparsefir._errors import InputError, SparseFIRError
from sparsefir._io.keeping import keeping_inputs
from sparsefir._version import __version__

_COMMANDS = (
    synth,
    certify,
    verify,
    show,
    anti_windup,
    quantize,
    example,
    discover,
    tradeoff,
    bound,
    fit,
    plot,
    export,
    compare,
    backends,
)


class _Parser(argparse.ArgumentParser):
    """A parser that raises our error on a mistake, and takes no flag by its first letters."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **{"allow_abbrev": False, **options})

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(
        prog="sparsefir",
        description="Design certified sparse H-infinity controllers: FIR, PID and more.",
        epilog="Exit codes: 0 success, 1 no controller or a rejected proof, 2 bad input. "
        "For a first design, try: sparsefir example example1-order1",
    )
    parser.add_argument("--version", action="version", version=f"sparsefir {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if sys.stdout is None:
        note("sparsefir: error: Cannot write the output: standard output is closed.")
        return int(Exit.BAD_INPUT)
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may not fit the console's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _stopping_on_sigterm() as terminated:
            code = _run(words)
        sys.stdout.flush()
    except OSError as error:
        _discard_output()
        if isinstance(error, BrokenPipeError):  # the reader has left, as `head` does
            return int(Exit.BROKEN_PIPE)
        note(f"sparsefir: error: Cannot write the output: {error.strerror or error}.")
        return int(Exit.BAD_INPUT)
    return int(Exit.TERMINATED if code == Exit.INTERRUPTED and terminated.is_set() else code)


@contextlib.contextmanager
def _stopping_on_sigterm() -> Iterator[threading.Event]:
    """Let SIGTERM act as Ctrl-C does, so that a search ends with its best design so far."""
    terminated = threading.Event()

    def stop(_: int, frame: Any) -> None:
        terminated.set()
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        (on_ctrl_c if callable(on_ctrl_c) else signal.default_int_handler)(signal.SIGINT, frame)

    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, stop)
    try:
        yield terminated
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _discard_output() -> None:
    """Send what is still buffered nowhere, or Python would fail on it again as it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _run(words: list[str]) -> int:
    parser = build_parser()
    if not words:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    args = argparse.Namespace(if_interrupted="Interrupted.")
    try:
        parser.parse_args(words, args)
        with keeping_inputs():
            return args.run(args)
    except SystemExit as stop:  # --help and --version
        return stop.code if isinstance(stop.code, int) else Exit.FAULT
    except BrokenPipeError:
        raise
    except KeyboardInterrupt:
        code, message = Exit.INTERRUPTED, args.if_interrupted
    except (SparseFIRError, OSError) as error:
        code, message = Exit.BAD_INPUT, str(error)
        if "plant.discretize(" in message:
            message += " On the command line, that is --sample-at T."
    except MemoryError:
        code, message = Exit.BAD_INPUT, "Out of memory. Try a lower order or a smaller plant."
    except Exception as error:
        if os.environ.get("SPARSEFIR_DEBUG"):
            raise
        code = Exit.FAULT
        message = f"A fault in sparsefir: {error!r}. Set SPARSEFIR_DEBUG=1 to see where."
    note(f"sparsefir: error: {message}")
    if "--json" in words:
        print_json({"status": "error", "message": message, "norm": None, "taps": None})
    return code
