"""The values in a JSON or TOML document, each read as the type that it must have."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsefir import goals
from sparsefir._arrays import real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._files.variables import json_variable
from sparsefir.goals._goal import Goal


class Fields:
    """The keys of one object. `owner` names it in messages."""

    def __init__(self, document: object, owner: str) -> None:
        if not isinstance(document, dict):
            raise InputError(f"{owner} must be a JSON object.")
        self.document, self.owner = document, owner

    def __getitem__(self, key: str) -> Any:
        if key not in self.document:
            raise InputError(f"{self.owner} lacks the key {key!r}.")
        return self.document[key]

    def text(self, key: str) -> str:
        if not isinstance(value := self[key], str):
            raise InputError(f"{key} must be text, not {value!r:.40}.")
        return value

    def number(self, key: str, null: float = math.nan) -> float:
        value = self[key]
        if value is None:
            return null
        if value in ("inf", "-inf", "nan"):
            return float(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} must be a number, not {value!r:.40}.")
        return float(real_array(key, value))

    def index(self, key: str, count: int) -> int:
        """Return a position among `count` things."""
        if (index := whole_number(key, self[key])) >= count:
            raise InputError(f"{self.owner} is for {key} {index}, and there are only {count}.")
        return index

    def square(self, key: str) -> Any:
        """Return a matrix, which stays sparse if it is stored so, or None for null."""
        if self[key] is None:
            return None
        if isinstance(self[key], dict):
            return json_variable(key, self[key]).numbers(sparse=True).tocsr()
        matrix = real_array(key, self[key])
        return matrix.reshape(0, 0) if matrix.shape == (0,) else matrix

    def items(self, key: str) -> list[Any]:
        if not isinstance(value := self[key], list):
            raise InputError(f"{key} must be a list.")
        return value

    def objects(self, key: str) -> list["Fields"]:
        return [Fields(item, f"An entry of {key}") for item in self.items(key)]


def spelt(value: Any, null: float = math.nan) -> Any:
    """Spell what strict JSON lacks: the field's usual non-number as null, any other as text."""
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        return None if str(value) == str(null) else str(value)
    return value


def call_with(function: Callable[..., Any], table: Mapping[str, Any], owner: str) -> Any:
    """Call a function with a table's keys as its arguments, or name the key that is wrong."""
    parameters = inspect.signature(function).parameters
    for key in table:
        one_of(f"key of {owner}", key, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in table:
            raise InputError(f"The key {name!r} is missing from {owner}.")
    return function(**table)


def goal_document(goal: Goal) -> dict[str, Any]:
    """Return a goal's kind and its arguments."""
    return {"kind": type(goal).__name__.lower(), **goal._arguments()}


def goal_from(document: object) -> Goal:
    """Invert `goal_document`. The kind may be in any letter case."""
    kinds = {name.lower(): getattr(goals, name) for name in goals.__all__}
    kinds = {name: cls for name, cls in kinds.items() if not inspect.isabstract(cls)}
    if not isinstance(document, dict) or "kind" not in document:
        raise InputError(f"Each goal must be a table with a kind: one of {', '.join(kinds)}.")
    arguments = dict(document)
    kind = one_of("kind of goal", str(arguments.pop("kind")).lower(), kinds)
    goal: Goal = call_with(kinds[kind], arguments, f"the {kind} goal")
    return goal
