"""The loop is stable under the claim's `Saturating` controls. The bound means nothing.

Only `forms.sector` proves it.
"""

from typing import NoReturn

from sparsefir._errors import InputError
from sparsefir._proof.kinds.kind import Kind


def _none(*_: object) -> NoReturn:
    raise InputError("Only a sector condition, on one plant, proves a saturated loop stable.")


KIND = Kind(_none, _none, _none, has_signals=False)
