"""Symbolic block LMIs, programs made of them, and the backends that solve programs."""

from sparsefir._arrays import Array, positive_number, whole_number
from sparsefir._errors import BackendError, InputError, one_of
from sparsefir._threads import blas_threads
from sparsefir.lmi._assembly import bmat, kron
from sparsefir.lmi._backend import Backend
from sparsefir.lmi._bisection import bisect
from sparsefir.lmi._block import BlockLMI
from sparsefir.lmi._cvxpy import register_cvxpy
from sparsefir.lmi._expression import Constant, Expression, Linear, Point, identity
from sparsefir.lmi._flat_backend import FlatBackend
from sparsefir.lmi._flatten import FlatProgram, flatten
from sparsefir.lmi._formats.cbf import read_cbf
from sparsefir.lmi._formats.export import write_cbf, write_sdpa
from sparsefir.lmi._formats.sdpa import read_sdpa
from sparsefir.lmi._formats.sedumi import read_sedumi
from sparsefir.lmi._log_det import log_det
from sparsefir.lmi._program import Program
from sparsefir.lmi._registry import available_backends, backend_status, get_backend
from sparsefir.lmi._solution import Duals, Errors, Solution, Stop
from sparsefir.lmi._terms import AffineLMI, Term
from sparsefir.lmi._variables import Patterned, Scalar, Symmetric, Variable

__all__ = [
    "AffineLMI",
    "Array",
    "Backend",
    "BackendError",
    "BlockLMI",
    "Constant",
    "Duals",
    "Errors",
    "Expression",
    "FlatBackend",
    "FlatProgram",
    "InputError",
    "Linear",
    "Patterned",
    "Point",
    "Program",
    "Scalar",
    "Solution",
    "Stop",
    "Symmetric",
    "Term",
    "Variable",
    "available_backends",
    "backend_status",
    "bisect",
    "blas_threads",
    "bmat",
    "flatten",
    "get_backend",
    "identity",
    "kron",
    "log_det",
    "one_of",
    "positive_number",
    "read_cbf",
    "read_sdpa",
    "read_sedumi",
    "register_cvxpy",
    "whole_number",
    "write_cbf",
    "write_sdpa",
]
