"""The SDP solvers that PICOS drives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sparsefir.lmi import FlatBackend, FlatProgram, Program, Solution, one_of, positive_number
from sparsefir_backends import cvxopt
from sparsefir_backends._options import OWN_TOLERANCE, solver_settings
from sparsefir_backends._packages import missing, unlicensed_mosek

_PACKAGES = {  # for each of PICOS's SDP solvers, its package and our extra
    "cvxopt": ("cvxopt", "picos"),
    "mosek": ("mosek", "mosek"),
    "qics": ("qics", "qics"),
    "mskfsn": ("mosek", "mosek"),
    "smcp": ("smcp", None),
}


class PicosBackend(FlatBackend):
    """A solver behind PICOS, at its best stock settings.

    Parameters
    ----------
    solver
        PICOS's name for it.
    tolerance
        On the DIMACS errors.
    settings
        Further options of PICOS, such as ``mosek_params``, ``qics_params`` or ``dualize``.
    """

    gives_duals = True

    def __init__(
        self,
        solver: str,
        *,
        tolerance: float | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = one_of("backend", f"picos:{solver}", [f"picos:{each}" for each in _PACKAGES])
        self.solver = solver
        tolerance = cvxopt.TOLERANCE if tolerance is None else tolerance
        self.tolerance = positive_number("tolerance", tolerance)
        self.settings = solver_settings(settings)
        if self.settings and not missing("picos", None):
            from sparsefir_backends.picos._solve import check_settings

            check_settings(self.settings)

    @classmethod
    def variants(cls) -> tuple[str, ...]:
        return "cvxopt", "mosek", "qics"  # PICOS cannot tell enough of the others to list them

    def unavailable(self) -> str | None:
        package, extra = _PACKAGES[self.solver]
        reason = missing("picos", extra or "picos") or missing(package, extra)
        is_local = package == "mosek" and not self.settings.get("mosek_server")
        return reason or (unlicensed_mosek() if is_local else None)

    def memory(self, program: Program) -> int:
        copies = 3 * super().memory(program)  # PICOS holds the coefficients several times over
        if self.solver == "cvxopt":
            return copies + cvxopt.kkt_memory("chol", program)
        entries = len(program.h) + sum(lmi.order**2 for lmi in program.lmis)
        doubles = 3 * program.size**2 + 40 * entries
        if self.solver == "qics":
            # It keeps four dense matrices for an unknown that has as many nonzeros as an LMI rows.
            rows = sum(lmi.order for lmi in program.lmis)
            dense_unknowns = min(program.size, 2 * self.nonzeros(program) // max(rows, 1))
            doubles += 4 * dense_unknowns * entries
        return copies + 8 * doubles

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        from sparsefir_backends.picos._solve import solve

        own = self.tolerance * (1 if self.solver == "cvxopt" else OWN_TOLERANCE)
        return solve(flat, self.solver, own, self.settings, iterations, time_limit)
