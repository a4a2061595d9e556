"""State-space matrices from the systems of python-control and `scipy.signal`.

Neither library is imported: a user who holds such a system has done that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._systems.realization import realize_transfer_matrix


class ForeignSystem(NamedTuple):
    """A whole system. `dt` is None if its time base is open, and True if it is merely discrete."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: object
    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()


def realize(system: Any) -> ForeignSystem:
    """Return the matrices, the time base and the signal names of a linear system."""
    libraries = {cls.__module__.partition(".")[0] for cls in type(system).__mro__}
    if "scipy" in libraries and hasattr(system, "to_ss"):
        if not hasattr(system, "A"):
            raise InputError(
                "A scipy.signal transfer function has one input, and a plant needs a disturbance "
                "and a control. Give a scipy.signal.StateSpace, or a python-control system."
            )
        dt = 0 if system.dt is None else system.dt  # here None means continuous
        return ForeignSystem(system.A, system.B, system.C, system.D, dt)
    if "control" in libraries and hasattr(system, "A"):
        labels = system.state_labels, system.input_labels, system.output_labels
        return ForeignSystem(system.A, system.B, system.C, system.D, system.dt, *labels)
    if "control" in libraries and hasattr(system, "den"):
        A, B, C, D = realize_transfer_matrix(system.num, system.den, bool(system.dt))
        return ForeignSystem(A, B, C, D, system.dt, (), system.input_labels, system.output_labels)
    raise InputError(
        "Give a linear state-space or transfer-function system from python-control, or a "
        f"scipy.signal.StateSpace, not {type(system).__name__}. For matrices, call Plant itself."
    )
