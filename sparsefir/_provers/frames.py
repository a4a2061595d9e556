"""The coordinates in which a Lyapunov matrix is sought, and the way back to the user's."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._numerics.balance import normalized
from sparsefir._numerics.bilinear import exactly_warped, warped
from sparsefir._numerics.gramians import gramians
from sparsefir._numerics.stability import exactly_stable
from sparsefir._numerics.statespace import StateSpace
from sparsefir._numerics.triangular import Triangular, triangularized
from sparsefir._proof import Evidence
from sparsefir._proof.exact import Exact
from sparsefir._proof.kinds.decay import radius
from sparsefir._provers.task import Proof, Task

_FAINT = 1e-8


class Frame(NamedTuple):
    """A discrete system with the loop's Gramians and Lyapunov matrices, in coordinates of its own.

    The loop's gain is `gain` times this system's, and C takes this system's state to the loop's
    output. The loop's state is this one times `units`, and then times the T of any `change`.
    """

    system: StateSpace
    C: Array
    gain: float
    units: Array
    change: Triangular | None = None
    with_basis: bool = False

    def proof(self, X: Array, task: Task) -> Proof | None:
        """Return the proof that X stands for, if it passes the check."""
        P, basis = X * np.outer(self.units, self.units), None
        if not np.isfinite(P).all():
            return None
        if self.change is not None and self.with_basis:
            # Rounding T gives a slightly different basis, in which P is then expressed.
            basis = self.change.T.rounded()
            Z = np.linalg.inv((self.change.T_inverse @ Exact.of(basis)).rounded())
            P = Z @ P @ Z.T
            P = (P + P.T) / 2
        elif self.change is not None:
            P = (self.change.T @ Exact.of(P) @ self.change.T.T).rounded()
        return task.checked(Evidence(P, basis))

    def disturbance(self, variances: Array) -> Array:
        """Return an input matrix that gives every state about this variance, up to one factor.

        A slow state sums its input for longer, so it gets less.
        """
        if self.change is None:
            return np.diag(np.sqrt(variances))
        (W,) = gramians(self.system.A, np.diag(variances))
        return np.diag(variances / np.sqrt(W.diagonal()))


def variances(A: Array, B: Array) -> Array:
    """Return the diagonal of the Gramian, with a little noise on the states that B leaves out."""
    W = B @ B.T
    W = W + 1e-6 * (W.diagonal().max() or 1.0) * np.eye(len(A))
    return np.abs(gramians(A, W)[0].diagonal())


def rounded_frames(loop: ClosedLoop, rate: float) -> Iterator[Frame]:
    """Yield the loop in the user's coordinates, with balanced units.

    A frame's modes all decay more slowly than the loop's by the `rate`.
    """
    A, B, C, D, dt = loop.closed()
    A = A / float(radius(rate, dt)) if dt else A + rate * np.eye(len(A))
    if not all(np.isfinite(M).all() for M in (A, B, C, D)):
        return
    if dt:
        yield _frame(StateSpace(A, B, C, D, dt), C)
    if not (dt and loop.exact.fits_exact_arithmetic):
        system, units, b, c = normalized(StateSpace(A, B, C, D, dt))
        bent = warped(system).system
        yield Frame(bent, C * units * b, b * c, units * b)


def refined_frames(loop: ClosedLoop, rate: float) -> Iterator[Frame]:
    """Yield the loop in triangular coordinates: first for a plain P, and then for a basis."""
    if not loop.exact.fits_exact_arithmetic:
        return

    def refine() -> Frame | None:
        A, B, C, D, E, _ = loop.exactly()
        I, r = Exact.eye(loop.exact.order), radius(rate, loop.dt)
        if not r:
            return None
        E = A * (1 / r) - I if loop.dt else E + I * rate
        if not exactly_stable(E, loop.dt):
            return None
        good = triangularized(E, B, C)
        bent = exactly_warped(*good.unrounded, D.rounded(), loop.dt).system
        return _input_normal(_equalized(_frame(bent, good.C)), good)

    if (frame := loop.remembered(("frame", rate), refine)) is not None:
        yield frame
        yield frame._replace(with_basis=True)


def _equalized(frame: Frame) -> Frame:
    """Return the frame in units, all powers of two, in which each state is as driven as seen."""
    A, B, C, D, dt = frame.system
    reached, seen = (np.abs(gramians(M, N @ N.T)[0].diagonal()) for M, N in [(A, B), (A.T, C.T)])
    sizes = np.sqrt(reached * seen)
    largest = sizes.max() or 1.0
    sizes = np.maximum(sizes, _FAINT * largest)
    # A state that is only driven or only seen takes its unit from that.
    squares = np.where(reached > 0, reached / sizes, np.where(seen > 0, sizes / seen, 1.0))
    squares = np.where((reached > 0) & (seen > 0), np.sqrt(reached / seen), squares)
    t = np.exp2(np.round(np.log2(squares) / 2))
    system = StateSpace(A * t / t[:, None], B / t[:, None], C * t, D, dt)
    return Frame(system, frame.C * t, frame.gain, frame.units * t)


def _input_normal(frame: Frame, good: Triangular) -> Frame:
    """Return the frame in coordinates, still triangular, in which its Gramian is diagonal."""
    A, B, C, D, dt = frame.system
    (W,) = gramians(A, B @ B.T)
    (spread,) = gramians(A, np.eye(len(A)))
    filler = _FAINT * (W.diagonal().max() or 1.0) / spread.diagonal()
    W = W + gramians(A, np.diag(filler))[0]
    U = np.linalg.cholesky(W[::-1, ::-1])[::-1, ::-1]
    U = U / U.diagonal()
    V = scipy.linalg.solve_triangular(U, np.eye(len(U)), check_finite=False)
    change = good._replace(
        T=good.T @ Exact.of(frame.units[:, None] * U),
        T_inverse=Exact.of(V / frame.units) @ good.T_inverse,
    )
    system = StateSpace(V @ A @ U, V @ B, C @ U, D, dt)
    return Frame(system, frame.C @ U, frame.gain, np.ones(len(A)), change)


def _frame(system: StateSpace, C: Array) -> Frame:
    system, units, b, c = normalized(system)
    return Frame(system, C * units * b, b * c, units * b)
