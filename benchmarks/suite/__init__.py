"""The asv suite. ``python -m benchmarks suite`` runs it."""

import hashlib
from pathlib import Path


def version_of(*modules: str) -> str:
    """Return a digest of these modules. asv's own covers a benchmark, but not what it calls."""
    sources = (Path(__file__).with_name(f"{name}.py").read_text("utf-8") for name in modules)
    return hashlib.sha256("".join(sources).encode()).hexdigest()
