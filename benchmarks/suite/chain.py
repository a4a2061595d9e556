"""The benchmarks. A case over the budget is skipped, and asv shows it as n/a."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .budget import MASSES, largest_sizes
from .workloads import CAPS, Chain, backend_labels, backend_of

_ORDER_AXIS_MASSES = min(8, MASSES[-1])
Sizes = dict[str, int]


class _Benchmark:
    number, repeat, rounds, min_run_count, warmup_time = 1, (1, 7, 1.0), 1, 1, 0
    timeout = 1800
    params: Any = (backend_labels(), MASSES)
    param_names: Any = ("backend", "masses")
    uneven = False

    def setup_cache(self) -> Sizes:
        return largest_sizes()

    def setup(self, sizes: Sizes, label: str, masses: int) -> None:
        self._prepare(sizes, label, masses, order=0)

    def _prepare(self, sizes: Sizes, label: str, masses: int, order: int) -> None:
        if masses * (order + 1) > sizes[label]:
            raise NotImplementedError("over the budget")
        self.chain = Chain(masses, uneven=self.uneven, order=order)
        self.backend = backend_of(label)
        self._case = f"{type(self).__name__} {label.replace(':', ' ')} {masses} {order}"

    def _once(self, name: str, measure: Callable[[], Any]) -> Any:
        """Measure once for all the processes of this run, which share asv's cache folder."""
        path = Path(f"{self._case} {name}.json")
        if not path.exists():
            path.write_text(json.dumps(measure()))
        return json.loads(path.read_text())


def _unit(unit: str) -> Callable[[Any], Any]:
    def mark(benchmark: Any) -> Any:
        benchmark.unit = unit
        return benchmark

    return mark


class Assembly:
    """From the plant to a step's program, which is the same for every backend."""

    number, repeat, rounds, warmup_time = 1, (3, 7, 1.0), 1, 0
    params = (list(CAPS), MASSES)
    param_names = ("step", "masses")

    def setup(self, step: str, masses: int) -> None:
        self.chain = Chain(masses)
        self.chain.program(step)

    def time_assembly(self, step: str, masses: int) -> None:
        self.chain.formulation = self.chain.formulate()
        self.chain.program(step)


class _Step(_Benchmark):
    """One step at the paper's cap, the backend's own conversion included."""

    step: str

    def _prepare(self, sizes: Sizes, label: str, masses: int, order: int) -> None:
        super()._prepare(sizes, label, masses, order)
        self.program = self.chain.program(self.step)

    def time_step(self, *_: object) -> None:
        self.backend.solve(self.program, iterations=CAPS[self.step])


class F0Step(_Step):
    step = "F0"


class KStep(_Step):
    step = "K"


class PStep(_Step):
    step = "P"

    def peakmem_step(self, *_: object) -> None:
        self.time_step()

    @_unit("least eigenvalue of F at unit diagonal")
    def track_margin(self, *_: object) -> float:
        solution = self.backend.solve(self.program, iterations=CAPS["P"])
        return self.chain.check(self.program, solution).margin


class FIROrder(_Step):
    """The P-step as the filter grows. Each tap adds as many states as the plant has."""

    step = "P"
    params = (backend_labels(), [0, 1, 2, 4, 8])
    param_names = ("backend", "order")

    def setup(self, sizes: Sizes, label: str, order: int) -> None:
        self._prepare(sizes, label, _ORDER_AXIS_MASSES, order)


class Certificate(_Benchmark):
    """The P-step until F > 0, with its assembly and the core's check. Without one it fails."""

    def _prepare(self, sizes: Sizes, label: str, masses: int, order: int) -> None:
        super()._prepare(sizes, label, masses, order)
        self.cap = self._once("cap", lambda: self.chain.certifying_cap(self.backend))

    def _iterations(self) -> float:
        if self.cap is None:
            return math.nan
        solution, certified = self.chain.certify(self.backend, self.cap)
        return solution.iterations if certified else math.nan

    def time_certificate(self, *_: object) -> None:
        iterations = self._iterations()
        if math.isnan(self._once("iterations", lambda: iterations)):
            raise RuntimeError("the P-step gave no certificate")

    @_unit("iterations")
    def track_iterations(self, *_: object) -> float:
        return self._once("iterations", self._iterations)


class Synthesis(_Benchmark):
    """A whole synthesis by the strategy `lmi`."""

    def time_synthesis(self, *_: object) -> None:
        result = self.chain.synthesize(self.backend)
        if result.status != "certified":
            raise RuntimeError(result.message)


class UnevenCertificate(Certificate):
    uneven = True


class UnevenSynthesis(Synthesis):
    uneven = True
