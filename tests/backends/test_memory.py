import subprocess
import sys

import pytest

from lmi_cases import backend_or_skip, chain_step
from sparsefir import BackendError, _memory, lmi
from sparsefir._problem.options import Options
from sparsefir._problem.run import Run
from sparsefir.lmi import _backend, _flat_backend

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(scope="module")
def large():
    return chain_step(120)


@pytest.mark.parametrize(
    "name", ["cvxopt", "picos:cvxopt", "picos:qics", "clarabel", "scs", "csdp"]
)
def test_a_program_too_large_is_refused_before_it_is_flattened(name, large, monkeypatch):
    monkeypatch.setattr(_backend, "free_memory", lambda: (2e9, "this machine"))
    monkeypatch.setattr(_flat_backend, "flatten", None)
    expected = rf"{name} needs about [\d.,]+ [GT]B .* leaves 2.0 GB. Use backend native, which"
    with pytest.raises(BackendError, match=expected):
        backend_or_skip(name).solve(large)


def test_the_refusal_says_when_no_backend_will_do(large, monkeypatch):
    monkeypatch.setattr(_backend, "free_memory", lambda: (1e6, "this container"))
    with pytest.raises(BackendError, match=r"this container leaves 1 MB. No backend"):
        lmi.get_backend("native").solve(large)


def test_running_out_of_memory_is_our_own_error():
    class Greedy(lmi.Backend):
        name = "greedy"

        def run(self, program, iterations, time_limit):
            raise MemoryError

    with pytest.raises(BackendError, match=r"greedy ran out of memory.*Use backend native"):
        Greedy().solve(chain_step(1))


@pytest.mark.parametrize(
    ("membership", "limit_file"),
    [("0::/jobs/one", "jobs/memory.max"), ("4:memory:/elsewhere", "memory/memory.limit_in_bytes")],
)
def test_the_limit_of_a_container_is_read(membership, limit_file, tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": f"7:cpu:/\n{membership}",
        "cgroup/jobs/one/memory.max": "max",
        f"cgroup/{limit_file}": "5000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "proc/self/cgroup")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path / "cgroup")
    assert _memory.free_memory() == (0, "this container")


PRELUDE = """
import resource, sys
from sparsefir import examples, formulation, lmi
def step(masses):
    chain = examples.chain(masses)
    steps = formulation.Formulation(chain.plant, chain.pattern, mu=chain.mu)
    return steps.p_step(-1.0 * chain.pattern)
def used(kind):
    return 1024 * int(open("/proc/self/status").read().split(kind + ":")[1].split()[0])
"""


def run(code):
    command = [sys.executable, "-c", PRELUDE + code]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@linux_only
def test_the_limit_of_the_process_is_obeyed():
    backend_or_skip("cvxopt")
    finished = run("""
backend, program = lmi.get_backend("cvxopt", kkt="chol"), step(32)
backend.unavailable()
resource.setrlimit(resource.RLIMIT_AS, 2 * [used("VmSize") + 500_000_000])
backend.solve(program)
""")
    assert "Backend cvxopt needs about 1.2 GB" in finished.stderr
    assert "this process's limit" in finished.stderr


@linux_only
@pytest.mark.parametrize(
    ("name", "masses"),
    [("cvxopt", 24), ("picos:cvxopt", 12), ("picos:qics", 12), ("clarabel", 9), ("scs", 20)],
)
def test_the_estimate_is_within_a_factor_of_two(name, masses):
    backend_or_skip(name)
    finished = run(f"""
backend, program = lmi.get_backend({name!r}), step({masses})
backend.solve(step(2), iterations=1)
before = used("VmRSS")
backend.solve(program, iterations=1)
print(backend.memory(program) / (used("VmHWM") - before))
""")
    assert 0.5 < float(finished.stdout) < 2


def test_an_iteration_that_would_overrun_the_time_limit_is_announced():
    class Stock(type(backend_or_skip("cvxopt"))):
        def solve(self, program, **limits):
            return lmi.Solution(None, lmi.Stop.TIME, 0, 0.0, 0.0)

    for masses, kkt, is_announced in (
        (30, "chol", True),
        (30, "structured", False),
        (3, "chol", False),
    ):
        run = Run(Options(backend=Stock(kkt=kkt), time_limit=10))
        run.solve(chain_step(masses), iterations=1)
        assert [record.step for record in run.history] == ["notice"] * is_announced
