"""The designs of the paper, and a mass-spring chain and a lattice of any size.

>>> from sparsefir import examples
>>> example = examples.get("example1-order1")
>>> example.order, example.mu, example.printed_norm
(1, 9.0, 1.9043)
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import Array, Mask, whole_number
from sparsefir._errors import one_of
from sparsefir._limits import MAX_SPARSE_SIZE, MAX_STATES, check_count
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.norm import hinf_norm
from sparsefir._numerics.sparse import Sparse, eye, joined, scaled, zeros

__all__ = ["Example", "chain", "get", "lattice", "names"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Example:
    """A design problem, with what the paper prints about it.

    `plant` is the zero-order-hold equivalent of `continuous`, and `pattern` has shape (nu, ny).
    `mu` bounds the square of the norm, and `iterations` holds the caps of the three steps.
    `printed_norm` is the paper's figure for `printed_controller`, and `printed_continuous_norm`
    its figure for that controller's continuous equivalent on the continuous plant. No controller
    within the pattern has a norm below `floor`. What is not known is None.
    """

    name: str
    plant: Plant
    continuous: Plant = field(repr=False)
    pattern: Mask = field(repr=False)
    order: int
    mu: float
    iterations: tuple[int, int, int] = (10, 5, 2)
    printed_controller: Controller | None = field(default=None, repr=False)
    printed_norm: float | None = None
    printed_continuous_norm: float | None = None
    floor: float | None = None


def names() -> list[str]:
    """Return the names of the paper's six designs."""
    return list(_DESIGNS)


def get(name: str) -> Example:
    """Return one of the paper's designs, by a name from `names`."""
    return _DESIGNS[one_of("example", name, _DESIGNS)]()


def chain(
    masses: int, uneven: bool = False, *, grounded: bool = False, sparse: bool = False
) -> Example:
    """Return masses in a row between two walls, joined by springs, under local velocity feedback.

    The state is the positions and then the velocities, all measured. A disturbance and a control
    force act on each mass, ``z = [x; sqrt(10) u]``, the sample time is 0.5 and the pattern is
    ``[0 I]``. Masses and springs are 1, or with `uneven` are drawn between 0.71 and 1.41 from a
    fixed seed.

    Velocity feedback cannot change the static gain, which is the inverse of the stiffness matrix.
    Its norm is `floor`, and `mu` is 1.2 times the square of that. The gain ``-[0 I]`` meets `mu`.
    Below six masses the resonances stand above the static gain, so `mu` is 1.2 times the square
    of the norm under that gain.

    With `grounded`, a unit spring also holds each mass to the ground. The norm then does not grow
    with the length, and `mu` is 49. With `sparse`, the plants and the pattern are sparse.

    >>> round(chain(8).floor, 4)
    8.2909
    """
    n = whole_number("masses", masses, 1)
    limit = MAX_SPARSE_SIZE // 2 if sparse else MAX_STATES
    check_count("The number of states, at two a mass,", 2 * n, limit)
    values = 2 ** np.random.default_rng(0).uniform(-0.5, 0.5, 2 * n + 1)
    if not uneven:
        values[:] = 1
    spring, inverse_mass = values[::2], scipy.sparse.diags_array(1 / values[1::2])
    diagonal, beside = spring[:-1] + spring[1:] + bool(grounded), -spring[1:-1]
    coupling = scaled(eye(n, k=1), spring[1:])
    stiffness = scipy.sparse.diags_array(diagonal) - coupling - coupling.T
    I, zero = eye(n), zeros(n, n)
    force = joined([[zero], [inverse_mass]])
    continuous = Plant(
        A=joined([[zero, I], [-inverse_mass @ stiffness, zero]]),
        B1=force,
        B2=force,
        C1=eye(3 * n, 2 * n),
        C2=eye(2 * n),
        D12=np.sqrt(10) * eye(3 * n, n, -2 * n),
        dt=0,
        sparse=sparse,
    )
    least = diagonal  # SciPy 1.12 refuses a tridiagonal matrix of order 1
    if n > 1:
        least = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    floor, pattern = float(1 / least[0]), eye(n, 2 * n, n) != 0
    plant, reach = continuous.discretize(0.5), floor
    if n < 6 and not grounded:
        *loop, dt = Controller([-np.eye(n, 2 * n, n)], 0.5).closed_loop(plant)
        reach = hinf_norm(*(scipy.sparse.csr_array(M).toarray() for M in loop), dt=dt)
    return Example(
        name=f"{'uneven-' if uneven else ''}{'grounded-' if grounded else ''}chain{n}",
        plant=plant,
        continuous=continuous,
        pattern=pattern if sparse else pattern.toarray(),
        order=0,
        mu=49.0 if grounded else 1.2 * reach**2,
        floor=floor,
    )


def lattice(side: int, *, sparse: bool = False) -> Example:
    """Return a square lattice of slightly unstable cells, each with its own sensor and actuator.

    A cell obeys ``x' = a x + (sum of its neighbours' x less its own) + w + u``, with a drawn
    between 0.05 and 0.15 from a fixed seed. Each x is measured, ``z = [x; u]``, the sample time
    is 0.1 and the pattern is diagonal. `mu` asks for a norm below 1.2, and the best is near 1.

    >>> lattice(3).plant.nx
    9
    """
    side = whole_number("side", side, 1)
    check_count("The number of cells", side**2, MAX_SPARSE_SIZE // 2 if sparse else MAX_STATES)
    path = eye(side, k=1) + eye(side, k=-1)
    return _cells(f"lattice{side}", scipy.sparse.kronsum(path, path), sparse)


def _cells(name: str, adjacency: Sparse, sparse: bool) -> Example:
    """Return the cells of `lattice`, joined along the edges of any graph."""
    adjacency = scipy.sparse.csr_array(adjacency)
    n = adjacency.shape[0]
    growth = np.random.default_rng(0).uniform(0.05, 0.15, n)
    A, I = scipy.sparse.diags_array(growth - adjacency.sum(axis=1)) + adjacency, eye(n)
    continuous = Plant(A, I, I, eye(2 * n, n), I, D12=eye(2 * n, n, -n), dt=0, sparse=sparse)
    return Example(
        name=name,
        plant=continuous.discretize(0.1),
        continuous=continuous,
        pattern=I != 0 if sparse else I.toarray() != 0,
        order=0,
        mu=1.44,
    )


def _decentralized(
    number: int,
    continuous: Plant,
    dt: float,
    diagonals: list[list[float]],
    mu: float,
    iterations: tuple[int, int, int],
    printed_norms: tuple[float | None, float],
) -> Example:
    """Return the design whose printed taps have these diagonals."""
    taps: Array = np.array([np.diag(diagonal) for diagonal in diagonals])
    return Example(
        name=f"example{number}-order{len(taps) - 1}",
        plant=continuous.discretize(dt),
        continuous=continuous,
        pattern=taps[0] != 0,
        order=len(taps) - 1,
        mu=mu,
        iterations=iterations,
        printed_controller=Controller(taps, dt),
        printed_norm=printed_norms[0],
        printed_continuous_norm=printed_norms[1],
    )


def _example_1(order: int) -> Example:
    """An unstable plant with two control stations, from Veillette, Medanic and Perkins (1992)."""
    continuous = Plant(
        A=[[-2, 1, 1, 1], [3, 0, 0, 2], [-1, 0, -2, -3], [-2, -1, 2, -1]],
        B1=[[1, 0, 0], [0, 0, 0], [1, 0, 0], [0, 0, 0]],
        B2=[[0, 0], [1, 0], [0, 0], [0, 1]],
        C1=[[1, 0, -1, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
        C2=[[1, 0, 0, 0], [0, 0, 1, 0]],
        D12=[[0, 0], [1, 0], [0, 1]],
        D21=[[0, 1, 0], [0, 0, 1]],
        dt=0,
    )
    diagonals = [
        [[-1.2775, -0.5685]],
        [[-0.6543, -0.1993], [-0.5344, -0.2237]],
        [[-0.6377, -0.228], [-0.2514, -0.1406], [-0.3369, -0.2332]],
    ][order]
    mu, first_cap = [(24.0, 10), (9.0, 10), (9.0, 12)][order]
    norms = [(None, 1.85), (1.9043, 1.9517), (1.9795, 1.9711)][order]
    return _decentralized(1, continuous, 0.1, diagonals, mu, (first_cap, 5, 2), norms)


def _example_2(order: int) -> Example:
    """A lower triangular plant with two unstable modes, from Rotkowitz and Lall (2006)."""
    B = np.diag([2.0, 2, 2, 2, 1])
    C = np.tri(5) * [0.5, 0.5, 0.5, 0.5, 1]
    continuous = Plant(A=np.diag([-1, 1, -1, -1, 1]), B1=B / 10, B2=B, C1=C / 10, C2=C, dt=0)
    diagonals = [
        [[0, -9.1093, 0, 0, -12.372]],
        [[0, -9.265, 0, 0, -12.68], [0, -5.227, 0, 0, -15.84]],
    ][order]
    norm = [0.0165, 0.0163][order]
    return _decentralized(2, continuous, 0.05, diagonals, 0.1, (2, 5, 2), (norm, norm))


def _example_3() -> Example:
    """Eight masses of the chain of Lin, Fardad and Jovanovic."""
    velocity = np.diag([-0.7491, -0.706, -0.7255, -0.7316, -0.7316, -0.7255, -0.706, -0.7529])
    printed = Controller([np.hstack([np.zeros((8, 8)), velocity])], 0.5)
    return replace(
        chain(8), name="example3", mu=83.0, printed_controller=printed, printed_norm=8.2909
    )


_DESIGNS: dict[str, Callable[[], Example]] = {
    "example1-order0": lambda: _example_1(0),
    "example1-order1": lambda: _example_1(1),
    "example1-order2": lambda: _example_1(2),
    "example2-order0": lambda: _example_2(0),
    "example2-order1": lambda: _example_2(1),
    "example3": _example_3,
}
