"""The Newton operator of an interior-point method, computed from the terms ``L X R``.

With ``A`` the linear part of an LMI and ``W = R R'`` its scaling matrix, the operator is
``x -> A*(W A(x) W)``. For ``maps = [Factored.of(lmi, program.slices).scaled(R), ...]`` its matrix
is ``schur_complement(maps, program.slices)``.
"""

from sparsefir_backends._structure.cholesky import Cholesky
from sparsefir_backends._structure.factored import Factored
from sparsefir_backends._structure.linear_map import LinearMap
from sparsefir_backends._structure.schur import schur_complement

__all__ = ["Cholesky", "Factored", "LinearMap", "schur_complement"]
