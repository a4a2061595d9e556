"""The checker, which alone decides that something is proved. It shares no code with the search.

Read `claims`, for the data, and then `checker`. That closes the `loop`, and hands it to one of the
`forms` of evidence, which tests the inequalities of one of the `kinds` of claim for `definiteness`.
All arithmetic is either `exact` or in an `enclosure`. Infeasibility is in `witnesses`.
"""

from sparsefir._proof.checker import check, check_witness
from sparsefir._proof.claims import (
    Channel,
    Claim,
    Evidence,
    Impossibility,
    PlantData,
    System,
    Verdict,
)

__all__ = [
    "Channel",
    "Claim",
    "Evidence",
    "Impossibility",
    "PlantData",
    "System",
    "Verdict",
    "check",
    "check_witness",
]
