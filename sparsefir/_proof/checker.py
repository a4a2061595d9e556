"""Whether evidence proves a claim, and whether a witness proves that none can hold.

States that a claim leaves out must be stable, and feed neither y, another state nor the output.
Opened signals are cut here, and only the states on a path from w to z are kept. A scaling must have
an exact inverse, and both must be stable. On a hull the loop must be affine in the plant, and the
corners share one slack. If they are sampled, each inequality must hold under a bound on how far any
sample in between is from their mixture.
"""

import numpy as np

from sparsefir._errors import InputError
from sparsefir._proof import reductions, sampling
from sparsefir._proof.claims import Claim, Evidence, Impossibility, Verdict
from sparsefir._proof.forms import FORMS
from sparsefir._proof.kinds import KINDS
from sparsefir._proof.loop import selected
from sparsefir._proof.witnesses import AnyWitness
from sparsefir._threads import blas_threads


def check(claim: Claim, *evidence: Evidence) -> Verdict:
    """Test a claim, given evidence for each of its plants. Nothing about either is trusted."""
    kind = KINDS[claim.kind]
    if not 0 < len(claim.plants) == len(evidence):
        return Verdict(False, reason="Each plant needs evidence of its own.")
    form = next(form for form in FORMS if form.applies(claim, evidence))
    try:
        with blas_threads(claim.plants[0].nx), np.errstate(all="ignore"):
            reductions.validate(claim, kind)
            verdict = form.check(claim, kind, evidence)
            if verdict.holds:
                for plant in claim.plants:
                    sampling.confirm(plant)
    except InputError as error:
        return Verdict(False, reason=str(error))
    return verdict


def check_witness(claim: Impossibility, witness: AnyWitness) -> bool:
    """Test that a witness proves an impossibility. Nothing about either is trusted."""
    plant, channel = claim.plant, claim.channel
    if plant.sparse or channel.opened or claim.links.shape != (plant.nu, plant.ny):
        return False
    try:
        with blas_threads(plant.nx), np.errstate(all="ignore"):
            if channel.exempt:
                reductions.validate_exempt([plant], channel.exempt)
            sampling.confirm(plant)
            return witness.holds(claim._replace(plant=selected(plant, channel)))
    except InputError:
        return False
