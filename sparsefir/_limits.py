"""The limits on what is read and built. Each is checked before the memory is asked for."""

import math
from collections.abc import Sequence

from sparsefir._errors import InputError

MEBIBYTE = 2**20

MAX_FILE_BYTES = 512 * MEBIBYTE
MAX_TABLE_BYTES = 32 * MEBIBYTE
MAX_TEXT_LENGTH = 16 * MEBIBYTE  # of one variable in a binary file
MAX_TOML_BYTES = 1 * MEBIBYTE
MAX_EXPANDED_BYTES = 512 * MEBIBYTE
MAX_NESTING = 32
MAX_VARIABLES = 10_000
MAX_JSON_CONTAINERS = 2_000_000

MAX_STATES = 5_000
MAX_SIGNALS = 10_000
MAX_ORDER = 1_000

MAX_SPARSE_SIZE = 1_000_000  # states, or signals of one kind, in a sparse plant
MAX_NONZEROS = 30_000_000  # in one sparse matrix

MAX_ENTRIES = MAX_EXPANDED_BYTES // 8


def check_count(what: str, count: int, limit: int, remedy: str = "") -> None:
    """Refuse a count above its limit. `what` is the subject of the sentence."""
    if count > limit:
        raise InputError(f"{what} is {count:,}, and the limit is {limit:,}.{remedy}")


def check_expanded(name: str, size: int, remedy: str = "") -> None:
    """Refuse data that would take more bytes than the limit, once unpacked."""
    if size > MAX_EXPANDED_BYTES:
        raise InputError(
            f"{name} would expand to {size // MEBIBYTE:,} MiB, and the limit is "
            f"{MAX_EXPANDED_BYTES // MEBIBYTE} MiB.{remedy}"
        )


def check_shape(name: str, shape: Sequence[int]) -> None:
    """Refuse an array that would be too large as dense doubles."""
    sizes = [int(size) for size in shape]
    described = " by ".join(map(str, sizes))
    check_expanded(f"{name}, which is {described},", 8 * math.prod(max(n, 1) for n in sizes))


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"The nesting is deeper than the limit of {MAX_NESTING} levels.")
