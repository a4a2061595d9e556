"""Closing the loop, from the plant's and the controller's own matrices."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._proof.claims import Channel, Doubles, PlantData, System
from sparsefir._proof.enclosure import dense, entries, identity_like, zeros_like
from sparsefir._proof.scalings import realized
from sparsefir._proof.stability import downstream

Matrix = Any
"""An `Enclosure`, a `SparseEnclosure` or an `Exact` matrix. One formula serves all, unmixed."""

Arithmetic = Any
"""One of those three classes."""

_LARGEST_EXACT_WORK = 4e6  # multiplications in one product of matrices: about half a second
_LARGEST_EXACT_INVERSE = 30
_SMALL_LOOP = 150  # states


class Closed(NamedTuple):
    """A closed loop. E is A in continuous time, and in discrete time the increment ``A - I``."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    E: Matrix
    dt: float

    @property
    def T(self) -> "Closed":
        return Closed(self.A.T, self.C.T, self.B.T, self.D.T, self.E.T, self.dt)

    def massed(self, X: Matrix) -> Matrix:
        """Return the mass matrix times X."""
        return X

    def as_states(self, P: Matrix) -> Matrix:
        """Return ``M P M'``, for the mass matrix M and a symmetric P."""
        return self.massed(self.massed(P).T)


class Descriptor(Closed):
    """A loop whose `mass` M multiplies the next state or the derivative. The increment is A - M.

    Its inequalities are those of the explicit loop, multiplied by M and by its transpose. None of
    them is definite unless M is invertible.
    """

    mass: Matrix

    @classmethod
    def of(cls, loop: Closed, mass: Matrix) -> "Descriptor":
        A, B, C, D, _, dt = loop
        made = cls(A, B, C, D, A - mass if dt else A, dt)
        made.mass = mass
        return made

    @property
    def T(self) -> "Closed":
        return self.of(super().T, self.mass.T)

    def massed(self, X: Matrix) -> Matrix:
        return self.mass @ X


class Loop:
    """A plant's channel under a controller.

    The states are the plant's, the controller's, those of the `weight` on z, and last those of the
    `prefilter` on w.
    """

    def __init__(self, plant: PlantData, controller: System, channel: Channel) -> None:
        self.plant, self.controller, self.dt = selected(plant, channel), controller, plant.dt
        self.weight, self.prefilter, self.source = channel.weight, None, plant.source
        self.nz, self.nw = self.plant.D11.shape
        if channel.scaling is not None:
            self.weight, self.prefilter = realized(channel.scaling, self.nw)
        if controller.D.shape != plant.D22.shape[::-1]:
            raise InputError("The controller does not fit the plant's controls and measurements.")
        if channel.opened is not None:
            x, q = on_a_path(self.plant, controller)
            A, B, C, D = controller
            self.plant, self.controller = _on(self.plant, x), System(A[q][:, q], B[q], C[:, q], D)
        if self.weight is not None:
            if self.weight.D.shape[1] != self.nz:
                raise InputError("The weight does not fit the outputs.")
            self.nz = self.weight.D.shape[0]
        parts = self.plant, self.controller, self.weight, self.prefilter
        self.order: int = sum(part.A.shape[0] for part in parts if part is not None)

    @property
    def is_large(self) -> bool:
        """Whether the plant is sparse, and the loop is not as quickly handled as a dense one."""
        size = max(self.order, self.nw / 4, self.nz / 4)
        return self.plant.sparse and size > _SMALL_LOOP

    @property
    def fits_exact_arithmetic(self) -> bool:
        """Whether the loop is small enough for exact work on it to take about a second or less."""
        ports = self.controller.D.shape
        short, long = sorted([self.order + self.nw, self.order + self.nz])
        inner = max(short, *ports)
        invertible = min(ports) <= _LARGEST_EXACT_INVERSE or not entries(self.plant.D22).any()
        return invertible and max(self.order, 1) * inner * max(long, inner) <= _LARGEST_EXACT_WORK

    def closed(self, arithmetic: Arithmetic) -> Closed:
        """Return the loop from w to z. Raise LinAlgError unless it is proved well posed."""
        loop = self.with_mass(arithmetic)
        if not isinstance(loop, Descriptor):
            return loop
        A, B, E = map(loop.mass.solve, (loop.A, loop.B, loop.E))
        return Closed(A, B, loop.C, loop.D, E, loop.dt)

    def with_mass(self, arithmetic: Arithmetic) -> Closed:
        """Like `closed`, but a mass matrix is kept, and not inverted."""
        loop = _feedback(self.plant, self.controller, arithmetic)
        if self.weight is not None:
            loop = series(loop, self.weight, arithmetic)
        loop = self._prefiltered(loop, arithmetic)
        if self.plant.mass is None:
            return loop
        M, n, k = arithmetic.of(self.plant.mass), self.plant.nx, self.order - self.plant.nx
        rows = [[M, arithmetic.zeros(n, k)], [arithmetic.zeros(k, n), arithmetic.eye(k)]]
        return Descriptor.of(loop, arithmetic.block(rows))

    def drive(self, arithmetic: Arithmetic) -> tuple[Matrix, Matrix]:
        """Return C and D of the loop from w to what drives the plant: its own x, w and u."""
        plant = self.plant
        nx, nw, nu = plant.nx, plant.B1.shape[1], plant.B2.shape[1]
        C1, D11, D12 = np.hsplit(np.eye(nx + nw + nu), [nx, nx + nw])
        tapped = dataclasses.replace(plant, C1=C1, D11=D11, D12=D12)
        loop = _feedback(tapped, self.controller, arithmetic)
        if self.weight is not None:  # its states keep their place, and the plant does not see them
            A, n = self.weight.A, self.weight.A.shape[0]
            unseen = System(A, np.zeros((n, len(C1))), np.zeros((len(C1), n)), np.eye(len(C1)))
            loop = series(loop, unseen, arithmetic)
        loop = self._prefiltered(loop, arithmetic)
        return loop.C, loop.D

    def _prefiltered(self, loop: Closed, arithmetic: Arithmetic) -> Closed:
        if self.prefilter is None:
            return loop
        A, B, C, D = self.prefilter
        return series(loop.T, System(A.T, C.T, B.T, D.T), arithmetic).T


def selected(plant: PlantData, channel: Channel) -> PlantData:
    """Return the plant with the channel's states, w and z. Entries are copied, never computed."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.matrices
    ny, nu = D22.shape
    if channel.opened is not None:
        u, y = (~np.isin(range(n), cut) for n, cut in zip((nu, ny), channel.opened, strict=True))
        B2, D12, D22 = _masked(B2, u), _masked(D12, u), _masked(D22, u)
        C2, D21, D22 = (_masked(M, y[:, None]) for M in (C2, D21, D22))
    if channel.tap == "u":
        C1, D11 = zeros_like(A, nu, plant.nx), zeros_like(A, nu, B1.shape[1])
        D12 = identity_like(A, nu)
    elif channel.tap == "y":
        C1, D11, D12 = C2, D21, D22
    if channel.cut == "input":  # w is added to u, and z is that sum less half of w
        I = identity_like(A, nu)
        B1, C1, D11, D12, D21 = B2, zeros_like(A, nu, plant.nx), I / 2, I, D22
    elif channel.cut == "output":  # likewise for y
        I = identity_like(A, ny)
        B1, C1, D11, D12, D21 = zeros_like(A, plant.nx, ny), C2, I / 2, D22, I
    elif channel.cut is not None:
        raise InputError(f"A loop cannot be cut at {channel.cut!r}.")
    if channel.outputs is not None:
        z = _indices(channel.outputs, D11.shape[0])
        C1, D11, D12 = C1[z], D11[z], D12[z]
    if channel.reference is not None:
        r = np.arange(D11.shape[1]) == channel.reference
        if not (D11.shape[0] == r.sum() == 1 and dense(D11)[0, r] in (0, 1)):
            raise InputError("The output is not an error that its reference is simply added to.")
        C1, D11, D12 = -C1, r - dense(D11), -D12
    if channel.inputs is not None:
        w = _indices(channel.inputs, D11.shape[1])
        B1, D11, D21 = B1[:, w], D11[:, w], D21[:, w]
    own = PlantData(A, B1, B2, C1, C2, D11, D12, D21, D22, plant.dt, mass=plant.mass)
    return _on(own, np.setdiff1d(np.arange(plant.nx), channel.exempt)) if channel.exempt else own


def on_a_path(plant: PlantData, controller: System) -> tuple[Array, Array]:
    """Return the plant's and the controller's states that w drives and that drive z.

    The others add nothing to the transfer function, since an entry on every path by them is zero.
    States that a mass matrix joins stay together.
    """
    (A, B, C, D), nx, nq = controller, plant.nx, controller.A.shape[0]
    tied = plant.A if plant.mass is None else abs(plant.A) + abs(plant.mass) + abs(plant.mass.T)
    blocks = [
        [tied,     None, plant.B2,  None],
        [None,     A,    None,      B   ],
        [None,     C,    None,      D   ],
        [plant.C2, None, plant.D22, None],
    ]  # fmt: skip
    rows = [[M if M is None else scipy.sparse.coo_array(M) for M in row] for row in blocks]
    graph = scipy.sparse.block_array(rows, format="csr")
    B1, D21, C1, D12 = map(abs, (plant.B1, plant.D21, plant.C1, plant.D12))
    driven = np.r_[B1.sum(axis=1), np.zeros(nq + plant.nu), D21.sum(axis=1)] > 0
    read = np.r_[C1.sum(axis=0), np.zeros(nq), D12.sum(axis=0), np.zeros(plant.ny)] > 0
    kept = downstream(graph, driven) & downstream(graph.T, read)
    return np.flatnonzero(kept[:nx]), np.flatnonzero(kept[nx : nx + nq])


def _on(plant: PlantData, x: Array) -> PlantData:
    A, B1, B2, C1, C2 = plant.matrices[:5]
    mass = None if plant.mass is None else plant.mass[x][:, x]
    return dataclasses.replace(
        plant, A=A[x][:, x], B1=B1[x], B2=B2[x], C1=C1[:, x], C2=C2[:, x], mass=mass
    )


def _masked(M: Doubles, kept: Mask) -> Doubles:
    return scipy.sparse.csr_array(M * kept) if scipy.sparse.issparse(M) else M * kept


def _indices(given: Array, size: int) -> Array:
    if not all(0 <= i < size for i in given) or len(set(given)) < len(given):
        raise InputError("A channel is listed twice, or is not one of the plant's.")
    return np.asarray(given, dtype=int)


def _feedback(plant: PlantData, controller: System, arithmetic: Arithmetic) -> Closed:
    """Solve for u and y in terms of the plant's state x, the controller's state q, and w."""
    of, block, zeros = arithmetic.of, arithmetic.block, arithmetic.zeros
    A, B1, B2, C1, C2, D11, D12, D21, D22 = map(of, plant.matrices)
    A_k, B_k, C_k, D_k = map(of, controller)
    ny, nu = D22.shape

    u_x, u_q, u_w = D_k @ C2, C_k, D_k @ D21
    if not (D22.is_zero() or D_k.is_zero()):  # then u is on both sides, and the smaller is inverted
        I_u, I_y = arithmetic.eye(nu), arithmetic.eye(ny)
        if nu <= ny:
            S = (I_u - D_k @ D22).solve(I_u)
            K, u_q = S @ D_k, S @ C_k
        else:
            K = D_k @ (I_y - D22 @ D_k).solve(I_y)
            u_q = C_k + K @ (D22 @ C_k)
        u_x, u_w = K @ C2, K @ D21
    y_x, y_q, y_w = C2 + D22 @ u_x, D22 @ u_q, D21 + D22 @ u_w

    nx, nq = A.shape[0], A_k.shape[0]
    apart = block([[A, zeros(nx, nq)], [zeros(nq, nx), A_k]])
    coupling = block([[B2 @ u_x, B2 @ u_q], [B_k @ y_x, B_k @ y_q]])
    return Closed(
        A=apart + coupling,
        B=block([[B1 + B2 @ u_w], [B_k @ y_w]]),
        C=block([[C1 + D12 @ u_x, D12 @ u_q]]),
        D=D11 + D12 @ u_w,
        E=_increment(apart, plant.dt) + coupling,
        dt=plant.dt,
    )


def series(loop: Closed, system: System, arithmetic: Arithmetic) -> Closed:
    """Pass the loop's output through a system, whose states come last."""
    A, B, C, D, E, dt = loop
    A_w, B_w, C_w, D_w = map(arithmetic.of, system)
    zero, coupling = arithmetic.zeros(A.shape[0], A_w.shape[0]), B_w @ C
    return Closed(
        A=arithmetic.block([[A, zero], [coupling, A_w]]),
        B=arithmetic.block([[B], [B_w @ D]]),
        C=arithmetic.block([[D_w @ C, C_w]]),
        D=D_w @ D,
        E=arithmetic.block([[E, zero], [coupling, _increment(A_w, dt)]]),
        dt=dt,
    )


def _increment(A: Matrix, dt: float) -> Matrix:
    return A - A.eye(A.shape[0]) if dt else A
