"""Backends by name. Each is imported when it is first asked for."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterator
from importlib.metadata import EntryPoint, entry_points

from sparsefir._errors import BackendError, InputError, SparseFIRError, one_of, unknown_name
from sparsefir.lmi._backend import Backend

_GROUP = "sparsefir.backends"

# These stand even where the package's metadata is missing, as in a frozen or vendored copy.
_BUILT_IN = {
    name: EntryPoint(name, f"sparsefir_backends.{name}:{name.capitalize()}Backend", _GROUP)
    for name in ("native", "cvxopt", "picos", "clarabel", "scs")
}


def get_backend(name: str, /, **options: object) -> Backend:
    """Return the backend of this name, such as ``"picos:qics"``, with these options.

    It may be unable to run here: see `Backend.unavailable`.
    """
    family, colon, variant = str(name).strip().lower().partition(":")
    if family not in _BUILT_IN and family not in _plug_ins():
        if f"picos:{family}" in _spellings("picos"):
            raise InputError(f"Unknown backend {name!r}. Did you mean 'picos:{family}'?")
        raise unknown_name("backend", name, backend_names())
    kind = _load(family)
    spelt = family + colon + variant
    if bool(colon) == (_spellings(family) == [family]):
        raise unknown_name("backend", name, backend_names())
    arguments = [variant] if colon else []
    _check_options(spelt, kind, len(arguments), options)
    try:
        backend = kind(*arguments, **options)
    except SparseFIRError:
        raise
    except Exception as error:
        raise BackendError(f"Backend {spelt} failed to start: {error!r}") from error
    backend.name = spelt
    return backend


def backend_names() -> list[str]:
    """Return the name of every backend, whether it can run or not. Ours come first."""
    return [name for family in _BUILT_IN | _plug_ins() for name in _spellings(family)]


def backend_status() -> dict[str, str | None]:
    """Return, for each backend's name, why it cannot run here, or None if it can."""
    return {name: reason for name, _, reason in _survey()}


def available_backends() -> list[str]:
    """Return the names of the backends that can run here."""
    return [backend.name for backend in usable_backends()]


def usable_backends() -> Iterator[Backend]:
    """Yield the backends that can run here, with default options, importing one at a time."""
    return (backend for _, backend, reason in _survey() if backend and reason is None)


def why_unavailable(backend: Backend) -> str | None:
    """Ask a backend whether it can run. If the question breaks it, it cannot."""
    try:
        return backend.unavailable()
    except Exception as error:
        return f"its own check failed with {error!r}"


def _survey() -> Iterator[tuple[str, Backend | None, str | None]]:
    for name in backend_names():
        try:
            backend = get_backend(name)
        except SparseFIRError as error:  # one broken plug-in must not hide the others
            yield name, None, str(error)
        else:
            yield name, backend, why_unavailable(backend)


@functools.cache
def _plug_ins() -> dict[str, EntryPoint]:
    found = {point.name.lower(): point for point in entry_points(group=_GROUP)}
    return {name: found[name] for name in sorted(found) if name not in _BUILT_IN}


def _load(family: str) -> type[Backend]:
    point = _BUILT_IN.get(family) or _plug_ins()[family]
    try:
        kind = point.load()
    except (Exception, SystemExit) as error:
        raise BackendError(
            f"Backend {family} failed to load from {point.value}: {error!r}. "
            "Repair or remove its package."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Backend)):
        raise BackendError(
            f"Backend {family} failed to load: {point.value} is not a subclass of Backend."
        )
    return kind


def _spellings(family: str) -> list[str]:
    try:
        return [f"{family}:{variant}" for variant in _load(family).variants()] or [family]
    except Exception:  # asking for the backend by this name reports the cause
        return [family]


def _check_options(name: str, kind: type[Backend], skipped: int, options: dict) -> None:
    parameters = list(inspect.signature(kind).parameters.values())[skipped:]
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return
    known = [each.name for each in parameters]
    for option in options:
        one_of(f"{name} option", option, known)
