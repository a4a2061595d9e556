"""Symbolic block LMIs, programs made of them, and the backends that solve programs."""

from sparsefir.lmi._backend import Backend, Solution, Stop
from sparsefir.lmi._block import BlockLMI
from sparsefir.lmi._export import write_cbf, write_sdpa
from sparsefir.lmi._expression import Constant, Expression, identity
from sparsefir.lmi._flat_backend import FlatBackend
from sparsefir.lmi._flatten import FlatProgram, flatten
from sparsefir.lmi._linear import Linear
from sparsefir.lmi._program import Program
from sparsefir.lmi._registry import available_backends, backend_status, get_backend
from sparsefir.lmi._terms import AffineLMI, Term
from sparsefir.lmi._variables import Patterned, Scalar, Symmetric, Variable

__all__ = [
    "AffineLMI",
    "Backend",
    "BlockLMI",
    "Constant",
    "Expression",
    "FlatBackend",
    "FlatProgram",
    "Linear",
    "Patterned",
    "Program",
    "Scalar",
    "Solution",
    "Stop",
    "Symmetric",
    "Term",
    "Variable",
    "available_backends",
    "backend_status",
    "flatten",
    "get_backend",
    "identity",
    "write_cbf",
    "write_sdpa",
]
