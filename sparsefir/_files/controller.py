"""Controllers in files."""

import re
from typing import Any

import numpy as np

from sparsefir._errors import InputError
from sparsefir._files.code import write_code
from sparsefir._files.containers import (
    CONTAINERS,
    json_scope,
    our_format,
    read_scope,
    write_variables,
)
from sparsefir._files.documents import compact_json, stamp
from sparsefir._files.layouts import refuse_other_dynamics
from sparsefir._files.plant import stated_sample_time
from sparsefir._files.variables import Kind, Scope, with_sparse
from sparsefir._io.paths import PathLike, naming, suffix_among
from sparsefir._io.text import parse_json
from sparsefir._models.controller import Controller
from sparsefir._models.fixed_point import FixedPoint
from sparsefir._models.pattern import checked_order
from sparsefir._models.saturation import Saturation
from sparsefir._numerics.sparse import is_sparse
from sparsefir._problem.result import Result
from sparsefir.structures._data import controller_from_data, structure_to_data

CONTROLLER_SUFFIXES = (*CONTAINERS, ".c")

_OF_TAPS = "u[k] = sum of taps[i] @ y[k - i]; taps is (order + 1, nu, ny); feedback is u = +K y"
_OF_MATRICES = "K is the system (A, B, C, D), continuous if dt is 0; feedback is u = +K y"


def save_controller(
    controller: Controller | Result,
    path: PathLike,
    *,
    ctype: str = "double",
    input_range: object = None,
) -> Controller | FixedPoint:
    """Write a controller, or the one in a result, as ``.json``, ``.npz``, ``.mat`` or ``.c``.

    A MAT-file always holds a realization, so that ``ss(A, B, C, D, Ts)`` is the controller.
    ``law.c`` is C99 that needs no library, and its header ``law.h`` is written beside it.

    Its `ctype` is "double", "float", "int16" or "int32". For the last three, a result is first
    rounded and certified as by `quantize`, and is refused if that fails, or costs over 1% of a norm
    that has no target. Integers are scaled for an `input_range`, the largest modulus of each y,
    which is 1 by default.

    Return what was written: the controller or, for integers, a bit-exact model of the code, which
    has `filter`, `y_scale`, `u_scale` and `controller`.
    """
    result = controller if isinstance(controller, Result) else None
    if isinstance(controller, Result):
        if controller.controller is None:
            raise InputError(
                f"The result is {controller.status}, so it has no controller to save. "
                + controller.message
            )
        controller = controller.controller
    if not isinstance(controller, Controller):
        raise InputError(
            f"Give a Controller and then a file's name, not {type(controller).__name__}. "
            "A result has a controller only if it is certified."
        )
    suffix, has_taps = suffix_among(path, *CONTROLLER_SUFFIXES), hasattr(controller, "taps")
    if suffix == ".c":
        return write_code(controller, result, path, ctype, input_range)
    if ctype != "double" or input_range is not None:
        raise InputError("ctype and input_range are for a .c file. For any other, use quantize.")
    is_plain = has_taps and controller.dt and not is_sparse(controller.taps)
    variables = {
        **stamp("controller", 3 if controller.limits else 1 if is_plain else 2),
        "convention": _OF_TAPS if has_taps else _OF_MATRICES,
        **controller_variables(controller),
    }
    if "structure" in variables and suffix != ".json":
        variables["structure"] = compact_json(variables["structure"])
    if suffix == ".mat":
        variables |= zip(("A", "B", "C", "D", "Ts"), controller.state_space(), strict=True)
    write_variables(path, variables)
    return controller


def controller_variables(controller: Controller) -> dict[str, Any]:
    """Return what is stored of a controller. The taps say all there is to say of an FIR filter."""
    stored: dict[str, Any] = {"order": controller.order, "dt": controller.dt}
    structure = controller._structure
    if hasattr(controller, "taps"):
        stored["taps"] = controller.taps
    else:
        stored |= zip("ABCD", controller.state_space(), strict=False)
    if structure is not None and not structure._is_fir:
        gains = {re.sub(r"\W", "", name): K for name, K in controller.gains.items() if all(K.shape)}
        stored |= {"gains": gains, "structure": structure_to_data(structure)}
    if controller._saturation:
        stored["saturation"] = controller._saturation.data()
    return stored


def load_controller(path: PathLike) -> Controller:
    """Read the controller from what `save_controller` or `save_result` wrote.

    Any other JSON, NPZ or MAT file serves if it holds ``taps``, or else A, B, C and D, with the
    sample time as dt or Ts. The loop closes as ``u = +K y``. No proof is checked.
    """
    with naming(path):
        top = read_scope(path)
        if our_format(top) == stamp("result")["format"]:
            return controller_in_result(top)
        return _controller_in(top, stated_sample_time(top))


def _struct(top: Scope, name: str) -> Scope:
    struct = top.find(name)
    return Scope(struct.read() if struct and struct.kind is Kind.STRUCT else [])


def controller_in_result(top: Scope) -> Controller:
    """Return the controller of a result file, which keeps any taps apart from the rest of it."""
    own = _struct(top, "controller").variables
    if not own and "taps" not in top:
        raise InputError("This result has no controller.")
    scope = Scope(own + [each for each in top.variables if each.name == "taps"])
    return _controller_in(scope, stated_sample_time(scope if own else _struct(top, "plant")))


def stored_controller(document: object) -> Controller:
    """Invert `controller_variables`, for an object in a JSON file."""
    scope = json_scope(document)
    return _controller_in(scope, stated_sample_time(scope))


def _controller_in(scope: Scope, dt: object) -> Controller:
    if variable := scope.find("taps"):
        taps = variable.layers(sparse=variable.kind is Kind.CELL)
        if len(variable.shape) == 2 and variable.kind is Kind.NUMBERS and scope.from_matlab:
            # MATLAB drops a last axis of one when it saves our file again.
            taps = taps[..., np.newaxis] if our_format(scope) else taps
        data: dict[str, Any] = {"taps": taps}
    elif all(name in scope for name in "ABCD") and "B1" not in scope:
        is_ours = "structure" in scope  # another's sparse matrices make a dense controller
        data = {name: scope.numbers(name, sparse=is_ours) for name in "ABCD"}
    else:
        raise InputError(
            f"The file holds {scope}. It lacks taps, or A, B, C and D, so it has no controller."
        )
    if dt is None:
        raise InputError("The file lacks the controller's sample time. Add it as dt.")
    controller = controller_from_data({**data, "dt": dt, **_description(scope)})
    if "taps" not in data:
        refuse_other_dynamics(scope, controller.order)
    elif (order := scope.scalar("order")) not in (None, checked_order(controller.order)):
        shape = controller.taps.shape
        raise InputError(
            f"order is {order}, and taps has shape {shape}. It must be (order + 1, nu, ny)."
        )
    if "saturation" not in scope:
        return controller
    stored = {each.name: each.numbers() for each in _struct(scope, "saturation").variables}
    return controller._limited(Saturation.from_data(stored, len(controller._rest()), controller.nu))


def _description(scope: Scope) -> dict[str, Any]:
    """Return the structure, which is JSON text in the binary formats, and the gains in it."""
    structure, gains = scope.find("structure"), scope.find("gains")
    if structure is None or gains is None or gains.kind is not Kind.STRUCT:
        return {}
    is_text = structure.kind is Kind.TEXT
    named = {each.name: each.numbers(sparse=True) for each in gains.read()}
    data = parse_json("".join(structure.strings())) if is_text else structure.source
    if not (isinstance(data, dict) and "start" in data):  # or else the names are the user's own
        named = {re.sub(r"(\d+)$", r"[\1]", name): gain for name, gain in named.items()}
    return {"structure": with_sparse(data), "gains": named}
