"""The signals that a goal speaks of, from their indices and names."""

import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import whole_number
from sparsefir._errors import InputError, unknown_name
from sparsefir._models.plant import Plant
from sparsefir._proof.enclosure import identity_like, zeros_like

Channels = tuple[int | str, ...] | None


class Tap(NamedTuple):
    """Some rows of z, of u or of y. With a `reference`, the output is that w less the one y."""

    signal: str
    rows: tuple[int, ...]
    reference: int | None = None


def channels(name: str, given: object) -> Channels:
    """Return an argument that lists signals by index or by name."""
    if given is None:
        return None
    listed = [given] if isinstance(given, str | numbers.Integral) else given
    if not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise InputError(f"{name} must list some channels by index or name, not {given!r:.40}.")
    return tuple(
        str(each) if isinstance(each, str) else whole_number(f"Each index in {name}", each)
        for each in listed
    )


def named(name: str, names: Sequence[str]) -> list[int]:
    """Return where a name stands. Failing that, ``e`` stands for ``e[0]``, ``e level``..."""
    found = [i for i, each in enumerate(names) if each == name]
    return found or [i for i, each in enumerate(names) if each.startswith((f"{name}[", f"{name} "))]


def positions(listed: Channels, names: Sequence[str], size: int, kind: str) -> list[int]:
    """Return the indices of these channels."""
    found: list[int] = []
    for each in range(size) if listed is None else listed:
        if isinstance(each, str):
            if not names:
                raise InputError(
                    f"A goal names the {kind} {each!r}, and the plant has no names for its "
                    f"{kind}s. Give the plant names, or give the goal an index."
                )
            if not (own := named(each, names)):
                raise unknown_name(kind, each, names)
            found += own
        elif each >= size:
            raise InputError(f"A goal asks for {kind} {each}, and they count from 0 to {size - 1}.")
        else:
            found.append(each)
    if len(set(found)) < len(found):
        raise InputError(f"A goal lists a {kind} twice, in {list(listed or ())}. Give each once.")
    return found


def loop_names(plant: Plant, signal: str) -> Sequence[str]:
    """Return the names of u or of y, which are ``u[0]`` and so on if the plant has none."""
    size = plant.nu if signal == "u" else plant.ny
    return plant.names.get(signal) or [f"{signal}[{i}]" for i in range(size)]


def one_disturbance(given: object, plant: Plant) -> int:
    """Return the index of the one w that is meant."""
    found = positions(channels("input", given), plant.names.get("w", ()), plant.nw, "disturbance")
    if len(found) > 1:
        raise InputError(f"A step has one input, and {given!r} is {len(found)}. Give a full name.")
    return found[0]


def tap_of(given: object, plant: Plant) -> Tap:
    """Return the outputs that are meant: indices of z, or names of z, of u or of y."""
    taps = _taps(plant)
    names, rows = list(taps), []
    for each in channels("output", given) or ():
        if isinstance(each, str):
            rows += [taps[names[i]] for i in positions((each,), names, len(names), "output")]
        else:
            rows.append(Tap("z", tuple(positions((each,), (), plant.nz, "regulated output"))))
    if len({(each.signal, each.reference) for each in rows}) > 1:
        raise InputError(f"A step has one output, and {given!r} is {len(rows)}. Give a full name.")
    return rows[0]._replace(rows=tuple(each.rows[0] for each in rows))


def references(plant: Plant) -> list[int]:
    """Return the w that each y is the error of, or nothing unless every y is such an error."""
    w = plant.names.get("w", ())
    found = [w.index(x) for name in loop_names(plant, "y") if (x := f"reference {name}") in w]
    is_tracking = len(found) == plant.ny and np.all(plant.D21[range(plant.ny), found] == 1)
    return found if is_tracking else []


def _taps(plant: Plant) -> dict[str, Tap]:
    """Return each named output. Where the y are errors, weights give way to what they weigh."""
    z, inputs = plant.names.get("z", ()), references(plant)
    u, y = ({x: Tap(s, (i,)) for i, x in enumerate(loop_names(plant, s))} for s in "uy")
    regulated = {name: Tap("z", (i,)) for i, name in enumerate(z)}
    others = {x: regulated[x] for x in z if not x.startswith(("error ", "effort ", "output "))}
    if not inputs or others == regulated:
        return y | u | regulated
    outputs = {x: tap._replace(reference=i) for (x, tap), i in zip(y.items(), inputs, strict=True)}
    roles = {"error": y, "effort": u, "output": outputs}
    physical = {f"{role} {x}": tap for role, taps in roles.items() for x, tap in taps.items()}
    return outputs | u | others | physical


def tapped(plant: Plant, w: int, tap: Tap) -> Plant:
    """Return the plant from one w to these outputs."""
    silent = (zeros_like(plant.A, plant.nu, count) for count in (plant.nx, plant.nw))
    blocks = {
        "z": (plant.C1, plant.D11, plant.D12),
        "y": (plant.C2, plant.D21, plant.D22),
        "u": (*silent, identity_like(plant.A, plant.nu)),
    }
    C1, D11, D12 = (M[list(tap.rows)] for M in blocks[tap.signal])
    if tap.reference is not None:
        C1, D11, D12 = -C1, np.eye(1, plant.nw, tap.reference) - D11, -D12
    return plant._with(B1=plant.B1[:, [w]], C1=C1, D11=D11[:, [w]], D12=D12, D21=plant.D21[:, [w]])
