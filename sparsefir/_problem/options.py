"""Every option of a design, with its default and its check."""

import dataclasses
import functools
import inspect
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sparsefir._arrays import positive_number, whole_number
from sparsefir._configuration import BackendChoice
from sparsefir._errors import InputError, one_of
from sparsefir._problem.result import StepRecord
from sparsefir.goals._goal import Goal

OBJECTIVES = ("norms", "gain", "l1")

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords that `synthesize` documents, checked as far as they can be with no plant."""

    order: int | None = None
    goals: Sequence[Goal] | None = None
    backend: BackendChoice = None
    strategy: str = "auto"
    iterations: Sequence[int] | None = None
    max_rounds: int | None = None
    time_limit: float | None = None
    seed: int | None = 0
    progress: Callable[[StepRecord], object] | None = None
    initial: object = None
    config: str | os.PathLike[str] | None = None
    max_gain: float | None = None
    decay_rate: float | None = None
    h2: float | None = None
    objective: str | None = None
    hull: bool = False

    def __post_init__(self) -> None:
        checks: dict[str, Callable[[str, Any], object]] = {
            **dict.fromkeys(("order", "max_rounds", "seed"), whole_number),
            **dict.fromkeys(("max_gain", "h2"), positive_number),
            "time_limit": functools.partial(_positive_unless, math.inf),
            "decay_rate": functools.partial(_positive_unless, 0),
            "objective": functools.partial(one_of, known=OBJECTIVES),
            "goals": _goals,
            "iterations": _caps,
            "progress": _callback,
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))
        if not isinstance(self.hull, bool | np.bool_):
            raise InputError(f"hull must be True or False, not {self.hull!r:.40}.")
        if self.hull and self.objective:
            raise InputError("hull=True does not go with objective. Leave one of them out.")


def takes_options(*, without: Sequence[str] = ()) -> Callable[[_Function], _Function]:
    """Make a function's ``**options`` the fields of `Options`, in its signature and when called."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        shared = [
            inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
            for each in dataclasses.fields(Options)
            if each.name not in (*without, *signature.parameters)
        ]
        signature = signature.replace(parameters=own + shared)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            return function(*arguments, **keywords)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked  # type: ignore[return-value]

    return decorate


def checked_target(gamma: object, mu: object) -> float:
    """Return the bound on the squared norm, given exactly one of `gamma` and `mu`."""
    if gamma is not None and mu is not None:
        raise InputError("Both gamma and mu were given. Give one: mu is the square of gamma.")
    if mu is not None:
        return positive_number("mu", mu)
    if gamma is None:
        raise InputError(
            "Neither gamma nor mu was given. Give gamma to bound the norm or mu to bound its "
            "square, or call minimize for the lowest norm."
        )
    gamma = positive_number("gamma", gamma)
    return positive_number("The square of gamma", gamma * gamma)


def _positive_unless(absent: float, name: str, value: object) -> float | None:
    """Return None for the one other value that means that there is no such demand."""
    if isinstance(value, int | float) and value == absent:
        return None
    return positive_number(name, value)


def _goals(name: str, goals: object) -> tuple[Goal, ...] | None:
    listed = (goals,) if isinstance(goals, Goal) else goals
    if not isinstance(listed, list | tuple) or not all(isinstance(each, Goal) for each in listed):
        raise InputError(
            f"{name} must be a list of goals, such as [sparsefir.goals.Hinf()], not {goals!r:.60}."
        )
    return tuple(listed) or None


def _caps(name: str, caps: object) -> tuple[int, ...]:
    caps = caps.tolist() if isinstance(caps, np.ndarray) else caps
    if not isinstance(caps, list | tuple) or len(caps) != 3:
        raise InputError(
            f"{name} must be three caps, for the F_0 step, the P-step and the K-step, "
            f"such as (10, 5, 2), not {caps!r}."
        )
    return tuple(whole_number(f"Each cap in {name}", cap, 1) for cap in caps)


def _callback(name: str, function: object) -> object:
    if function is not False and not callable(function):
        raise InputError(
            f"{name} must be a function that takes each step's record, not {function!r}. "
            "Try progress=print."
        )
    return function or None if isinstance(function, bool) else function
