"""Where the class of each family of backends is found."""

import functools
from importlib.metadata import EntryPoint, entry_points

GROUP = "sparsefir.backends"

# The one list of our backends. It needs no metadata, which a frozen or vendored copy lacks.
BUILT_IN = {
    name: EntryPoint(name, f"sparsefir_backends.{name}:{name.capitalize()}Backend", GROUP)
    for name in ("native", "cvxopt", "picos", "clarabel", "scs", "csdp", "sdpa", "cvxpy")
}


@functools.cache
def plug_ins() -> dict[str, EntryPoint]:
    """Return the entry points of other packages, by name."""
    found = {point.name.lower(): point for point in entry_points(group=GROUP)}
    return {name: found[name] for name in sorted(found) if name not in BUILT_IN}
