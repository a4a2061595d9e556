"""The benchmarks of the chain, which asv and ``python -m benchmarks scaling`` both run."""

from typing import Any

from sparsefir import Result, examples, synthesize
from sparsefir.lmi import Solution

from . import version_of
from .workloads import (
    CAPS,
    SPARSE_MASSES,
    Chain,
    backend_labels,
    shortfall,
    sizes_for_asv,
    warmed_up,
)


class _Benchmark:
    """`setup` prepares a case, and `run` is what is measured."""

    number, repeat, rounds, min_run_count, warmup_time = 1, (1, 7, 1.0), 1, 1, 0
    timeout, version = 1800, version_of("chain", "workloads")
    params: Any = (backend_labels(), sizes_for_asv())
    param_names: Any = ("backend", "masses")

    def setup(self, label: str, masses: int) -> None:
        self.backend, self.chain = warmed_up(label), Chain(masses)

    def run(self) -> Solution | Result:
        raise NotImplementedError

    def time_run(self, *_: object) -> None:
        self.run()

    def peakmem_run(self, *_: object) -> None:
        self.run()


class Assembly:
    """From the plant to a step's program, which is the same for every backend."""

    version = _Benchmark.version
    params = (list(CAPS), sizes_for_asv())
    param_names = ("step", "masses")

    def setup(self, step: str, masses: int) -> None:
        self.chain = Chain(masses)
        self.chain.program(step)

    def time_assembly(self, step: str, masses: int) -> None:
        self.chain.program(step)


class _Step(_Benchmark):
    """One step at the paper's cap, the backend's own conversion included."""

    step: str

    def setup(self, label: str, masses: int) -> None:
        super().setup(label, masses)
        self.program = self.chain.program(self.step)

    def run(self) -> Solution:
        return self.backend.solve(self.program, iterations=CAPS[self.step])


class F0Step(_Step):
    step = "F0"


class KStep(_Step):
    step = "K"


class PStep(_Step):
    step = "P"

    def track_shortfall(self, *_: object) -> float:
        return shortfall(self.program, self.run())

    track_shortfall.unit = "minus the least eigenvalue of F"  # type: ignore[attr-defined]


class FIROrder(_Step):
    """The P-step of two masses as the filter grows. Each tap adds four states."""

    step = "P"
    params = (backend_labels(), [masses // 2 - 1 for masses in sizes_for_asv()])
    param_names = ("backend", "order")

    def setup(self, label: str, order: int) -> None:
        self.backend, self.program = warmed_up(label), Chain(2, order=order).program("P")


class _Synthesis(_Benchmark):
    strategy: str

    def run(self) -> Result:
        return self.chain.synthesize(self.backend, self.strategy)

    def track_failure(self, *_: object) -> int:
        return int(self.run().status != "certified")

    track_failure.unit = "1 if not certified"  # type: ignore[attr-defined]


class Algorithm1(_Synthesis):
    strategy = "paper"


class Safeguarded(_Synthesis):
    strategy = "lmi"


class Sparse(Safeguarded):
    """The uneven, grounded chain with a sparse P. The steps keep their hints."""

    params = (backend_labels(), sizes_for_asv(SPARSE_MASSES))

    def setup(self, label: str, masses: int) -> None:
        self.backend = warmed_up(label)
        self.example = examples.chain(masses, uneven=True, grounded=True, sparse=True)

    def run(self) -> Result:
        plant, pattern, mu = self.example.plant, self.example.pattern, self.example.mu
        return synthesize(plant, pattern, mu=mu, backend=self.backend, strategy=self.strategy)


class SparseAlgorithm1(Sparse):
    strategy = "paper"
