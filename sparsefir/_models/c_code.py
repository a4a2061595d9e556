"""A controller as C99 that needs no library."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import Sparse, frozen, joined, zeros

_TERMS_A_LINE = 3
_LONGEST_NAME = 200

_HEADER = """\
/* A linear controller from sparsefir.
 *
{contract} */
#ifndef SPARSEFIR_{NAME}_H
#define SPARSEFIR_{NAME}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_NY {ny} /* inputs y */
#define {NAME}_NU {nu} /* controls */
#define {NAME}_DT {dt!r} /* the sample time */

typedef struct {{
    double x[{states}];
}} {name}_state;

/* Put the controller at rest. */
void {name}_reset({name}_state *s);

/* Read the inputs y, as described above, and write the controls u. They must not overlap. */
void {name}_step({name}_state *s, const double *y, double *u);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
{include}
void {name}_reset({name}_state *s)
{{
    for (int i = 0; i < {states}; i++) {{
        s->x[i] = 0.0;
    }}
}}

void {name}_step({name}_state *s, const double *y, double *u)
{{
{body}
}}
"""


def c_code(controller: Controller, stem: str, plant: Plant | None = None) -> tuple[str, str]:
    """Return the texts of ``stem.c`` and ``stem.h``, for the plant that was proved if it is known.

    The functions' names start with the stem, in which what C does not allow becomes underscores.
    """
    if not controller.dt and controller.order:
        raise InputError(
            "The controller is continuous, and C code runs sample by sample. Design for "
            "plant.discretize(dt), so that the certificate covers the code."
        )
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    name = name if name[:1].isalpha() else f"law_{name}".rstrip("_")
    (A, B, C, D), dt = map(frozen, controller.state_space()[:4]), controller.dt
    used = _seen(A, C)
    A, B, C = A[used][:, used], B[used], C[:, used]
    facts = {"name": name, "NAME": name.upper(), "states": max(len(used), 1)}
    header = _HEADER.format(
        **facts,
        contract=_paragraphs(_contract(controller, plant, name)),
        ny=controller.ny,
        nu=controller.nu,
        dt=float(dt),
    )
    can_include = re.fullmatch(r"[A-Za-z0-9_ .+-]+", stem)
    include = f'#include "{stem}.h"\n' if can_include else header
    return _SOURCE.format(**facts, include=include, body=_body(A, B, C, D)), header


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
            f"TIMING. Call {name}_reset once, and then {name}_step every {controller.dt:g} units "
            "of time. Apply its u[k] at once, at instant k, and hold it until instant k + 1."
        )
    if plant is not None and plant.dt:
        yield _age(plant)
    yield (
        "The coefficients in the source are exactly those of the controller's state_space(). A "
        "certificate covers them, and not the rounding, saturation or further delay of the signals."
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


def _body(A: Sparse, B: Sparse, C: Sparse, D: Sparse) -> str:
    """Return the statements of one step. A state is copied only if it is read after its update."""
    states = [f"s->x[{j}]" for j in range(A.shape[0])]
    lines = [] if states else ["(void)s;"]
    lines += [] if B.nnz or D.nnz else ["(void)y;"]
    for j in np.unique(scipy.sparse.tril(A, -1).col):
        lines.append(f"const double x{j} = {states[j]};")
        states[j] = f"x{j}"
    measurements = [f"y[{j}]" for j in range(D.shape[1])]
    for target, on_x, on_y in (("u", C, D), ("s->x", A, B)):
        for i in range(on_x.shape[0]):
            terms = [*_terms(on_x, i, states), *_terms(on_y, i, measurements)]
            lines.append(f"{target}[{i}] = {_sum(terms)};")
    return "\n".join(f"    {line}" for line in lines)


def _terms(M: Sparse, row: int, operands: Sequence[str]) -> list[tuple[float, str]]:
    span = slice(*M.indptr[row : row + 2])
    return [
        (float(c), operands[j]) for j, c in sorted(zip(M.indices[span], M.data[span], strict=True))
    ]


def _sum(terms: Sequence[tuple[float, str]]) -> str:
    """Return the sum of products, with no product for a coefficient of 1."""
    text = []
    for count, (coefficient, operand) in enumerate(terms):
        size, sign = abs(coefficient), "-" if coefficient < 0 else "+"
        space = " " if count % _TERMS_A_LINE else "\n        "
        text.append(f"{space}{sign} " if count else sign.strip("+"))
        text.append(operand if size == 1 else f"{size!r} * {operand}")
    return "".join(text) or "0.0"


def _comment(text: str) -> str:
    """Return text that can neither end a comment nor continue a line, in printable ASCII."""
    return re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", text)
