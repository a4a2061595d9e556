"""How sampled plants stand to the continuous ones that they came from.

With ``G = dt [A B]``, the zero-order-hold sample is ``[I 0]`` plus the first rows of
``exp([G; 0]) - I``. That increment is enclosed here.
"""

import math
import weakref
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import EPSILON, Array
from sparsefir._errors import InputError
from sparsefir._proof import descriptor
from sparsefir._proof.claims import Doubles, PlantData
from sparsefir._proof.enclosure import Enclosure, dense, entries

_AGREEMENT = 1e-6  # of the largest entry in a column of the increment
_TERMS = 12
_SMALL = 2.0**-4  # the norm at which the series is summed
_MOST_PROBE_STEPS = 1000

_confirmed: weakref.WeakSet[PlantData] = weakref.WeakSet()  # so that many claims share the work


def increment(G: Enclosure) -> Enclosure:
    """Return the first rows of ``exp([G; 0]) - I``, by Taylor's series and repeated squaring."""
    n, moduli = G.shape[0], G.modulus()
    if not np.isfinite(moduli).all():
        raise InputError("The plant overflows when it is sampled.")
    if not n:
        return G
    d = scipy.linalg.lapack.dgebal(moduli[:, :n] + np.eye(n), scale=True)[3]
    norm = 1.01 * np.max(moduli[:, :n] @ d / d)
    squarings = max(math.frexp(min(norm, 1e300) / _SMALL)[1], 0)
    X = H = G * 2.0**-squarings
    for k in range(_TERMS, 1, -1):
        X = H + (H[:, :n] @ X) * Fraction(1, k)
    # In the units d, each further term is under half the last, column by column.
    tail = 2 * _SMALL**_TERMS / math.factorial(_TERMS + 1) if norm < 1e300 else math.inf
    X = X + Enclosure(np.zeros(G.shape), tail * np.outer(d, (H.modulus() / d[:, None]).max(axis=0)))
    for _ in range(squarings):
        X = X + X + X[:, :n] @ X
    return X


def remainder(corners: Sequence[Enclosure]) -> Array:
    """Bound, entry by entry, the increment of any mixture of these G less the mixture of theirs.

    By Taylor's theorem about the mixture, that is half a mean of second derivatives along the
    corners' deviations from it. An entry's standard deviation is at most half its range, D. On the
    hull ``|exp(t G)| <= exp(t N)``, where N has the largest moduli and the largest diagonal. So the
    bound is the corner block of the exponential of ``[N D 0; 0 N D; 0 0 N]``.
    """
    n = corners[0].shape[0]
    upper = np.max([np.nextafter(G.middle + G.radius, np.inf) for G in corners], axis=0)
    lower = np.min([np.nextafter(G.middle - G.radius, -np.inf) for G in corners], axis=0)
    used = np.any([G.modulus() for G in corners], axis=0)
    D = used * np.nextafter((upper - lower) / 2, np.inf)
    N = used * np.where(np.eye(n, upper.shape[1]) > 0, upper, np.maximum(upper, -lower))
    none, nothing = np.zeros((n, n)), np.zeros(N.shape)
    majorant = np.block([[N[:, :n], D[:, :n], nothing], [none, N[:, :n], D], [none, none, N]])
    return increment(Enclosure.of(majorant))[:n, 2 * n :].modulus()


def hull_error(plants: Sequence[PlantData]) -> Array:
    """Bound the exact sample of any mixture of the sources less that mixture of the plants.

    The bound is on ``[A B1 B2]``. The other matrices are the sources' own, which `confirm` tests.
    """
    sources = [plant.source for plant in plants if plant.source is not None]
    if len(sources) < len(plants) or len({source.nx for source in sources}) > 1:
        raise InputError(
            "The plants were not all sampled alike, so it is open what lies between them. Give "
            "continuous plants, and sample each in the same way."
        )
    n, dt = sources[0].nx, plants[0].dt
    generators = [Enclosure.of(_dynamics(source)) * dt for source in sources]
    pairs = zip(plants, generators, strict=True)
    rounding = np.max([_deviation(plant, increment(G)).modulus() for plant, G in pairs], axis=0)
    error = np.zeros(_dynamics(plants[0]).shape)
    error[:n, _sampled_columns(plants[0], n)] = (remainder(generators) + rounding) * (
        1 + 2 * EPSILON
    )
    return error


def confirm(plant: PlantData) -> None:
    """Raise InputError if the plant is not the sample, or the reduction, of what it names."""
    if plant not in _confirmed:
        descriptor.confirm(plant)
        if plant.source is not None:
            descriptor.confirm(plant.source)
            _confirm_sample(plant, plant.source)
        _confirmed.add(plant)


def _confirm_sample(plant: PlantData, source: PlantData) -> None:
    explicit = plant.mass is None and source.mass is None
    if not (plant.dt > 0 and source.dt == 0 and explicit and _copies_agree(plant, source)):
        raise InputError("The plant's signals are not those of the plant that it was sampled from.")
    if source.nx and not (_probe_agrees if plant.sparse else _sample_agrees)(plant, source):
        raise InputError(
            f"The plant is not the sample at {plant.dt:g} of the plant that it came from. "
            "Sample that again, with its states in units of like size."
        )


def _copies_agree(plant: PlantData, source: PlantData) -> bool:
    """Compare exactly the entries that sampling, and any delay of y, only copy."""
    n, delays = source.nx, plant.nx - source.nx
    (nz, nw), (ny, nu) = source.D11.shape, source.D22.shape
    if delays < 0 or (plant.D11.shape, plant.D22.shape) != ((nz, nw), (ny, nu)):
        return False
    if plant.filtered:
        return not entries(plant.A[:n, n:]).any()
    if delays not in (0, ny):
        return False
    stored, given = _whole(plant), _whole(source)
    z, y = given[n : n + nz], given[n + nz :]
    expected = scipy.sparse.vstack([y, z, 0 * y] if delays else [z, y], format="csr")
    read = scipy.sparse.eye_array(stored.shape[0], delays, k=delays - stored.shape[0])
    return not (
        (stored[n:][:, _sampled_columns(plant, n)] != expected).nnz
        or (stored[:, n : plant.nx] != read).nnz
    )


def _sample_agrees(plant: PlantData, source: PlantData) -> bool:
    G = Enclosure.of(_dynamics(source)) * plant.dt
    X = increment(G)
    deviation, sample = _deviation(plant, X), X.middle + np.eye(*X.shape)
    squarings = 1 + np.abs(G.middle[:, : source.nx]).sum(axis=1).max()
    allowed = _AGREEMENT * np.abs(X.middle).max(axis=0) + deviation.radius
    allowed += 64 * EPSILON * squarings * np.abs(sample).max(axis=0)
    return bool(np.all(np.abs(deviation.middle) <= allowed))


def _probe_agrees(plant: PlantData, source: PlantData) -> bool:
    """A sparse plant's exact sample is dense, so both are only applied to one vector.

    A plant so stiff that this would take too many steps is not tested.
    """
    n, G = source.nx, _dynamics(source) * plant.dt
    stored = _dynamics(plant)[:n][:, _sampled_columns(plant, n)]
    A, growth = G[:, :n], np.ones(n)
    for _ in range(8):
        growth = abs(A) @ growth
    steps = 1 + growth.max() ** (1 / 8)
    if not steps < _MOST_PROBE_STEPS:
        return True
    sizes = dense(abs(stored).max(axis=0)).ravel()
    sizes[:n] = np.maximum(sizes[:n], 1.0)
    v = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1.0)
    x, held = v[:n], G[:, n:] @ v[n:]
    for _ in range(int(steps)):
        term = (A @ x + held) / int(steps)
        for k in range(2, 30):
            x, term = x + term, A @ term / (k * int(steps))
    return bool(np.abs(stored @ v - x).max() <= _AGREEMENT * np.abs(x - v[:n]).max() + 1e-11)


def _deviation(plant: PlantData, X: Enclosure) -> Enclosure:
    """Return the plant's own increment less X."""
    n = X.shape[0]
    stored = Enclosure.of(_dynamics(plant)[:n][:, _sampled_columns(plant, n)])
    return stored - Enclosure.of(np.eye(*X.shape)) - X


def _sampled_columns(plant: PlantData, n: int) -> Array:
    """Return the columns of ``[A B1 B2]`` but for those of the states that were added."""
    return np.r_[:n, plant.nx : plant.nx + plant.B1.shape[1] + plant.B2.shape[1]]


def _dynamics(plant: PlantData) -> Doubles:
    blocks = [plant.A, plant.B1, plant.B2]
    return scipy.sparse.hstack(blocks, format="csr") if plant.sparse else np.hstack(blocks)


def _whole(plant: PlantData) -> Doubles:
    rows = [
        [plant.A, plant.B1, plant.B2],
        [plant.C1, plant.D11, plant.D12],
        [plant.C2, plant.D21, plant.D22],
    ]
    return scipy.sparse.csr_array((scipy.sparse.block_array if plant.sparse else np.block)(rows))
