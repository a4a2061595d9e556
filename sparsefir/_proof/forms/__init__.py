"""The forms of evidence. A claim is checked by the first that applies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sparsefir._proof.claims import Claim, Evidence, Verdict
from sparsefir._proof.forms import box, hull, lyapunov, modes, sector, transient
from sparsefir._proof.kinds.kind import Kind


class Form(NamedTuple):
    """`check` may raise InputError, with the reason that the evidence does not fit."""

    applies: Callable[[Claim, Sequence[Evidence]], bool]
    check: Callable[[Claim, Kind, Sequence[Evidence]], Verdict]


FORMS = (
    Form(lambda claim, _: any(plant.uncertainty for plant in claim.plants), box.check),
    Form(lambda claim, _: claim.kind == "saturation", sector.check),
    Form(lambda claim, _: len(claim.plants) > 1, hull.check),
    Form(modes.applies, modes.check),
    Form(lambda claim, _: claim.kind == "step", transient.check),
    Form(lambda *_: True, lyapunov.check),
)
