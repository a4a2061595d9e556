"""The inequalities F and F_0, and the programs of the steps, for use with any backend."""

from sparsefir.formulation._steps import Formulation

__all__ = ["Formulation"]
