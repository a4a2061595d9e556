"""Unmodelled dynamics."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sparsefir._arrays import whole_number
from sparsefir._errors import InputError


@dataclass(frozen=True)
class Dynamic:
    """``w[inputs] = Delta z[outputs]``, for any stable linear Delta with a gain of at most 1.

    `inputs` and `outputs` are an index or a list of them. Delta is a full matrix, so independent
    errors in several channels take a block each. Give the blocks to `Plant.with_uncertainty`.
    """

    inputs: Any
    outputs: Any

    def __post_init__(self) -> None:
        for name in "inputs", "outputs":
            given = getattr(self, name)
            listed = given if isinstance(given, Iterable) else [given]
            indices = tuple(whole_number(f"Each index in {name}", each) for each in listed)
            if not indices:
                raise InputError(f"{name} is empty. A dynamic block needs at least one signal.")
            object.__setattr__(self, name, indices)
