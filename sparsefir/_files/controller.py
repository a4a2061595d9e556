"""Controllers in files."""

import numpy as np

from sparsefir._arrays import real_array
from sparsefir._errors import InputError
from sparsefir._files.containers import CONTAINERS, our_format, read_scope, write_variables
from sparsefir._files.documents import stamp
from sparsefir._files.plant import stated_sample_time
from sparsefir._io.paths import PathLike, naming, suffix_among
from sparsefir._problem.result import Result
from sparsefir._systems.controller import Controller
from sparsefir._systems.pattern import checked_order

_CONVENTION = "u[k] = sum of taps[i] @ y[k - i]; taps is (order + 1, nu, ny); feedback is u = +K y"


def save_controller(controller: Controller | Result, path: PathLike) -> None:
    """Write a controller, or the one in a result, as ``.json``, ``.npz`` or ``.mat``.

    A MAT-file also holds a realization, so that ``ss(A, B, C, D, Ts)`` is the controller.
    """
    if isinstance(controller, Result):
        if controller.controller is None:
            raise InputError(f"The result is {controller.status}, so it has no controller to save.")
        controller = controller.controller
    if not isinstance(controller, Controller):
        raise InputError(
            f"Give a Controller and then a file's name, not {type(controller).__name__}. "
            "A result has a controller only if it is certified."
        )
    variables = {
        **stamp("controller"),
        "convention": _CONVENTION,
        "order": controller.order,
        "dt": controller.dt,
        "taps": controller.taps,
    }
    if suffix_among(path, *CONTAINERS) == ".mat":
        variables |= zip(("A", "B", "C", "D", "Ts"), controller.state_space(), strict=True)
    write_variables(path, variables)


def load_controller(path: PathLike) -> Controller:
    """Read the controller from what `save_controller` or `save_result` wrote."""
    with naming(path):
        top = read_scope(path)
        if "taps" not in top:
            raise InputError(f"The file holds {top}. It lacks taps, so it has no controller.")
        taps = real_array("taps", top.numbers("taps"))
        if taps.ndim == 2 and top.from_matlab and our_format(top):
            taps = taps[..., np.newaxis]  # MATLAB drops a last axis of one when it saves again
        dt = stated_sample_time(top)
        if dt is None and our_format(top):  # a result, which has it in its plant
            dt = next((stated_sample_time(s) for s in top.walk() if s.name == "plant"), None)
        if dt is None:
            raise InputError("The file lacks the controller's sample time. Add it as dt.")
        controller = Controller(taps, dt)
        checked_order(controller.order)
        if (order := top.scalar("order")) not in (None, controller.order):
            raise InputError(
                f"order is {order}, and taps has shape {taps.shape}. It must be "
                "(order + 1, nu, ny)."
            )
        return controller
