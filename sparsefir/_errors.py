"""The one family of errors that sparsefir raises."""

import difflib
from collections.abc import Collection, Iterable


class SparseFIRError(Exception):
    """Base of every error that sparsefir raises."""


class InputError(SparseFIRError, ValueError):
    """An argument or a file is wrong. The message names the cause and the remedy."""


class BackendError(SparseFIRError, RuntimeError):
    """A backend cannot run here, or cannot take the program that it was given."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a misspelt name, with the nearest valid one."""
    names = sorted(known)
    spellings = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names) or 'none'}.")


def one_of(kind: str, name: object, known: Collection[str]) -> str:
    """Return the name if it is known, or refuse it with the nearest one that is."""
    if not isinstance(name, str) or name not in known:
        raise unknown_name(kind, name, known)
    return name
