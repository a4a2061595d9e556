"""Limits on the controls, and what keeps a controller from winding up against them."""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._models.wiring import split_system, system_matrix
from sparsefir._numerics.statespace import StateSpace


class Saturation(NamedTuple):
    """The law ``v = C x + D y``, ``u = sat(v)``, ``x+ = A x + B y + gain (u - v)``.

    x is the linear law's state, and after it that of any `model` of the plant. Only the excess
    ``u - v`` drives the model, so it is at rest until a control saturates. It is stored as the
    columns that it adds to ``[A; C]``.
    """

    low: Array
    high: Array
    gain: Array
    model: Array

    def around(self, law: StateSpace) -> StateSpace:
        """Return the linear law with the model's states."""
        n, m = len(law.A), self.model.shape[1]
        rows = np.insert(system_matrix(law), [n] * m, 0.0, axis=0)
        return split_system(np.hstack([rows[:, :n], self.model, rows[:, n:]]), n + m, law.dt)

    def transformed(self, T: Array) -> "Saturation":
        """Return the same for the linear law in the coordinates ``x = T x_new``."""
        n = len(T)
        gain, model = (np.vstack([np.linalg.solve(T, M[:n]), M[n:]]) for M in self[2:])
        return self._replace(gain=gain, model=model)

    def lines(self) -> list[str]:
        """Return the limits and the law in words."""
        pairs = [f"[{low:.6g}, {high:.6g}]" for low, high in zip(self.low, self.high, strict=True)]
        limits = pairs[0] if len(set(pairs)) == 1 else ", ".join(pairs)
        lines = [f"u is limited to {limits}."]
        if states := self.model.shape[1]:
            lines.append(f"The excess drives a model of the plant, of {states} states.")
        elif self.gain.any():
            lines.append("The excess corrects the controller's states, so they do not wind up.")
        return lines

    def data(self) -> dict[str, Array]:
        """Return finite numbers to store. The largest double stands for no limit."""
        stored = self._replace(low=np.nan_to_num(self.low), high=np.nan_to_num(self.high))
        return {name: M for name, M in stored._asdict().items() if M.size}

    @classmethod
    def from_data(cls, data: dict[str, Any], states: int, nu: int) -> "Saturation":
        """Invert `data`, for a linear law with so many states and controls."""
        if not {"low", "high"} <= data.keys() <= set(cls._fields):
            raise InputError("A saturation holds low and high, and may add gain and model.")
        own = {name: real_array(name, data.get(name, [])) for name in cls._fields}
        ends = (own[name].ravel() for name in ("low", "high"))
        most = np.finfo(float).max
        low, high = checked_limits(
            [np.where(abs(x) == most, np.copysign(math.inf, x), x) for x in ends], nu
        )
        rows = own["gain"].size // nu
        shapes = {"gain": (rows, nu), "model": (rows + nu, rows - states)}
        if rows < states or any(own[name].size != math.prod(x) for name, x in shapes.items()):
            raise InputError("The saturation's gain and model do not fit the controller.")
        return cls(low, high, *(own[name].reshape(shape) for name, shape in shapes.items()))


def checked_limits(limits: Any, nu: int) -> tuple[Array, Array]:
    """Return the lower and the upper limit of each control."""
    try:
        sides = zip(limits, (-math.inf, math.inf), strict=True)
        low, high = (_side(side, none, nu) for side, none in sides)
    except (TypeError, ValueError):
        raise InputError(
            f"limits must be (low, high), each a number or a list of one for each of the {nu} "
            f"control(s), not {limits!r:.60}. None or inf is no limit."
        ) from None
    if len(wrong := np.flatnonzero(~(low < high))):
        i = wrong[0]
        raise InputError(
            f"The limits of u[{i}] are {low[i]:g} and {high[i]:g}. Give (low, high), with each "
            "low below its high."
        )
    if not np.isfinite([low, high]).any():
        raise InputError("No limit is finite, so nothing saturates. Give at least one.")
    return low, high


def _side(given: Any, none: float, nu: int) -> Array:
    entries = np.broadcast_to(np.asarray(given, dtype=object), nu)
    side = np.array([none if each is None else each for each in entries]).astype(
        float, casting="same_kind"
    )
    side.flags.writeable = False
    return side
