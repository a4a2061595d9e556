"""The kinds of witness that no controller meets a goal. Each has a method `holds`."""

from sparsefir._proof.witnesses.dual_point import DualPoint
from sparsefir._proof.witnesses.fixed_mode import FixedMode

AnyWitness = FixedMode | DualPoint
