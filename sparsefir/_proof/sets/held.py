"""The zero-order-hold sample of a linear fractional form, with a bound on what it leaves out.

With the sample time as the unit, ``x' = A x + B p + ...`` and ``q = C x + D p + ...``. Split p and
q into their means over one sample and the rest. A real diagonal Delta maps mean to mean, and rest
to rest. So the sample is that of the plant in which p is held and q is averaged, under the same
Delta, plus what the rest of p adds to the next state and to the mean of q.

That addition is linear in v, the derivative at the sample's start with p held, and it is of third
order in the sample time. Let s bound the rest of q, and so of p. Let W be the integral of
``|exp(A t)|``, and V the lesser of W and half its greatest value. With p held, q is within
``|C| V |v|`` of its mean. The integral of the rest of p stays below ``s / 2``, has a mean modulus
below ``s / 4``, and ends at zero. Integrating by parts, the state that it drives stays below
``H s = (|B| + V |A B|) s / 2``, has a mean below ``M s = H s - |B| s / 4``, and ends below
``V |A B| s / 2``. All are below ``W |B| s`` too. Hence ``s <= |C| V |v| + (|D| + |C| (H + M)) s``.
"""

import functools
import operator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.sampling import increment
from sparsefir._proof.sets.ports import resolvent

_HALVINGS = 6  # of the sample time, into the intervals on which exp(A t) is bounded


def held(form: Enclosure, n: int, dt: float) -> tuple[Enclosure, Array]:
    """Sample a form with the rows x and q, and with the columns x, p and other inputs.

    Return the rows of the next state, the mean of q, and v. Return also R, so that the first two
    err by at most ``R |v|``. Raise LinAlgError if Delta is too large for such a bound.
    """
    r = form.shape[0] - n
    G = Enclosure.block([[form[:n] * dt], [form[n:]]])
    averaged = increment(Enclosure.block([[G[:, :n], Enclosure.zeros(n + r, r), G[:, n:]]]))
    step = Enclosure.block([[averaged[:, :n], averaged[:, n + r :]]])
    step = step + Enclosure.of(np.eye(*G.shape) * (np.arange(n + r) < n)[:, None])
    return Enclosure.block([[step], [G[:n]]]), _remainder(G[:, : n + r], n)


def _remainder(G: Enclosure, n: int) -> Array:
    A, B, C, D = G[:n, :n], G[:n, n:], G[n:, :n], G[n:, n:]
    W, V = _responses(A)
    driven, by_parts = _product(W, B.modulus()), Enclosure.of(_product(V, (A @ B).modulus())) * 0.5
    end = np.minimum(driven, by_parts.modulus())
    peak, mean = (
        _product(
            C.modulus(), np.minimum(driven, (by_parts + Enclosure.of(B.modulus()) * k).modulus())
        )
        for k in (0.5, 0.25)
    )
    gain = resolvent(Enclosure.of(D.modulus()) + Enclosure.of(peak) + Enclosure.of(mean))
    sums = gain @ Enclosure.of(np.ones((len(mean), 1)))
    if not np.all(sums.middle > sums.radius):  # which proves a spectral radius below 1
        raise np.linalg.LinAlgError("The parameters change the plant too much within a sample.")
    return _product(np.vstack([end, mean]), gain.modulus(), C.modulus(), V)


def _responses(A: Enclosure) -> tuple[Array, Array]:
    """Return W and V. On a short interval ``|exp(A t)| <= exp(N t)``, as N keeps A's diagonal."""
    n, length = A.shape[0], 2.0**-_HALVINGS
    I = Enclosure.eye(n)
    N = np.where(I.middle > 0, np.nextafter(A.middle + A.radius, np.inf), A.modulus())
    integral = increment(Enclosure.of(np.hstack([N, I.middle])) * length)[:, n:].modulus()
    greatest = (I + Enclosure.of(_product(integral, np.maximum(N, 0)))).modulus()
    starts, step = I, I + increment(A * length)
    for _ in range(_HALVINGS):
        starts, step = Enclosure.block([[starts], [starts @ step]]), step @ step
    W = _product(np.tile(I.middle, 2**_HALVINGS), starts.modulus(), integral)
    peak = _product(starts.modulus(), greatest, I.middle / 2).reshape(-1, n, n).max(axis=0)
    return W, np.minimum(W, peak)


def _product(*factors: Array) -> Array:
    """Return an upper bound on a product of matrices that have no negative entry."""
    return np.asarray(functools.reduce(operator.matmul, map(Enclosure.of, factors)).modulus())
