"""A controller as C99 that needs no library."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models import c_integers
from sparsefir._models.controller import Controller
from sparsefir._models.fixed_point import FixedPoint
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import Sparse, frozen, joined, zeros

_TERMS_A_LINE = 3
_LONGEST_NAME = 200

_HEADER = """\
/* A controller from sparsefir.
 *
{contract} */
#ifndef SPARSEFIR_{NAME}_H
#define SPARSEFIR_{NAME}_H
{includes}
#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_NY {ny} /* inputs y */
#define {NAME}_NU {nu} /* controls */
#define {NAME}_DT {dt} /* the sample time */
{scales}
typedef struct {{
    {state} x[{states}];
}} {name}_state;

/* Put the controller at rest. */
void {name}_reset({name}_state *s);

/* Read the inputs y, as described above, and write the controls u. They must not overlap. */
void {name}_step({name}_state *s, const {signal} *y, {signal} *u);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
{include}
{helpers}void {name}_reset({name}_state *s)
{{
    for (int i = 0; i < {states}; i++) {{
        s->x[i] = 0;
    }}
}}

void {name}_step({name}_state *s, const {signal} *y, {signal} *u)
{{
{body}
}}
"""


def check_sampled(controller: Controller) -> None:
    if not controller.dt and len(controller._rest()):
        raise InputError(
            "The controller is continuous, and C code runs sample by sample. Design for "
            "plant.discretize(dt), so that the certificate covers the code."
        )


def c_code(
    controller: Controller,
    stem: str,
    plant: Plant | None = None,
    arithmetic: str | FixedPoint = "double",
    proved: str = "",
) -> tuple[str, str]:
    """Return the texts of ``stem.c`` and ``stem.h``, for the plant that was proved if it is known.

    The functions' names start with the stem, in which what C does not allow becomes underscores.
    The `arithmetic` is "double", "float" or the controller's integer code, and it must hold the
    coefficients exactly. `proved` is a paragraph for the header.
    """
    check_sampled(controller)
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    name = name if name[:1].isalpha() else f"law_{name}".rstrip("_")
    contract = [*_contract(controller, plant, name), *[proved] * bool(proved)]
    facts = {"name": name, "NAME": name.upper(), "includes": "", "scales": "", "helpers": ""}
    if isinstance(arithmetic, FixedPoint):
        lines, states = c_integers.statements(arithmetic), len(arithmetic.states)
        contract += c_integers.contract(arithmetic)
        facts |= {
            "signal": f"int{arithmetic.bits}_t",
            "state": "int32_t",
            "includes": "\n#include <stdint.h>\n",
            "scales": "".join(f"{x}\n" for x in c_integers.scales(arithmetic, name.upper())),
            "helpers": c_integers.HELPERS,
        }
    else:
        lines, states = _statements(controller, arithmetic)
        facts |= {"signal": arithmetic, "state": arithmetic}
    facts["states"] = str(max(states, 1))
    header = _HEADER.format(
        **facts,
        contract=_paragraphs(contract),
        ny=controller.ny,
        nu=controller.nu,
        dt=_number(controller.dt, facts["signal"]),
    )
    can_include = re.fullmatch(r"[A-Za-z0-9_ .+-]+", stem)
    include = f'#include "{stem}.h"\n' if can_include else header
    body = "\n".join(f"    {line}" for line in lines)
    return _SOURCE.format(**facts, include=include, body=body), header


def _contract(controller: Controller, plant: Plant | None, name: str) -> Iterator[str]:
    """Yield all that a proof assumes of the code's caller, a paragraph at a time."""
    yield controller._law
    yield "SIGNS. The loop closes as u = +K y. Apply u as it is, with no change of sign."
    if plant is None:
        yield (
            "y is what the design's plant calls y, which this file was not told. Under "
            "mixed_sensitivity that is the error, reference minus output. Under delay_measurement "
            "it is the sample before. Save the result, and not its controller, to have each named."
        )
    else:
        yield "y and u are the plant model's, in its units and about its operating point."
        yield from _signals(plant)
    if not controller.dt:
        yield (
            f"TIMING. Call {name}_reset once, and then {name}_step for each y. A proof of this "
            "gain is for continuous feedback, and covers no sample time."
        )
    else:
        yield (
            f"TIMING. Call {name}_reset once, and then {name}_step every {controller.dt:g} "
            f"{'units of time' if plant is None else plant.time_unit}. Apply its u[k] at once, at "
            "instant k, and hold it until instant k + 1."
        )
    if plant is not None and plant.dt:
        yield _age(plant)
    if controller._saturation:
        yield (
            "LIMITS. This code clips u to its limits, and corrects its states for what it cut off. "
            "So the actuator must follow u over all of that range."
        )
    yield (
        "The coefficients in the source are exactly the controller's. A certificate covers them, "
        f"and not the rounding{'' if controller.limits else ', saturation'} or further delay of "
        "the signals."
    )


def _signals(plant: Plant) -> Iterator[str]:
    """Say what each input and control is. The y of a mixed-sensitivity plant is an error."""
    references = set(plant.names.get("w", ()))
    for i, label in enumerate(plant.names.get("y", ())):
        if f"reference {label}" in references:
            output = f"output {i}" if label == f"y[{i}]" else label[:_LONGEST_NAME]
            yield f"y[{i}]: the error of {output}, which is its reference MINUS its measurement"
        elif label != f"y[{i}]":
            yield f"y[{i}]: {label[:_LONGEST_NAME]}"
    for i, label in enumerate(plant.names.get("u", ())):
        if label != f"u[{i}]":
            yield f"u[{i}]: {label[:_LONGEST_NAME]}"


def _age(plant: Plant) -> str:
    """Say at which instant the y of a step must have been measured."""
    if late := sum(source.delay_measurement for source in plant._sources):
        return (
            f"At instant k, pass the y that was measured at instant k - {late}: the plant has "
            "delay_measurement, and this code does NOT hold that delay. A newer y is not covered, "
            "and may make the loop unstable."
        )
    if plant.D22.nonzero()[0].size:
        return (
            "At instant k, pass the y that the plant gives under u[k] itself, since its D22 is not "
            "zero. If y must be read before u is known, design with delay_measurement."
        )
    return "At instant k, pass the y that is measured at instant k."


def _paragraphs(paragraphs: Iterable[str]) -> str:
    """Return the lines of a comment, with a blank one before each paragraph but a signal's."""
    lines: list[str] = []
    for text in paragraphs:
        is_signal = bool(re.match(r"[yu]\[\d+\]: ", text))
        wrapped = [text] if is_signal else [""] * bool(lines) + textwrap.wrap(text, 96)
        lines += [f" * {_comment(line)}".rstrip() for line in wrapped]
    return "".join(f"{line}\n" for line in lines)


def _seen(A: Sparse, C: Sparse) -> Array:
    """Return the states that have a path to a control."""
    n = A.shape[0]
    read = frozen(abs(C).sum(axis=0)[None])  # one more node stands for all the controls
    graph = joined([[abs(A), zeros(n, 1)], [read, zeros(1, 1)]])
    return np.sort(scipy.sparse.csgraph.breadth_first_order(graph, n)[0][1:])


def _statements(controller: Controller, ctype: str) -> tuple[list[str], int]:
    """Return one step in floating point, and the number of its states.

    A state is copied only if it is read after its update.
    """
    (A, B, C, D), own = map(frozen, controller._running()[:4]), controller._saturation
    used, nu = _seen(A, C), controller.nu
    A, B, C = A[used][:, used], B[used], C[:, used]
    L = frozen(own.gain[used]) if own else zeros(len(used), nu)
    states = [f"s->x[{j}]" for j in range(len(used))]
    lines = [] if states else ["(void)s;"]
    lines += [] if B.nnz or D.nnz else ["(void)y;"]
    for j in np.unique(scipy.sparse.tril(A, -1).col):
        lines.append(f"const {ctype} x{j} = {states[j]};")
        states[j] = f"x{j}"
    inputs, excesses = (
        [f"y[{j}]" for j in range(D.shape[1])],
        [f"(u[{i}] - v{i})" for i in range(nu)],
    )
    for i in range(nu):
        demand = _sum([*_terms(C, i, states), *_terms(D, i, inputs)], ctype)
        if own:
            lines.append(f"const {ctype} v{i} = {demand};")
            demand = _clipped(f"v{i}", own.low[i], own.high[i], ctype)
        lines.append(f"u[{i}] = {demand};")
    for j in range(len(used)):
        # The largest term is added last, so that the small ones of a slow state are not lost.
        terms = [*_terms(B, j, inputs), *_terms(L, j, excesses), *_terms(A, j, states)]
        lines.append(f"s->x[{j}] = {_sum(terms, ctype)};")
    return lines, len(used)


def _clipped(v: str, low: float, high: float, ctype: str) -> str:
    ends = ((sign, _number(x, ctype)) for sign, x in (("<", low), (">", high)) if math.isfinite(x))
    return "".join(f"{v} {sign} {end} ? {end} : " for sign, end in ends) + v


def _number(value: float, ctype: str) -> str:
    return repr(float(value)) + "f" * (ctype == "float")


def _terms(M: Sparse, row: int, operands: Sequence[str]) -> list[tuple[float, str]]:
    span = slice(*M.indptr[row : row + 2])
    return [
        (float(c), operands[j]) for j, c in sorted(zip(M.indices[span], M.data[span], strict=True))
    ]


def _sum(terms: Sequence[tuple[float, str]], ctype: str) -> str:
    """Return the sum of products, with no product for a coefficient of 1."""
    text = []
    for count, (coefficient, operand) in enumerate(terms):
        size, sign = abs(coefficient), "-" if coefficient < 0 else "+"
        space = " " if count % _TERMS_A_LINE else "\n        "
        text.append(f"{space}{sign} " if count else sign.strip("+"))
        text.append(operand if size == 1 else f"{_number(size, ctype)} * {operand}")
    return "".join(text) or _number(0, ctype)


def _comment(text: str) -> str:
    """Return text that can neither end a comment nor continue a line, in printable ASCII."""
    return re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", text)
