"""What is not known about a plant: real parameters in a range, and unmodelled dynamics."""

from sparsefir.uncertain._dynamic import Dynamic
from sparsefir.uncertain._real import Real

__all__ = ["Dynamic", "Real"]
