"""Dead times on any signals of a generalized plant."""

from collections.abc import Mapping, Sequence

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._models.process import behind_dead_times, checked_step
from sparsefir._models.sampling import sampled_with_delays
from sparsefir._numerics.connections import cascade, diagonal, static, transposed
from sparsefir._numerics.statespace import StateSpace


def named_times(delays: object, inputs: Sequence[str], outputs: Sequence[str]) -> list[Array]:
    """Return the dead time of each input, and of each output."""
    if not isinstance(delays, Mapping):
        raise InputError(f"delays must give times by name, as in {{{inputs[-1]!r}: 0.5}}.")
    names, times = [*inputs, *outputs], np.zeros(len(inputs) + len(outputs))
    for name, given in delays.items():
        if names.count(one_of("signal in delays", name, names)) > 1:
            raise InputError(f"Several signals are named {name!r}. Give each its own name.")
        time = real_array(f"The dead time of {name}", given)
        if time.ndim or time < 0:
            raise InputError(f"The dead time of {name} must be one number, of 0 or more.")
        times[names.index(name)] = time
    return np.split(times, [len(inputs)])


def between_dead_times(
    system: StateSpace, before: Array, after: Array, sample_at: object, order: object
) -> StateSpace:
    """Return the system with its inputs and outputs late: sampled exactly, or by approximants."""
    sources = np.arange(len(before))
    if step := checked_step(system.dt, np.r_[before, after], sample_at, order):
        return sampled_with_delays(system, sources, before, step, after)
    late = transposed(behind_dead_times(system, sources, before, 0.0, order))
    return transposed(behind_dead_times(late, np.arange(len(after)), after, 0.0, order))


def with_ports(
    system: StateSpace, before: Array, after: Array, nw: int, nz: int
) -> tuple[StateSpace, tuple[float, ...]]:
    """Cut each late signal, and return the system with the cuts as its last w and z.

    Each of those w is its z, late by the time that is returned for it.
    """
    times = np.r_[before, after]
    late, m = np.flatnonzero(times), len(before)
    count, is_prompt = len(late), (times == 0)[:, None]
    w, ports, u = np.vsplit(np.eye(m + count), [nw, nw + count])
    given, returned = np.vstack([w, u]), np.eye(len(times))[:, late] @ ports
    fed = static(np.vstack([np.eye(m + count), given * is_prompt[:m] + returned[:m]]), 0.0)
    inner = cascade(fed, diagonal([static(np.eye(m + count), 0.0), system]))
    inputs, own = np.vsplit(np.eye(len(inner.D)), [m + count])
    cut, outputs = (
        np.vstack([given @ inputs, own])[late],
        own * is_prompt[m:] + returned[m:] @ inputs,
    )
    whole = cascade(inner, static(np.vstack([outputs[:nz], cut, outputs[nz:]]), 0.0))
    return whole, tuple(times[late].tolist())
