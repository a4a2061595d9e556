"""A process model with dead times, as one state-space system."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, positive_number, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir._limits import MAX_STATES, check_count
from sparsefir._models.foreign import (
    ForeignSystem,
    Fractions,
    fractions_of,
    is_factored,
    is_fraction,
    is_listed,
    linear_system,
)
from sparsefir._models.sampling import in_samples, pade, sampled_with_delays
from sparsefir._numerics.balance import in_units
from sparsefir._numerics.connections import (
    cascade,
    controllable_part,
    diagonal,
    lasting_poles,
    static,
    transfer,
    transposed,
)
from sparsefir._numerics.statespace import StateSpace
from sparsefir.uncertain._graph import nominal

_HIGHEST_PADE_ORDER = 30
_HIGHEST_MULTIPLICITY = 12


class Process:
    """A model G, whole or as rows of scalar systems. `dt` is None if its time base is open.

    `powers` are the matrices of s, s^2 and so on in an improper W3. If there are any, their product
    with G follows G's own outputs in each realization. If there is a `load`, its inputs follow the
    controls, and its outputs are added to G's.
    """

    def __init__(self, G: Any) -> None:
        self.powers: Array = np.zeros((0, 0, 0))
        self.load: Process | None = None
        self._given = G
        self._entry = functools.cache(self._realize_entry)
        self._smaller_as_a_whole = functools.cache(self._realize_whole)
        self._whole: ForeignSystem | None = None
        if not is_listed(G):
            self._whole = linear_system("G", G)
            self.shape, self.dt = self._whole.D.shape, self._whole.dt
            self.inputs, self.outputs = self._whole.inputs, self._whole.outputs
            return
        if not G or not all(is_listed(row) and len(row) == len(G[0]) > 0 for row in G):
            raise InputError(
                "G must be a system, or a list of rows of equal length: a row for each output, "
                "with a scalar system or a number for each input."
            )
        self.shape, self.inputs, self.outputs = (len(G), len(G[0])), (), ()
        self._entries = [self._entry(i, j) for i, j in np.ndindex(self.shape)]
        self.dt = next((each.dt for each in self._entries if each.dt is not None), None)

    def _as_one_matrix(self, dt: float) -> ForeignSystem | None:
        """Return rows of polynomials as one system, in which each pole that they share is once."""
        tops, bottoms = np.empty(self.shape, object), np.empty(self.shape, object)
        for (i, j), entry in zip(np.ndindex(self.shape), self._entries, strict=True):
            given = self._given[i][j]
            fractions = None if is_factored(given) else fractions_of("G", given)
            if not len(entry.at(dt, f"G[{i}][{j}]").A):
                tops[i, j], bottoms[i, j] = entry.D[0], [1.0]
            elif fractions:
                tops[i, j], bottoms[i, j] = fractions.numerators[0][0], fractions.denominators[0][0]
            else:
                return None
        return Fractions(tops, bottoms, dt).realized("G")

    def _realize_entry(self, i: int, j: int) -> ForeignSystem:
        name = f"G[{i}][{j}]"
        if self._whole is None:
            entry = linear_system(name, self._given[i][j])
            if entry.D.shape != (1, 1):
                raise InputError(f"{name} must have one input and one output.")
            return _observer_form(entry) if is_fraction(self._given[i][j]) else entry
        if is_fraction(self._given) and self.shape == (1, 1):
            return _observer_form(self._whole)
        if is_fraction(self._given) and hasattr(self._given, "input_labels"):
            top, bottom = self._given.num[i][j], self._given.den[i][j]
            return _observer_form(Fractions([[top]], [[bottom]], self.dt).realized(name))
        A, B, C, D = self._whole[:4]
        seen = controllable_part(StateSpace(A.T, C[[i]].T, B[:, [j]].T, D[[i]][:, [j]], 0.0))
        return ForeignSystem(*controllable_part(transposed(seen))[:4], self._whole.dt)

    def realized(self, dt: float, delays: object, sample_at: object, order: object) -> StateSpace:
        """Return G at its own time base `dt`, or sampled, behind its dead times.

        Transfer functions are realized entry by entry, unless that takes more states. Dead times
        that differ within a column need the entries apart too. The poles that they share then have
        copies that the inputs cannot move, which are removed again.
        """
        times = self._dead_times(delays)
        step = checked_step(dt, times, sample_at, order)
        undelayed, sources, times, entries = self._undelayed(dt, times)
        system = behind_dead_times(undelayed, sources, times, step, order)
        for pole, copies in _shared_poles(entries) if entries else ():
            pole = np.exp(pole * step) if step and not dt else pole
            system = _without_copies(system, pole, copies)
        return system

    def around_dead_times(self, delays: object) -> tuple[StateSpace, tuple[float, ...]]:
        """Return a continuous G from (d, u) to (e, y), and the time by which each d lags its e."""
        system, sources, times, _ = self._undelayed(0.0, self._dead_times(delays))
        late, controls = np.flatnonzero(times), np.eye(sources.max() + 1)[sources]
        e = np.pad(controls[late], [(0, 0), (len(late), 0)])
        fed = np.hstack([np.eye(len(times))[:, late], controls * (times == 0)[:, None]])
        beside = diagonal([static(np.eye(len(late)), 0.0), system])
        return cascade(static(np.vstack([e, fed]), 0.0), beside), tuple(times[late].tolist())

    def _undelayed(
        self, dt: float, times: Array
    ) -> tuple[StateSpace, Array, Array, list[StateSpace]]:
        """Return G less its dead times, each input's control and dead time, and any entries."""
        system, sources, times, entries = self._bare(dt, times)
        if self.load is not None:
            if self.load.shape[0] != self.shape[0]:
                raise InputError(
                    f"Gd has {self.load.shape[0]} output(s), and G has {self.shape[0]}. Give a row "
                    "for each output, and a column for each disturbance."
                )
            try:
                load, own, _, _ = self.load._bare(dt, np.zeros(self.load.shape))
            except InputError as error:
                raise InputError(f"In Gd: {error}") from error
            system = _summed(system, load)
            sources, times = np.r_[sources, self.shape[1] + own], np.r_[times, 0.0 * own]
        return _with_derivatives(system, self.powers), sources, times, entries

    def _bare(self, dt: float, times: Array) -> tuple[StateSpace, Array, Array, list[StateSpace]]:
        (ny, nu), index = self.shape, list(np.ndindex(self.shape))
        if (times == times[0]).all() and (whole := self._smaller_as_a_whole(dt)):
            return whole.at(dt, "G"), np.arange(nu), times[0], []
        entries = [self._entry(i, j).at(dt, f"G[{i}][{j}]") for i, j in index]
        check_count("The number of states", sum(len(each.A) for each in entries), MAX_STATES)
        rows = cascade(diagonal(entries), static(np.kron(np.eye(ny), np.ones(nu)), dt))
        passes = [bool(each.D.any() or each.C.any()) for each in entries]
        return rows, np.tile(np.arange(nu), ny), times.ravel() * passes, entries

    def _realize_whole(self, dt: float) -> ForeignSystem | None:
        """Return G as one system, unless its entries one by one take no more states."""
        if self._whole is not None and not is_fraction(self._given):
            return self._whole
        whole = self._whole or (self._as_one_matrix(dt) if self.shape != (1, 1) else None)
        orders = (len(self._entry(i, j).A) for i, j in np.ndindex(self.shape))
        return whole if whole and sum(orders) > len(whole.A) else None

    def _dead_times(self, delays: object) -> Array:
        times = real_array("delays", 0 if delays is None else delays)
        if times.shape not in ((), self.shape[1:], self.shape, (self.shape[0], 1)):
            raise InputError(
                f"delays has shape {times.shape}. Give one number, one for each of G's "
                f"{self.shape[1]} input(s), or a matrix of G's shape {self.shape}."
            )
        if (times < 0).any():
            raise InputError("delays has a negative entry. A dead time is 0 or more.")
        return np.broadcast_to(times, self.shape)


def _observer_form(entry: ForeignSystem) -> ForeignSystem:
    """Turn a balanced companion form into the one whose first state is the output, less D u.

    Its C is the same for all models of one order, even after sampling, so the loop is affine on
    their convex hull.
    """
    A, B, C = entry[:3]
    if not len(A) or B[1:].any():  # a gain, or a pole was cancelled
        return entry
    return entry._replace(A=A.T, B=C.T * B[0], C=np.eye(1, len(A)))


def _summed(G: StateSpace, Gd: StateSpace) -> StateSpace:
    """Return ``[G Gd]``, in which a pole that both have is once, as feedback needs."""
    if np.array_equal(G.A, Gd.A) and np.array_equal(G.C, Gd.C):
        return G._replace(B=np.hstack([G.B, Gd.B]), D=np.hstack([G.D, Gd.D]))
    if is_certain := all(M.dtype != object for M in (*G[:4], *Gd[:4])):
        G, Gd = _exact_integrators(G), _exact_integrators(Gd)
    both = cascade(diagonal([G, Gd]), static(np.tile(np.eye(len(G.C)), 2), G.dt))
    for pole, copies in _shared_poles([G, Gd]) if is_certain and len(G.A) and len(Gd.A) else ():
        both = _without_copies(both, pole, copies)
    whole, own = (x._replace(A=_nominal(x.A)) for x in (both, G))
    if len(lasting_poles(whole)) > len(lasting_poles(own)):
        raise InputError(
            "Gd has a pole that does not decay and is not G's, so no controller can move it. "
            "Replace 1 / s by 1 / (s + eps), or give G and Gd the same A and C."
        )
    return both


def _exact_integrators(system: StateSpace) -> StateSpace:
    """Clear an A that is all rounding, since no other pole then shows that it is small."""
    a, b, c = (np.abs(M).max(initial=0.0) for M in system[:3])
    return system._replace(A=0 * system.A) if a < 1e-15 * min(b * c, 1.0) else system


def _with_derivatives(system: StateSpace, powers: Array) -> StateSpace:
    """Add the outputs ``(P1 s + P2 s^2 + ...) y``, by Horner's rule: ``s C x = C A x + C B u``."""
    if not len(powers):
        return system
    A, B, C, D, dt = system
    above = through = size = np.zeros((powers.shape[1], 1))
    for P in powers[::-1]:
        above, through, size = above + P @ C, through + P @ D, size + np.abs(P) @ _moduli(D)
        if (_moduli(through) > 1e-9 * size).any():
            raise InputError("W3 is improper, and so is W3 G. Add a fast pole to W3.")
        size = np.outer(np.linalg.norm(_moduli(above), axis=1), np.linalg.norm(_moduli(B), axis=0))
        above, through = above @ A, above @ B
    return StateSpace(A, B, np.vstack([C, above]), np.vstack([D, through]), dt)


def _moduli(M: Array) -> Array:
    return np.abs(_nominal(M))


def _nominal(M: Array) -> Array:
    return np.asarray(nominal(M), dtype=float)


def checked_step(dt: float, times: Array, sample_at: object, order: object) -> float:
    """Return the sample time of the result, if the dead times can be had at it."""
    if dt and sample_at is not None:
        raise InputError(f"G is already discrete, with dt = {dt:g}. Leave sample_at out.")
    step = dt if sample_at is None else positive_number("sample_at", sample_at)
    if step and order is not None:
        raise InputError("A sampled plant has its dead times exactly. Leave pade out.")
    if not step and order is None and times.any():
        raise InputError(
            "A continuous plant cannot hold a dead time in finitely many states. Give sample_at to "
            "have it exactly, or pade for an approximation of that order, such as pade=4."
        )
    if dt and in_samples(times, dt)[1].any():
        raise InputError(
            f"G is discrete, so its dead times must be multiples of dt = {dt:g}. For fractions of "
            "a sample, give the continuous G and sample_at."
        )
    return step


def behind_dead_times(
    system: StateSpace, sources: Array, times: Array, step: float, order: object
) -> StateSpace:
    if step:
        return sampled_with_delays(system, sources, times, step)
    degree = 1 if order is None else whole_number("pade", order, 1)
    check_count("pade", degree, _HIGHEST_PADE_ORDER)
    pairs, chosen = np.unique(np.column_stack([sources, times]), axis=0, return_inverse=True)
    spread = static(np.eye(sources.max() + 1)[pairs[:, 0].astype(int)], 0.0)
    lags = cascade(spread, diagonal([pade(time, degree) for time in pairs[:, 1]]))
    return cascade(cascade(lags, static(np.eye(len(pairs))[chosen.ravel()], 0.0)), system)


def _shared_poles(entries: list[StateSpace]) -> list[tuple[complex, int]]:
    """Return the poles that several entries have, one of each conjugate pair, with counts."""
    each = [_poles(entry.A) for entry in entries]
    poles, owners = np.concatenate(each), np.repeat(np.arange(len(each)), list(map(len, each)))
    origin, left, shared = bool(entries[0].dt), np.ones(len(poles), dtype=bool), []
    floor = 1e-7 * np.abs(poles).max(initial=0)  # rounding splits a multiple pole
    for pole in poles:
        near = left & (np.abs(poles - pole) <= 1e-4 * abs(pole - origin) + floor)
        left &= ~near
        if len(set(owners[near])) > 1 and (center := poles[near].mean()).imag >= -floor:
            shared.append((center if center.imag > floor else center.real, int(near.sum())))
    return shared


def _poles(A: Array) -> Array:
    """Return the eigenvalues. Rounding splits a k-fold one by the k-th root, and keeps the mean."""
    poles, left = np.linalg.eigvals(A).astype(complex), np.arange(len(A))
    while len(left):
        nearest = left[np.argsort(np.abs(poles[left] - poles[left[0]]))]
        for k in range(min(len(left), _HIGHEST_MULTIPLICITY), 0, -1):
            center = poles[nearest[:k]].mean()
            lower_terms = np.poly(poles[nearest[:k]] - center)[1:]
            if (np.abs(lower_terms) <= 1e-10 * abs(center) ** np.arange(1, k + 1)).all():
                break
        poles[nearest[:k]], left = center, nearest[k:]
    return poles


def _without_copies(system: StateSpace, pole: complex, copies: int) -> StateSpace:
    """Remove the hidden modes at this pole, unless that would change the response near it."""
    points = (abs(pole - bool(system.dt)) or 0.1) * np.exp(1.5j) * np.array([0.37, 2.3])
    points = np.exp(points) if system.dt else points
    reduced = system
    for _ in range(2):
        A, B = reduced[:2]
        moved = np.abs(np.linalg.solve(points[1] * np.eye(len(A)) - A, B)).max(axis=1, initial=0)
        t = np.exp2(np.frexp(moved)[1])  # in these units, the inputs move all states alike
        smaller = _without_unmoved(in_units(reduced, t), pole, copies)
        if len(smaller.A) < len(A):
            before, after = transfer(reduced, points), transfer(smaller, points)
            if (np.abs(after - before) <= 1e-6 * np.abs(before).max(axis=2, keepdims=True)).all():
                reduced = smaller
        reduced = transposed(reduced)
    return reduced


def _without_unmoved(system: StateSpace, pole: complex, copies: int) -> StateSpace:
    """Remove the modes at this pole, and at its conjugate, that the inputs cannot move."""
    A, B, C, D, dt = system
    for _ in range(copies):
        sizes = np.linalg.norm(B, axis=0)
        shifted = A - pole * np.eye(len(A))
        pencil = np.hstack([shifted / (np.linalg.norm(A) or 1), B / np.where(sizes, sizes, 1)])
        U, values, _ = np.linalg.svd(pencil, full_matrices=False)
        unmoved = U[:, values < 1e-12]
        if not unmoved.size:
            break
        V = scipy.linalg.null_space(np.hstack([unmoved.real, unmoved.imag]).T)
        A, B, C = V.T @ A @ V, V.T @ B, C @ V
    return StateSpace(A, B, C, D, dt)
