"""Whether a system is stable: in double precision where that is sure, and otherwise exactly."""

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics.balance import balanced_states
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.triangular import (
    LARGEST_REFINED_ORDER,
    exact_increment,
    triangularized,
)
from sparsefir._proof.exact import Exact
from sparsefir._proof.stability import LARGEST_POLYNOMIAL, irreducible_blocks, routh

_SURE = 1e3  # roundings of the matrix that it would take to change the verdict


def is_stable(A: Array, dt: float) -> bool:
    """Tell whether every pole is strictly inside the unit circle, or the left half-plane."""
    if not np.isfinite(A).all():
        return False
    blocks = (np.ix_(block, block) for block in sorted(irreducible_blocks(A), key=len))
    return all(_block_is_stable(exact_increment(A[block], dt), dt) for block in blocks)


def exactly_stable(E: Exact, dt: float) -> bool:
    """Like `is_stable`, given ``A - I`` in discrete time or A in continuous time."""
    blocks = sorted(irreducible_blocks(E.numerators), key=len)
    return all(_block_is_stable(E[np.ix_(block, block)], dt) for block in blocks)


def surely_unstable(E: Array, offsets: Array, dt: float, size: float) -> bool:
    """Tell whether the least stable pole stays unstable when E is rounded relative to `size`."""
    exponents = time_domain(dt).exponents(offsets)
    worst = exponents[exponents.real.argmax()]
    return bool(worst.real > 0) and _clear(E, worst.real / 2, worst.imag, dt, size)


def _block_is_stable(exact: Exact, dt: float) -> bool:
    """Beyond the sizes that can be settled, the computed poles decide."""
    n = exact.shape[0]
    if n <= 2:
        return routh(exact, dt)
    domain = time_domain(dt)
    with np.errstate(all="ignore"):
        E = balanced_states(exact.rounded())
        offsets, size = np.linalg.eigvals(E), float(np.linalg.norm(E, 1))
        exponents = domain.exponents(offsets)
        if surely_unstable(E, offsets, dt, size):
            return False
        stable = bool(exponents.real.max() < 0)
        if n > LARGEST_REFINED_ORDER:
            return stable
        frequencies = np.unique(np.abs(exponents.imag))
        if stable and all(_clear(E, 0.0, frequency, dt, size) for frequency in frequencies):
            return True
        if n <= LARGEST_POLYNOMIAL:
            return routh(exact, dt)
        ports = Exact.of(np.zeros((n, 0)))
        offsets = np.linalg.eigvals(triangularized(exact, ports, ports.T).E)
        # A pole that extended precision still puts on the boundary is taken to be on it.
        doubt = n * EPSILON * np.abs(offsets) + 1e-40 * size
        return bool(np.all(domain.exponents(offsets).real < -doubt))


def _clear(E: Array, growth: float, frequency: float, dt: float, size: float) -> bool:
    """Tell whether no rounding of E can put a pole at this point."""
    (point,) = time_domain(dt).contour(growth, np.array([frequency]))
    factors, _, singular = lapack.zgetrf(point * np.eye(len(E)) - E)
    return not singular and lapack.zgecon(factors, 1.0)[0] > _SURE * EPSILON * size
