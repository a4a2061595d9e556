"""Sparse H-infinity controllers, each with a certificate."""

from sparsefir import goals, patterns, structures, uncertain
from sparsefir._api import anti_windup, certify, lower_bound, minimize, quantize, synthesize
from sparsefir._errors import BackendError, InputError, SparseFIRError
from sparsefir._files.controller import load_controller, save_controller
from sparsefir._files.pattern import load_pattern, save_pattern
from sparsefir._files.plant import load_plant, save_plant
from sparsefir._files.result import load_result, save_result, verify
from sparsefir._models.continuous import ContinuousFit, fit_continuous
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.h2 import h2_norm
from sparsefir._numerics.norm import hinf_norm, hinf_peak
from sparsefir._problem.audit import Verification
from sparsefir._problem.result import Result, Status, StepRecord
from sparsefir._selection.curve import Tradeoff, TradeoffPoint, tradeoff
from sparsefir._selection.discovery import Discovery, discover_pattern
from sparsefir._studies.api import Comparison, compare
from sparsefir._version import __version__ as __version__
from sparsefir.lmi import available_backends

__all__ = [
    "BackendError",
    "Comparison",
    "ContinuousFit",
    "Controller",
    "Discovery",
    "InputError",
    "Plant",
    "Result",
    "SparseFIRError",
    "Status",
    "StepRecord",
    "Tradeoff",
    "TradeoffPoint",
    "Verification",
    "anti_windup",
    "available_backends",
    "certify",
    "compare",
    "discover_pattern",
    "fit_continuous",
    "goals",
    "h2_norm",
    "hinf_norm",
    "hinf_peak",
    "load_controller",
    "load_pattern",
    "load_plant",
    "load_result",
    "lower_bound",
    "minimize",
    "patterns",
    "quantize",
    "save_controller",
    "save_pattern",
    "save_plant",
    "save_result",
    "structures",
    "synthesize",
    "tradeoff",
    "uncertain",
    "verify",
]
