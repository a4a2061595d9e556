"""The row and column labels of a pattern, and what they say about its order."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefir._arrays import Mask
from sparsefir._errors import InputError

_NUMBERED = re.compile(r"(\D*?)[\s_\[(]*(\d{1,9})[\])]?")
_POSITIONAL_STEMS = {"", "u", "y"}
_CONTROL_STEMS = {"u", "control", "actuator", "act"}
_MEASUREMENT_STEMS = {"y", "measurement", "meas", "sensor"}


class LabelledPattern(np.ndarray):
    """A pattern with the labels that its file gave it, to be matched with a plant's names.

    A copy keeps the labels. Any other array made from it has none.
    """

    controls: tuple[str, ...] = ()
    measurements: tuple[str, ...] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if plain.ndim == 0 else plain

    def __reduce__(self) -> Any:
        return _with_labels, (np.asarray(self), self.controls, self.measurements)

    def copy(self, order: Any = "C") -> Any:
        return _with_labels(np.array(self, order=order), self.controls, self.measurements)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()


def _with_labels(values: Mask, controls: Sequence[str], measurements: Sequence[str]) -> Mask:
    pattern = values.view(LabelledPattern)
    pattern.controls, pattern.measurements = tuple(controls), tuple(measurements)
    return pattern


def labelled(values: Mask, controls: Sequence[str], measurements: Sequence[str]) -> Mask:
    """Return a table's pattern with its labels. Those like u2 and y1 put it in their own order."""
    if not controls and not measurements:
        return values
    if stem(controls) in _MEASUREMENT_STEMS or stem(measurements) in _CONTROL_STEMS:
        raise transposed_labels()
    rows, columns = _own_order(controls, len(values)), _own_order(measurements, values.shape[1])
    return _with_labels(
        values[np.ix_(rows, columns)],
        [controls[i] for i in rows] if controls else (),
        [measurements[j] for j in columns] if measurements else (),
    )


def transposed_labels() -> InputError:
    return InputError(
        "By its labels the pattern is transposed. Give a row for each control (u) and a column for "
        "each measurement (y)."
    )


def stem(labels: Sequence[str]) -> str | None:
    """Return what comes before the number in each of these labels, if that is one word."""
    matches = [_NUMBERED.fullmatch(label) for label in labels]
    stems = {match and match[1].casefold() for match in matches}
    return stems.pop() if len(stems) == 1 else None


def ranks(labels: Sequence[str]) -> list[int] | None:
    """Return the order that sorts labels which count from 0 or 1, or None for any others."""
    if stem(labels) is None:
        return None
    numbers = [int(match[2]) for match in map(_NUMBERED.fullmatch, labels) if match]
    first = min(numbers)
    counts = first <= 1 and sorted(numbers) == list(range(first, first + len(numbers)))
    return np.argsort(numbers).tolist() if counts else None


def _own_order(labels: Sequence[str], size: int) -> list[int]:
    if stem(labels) not in _POSITIONAL_STEMS:
        return list(range(size))
    if len(set(labels)) < size:
        raise InputError(f"The labels {listed(labels)} repeat. Give each signal once.")
    return ranks(labels) or list(range(size))


def shares_names(labels: Sequence[str], names: Sequence[str]) -> bool:
    return bool(set(folded(labels)) & set(folded(names)))


def plant_order(labels: Sequence[str], names: Sequence[str], size: int, what: str) -> list[int]:
    """Return, for each of a plant's signals, its position among the labels."""
    positions = list(range(size))
    given, wanted = folded(labels), folded(names)
    if len(set(given)) < size:  # x and X are then two signals
        given, wanted = list(labels), list(names)
    if not labels or given == wanted:
        return positions
    if len(set(given)) == size and set(given) == set(wanted):
        position = {label: index for index, label in enumerate(given)}
        return [position[name] for name in wanted]
    named = bool(names) and stem(names) not in _POSITIONAL_STEMS
    if named and (shares_names(labels, names) or stem(labels) not in _POSITIONAL_STEMS):
        raise InputError(
            f"The pattern labels the {what} {listed(labels)}, and the plant names them "
            f"{listed(names)}. Use the plant's names, or remove the labels."
        )
    if ranks(labels) not in (None, positions):
        raise InputError(
            f"The pattern labels the {what} {listed(labels)}, which is out of order, and the "
            "plant has no names to match them with. Name its signals, or sort the pattern."
        )
    return positions


def folded(labels: Sequence[str]) -> list[str]:
    return [" ".join(unicodedata.normalize("NFKC", label).casefold().split()) for label in labels]


def listed(labels: Sequence[str]) -> str:
    return ", ".join(f"{label!r:.30}" for label in labels[:8]) + (", ..." * (len(labels) > 8))
