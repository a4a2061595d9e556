"""Patterns in files."""

from sparsefir._arrays import Mask, real_array
from sparsefir._files.containers import read_scope
from sparsefir._files.paths import PathLike


def load_pattern(path: PathLike) -> Mask:
    """Read a pattern."""
    return real_array("pattern", read_scope(path).numbers("pattern")) != 0
