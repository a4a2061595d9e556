"""Writing C code, whose coefficients are exactly those that were certified."""

from sparsefir._api import certify, quantize
from sparsefir._errors import InputError, one_of
from sparsefir._io.atomic import write_together
from sparsefir._io.paths import PathLike, as_path
from sparsefir._models.c_code import c_code, check_sampled
from sparsefir._models.controller import Controller
from sparsefir._models.fixed_point import FixedPoint
from sparsefir._models.rounding import WORDS, is_rounded
from sparsefir._problem.result import Result
from sparsefir._problem.saturated import false_proofs, statement

CTYPES = {"double": "float64", "float": "float32", "int16": "int16", "int32": "int32"}
"""The precision of each type, for `quantize`."""

_MOST_LOSS = 0.01  # of a norm that has no target, in a rounding that was not asked for by name


def write_code(
    controller: Controller, result: Result | None, path: PathLike, ctype: str, input_range: object
) -> Controller | FixedPoint:
    """Write a source file and its header, and return what they compute."""
    precision = CTYPES[one_of("ctype", ctype, CTYPES)]
    if input_range is not None and ctype not in WORDS:
        raise InputError(f'input_range scales integers, and ctype is "{ctype}". Leave it out.')
    check_sampled(controller)
    if ctype != "double" and not is_rounded(controller, precision):
        result = _rounded(result, precision)
        controller = result.controller or controller
    plant, code = result.plant if result else controller._plant, None
    if ctype in WORDS:
        code = FixedPoint(controller, WORDS[ctype], input_range, plant)
        controller = code.controller  # whose limits are whole counts
        if result and any(false_proofs(result.plants, controller, result.saturation)):
            result = _certified(certify(result.plants, controller, result.goals, result.hull))
    proved = statement(result.plants, controller, result.saturation, result.hull) if result else ""
    source, header = c_code(controller, as_path(path).stem, plant, code or ctype, proved)
    beside = as_path(path).with_suffix(".h")
    write_together({beside: header, path: source}, signatures={beside: "#ifndef SPARSEFIR_"})
    return code or controller


def _rounded(result: Result | None, precision: str) -> Result:
    if result is None:
        raise InputError(
            f"The coefficients must be rounded to {precision}, which makes another controller. "
            "Save the result, or certify(plant, controller), so that the rounded one is certified."
        )
    short = _certified(quantize(result, precision))
    if not result._has_target and short.norm > (1 + _MOST_LOSS) * result.norm + 1e-12:
        raise InputError(
            f"Rounding to {precision} takes the norm from {result.norm:.6g} to {short.norm:.6g}. "
            f'Choose a wider ctype or, to accept that, save quantize(result, "{precision}").'
        )
    return short


def _certified(result: Result) -> Result:
    if result.controller is None:
        raise InputError(
            f"No code was written, since what it would compute is not certified. {result.message} "
            "Use a wider ctype, or design with some room to each bound."
        )
    return result
