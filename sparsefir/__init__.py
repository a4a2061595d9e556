"""Certified sparse H-infinity controllers as FIR filters."""

from sparsefir._errors import BackendError, InputError, SparseFIRError
from sparsefir._synthesis.result import Result, Status, StepRecord
from sparsefir._systems.continuous import ContinuousFit, fit_continuous
from sparsefir._systems.controller import Controller
from sparsefir._systems.norm import hinf_norm, hinf_peak
from sparsefir._systems.plant import Plant
from sparsefir.lmi import available_backends

__all__ = [
    "BackendError",
    "ContinuousFit",
    "Controller",
    "InputError",
    "Plant",
    "Result",
    "SparseFIRError",
    "Status",
    "StepRecord",
    "available_backends",
    "fit_continuous",
    "hinf_norm",
    "hinf_peak",
]
