"""What a result states of its loops when the controls saturate."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import ClosedLoop, plant_data
from sparsefir._models.plant import Plant
from sparsefir._numerics.connections import paths
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel, Claim, Evidence, System, Verdict, check
from sparsefir._proof.claims import Saturating
from sparsefir._proof.forms.sector import excess_loop
from sparsefir.goals import Decay

_MOST_STEPS = 4  # that a sentence lists


@dataclass(frozen=True, eq=False)
class SaturationCertificate(Evidence):
    """Proof that the loop with one plant is stable when its controls saturate."""

    @property
    def region(self) -> Array | None:
        """None if the proof is global. Otherwise M: the loop comes to rest if ``x' M x <= 1``.

        x is the plant's state, less those of its weights, and then the controller's.
        """
        if self.slack is None:
            return None
        return self.P if self.basis is None else self.basis @ self.P @ self.basis.T

    def check(self, plant: Plant, controller: Controller) -> Verdict:
        """Test the proof on this plant and controller, with no solver."""
        return check(claim_of(plant, controller), self)


def claim_of(plant: Plant, controller: Controller) -> Claim:
    """Return the claim that the saturated loop is stable. An uncertain plant is its nominal one."""
    plant = plant._dense()
    controller._check_fits(plant)
    data, own = plant_data(plant), controller._saturation
    if data.uncertainty:
        data = dataclasses.replace(data, uncertainty=None, source=None)
    law, channel = System(*controller._running()[:4]), Decay(None)._claimed_channel(plant)
    limits = own and Saturating(own.low, own.high, own.gain)
    return Claim("saturation", 1.0, (data,), law, channel, limits)


def linear_loop(plant: Plant, controller: Controller) -> tuple[StateSpace, Array]:
    """Return the loop from (d, w) to (v, y), where ``d = u - v``, and its increment."""
    loop = ClosedLoop(excess_loop(claim_of(plant, controller), Channel()))
    return loop.closed(), loop.increment()


def false_proofs(
    plants: Sequence[Plant], controller: Controller, proofs: Sequence[SaturationCertificate]
) -> Iterator[str]:
    """Yield the reasons for which a controller with limits is not proved under them."""
    if controller._saturation is None:
        if proofs:
            yield "There is a proof under saturation, and the controller has lost its limits."
    elif len(proofs) != len(plants):
        yield "The controller has limits, and lacks a proof under saturation for each plant."
    else:
        for index, (plant, proof) in enumerate(zip(plants, proofs, strict=True)):
            if not (verdict := proof.check(plant, controller)).holds:
                yield f"The proof under saturation fails on plant {index}. {verdict.reason}"


def statement(
    plants: Sequence[Plant],
    controller: Controller,
    proofs: Sequence[SaturationCertificate],
    hull: bool,
) -> str:
    """Say what is proved under saturation, or nothing if there are no limits."""
    if controller._saturation is None or not proofs:
        return ""
    sentences = [*controller._saturation.lines(), "The goals hold while no control saturates."]
    (A, B, C, D, dt), L = controller._running(), np.abs(controller._saturation.gain)
    used = paths(StateSpace(np.abs(A) + L @ np.abs(C), np.abs(B) + L @ np.abs(D), C, D, dt))
    if (used & ~controller._dense().links).any():
        sentences.append("In saturation it needs links that the linear law lacks.")
    if all(proof.region is None for proof in proofs):
        sentences.append("The saturated loop is proved globally stable.")
    for index, (plant, proof) in enumerate(zip(plants, proofs, strict=True)):
        if (region := proof.region) is not None:
            steps = _steps(plant, controller, region)
            sentences.append(
                f"The saturated loop{f' with plant {index}' * (len(plants) > 1)} is proved stable "
                f"only in the ellipsoid saturation[{index}].region"
                + (f", which takes in a step from rest of up to {steps}." if steps else ".")
            )
    if any(plant._uncertainty for plant in plants):
        sentences.append("Saturation is proved for the nominal plant only.")
    elif hull:
        sentences.append("Saturation is proved for the plants given, and not between them.")
    return " ".join(sentences)


def _steps(plant: Plant, controller: Controller, region: Array) -> str:
    """List the largest step in each w that the region covers.

    A step moves the equilibrium, from which rest is then a deviation. The equilibrium's control
    uses up some of the room to the limits, and the ellipsoid shrinks in proportion.
    """
    ((_, B, C, D, _), E), nu = linear_loop(plant, controller), plant.nu
    low, high = controller.limits or (0, 0)
    x = -np.linalg.solve(E, B[:, nu:])
    used = np.abs(C[:nu] @ x + D[:nu, nu:]) / np.minimum(-low, high)[:, None]
    shares = np.sqrt(np.abs(np.sum(x * (region @ x), axis=0))) + used.max(axis=0)
    names = plant.names.get("w") or [f"w[{j}]" for j in range(plant.nw)]
    listed = [(1 / share, name) for share, name in zip(shares, names, strict=True) if share]
    return " or ".join(f"{_below(size):.2g} in {name}" for size, name in listed[:_MOST_STEPS])


def _below(size: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return unit * math.floor(0.999 * size / unit)
