"""Programs restated so that they are smaller, or have an interior, and the way back."""

from sparsefir.lmi import Program
from sparsefir_backends.native._restated.congruence import Restated
from sparsefir_backends.native._restated.dual import as_dual
from sparsefir_backends.native._restated.faces import (
    without_diagonal_rows,
    without_slack_rows,
    without_zero_rows,
)
from sparsefir_backends.native._restated.projection import without_free_matrix

__all__ = ["Restated", "restated"]

_CHANGES = (
    without_diagonal_rows,
    without_zero_rows,
    without_free_matrix,
    as_dual,
    without_slack_rows,
)
_MOST_ROUNDS = 12


def restated(program: Program) -> Restated | None:
    """Return the program after all the changes that help it, or None if none does."""
    whole = None
    for change in _CHANGES:
        for _ in range(1 if change is as_dual else _MOST_ROUNDS):
            found = change(program)
            if not (found and found.program.size and (found.program.lmis or len(found.program.h))):
                break
            whole, program = whole.then(found) if whole else found, found.program
    return whole
