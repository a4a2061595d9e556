"""A controller as C99 that needs no library."""

import re
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._numerics.sparse import Sparse, frozen, joined, zeros

_TERMS_A_LINE = 3
_LONGEST_NAME = 200

_HEADER = """\
/* A linear controller from sparsefir. The loop closes as u = +K y.
 *
 * {law}
 *
 * Call {name}_reset once, and then {name}_step {when}.
 * The coefficients in the source are exactly those of the controller's state_space(). A certificate
 * covers these coefficients, and not the rounding, saturation or delay of the signals.
{signals} */
#ifndef SPARSEFIR_{NAME}_H
#define SPARSEFIR_{NAME}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_NY {ny} /* measurements */
#define {NAME}_NU {nu} /* controls */
#define {NAME}_DT {dt!r} /* the sample time */

typedef struct {{
    double x[{states}];
}} {name}_state;

/* Put the controller at rest. */
void {name}_reset({name}_state *s);

/* Read the measurements y and write the controls u. The two arrays must not overlap. */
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


def c_code(
    controller: Controller, stem: str, names: Mapping[str, Sequence[str]] | None = None
) -> tuple[str, str]:
    """Return the texts of ``stem.c`` and ``stem.h``. `names` are a plant's, for the comments.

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
    signals = [
        f" * {signal}[{i}]: {_comment(label)}\n"
        for signal in "yu"
        for i, label in enumerate((names or {}).get(signal, ()))
        if label != f"{signal}[{i}]"
    ]
    facts = {"name": name, "NAME": name.upper(), "states": max(len(used), 1)}
    header = _HEADER.format(
        **facts,
        law="\n * ".join(map(_comment, textwrap.wrap(controller._law, 96))),
        when=f"every {dt:g} units of time" if dt else "for each measurement",
        signals="".join([" *\n", *signals]) if signals else "",
        ny=controller.ny,
        nu=controller.nu,
        dt=float(dt),
    )
    can_include = re.fullmatch(r"[A-Za-z0-9_ .+-]+", stem)
    include = f'#include "{stem}.h"\n' if can_include else header
    return _SOURCE.format(**facts, include=include, body=_body(A, B, C, D)), header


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
    return re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", text[:_LONGEST_NAME])
