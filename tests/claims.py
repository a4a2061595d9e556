"""Claims about a plant under a static gain, put to the checker and the provers directly."""

import numpy as np

from sparsefir._models.interconnection import claimed_loop, plant_data
from sparsefir._proof import Channel, Claim, Evidence, System, check
from sparsefir._provers import prove
from sparsefir._provers.task import Task
from sparsefir.goals import H2, Decay, Hinf

GOALS = {"gain": Hinf(), "variance": H2(), "decay": Decay(None)}


class Static:
    """A plant under ``u = K y``, with an optional weight on z."""

    def __init__(self, plant, K, weight=None):
        self.plant, self.K = plant, K
        law = System(np.zeros((0, 0)), np.zeros((0, plant.ny)), np.zeros((plant.nu, 0)), K)
        channel = Channel(weight=weight and System(*weight[:4]))
        self.claim = Claim("gain", 1.0, (plant_data(plant),), law, channel)
        self.loop = claimed_loop(self.claim)

    def closed(self):
        return self.loop.closed()

    def value(self, kind):
        return GOALS[kind]._measure(self.loop).value

    def check(self, kind, bound, P, basis=None):
        return check(self.claim._replace(kind=kind, bound=bound), Evidence(P, basis))

    def find(self, kind, bound, value=0.0):
        """Return the evidence of the first prover that succeeds, or None."""
        proof = prove(Task(self.claim._replace(kind=kind, bound=bound), self.loop, value))
        return proof and proof.evidence
