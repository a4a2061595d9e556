"""Arrays with a description, as bytes that hold no code, and digests of their content."""

import hashlib
import io
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sparsefir._arrays import Array


def pack(description: object, arrays: Sequence[Array]) -> bytes:
    """Return an NPZ archive of a JSON description and the arrays."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, np.frombuffer(json.dumps(description).encode(), np.uint8), *arrays)
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[Any, list[Array]]:
    """Return what was packed, bit for bit."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        first, *arrays = (archive[f"arr_{i}"] for i in range(len(archive.files)))
    return json.loads(first.tobytes()), arrays


def digest(description: object, arrays: Iterable[Array] = ()) -> str:
    """Return a name for this content, the same on every machine."""
    state = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for array in arrays:
        state.update(str(array.shape).encode())
        state.update(array.astype("<f8").tobytes())
    return state.hexdigest()[:24]
