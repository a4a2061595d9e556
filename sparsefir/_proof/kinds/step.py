"""A step response keeps the claim's `StepLimits`, once they are multiplied by the bound.

No inequality says so. Only `forms.transient` proves it, and only for one plant.
"""

from typing import NoReturn

from sparsefir._errors import InputError
from sparsefir._proof.kinds.kind import Kind


def _none(*_: object) -> NoReturn:
    raise InputError("No matrix inequality bounds a step response.")


KIND = Kind(_none, _none, _none, takes_mass=True)
