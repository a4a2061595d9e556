"""Backends by name. Each is imported when it is first asked for."""

from __future__ import annotations

import importlib.util
import inspect
import sys
from collections.abc import Iterator
from importlib.metadata import EntryPoint

from sparsefir._errors import BackendError, InputError, SparseFIRError, one_of, unknown_name
from sparsefir.lmi._backend import Backend
from sparsefir.lmi._entry_points import BUILT_IN, GROUP, plug_ins


def get_backend(name: str, /, **options: object) -> Backend:
    """Return the backend of this name, such as ``"picos:qics"``, with these options.

    A name of the form ``module:Class`` imports a backend that no package registers. The backend
    may be unable to run here: see `Backend.unavailable`.

    Third-party solvers other than CVXOPT are asked for a tenth of `tolerance`, since their own
    measures are more lenient. They get no hints, their equalities are eliminated, and absent or
    dependent unknowns are fixed at zero. With m unknowns and an LMI of order n, stock CVXOPT and
    QICS need memory in proportion to m n^2, Clarabel up to n^4, and the others m^2. Equalities slow
    the structured solver of "cvxopt".

    After a breakdown, Clarabel solves once more with a larger `static_regularization_constant`, and
    SDPA with a larger `lambdaStar`, but a setting that you gave is never changed. With the setting
    `mosek_server`, MOSEK needs no local licence. Solves through PICOS take turns among threads.
    MOSEK and CVXPY may finish a solve before Ctrl-C takes effect. "picos:mskfsn", "picos:smcp" and
    COPT are not tested.
    """
    spelt = str(name).strip()
    family, colon, variant = spelt.lower().partition(":")
    if family in BUILT_IN or family in plug_ins():
        kind, spelt, arguments = _load(_point(family)), spelt.lower(), [variant] if colon else []
        if bool(colon) == (_spellings(family) == [family]):
            raise unknown_name("backend", name, {*backend_names(), *_spellings(family)} - {spelt})
    elif _is_importable(spelt):
        kind, arguments = _load(EntryPoint(spelt, spelt, GROUP)), []
    elif f"picos:{family}" in _spellings("picos"):
        raise InputError(f"Unknown backend {name!r}. Did you mean 'picos:{family}'?")
    else:
        hint = " For module:Class, put the module's folder on PYTHONPATH." if colon else ""
        raise InputError(f"{unknown_name('backend', name, backend_names())}{hint}")
    _check_options(spelt, kind, len(arguments), options)
    try:
        backend = kind(*arguments, **options)
    except SparseFIRError:
        raise
    except Exception as error:
        raise BackendError(f"Backend {spelt} failed to start: {error!r}") from error
    backend.name = spelt
    return backend


def is_third_party(name: str) -> bool:
    """Whether asking for this backend would import a plug-in or a ``module:Class``."""
    family = name.lower().partition(":")[0]
    return family not in BUILT_IN and (family in plug_ins() or _is_importable(name))


def backend_names() -> list[str]:
    """Return our backends' names and then the plug-ins', none of which is imported for this."""
    return [*(name for family in BUILT_IN for name in _spellings(family)), *plug_ins()]


def backend_status() -> dict[str, str | None]:
    """Return, for each backend's name, why it cannot run here, or None if it can."""
    return {name: reason for name, _, reason in _survey()}


def available_backends() -> list[str]:
    """Return the names of the backends that can run here."""
    return [name for name, _, reason in _survey() if reason is None]


def why_unavailable(backend: Backend) -> str | None:
    """Ask a backend whether it can run. If the question breaks it, it cannot."""
    try:
        return backend.unavailable()
    except Exception as error:
        return f"its own check failed with {error!r}"


def _survey() -> Iterator[tuple[str, Backend | None, str | None]]:
    for name in (name for family in BUILT_IN | plug_ins() for name in _spellings(family)):
        try:
            backend = get_backend(name)
        except SparseFIRError as error:  # one broken plug-in must not hide the others
            yield name, None, str(error)
        else:
            yield name, backend, why_unavailable(backend)


def _point(family: str) -> EntryPoint:
    return BUILT_IN.get(family) or plug_ins()[family]


def _is_importable(name: str) -> bool:
    """Whether the name has the form ``module:Class``, and the module's package exists."""
    module, _, kind = name.partition(":")
    if not all(word.isidentifier() for word in (*module.split("."), *kind.split("."))):
        return False
    package = module.partition(".")[0]
    return package in sys.modules or importlib.util.find_spec(package) is not None


def _load(point: EntryPoint) -> type[Backend]:
    family = point.name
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
        return [f"{family}:{variant}" for variant in _load(_point(family)).variants()] or [family]
    except Exception:  # asking for the backend by this name reports the cause
        return [family]


def _check_options(name: str, kind: type[Backend], skipped: int, options: dict) -> None:
    parameters = list(inspect.signature(kind).parameters.values())[skipped:]
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return
    known = [each.name for each in parameters]
    for option in options:
        one_of(f"{name} option", option, known)
