"""The generalized plant of a mixed-sensitivity design."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.foreign import diagonal_entries, fractions_of, linear_system
from sparsefir._numerics.bilinear import inverse_tustin, tustin
from sparsefir._numerics.connections import cascade, diagonal, static
from sparsefir._numerics.statespace import StateSpace

_WEIGHTED = {"W1": "error", "W2": "effort", "W3": "output", "input_uncertainty": "uncertainty"}


class Weighted(NamedTuple):
    """The system from (r, u) to (z, e), with G's states first, and the names of its signals."""

    system: StateSpace
    names: dict[str, Sequence[str]]


def split_weight(W3: Any, size: int, dt: float) -> tuple[Any, Array]:
    """Return the proper part of W3, and the matrices that multiply s, s^2 and so on in it."""
    entries = diagonal_entries(W3)
    names = [f"W3[{i}]" for i in range(len(entries))] if entries else ["W3"]
    parts = [_split(name, each, dt) for name, each in zip(names, entries or [W3], strict=True)]
    if not (degree := max(len(powers) for _, powers in parts)):
        return W3, np.zeros((0, size, size))
    blocks = [np.pad(powers, [(0, degree - len(powers)), (0, 0), (0, 0)]) for _, powers in parts]
    if not entries and blocks[0].shape[1:] == (1, 1):
        blocks *= size
    powers = np.array([scipy.linalg.block_diag(*layer) for layer in zip(*blocks, strict=True)])
    _check_inputs("W3", powers.shape[2], size)
    proper = [part for part, _ in parts]
    return proper if entries else proper[0], powers


def _split(name: str, given: Any, dt: float) -> tuple[Any, Array]:
    fractions = fractions_of(name, given)
    if fractions is not None and (fractions.dt is None or bool(fractions.dt) == bool(dt)):
        proper, powers = fractions.split()
        if len(powers):
            return proper.realized(name), powers
    return given, np.zeros((0, 1, 1) if given is None else (0, *linear_system(name, given).D.shape))


def weighted(
    G: StateSpace,
    weights: Mapping[str, Any],
    own: float,
    step: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    loads: Sequence[str] = (),
) -> Weighted:
    """Return ``z = [W1 e; W2 u; W3 G u]`` and ``e = r - G u``.

    A weight with no time base has `own`, which is G's from before it was sampled at `step`. Any
    inputs and outputs that G has ahead of those named become the last w and z. Any outputs that
    it has after them are the improper part of ``W3 G u``. An input uncertainty has the w and z
    just before those last ones: z is the weighted u, and w is added to what G receives.
    G's last inputs are the `loads`, which follow the references in w.
    """
    ny, nu = len(outputs), len(inputs)
    nd = G.D.shape[1] - nu - len(loads)
    r, u, extra, y, improper = np.vsplit(np.eye(ny + nu + len(G.D)), np.cumsum([ny, nu, nd, ny]))
    signals = {"W1": (r - y, outputs), "W2": (u, inputs), "W3": (y, outputs)}
    signals["input_uncertainty"] = u, inputs
    ports = 0 if weights["input_uncertainty"] is None else nu
    taps, systems, z = [], [], list[str]()
    for name, given in weights.items():
        if given is not None:
            tap, labels = signals[name]
            W = _weight(name, given, len(tap), own, step, G.dt)
            if name == "W3" and (more := len(improper)):
                tap = np.vstack([tap, improper])
                W = W._replace(B=np.pad(W.B, [(0, 0), (0, more)]), D=np.hstack([W.D, np.eye(more)]))
            taps.append(tap)
            systems.append(W)
            is_square = len(W.D) == len(labels)
            z += [f"{_WEIGHTED[name]} {n}" for n in (labels if is_square else range(len(W.D)))]
    if ports and len(systems[-1].D) != nu:
        raise InputError(f"input_uncertainty must have {nu} output(s), one for each of G's inputs.")
    if len(systems) == bool(ports):
        raise InputError("Give at least one of the weights W1, W2 and W3, such as W1=1.")
    ends = np.cumsum([ny, len(loads), ports, nd])
    reference, load, p, d, control = np.vsplit(np.eye(ends[-1] + nu), ends)
    passed = static(np.vstack([reference, control, d, control + np.eye(nu, ports) @ p, load]), G.dt)
    system = cascade(passed, diagonal([static(np.eye(ny + nu), G.dt), G]))
    system = cascade(system, static(np.vstack([*taps, extra, r - y]), G.dt))
    system = cascade(system, diagonal([*systems, static(np.eye(nd + ny), G.dt)]))
    lags = [f"dead time {k}" for k in range(nd)]
    w = [f"reference {name}" for name in outputs] + [f"disturbance {name}" for name in loads]
    w += [f"uncertainty {name}" for name in inputs[:ports]] + lags
    return Weighted(system, {"w": w, "u": inputs, "z": z + lags, "y": outputs})


def signal_labels(kind: str, given: Any, own: Sequence[str], size: int) -> Sequence[str]:
    """Return the names of G's inputs or outputs: those given, or its own, or numbers."""
    if given is None:
        return own or [f"{'u' if kind == 'inputs' else 'y'}[{i}]" for i in range(size)]
    labels = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if len(labels) != size or not all(isinstance(label, str) for label in labels):
        raise InputError(f"{kind} must be {size} string(s), one for each of G's {kind}.")
    return labels


def _weight(name: str, given: Any, size: int, own: float, step: float, dt: float) -> StateSpace:
    """Return a weight on a signal of this size: a scalar is repeated, and a list is a diagonal."""
    if entries := diagonal_entries(given):
        W = diagonal(
            [_stable(f"{name}[{i}]", each, own, step, dt) for i, each in enumerate(entries)]
        )
    else:
        W = _stable(name, given, own, step, dt)
        W = diagonal([W] * size) if W.D.shape == (1, 1) else W
    _check_inputs(name, W.D.shape[1], size)
    return W


def _check_inputs(name: str, inputs: int, size: int) -> None:
    if inputs != size:
        signal = "outputs" if name in ("W1", "W3") else "inputs"
        raise InputError(
            f"{name} takes {inputs} signal(s), and G has {size} {signal}. Give one scalar "
            f"weight for all, a list of {size}, or a system with {size} inputs."
        )


def _stable(name: str, given: Any, own: float, step: float, dt: float) -> StateSpace:
    weight = linear_system(name, given)
    is_continuous = not (own if weight.dt is None else weight.dt)
    W = weight.at(0.0 if is_continuous else step, name)
    poles = np.linalg.eigvals(W.A)
    growth = np.abs(poles) - 1 if W.dt else poles.real
    if (growth >= -1e-14 * np.abs(poles).max(initial=0)).any():
        pole = np.real_if_close(poles[growth.argmax()]) + 0
        leak = "1 / (z - 1) by 1 / (z - 1 + eps dt)" if W.dt else "1 / s by 1 / (s + eps)"
        raise InputError(
            f"{name} has a pole at {'z' if W.dt else 's'} = {pole:.6g}, which is not stable. A "
            "weight is outside the loop, so no controller can move that pole. Use a leaky "
            f"integrator: replace {leak}, with eps about a thousandth of the bandwidth, and damp "
            "other such poles likewise. For no offset at all, also use sf.structures.pid."
        )
    if W.dt == dt:
        return W
    return tustin(W, dt) if dt else inverse_tustin(W)
