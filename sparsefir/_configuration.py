"""Which backend runs each step, and by which strategy: by argument, variable, file or default."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from sparsefir._errors import BackendError, InputError, unknown_name
from sparsefir._io.text import read_toml
from sparsefir.lmi import Backend, get_backend
from sparsefir.lmi._registry import backend_names, is_third_party, why_unavailable

Candidates: TypeAlias = "str | Backend | Sequence[str | Backend]"
"""A name, a backend, or several in order of preference."""

BackendChoice: TypeAlias = "Candidates | Mapping[str, Candidates] | Selection | None"

STEPS = ("F0", "P", "K", "PK")
"""The programs of Algorithm 1, and the step in P and K together. Discovery's are named "F0"."""

_PLACES = ("default", *STEPS, "bound", "box")
_DEFAULT_BACKEND = "native"
_DEFAULT_FILE = "sparsefir.toml"
_VERSION = 2
_SEARCH_KEYS = ("strategy", "iterations")  # which version 1 lacks
_KEYS = ("version", "backend", "steps", "options", *_SEARCH_KEYS)

_File: TypeAlias = tuple[dict[str, Any], dict[str, dict[str, Any]], dict[str, Any]]
"""A file's choice of backends, its options by backend, and its options of the search."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The backend of each step. All of them can run."""

    default: Backend
    steps: Mapping[str, Backend] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The default's name and then the exceptions, as in ``native, K=cvxopt``."""
        others = (f"{step}={each.name}" for step, each in self.steps.items())
        return ", ".join([self.default.name, *others])

    def for_step(self, step: str) -> Backend:
        """Return the backend for the program of this name."""
        return self.steps.get(step, self.default)


def select_backends(
    backend: BackendChoice = None, config: str | os.PathLike[str] | None = None
) -> Selection:
    """Return the backends named by the argument, SPARSEFIR_BACKEND or the file, or else native.

    The first of these that names any backend decides every step. The file's options apply to
    each backend that is given by name, wherever the name came from.
    """
    if isinstance(backend, Selection):
        return backend
    choice, options, _ = _read_configuration(config)
    if backend is not None:
        return _select(backend, options)
    if variable := os.environ.get("SPARSEFIR_BACKEND", "").strip():
        try:
            return _select(variable, options)
        except (InputError, BackendError) as error:
            raise type(error)(f"SPARSEFIR_BACKEND: {error}") from error
    return _select(choice, options)


def configured(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of a design, with the file's strategy and caps where they give none."""
    if isinstance(options.get("backend"), Selection):
        return dict(options)
    *_, search = _read_configuration(options.get("config"))
    return {**options, **{key: v for key, v in search.items() if options.get(key) is None}}


def _select(choice: object, options: Mapping[str, Mapping[str, Any]]) -> Selection:
    plan = _plan(choice, options)
    default = _first_available(plan.pop("default"), options)
    steps = {step: _first_available(each, options) for step, each in plan.items()}
    return Selection(default, steps)


def _plan(
    choice: object, options: Mapping[str, Mapping[str, Any]]
) -> dict[str, list[Backend | str]]:
    """Check every name in a choice, and return the candidates of each step and of the default."""
    places = read_places(choice).items()
    return {place: [_candidate(each, options) for each in listed] for place, listed in places}


def read_places(choice: object) -> dict[str, Sequence[Any]]:
    """Return what a choice lists for each step and for the default."""
    if isinstance(choice, str) and "=" in choice:
        choice = _assignments(choice)
    by_step = choice if isinstance(choice, Mapping) else {"default": choice}
    spellings = {step.lower(): step for step in _PLACES}
    plan = {}
    for step, candidates in {"default": _DEFAULT_BACKEND, **by_step}.items():
        if str(step).lower() not in spellings:
            raise unknown_name("step", step, spellings.values())
        plan[spellings[step.lower()]] = _listed(candidates)
    return plan


def _assignments(text: str) -> dict[str, list[str]]:
    """Read the form ``scs, native, K=cvxopt``, which serves where only text can be given."""
    by_step: dict[str, list[str]] = {}
    for entry in filter(str.strip, text.split(",")):
        step, _, name = entry.rpartition("=")
        by_step.setdefault(step.strip() or "default", []).append(name)
    return by_step


def _listed(candidates: object) -> Sequence[object]:
    if isinstance(candidates, str):
        candidates = [name for name in candidates.split(",") if name.strip()]
    if not isinstance(candidates, list | tuple):
        return [candidates]
    if not candidates:
        raise InputError("The list of backends is empty. Name at least one, such as 'native'.")
    return candidates


def _candidate(each: object, options: Mapping[str, Mapping[str, Any]]) -> Backend | str:
    """Check a name and its options, as far as that runs no code from outside sparsefir."""
    if isinstance(each, Backend):
        return each
    if not isinstance(each, str):
        raise InputError(f"A backend is a name or an instance of lmi.Backend, not {each!r}.")
    if not is_third_party(each.strip()):
        with contextlib.suppress(BackendError):  # a list may fall back from it
            return _named(each, options)
    return each


def _named(name: str, options: Mapping[str, Mapping[str, Any]]) -> Backend:
    return get_backend(name.strip(), **options.get(name.strip().lower(), {}))


def _first_available(
    candidates: Sequence[Backend | str], options: Mapping[str, Mapping[str, Any]]
) -> Backend:
    """Return the first that can run. Those after it are never imported."""
    reasons = []
    for each in candidates:
        try:
            backend = each if isinstance(each, Backend) else _named(each, options)
        except BackendError as error:  # a broken plug-in
            reasons.append(str(error))
            continue
        if not (reason := why_unavailable(backend)):
            return backend
        reasons.append(f"Backend {backend.name} cannot run: {reason}")
    raise BackendError(" ".join(reasons))


def _read_configuration(
    config: str | os.PathLike[str] | None,
) -> _File:
    """Return what the file holds, with all names of backends checked."""
    if config is not None and not isinstance(config, str | os.PathLike):
        raise InputError(f"config must be the path of a TOML file, not {config!r}.")
    named = config or os.environ.get("SPARSEFIR_CONFIG", "").strip()
    path = Path(os.path.expanduser(named or _DEFAULT_FILE))
    if not named and not os.path.isfile(path):
        return {}, {}, {}
    document = read_toml(path)
    try:
        return _parse(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse(document: Mapping[str, Any]) -> _File:
    version = document.get("version", _VERSION)
    if type(version) is not int:
        raise InputError(f"version must be a whole number, without quotes, not {version!r}.")
    if not 1 <= version <= _VERSION:
        raise InputError(
            f"This sparsefir reads configuration up to version {_VERSION}, not {version!r}. "
            "Upgrade sparsefir, or correct the version."
        )
    for key in document:
        if key not in _KEYS:
            if key in backend_names():
                raise InputError(f'The options of {key} go under [options."{key}"].')
            raise unknown_name("key", key, _KEYS)
    choice = dict(_table(document, "steps"))
    if "backend" in document:
        if "default" in choice:
            raise InputError("Both backend and steps.default are set. Keep one.")
        choice["default"] = document["backend"]
    tables = _table(document, "options")
    options = {name.lower(): dict(_table(tables, name, "options.")) for name in tables}
    _plan(list(tables) or _DEFAULT_BACKEND, options)
    _plan(choice, options)
    return choice, options, {key: document[key] for key in _SEARCH_KEYS if key in document}


def _table(parent: Mapping[str, Any], key: str, prefix: str = "") -> Mapping[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, Mapping):
        example = '[options."picos:qics"]' if "options" in prefix + key else f"[{key}]"
        raise InputError(f"{prefix}{key} must be a table. Put it under a heading like {example}.")
    return table
