"""What is claimed, and what is offered as evidence. All of it is plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import scipy.sparse

from sparsefir._arrays import Array, Mask

Doubles: TypeAlias = Any
"""A matrix of doubles, dense or sparse. Each stands for exactly the number that it is."""


class System(NamedTuple):
    """A controller or a filter, in the plant's time domain."""

    A: Doubles
    B: Doubles
    C: Doubles
    D: Doubles


class Parameter(NamedTuple):
    """A real number that is constant in time, and may be anywhere from `low` to `high`."""

    name: str
    nominal: float
    low: float
    high: float


class Node(NamedTuple):
    """A step of the user's arithmetic, which is taken exactly.

    The `operation` is "number", with its value in `left`; "parameter", with its index in `left`;
    or one of "+", "-", "*" and "/", on the earlier nodes of the indices `left` and `right`.
    """

    operation: str
    left: Any
    right: int = 0


class Entry(NamedTuple):
    """The entry of one of a plant's matrices, such as "B2", that is the value of a node."""

    block: str
    row: int
    column: int
    node: int


class DynamicBlock(NamedTuple):
    """``w[inputs] = Delta z[outputs]``, for any stable linear Delta with a gain of at most 1."""

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclass(frozen=True)
class Uncertainty:
    """How a set of plants differs from its nominal plant.

    The first rows of a sampled plant's ``[A B1 B2]`` have no `entries`. They are the sample of its
    source at the same values of the parameters, and that source has an uncertainty of its own.
    """

    parameters: tuple[Parameter, ...] = ()
    nodes: tuple[Node, ...] = ()
    entries: tuple[Entry, ...] = ()
    dynamic: tuple[DynamicBlock, ...] = ()


@dataclass(frozen=True, eq=False)
class PlantData:
    """The user's plant. A `dt` of 0 is continuous time.

    A plant with a `source` is the zero-order-hold sample of that continuous plant. If it has more
    states than its source, those hold the measurements for one sample. If it is `filtered`, only
    its first states are that sample, and discrete filters, such as weights, make up the rest.
    A plant with an `uncertainty` stands for a whole set, of which its matrices are the nominal one.

    A `mass` matrix multiplies the next state, or the derivative. A plant with a `descriptor` is
    that system, less its algebraic states and perhaps multiplied by the inverse of its mass.
    """

    A: Doubles
    B1: Doubles
    B2: Doubles
    C1: Doubles
    C2: Doubles
    D11: Doubles
    D12: Doubles
    D21: Doubles
    D22: Doubles
    dt: float
    source: PlantData | None = None
    filtered: bool = False
    mass: Doubles = None
    descriptor: PlantData | None = None
    uncertainty: Uncertainty | None = field(default=None, kw_only=True)

    @property
    def matrices(self) -> tuple[Doubles, ...]:
        return self.A, self.B1, self.B2, self.C1, self.C2, self.D11, self.D12, self.D21, self.D22

    @property
    def nx(self) -> int:
        return int(self.A.shape[0])

    @property
    def nu(self) -> int:
        return int(self.D22.shape[1])

    @property
    def ny(self) -> int:
        return int(self.D22.shape[0])

    @property
    def sparse(self) -> bool:
        return bool(scipy.sparse.issparse(self.A))


class Channel(NamedTuple):
    """The part of the closed loop that a claim is about. The default is all of w to all of z.

    `inputs` and `outputs` are indices in w and z, and `weight` filters the outputs. A `cut` at the
    plant's "input" or "output" replaces w and z by the ports of ``S - I/2``, for the sensitivity S
    there, and that may have a diagonal `scaling`. The plant's `exempt` states are left out.

    With a `tap` of "u" or "y", that signal replaces z, and a `reference` is a w from which the one
    output is then subtracted. The u and the y that are `opened` are cut, and only the states on a
    path from w to z remain, so such a claim says nothing of the whole loop's stability.
    """

    inputs: Array | None = None
    outputs: Array | None = None
    weight: System | None = None
    cut: str | None = None
    scaling: Array | None = None
    exempt: tuple[int, ...] = ()
    tap: str = "z"
    reference: int | None = None
    opened: tuple[tuple[int, ...], tuple[int, ...]] | None = None


class Region(NamedTuple):
    """The s with ``-Re s > decay``, ``-Re s > damping |s|`` and ``|s| < frequency``.

    A discrete pole z stands for the principal ``log(z) / dt``. A loop's value is the least factor
    that puts its poles in the region, if it divides the first two and multiplies the last.
    """

    decay: float = 0.0
    damping: float = 0.0
    frequency: float = math.inf


VANISHING = 1e-6
"""A step response returns to zero if its final value is below this share of its largest error."""


class StepLimits(NamedTuple):
    """Limits on the response to a unit step from rest. Its error is its distance from its end.

    The travel is the final value or, if the response returns to zero, minus its largest error. The
    error is below `overshoot` times the travel in that direction, and from `settling_time` on below
    `band` times it in both. The modulus is below `peak`. The value is the largest share of those.
    """

    overshoot: float
    settling_time: float
    band: float
    peak: float


class Saturating(NamedTuple):
    """Each control is clipped to its limits, and ``gain (u - v)`` is added to the controller's next
    state, where v is the control that it asked for. A limit may be infinite.
    """

    low: Array
    high: Array
    gain: Array

    @property
    def limited(self) -> Array:
        """The controls that have a limit."""
        return ((self.low != -math.inf) | (self.high != math.inf)).nonzero()[0]


class Claim(NamedTuple):
    """Under ``u = +K y`` the loop is well posed and stable, and its value is below `bound`.

    `kind` names the value. The claim is for every plant in the convex hull of the `plants`, so one
    plant stands for itself, and a list of unrelated plants takes a claim for each. Sampled plants
    stand for the samples of all plants in the convex hull of their sources too. An uncertain plant
    stands for every plant of its set, and there a margin's value is its mu, under no scaling.
    """

    kind: str
    bound: float
    plants: tuple[PlantData, ...]
    controller: System
    channel: Channel = Channel()
    limits: Region | StepLimits | Saturating | None = None  # for the kinds that have some


class Impossibility(NamedTuple):
    """No linear controller on the `links`, from y to u, does both of these on the channel.

    Every mode decays faster than ``exp(-rate t)``, and the H-infinity norm is below `level`.
    """

    plant: PlantData
    links: Mask
    channel: Channel = Channel()
    rate: float = 0.0
    level: float = math.inf


class Piece(NamedTuple):
    """The proof of one `condition` of a claim, on a part of an uncertain plant's `box`.

    P is on the loop's states in the `basis`, and then on those of the `filters`. Each block of the
    uncertainty has a filter and a multiplier. For an H2 norm, `impulse` holds a bound on the energy
    that an impulse leaves, and then a further multiplier for each block.
    """

    condition: int
    box: Array
    basis: Array
    P: Array
    filters: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    impulse: tuple[Array, ...] = ()


class Projection(NamedTuple):
    """Under a step, the state is about ``final + basis @ xi``, for xi that moves from `start`.

    xi has the `increment`. P proves the `time_constant`, and the square of the output is at most
    `reach` times the state's in the norm of P.
    """

    basis: Array
    final: Array
    increment: Array
    start: Array
    time_constant: float
    reach: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """The evidence for one of a claim's plants. It is matrices and flags.

    The Lyapunov matrix is P or, with a `basis` T, the exact product ``T P T'``. It may be that of
    the `transposed` loop. The corners of a hull share a `slack`, and if they are sampled, each has
    `multipliers` for the remainder. On one plant, a `factor` V and a `core` Y add ``V Y V'``.
    An uncertain plant has `pieces`, and an empty P. A large loop's step response has a
    `projection`.
    """

    P: Doubles = field(repr=False)
    basis: Array | None = field(default=None, repr=False)
    slack: Array | None = field(default=None, repr=False)
    multipliers: Array | None = field(default=None, repr=False)
    transposed: bool = field(default=False, repr=False)
    factor: Array | None = field(default=None, repr=False)
    core: Array | None = field(default=None, repr=False)
    pieces: tuple[Piece, ...] = field(default=(), repr=False)
    projection: Projection | None = field(default=None, repr=False)


class Verdict(NamedTuple):
    """Whether a claim is proved, and if not, why.

    The `margin` is the least eigenvalue of its inequalities, each scaled to unit diagonal.
    """

    holds: bool
    margin: float = -math.inf
    reason: str = ""
