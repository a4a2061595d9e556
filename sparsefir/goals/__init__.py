"""What a design is asked for.

A goal with a bound must hold. The largest of the goals without one is minimized, or held below
`gamma`. Each applies to every plant, unless its `plants` lists the indices of some.
"""

from sparsefir.goals._decay import Decay
from sparsefir.goals._h2 import H2
from sparsefir.goals._hinf import Hinf
from sparsefir.goals._margins import Margins
from sparsefir.goals._poles import Poles
from sparsefir.goals._step import Step

__all__ = ["H2", "Decay", "Hinf", "Margins", "Poles", "Step"]
