"""The files in which solvers and public collections exchange programs."""

from sparsefir._io.paths import PathLike, as_path
from sparsefir.lmi._formats.cbf import read_cbf
from sparsefir.lmi._formats.sdpa import read_sdpa
from sparsefir.lmi._formats.sedumi import read_sedumi
from sparsefir.lmi._program import Program


def read_program(path: PathLike) -> Program:
    """Read ``*.mat`` as SeDuMi's data, ``*.cbf`` as CBF, and any other file as SDPA's."""
    suffix = as_path(path).name.lower().removesuffix(".gz").rpartition(".")[2]
    return {"mat": read_sedumi, "cbf": read_cbf}.get(suffix, read_sdpa)(path)
