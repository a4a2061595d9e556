"""Hearing what a backend prints or warns, and leaving the process as it was."""

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator
from typing import Any

# Output can only be heard for the whole process, so one solve at a time listens.
_LISTENING = threading.RLock()


@contextlib.contextmanager
def printed() -> Iterator[io.StringIO]:
    """Collect the text that is written to the standard streams."""
    text = io.StringIO()
    with _LISTENING, contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        yield text


@contextlib.contextmanager
def warned() -> Iterator[list[str]]:
    """List this thread's warnings, the first of which ends the block.

    `warnings.catch_warnings` would replace the filters of every thread, and later undo what they
    had set meanwhile. This adds one filter, which matches only here, and removes only that one.
    """
    heard: list[str] = []
    listeners = {threading.get_ident()}

    class Matcher(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if threading.get_ident() not in listeners or category is ResourceWarning:
                return False
            heard.append(category.__name__)
            return True

    category: Any = Matcher("ThisThread", (Warning,), {})
    with _LISTENING:
        warnings.simplefilter("error", category)
        try:
            yield heard
        except Warning as warning:
            heard[-1:] = [repr(warning)]
        finally:
            listeners.clear()
            with contextlib.suppress(ValueError):
                warnings.filters.remove(("error", None, category, None, 0))  # type: ignore[attr-defined]
