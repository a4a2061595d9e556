"""Plants in files."""

from typing import Any

import numpy as np

from sparsefir._arrays import Mask, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir._files.containers import read_scope
from sparsefir._files.paths import PathLike, naming
from sparsefir._files.variables import Kind, Scope
from sparsefir._systems.blocks import BLOCKS
from sparsefir._systems.plant import Plant, settle_sample_time


def load_plant(path: PathLike, **options: Any) -> Plant:
    """Read a plant."""
    return load_plant_and_pattern(path, **options)[0]


def load_plant_and_pattern(
    path: PathLike,
    *,
    dt: float | None = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    sample_at: float | None = None,
    delay_measurement: bool = False,
) -> tuple[Plant, Mask | None]:
    """Like `load_plant`, with the pattern that the file carries, if any."""
    with naming(path):
        scope = read_scope(path)
        plant = Plant(
            *(scope.numbers(name) for name in BLOCKS),
            D22=scope.numbers("D22"),
            dt=settle_sample_time(scope.scalar("dt"), dt, "file"),
            sample_at=sample_at,
            delay_measurement=delay_measurement,
        )
        pattern = scope.numbers("pattern")
        return plant, None if pattern is None else real_array("pattern", pattern) != 0
