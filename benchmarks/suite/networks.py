"""The benchmarks of sparse networks. `--masses 10000` runs them at every size."""

from typing import Any

import sparsefir as sf
from sparsefir import lmi

from . import network_cases, version_of
from .network_cases import KINDS, SIZES

# The most masses that each takes on: all but `native` hold matrices of the order of F, squared.
_LARGEST = {"native": 10_000, "clarabel": 1_000, "csdp": 100}
_LARGEST_DENSE = 100


class _Once:
    number, repeat, rounds, min_run_count, warmup_time = 1, (1, 3, 5.0), 1, 1, 0
    timeout, version = 3600, version_of("networks", "network_cases")
    params: Any


class NetworkDesign(_Once):
    """From the plant and the pattern to a certificate, on the sparse path and the dense one."""

    params = (KINDS, ["sparse", "dense"], SIZES)
    param_names = ("network", "path", "size")

    def setup(self, kind: str, path: str, size: int) -> None:
        if path == "dense" and size > _LARGEST_DENSE:
            raise NotImplementedError("over the budget")
        self.example = network_cases.network(kind, max(size, 6), sparse=path == "sparse")

    def time_design(self, *_: object) -> None:
        result = sf.synthesize(self.example.plant, self.example.pattern, mu=self.example.mu)
        if result.status != "certified":
            raise RuntimeError(result.message)

    def peakmem_design(self, *_: object) -> None:
        self.time_design()


class NetworkPStep(_Once):
    """One sparse P-step, for the fewest iterations after which the backend's P certifies."""

    params = (list(_LARGEST), SIZES)
    param_names = ("backend", "masses")

    def setup(self, name: str, masses: int) -> None:
        if masses > _LARGEST[name] or name not in lmi.available_backends():
            raise NotImplementedError("over the budget, or not installed")
        self.backend, self.step = lmi.get_backend(name), network_cases.PStep(masses)
        self.cap = None if name == "native" else self.step.certifying_cap(self.backend)

    def time_p_step(self, *_: object) -> None:
        if not self.step.certifies(self.backend.solve(self.step.program, iterations=self.cap)):
            raise RuntimeError("the P-step gave no certificate")
