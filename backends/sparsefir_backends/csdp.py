"""CSDP, the program."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from sparsefir.lmi import FlatProgram, Solution, Stop
from sparsefir_backends._executable import DATA, RESULT, ExecutableBackend, answer
from sparsefir_backends._options import OWN_TOLERANCE

# By exit code. Our program is what CSDP calls the dual.
_STOPS = {
    0: Stop.OPTIMAL,
    1: Stop.UNBOUNDED,
    2: Stop.INFEASIBLE,
    3: Stop.OPTIMAL,
    4: Stop.ITERATIONS,
}


class CsdpBackend(ExecutableBackend):
    """Borchers's infeasible primal-dual method. At a cap it returns its best iterate, not its last.

    Parameters
    ----------
    tolerance
        On the DIMACS errors.
    settings
        Further parameters of ``param.csdp``, such as ``perturbobj``.
    executable
        The path of the program, if it is not ``csdp`` on the search path.
    """

    name = "csdp"
    package = "coinor-csdp"
    takes_sparse = True
    defaults: ClassVar[Mapping[str, float]] = {
        "pinftol": 1e8,
        "dinftol": 1e8,
        "minstepfrac": 0.9,
        "maxstepfrac": 0.97,
        "minstepp": 1e-8,
        "minstepd": 1e-8,
        "usexzgap": 1,
        "tweakgap": 0,
        "affine": 0,
        "perturbobj": 1,
        "fastmode": 0,
    }

    def __init__(
        self,
        *,
        tolerance: float = 1e-7,
        settings: Mapping[str, Any] | None = None,
        executable: str | None = None,
    ) -> None:
        super().__init__(tolerance, settings, executable)

    def prepare(self, folder: Path, cap: int) -> list[str]:
        parameters = dict.fromkeys(("axtol", "atytol", "objtol"), OWN_TOLERANCE * self.tolerance)
        parameters |= {"maxiter": cap, "printlevel": 1, **self.defaults, **self.settings}
        lines = (f"{name}={+value}\n" for name, value in parameters.items())
        (folder / "param.csdp").write_text("".join(lines))
        return [DATA, RESULT]

    def read(self, flat: FlatProgram, result: str, ended: Any, cap: int) -> Solution:
        """The first line is x. Each other is a matrix (2 for the duals), block, place and value."""
        first, _, rest = result.partition("\n")
        x = np.array(first.split(), dtype=float).reshape(len(flat.c))
        table = np.array(rest.split(), dtype=float).reshape(-1, 5)
        table = table[table[:, 0] == 2]
        block, i, j = table[:, 1:4].astype(np.int64).T - 1
        starts = np.array([*(rows.start for rows in flat.spans), 0])
        z = np.zeros(flat.A.shape[0])
        z[starts[block] + i * np.array([*flat.orders, 0])[block] + j] = table[:, 4]
        duals = flat.duals(z)
        used = int(["0", *re.findall(r"^Iter: *(\d+)", ended.stdout, re.MULTILINE)][-1])
        stop = _STOPS.get(ended.returncode, Stop.BREAKDOWN)
        said = re.findall(
            r"^(?:Success|Partial|Failure|Stuck|Lack).*\S", ended.stdout, re.MULTILINE
        )
        # "Partial success" hides that it met the cap, or that it gave up.
        if ended.returncode == 3 and used >= cap:
            stop = Stop.ITERATIONS
        elif stop is Stop.OPTIMAL and any(line.startswith(("Stuck", "Lack")) for line in said):
            stop = Stop.BREAKDOWN
        return answer(stop, x, duals, min(used, cap), "; ".join(said))
