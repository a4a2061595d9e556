"""The closed loop of an uncertain plant on a part of its box, with the uncertainty pulled out.

A box has a row of low ends and a row of high ends, in units in which the whole is from -1 to 1.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof.claims import Channel, Claim, PlantData, Uncertainty
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact
from sparsefir._proof.fractional import fractional_form
from sparsefir._proof.loop import Loop
from sparsefir._proof.reductions import validate_exempt
from sparsefir._proof.sets.held import held
from sparsefir._proof.sets.ports import DYNAMIC, REAL, REMAINDER, Block, Opened, resolvent
from sparsefir._proof.stability import downstream


class _Form(NamedTuple):
    """A fractional form as one matrix, with the rows x, q, z, y and the columns x, p, w, u."""

    matrix: Enclosure
    nx: int
    repeats: tuple[int, ...]

    @classmethod
    def of(cls, plant: PlantData) -> "_Form":
        (A, B1, B2, C1, C2, D11, D12, D21, D22), repeats = fractional_form(plant)
        exact = Exact.block([[A, B1, B2], [C1, D11, D12], [C2, D21, D22]])
        error = exact - Exact.of(middle := exact.rounded())
        radius = np.nextafter(np.abs(error.rounded()), np.inf) * (error.numerators != 0)
        return cls(Enclosure(middle, radius), plant.nx, repeats)

    def on(self, box: Array) -> Enclosure:
        """Put ``p = c q + h p_new``, for the box's centre c and its half-widths h."""
        M, ports = self.matrix, slice(self.nx, self.nx + sum(self.repeats))
        if np.all(np.abs(ends := np.repeat(box, self.repeats, axis=1)) == 1):
            return M
        low, high = (Enclosure.of(np.diag(each)) for each in ends)
        centred, narrowed = M[:, ports] @ (high + low) * 0.5, M[:, ports] @ (high - low) * 0.5
        M = Enclosure.block([[M[:, : ports.start], narrowed, M[:, ports.stop :]]])
        return M + centred @ (resolvent(centred[ports]) @ M[ports])


class Family:
    """The loops of a claim about an uncertain plant. It raises InputError if they are undefined."""

    def __init__(self, claim: Claim) -> None:
        if len(claim.plants) > 1:
            raise InputError("A hull cannot have uncertain plants as its corners.")
        (plant,) = claim.plants
        self.claim, self.plant, self.record = claim, plant, plant.uncertainty or Uncertainty()
        if claim.channel.tap != "z" or claim.channel.reference is not None:
            raise InputError("No inequality proves this kind of value for a set of plants.")
        if plant.sparse or plant.mass is not None or plant.descriptor is not None:
            raise InputError("An uncertain plant must be dense, and have no mass matrix.")
        self._form, self._source = _Form.of(plant), _varying_source(plant, self.record)
        self._dynamics = self._source and _Form.of(self._source)
        self._channel = self._free_channel()

    @property
    def whole(self) -> Array:
        return np.outer([-1.0, 1.0], np.ones(len(self.record.parameters)))

    def opened(self, box: Array) -> Opened:
        """Return the loop on a box. Raise LinAlgError unless it is well posed at the centre."""
        (nz, nw), nx, r = self.plant.D11.shape, self.plant.nx, sum(self._form.repeats)
        M, blocks = self._form.on(box), _real_blocks(self._form.repeats)
        z, y = np.split(np.arange(nx + r, M.shape[0]), [nz])
        w, u = np.split(np.arange(nx + r, M.shape[1]), [nw])
        q, p = [*range(nx, nx + r)], [*range(nx, nx + r)]
        if self._dynamics and any(self._dynamics.repeats):
            rows, columns = M.shape
            M, R = self._sampled(M, self._dynamics, box, [*w, *u])
            q, p = [*q, *range(rows, M.shape[0])], [*p, *range(columns, M.shape[1])]
            # A parameter's channels in the sample join those that it has in the outputs.
            both = np.array([self._form.repeats, self._dynamics.repeats])
            order = np.argsort(np.repeat([range(both.shape[1])] * 2, both.ravel()), kind="stable")
            for ports in q, p:
                ports[: len(order)] = [ports[i] for i in order]
            blocks = _real_blocks(both.sum(axis=0).tolist())
            blocks += [Block(REMAINDER, R.shape[1], len(R), bound=R)] * bool(R.size)
        for inputs, outputs in self.record.dynamic:
            q, p = [*q, *z[list(outputs)]], [*p, *w[list(inputs)]]
            blocks.append(Block(DYNAMIC, len(outputs), len(inputs)))
        loop = self._closed(M, (q, z, y), (p, w, u), tuple(blocks))
        return loop if self.claim.channel.opened is None else _on_a_path(loop)

    def _sampled(
        self, M: Enclosure, form: _Form, box: Array, inputs: Sequence[int]
    ) -> tuple[Enclosure, Array]:
        """Put the source's sample in the first rows, and its ports last. Return its R too."""
        n, r = form.nx, sum(form.repeats)
        sample, R = held(form.on(box)[: n + r], n, self.plant.dt)
        errors, read = np.flatnonzero(R.any(axis=1)), np.flatnonzero(R.any(axis=0))
        sample = Enclosure.block([[sample, Enclosure.of(np.eye(2 * n + r)[:, errors])]])
        sample = sample[np.r_[: n + r, n + r + read]]
        height, width = M.shape
        rows = np.r_[:n, height : height + r + len(read)]
        columns = np.r_[:n, width : width + r, inputs, width + r : width + r + len(errors)]
        parts = np.pad([M.middle, M.radius], [(0, 0), (0, r + len(read)), (0, r + len(errors))])
        parts[:, :n] = 0
        parts[:, rows[:, None], columns.astype(int)] = sample.middle, sample.radius
        return Enclosure(parts[0], parts[1]), R[np.ix_(errors, read)]

    def _closed(
        self,
        M: Enclosure,
        rows: tuple[list[int], Array, Array],
        columns: tuple[list[int], Array, Array],
        blocks: tuple[Block, ...],
    ) -> Opened:
        """Let p and q pass for states, so that the channel and the controller treat them alike."""
        (q, z, y), (p, w, u), own = rows, columns, range(self.plant.nx)
        M = Enclosure(np.pad(M.middle, (0, 1)), np.pad(M.radius, (0, 1)))  # the last are zero
        if opened := self.claim.channel.opened:
            u, y = (
                np.where(np.isin(range(len(x)), cut), -1, x)
                for x, cut in zip((u, y), opened, strict=True)
            )
        down = np.array([*own, *[-1] * len(p), *q], dtype=int)
        along = np.array([*own, *p, *[-1] * len(q)], dtype=int)
        places = (down, along), (down, w), (down, u), (z, along), (y, along)
        A, B1, B2, C1, C2 = (M[np.ix_(*each)] for each in places)
        D11, D12, D21, D22 = (M[np.ix_(i, j)] for i in (z, y) for j in (w, u))
        plant = PlantData(A, B1, B2, C1, C2, D11, D12, D21, D22, self.plant.dt)
        loop = Loop(plant, self.claim.controller, self._channel)
        A, B, C, D, E, dt = loop.closed(Enclosure)
        last = loop.plant.nx
        ps, qs = slice(last - len(q) - len(p), last - len(q)), slice(last - len(q), last)
        x = np.r_[: ps.start, last : loop.order]
        return Opened(
            E[x][:, x],
            Enclosure.block([[A[x][:, ps], B[x]]]),
            Enclosure.block([[A[qs][:, x]], [C[:, x]]]),
            Enclosure.block([[A[qs, ps], B[qs]], [C[:, ps], D]]),
            bool(dt),
            blocks,
        )

    def _free_channel(self) -> Channel:
        """By default a channel has the signals that no dynamic block takes."""
        channel, dynamic = (
            self.claim.channel._replace(opened=None, scaling=None),
            self.record.dynamic,
        )
        if dynamic:  # a block may read any state
            channel = channel._replace(exempt=())
        for plant in filter(None, [self.plant, self._source]):
            exempt = [i for i in channel.exempt if i < plant.nx]
            entries = plant.uncertainty.entries if plant.uncertainty else ()
            if any(each.block in ("A", "C2") and each.column in exempt for each in entries):
                raise InputError("A state that is left out as a weight's has an uncertain effect.")
            if exempt and plant is self._source:
                validate_exempt([plant], exempt)
        if channel.cut is not None:
            return channel
        nz, nw = self.plant.D11.shape
        w = np.setdiff1d(np.arange(nw), [i for block in dynamic for i in block.inputs])
        z = np.setdiff1d(np.arange(nz), [i for block in dynamic for i in block.outputs])
        return channel._replace(
            inputs=w if channel.inputs is None else channel.inputs,
            outputs=z if channel.outputs is None else channel.outputs,
        )


def _real_blocks(repeats: Sequence[int]) -> list[Block]:
    return [Block(REAL, r, r, i) for i, r in enumerate(repeats) if r]


def _on_a_path(loop: Opened) -> Opened:
    """Keep the states that w drives and that drive z, also by way of Delta."""
    n, q, p = loop.E.shape[0], loop.reads, loop.drives
    M = Enclosure.block([[loop.E, loop.B], [loop.C, loop.D]]).modulus() > 0
    links = (
        np.eye(x.reads) if x.kind == REAL else np.ones((x.drives, x.reads)) for x in loop.blocks
    )
    through = scipy.linalg.block_diag(np.eye(n), *links)
    graph = through @ M[: n + q, : n + p]
    driven = downstream(graph, (through @ M[: n + q, n + p :]).any(axis=1))
    x = np.flatnonzero((driven & downstream(graph.T, M[n + q :, : n + p].any(axis=0)))[:n])
    return loop._replace(E=loop.E[x][:, x], B=loop.B[x], C=loop.C[:, x])


def _varying_source(plant: PlantData, record: Uncertainty) -> PlantData | None:
    """Return the continuous plant with only the uncertain entries that sampling mixes, if any."""
    if plant.source is None or (own := plant.source.uncertainty) is None:
        return None
    if own.parameters != record.parameters:
        raise InputError("The plant's parameters are not those of the plant that it samples.")
    entries = tuple(each for each in own.entries if each.block in ("A", "B1", "B2"))
    own = dataclasses.replace(own, entries=entries)
    return dataclasses.replace(plant.source, uncertainty=own) if entries else None
