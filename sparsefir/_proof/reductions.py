"""What must hold of a claim's data for an inequality on its channel to prove it.

A weight and a scaling need no test of their stability. Their states are part of the loop, which
every inequality proves stable.
"""

from collections.abc import Sequence

import numpy as np

from sparsefir._errors import InputError
from sparsefir._proof.claims import Claim, PlantData
from sparsefir._proof.enclosure import dense, entries
from sparsefir._proof.kinds.kind import Kind
from sparsefir._proof.loop import selected
from sparsefir._proof.stability import hull_is_stable


def validate(claim: Claim, kind: Kind) -> None:
    """Raise InputError, with the reason, unless the claim is well formed."""
    channel = claim.channel
    if not kind.least < claim.bound < kind.greatest:
        raise InputError(
            f"The bound {claim.bound:g} must be finite, above zero and of ordinary size."
        )
    if channel.scaling is not None and (channel.cut is None or channel.weight is not None):
        raise InputError("A scaling changes every value but a margin.")
    matrices = [*claim.controller, *(channel.weight or ())]
    matrices += [M for plant in claim.plants for M in plant.matrices]
    masses = [plant.mass for plant in claim.plants if plant.mass is not None]
    is_plain = len(claim.plants) == 1 and not (channel.exempt or claim.plants[0].uncertainty)
    if masses and not (is_plain and kind.takes_mass):
        raise InputError("With a mass matrix, only a linear loop with one whole plant is proved.")
    matrices += masses
    if not all(np.isfinite(entries(M)).all() for M in matrices):
        raise InputError("The plant, the controller or the weight has an entry that is not finite.")
    if channel.opened is not None and len(claim.plants) > 1:
        raise InputError("A loop that is opened is not proved between plants.")
    if channel.exempt:
        validate_exempt(claim.plants, channel.exempt)
        for plant in claim.plants if kind.has_signals else ():
            C1 = selected(plant, channel._replace(exempt=())).C1
            if entries(C1[:, list(channel.exempt)]).any():
                raise InputError("Only a claim about poles may leave out states that it reads.")
        sources = [plant.source for plant in claim.plants if plant.source]
        if len(sources) > 1:
            validate_exempt(sources, [i for i in channel.exempt if i < sources[0].nx])


def validate_exempt(plants: Sequence[PlantData], states: Sequence[int]) -> None:
    """The loop is block triangular, with these states last, and their own block is stable."""
    if not all(0 <= i < plant.nx for plant in plants for i in states):
        raise InputError("A state that is left out is not one of the plant's.")
    exempt = np.unique(states).astype(int)
    for plant in plants:
        others = np.setdiff1d(np.arange(plant.nx), exempt)
        if entries(plant.C2[:, exempt]).any() or entries(plant.A[others][:, exempt]).any():
            raise InputError("A state that is left out as a weight's feeds back into the loop.")
    if not hull_is_stable([dense(plant.A[exempt][:, exempt]) for plant in plants], plants[0].dt):
        raise InputError("The states that are left out as a weight's are not proved stable.")
