"""Studies in real processes. Each worker costs a second, so there are few."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir._studies import pools
from sparsefir._studies.execution import execute
from sparsefir._studies.jobs import cases, record_job, run_job
from sparsefir._studies.processes import stopwatch
from sparsefir._studies.rows import Mode
from sparsefir._studies.study import load_study
from sparsefir._studies.workers import Workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="processes are watched in /proc")


def backends(*faults, trace=None):
    def entry(fault):
        where = f", trace = '{trace / fault}'" if trace else ""
        return f"{{ name = 'faulty', label = '{fault}', options = {{ fault = '{fault}'{where} }} }}"

    for fault in faults if trace else ():
        (trace / fault).mkdir()
    return f"backends = [{', '.join(map(entry, faults))}]\n"


def pids(folder):
    return [int(path.name) for path in folder.iterdir() if path.name.isdigit()]


def status(pid):
    """Return a process's state and its parent."""
    try:
        state, parent, *_ = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return "Z", 0
    return state, int(parent)


def has_ended(pid):
    return status(pid)[0] == "Z"


def saved_keys(folder):
    return [json.loads(line)["key"] for line in (folder / "rows.jsonl").read_text().splitlines()]


@pytest.fixture
def start(tmp_path):
    """Start Python processes, which end with the test."""
    with contextlib.ExitStack() as stack:

        def python(*words, cwd=None):
            process = subprocess.Popen(
                [sys.executable, *map(str, words)],
                cwd=cwd,
                env={**os.environ, "TMPDIR": str(tmp_path)},
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield python


def test_faults_become_rows(write_study, faulty, tmp_path):
    listed = backends("none", "licence", "raise", "hog", trace=tmp_path)
    study = write_study(listed + "[limits]\nmemory_mb = 300\nthreads = 3")
    good, licence, error, hog = sf.compare(study, jobs=2).rows
    assert good.outcome == "solved" and good.margin > 0 and good.norm < 4
    assert 0 < good.setup_seconds + good.solve_seconds < good.seconds
    assert (good.versions["faulty-backend"], good.machine["host"]) == ("1.0", socket.gethostname())
    assert [json.loads(path.read_text())[0] for path in (tmp_path / "none").iterdir()] == ["3"]
    assert (licence.outcome, licence.message) == ("unavailable", "The licence has expired.")
    assert (error.outcome, error.message) == ("error", "ZeroDivisionError('a pivot vanished')")
    assert hog.outcome == "out_of_memory" and hog.memory_mb > 300
    assert has_ended(*pids(tmp_path / "hog"))


def test_a_launcher_and_a_solvers_own_processes_are_watched_and_ended(
    write_study, faulty, tmp_path, monkeypatch, eventually
):
    launcher = tmp_path / "launcher"  # as a virtual environment's python.exe is
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    study = write_study(backends("delegate", trace=tmp_path) + "[limits]\nmemory_mb = 300")
    [row] = sf.compare(study).rows
    started = pids(tmp_path / "delegate")
    assert row.outcome == "out_of_memory" and len(started) == 2
    eventually(lambda: all(map(has_ended, started)))


def test_without_a_shell_a_run_still_ends_with_its_study(start):
    study = start("-c", "import time; time.sleep(120)")
    script = f"from sparsefir._studies.child import end_after; end_after({study.pid})"
    run = start("-c", script)
    study.kill()
    study.wait()
    assert run.wait(100) == -signal.SIGKILL


def test_cpu_time_includes_child_processes():
    script = "import time\nwhile time.process_time() < 0.2: pass\nprint(flush=True)\ninput()"
    command = [sys.executable, "-c", script]
    with stopwatch() as ended:
        subprocess.run(command, input=b"\n", capture_output=True, check=True)
    with stopwatch() as running:
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        child.stdout.readline()
    child.communicate(b"\n")
    assert min(ended.cpu, running.cpu) > 0.15


def test_a_program_that_hangs_is_killed_and_the_next_is_tried(write_study, faulty):
    text = "modes = 'solve'\nreplay.steps = 2\nlimits.seconds = 60"
    study = load_study(write_study(backends("hang") + text))
    [case] = cases(study)
    with contextlib.closing(Workers()) as workers:

        def run(call):
            is_first = call.arguments[0]["mode"] == "solve" and call.arguments[-1] == 0
            return workers.run(
                call._replace(limits=call.limits | {"seconds": 0} if is_first else call.limits)
            )

        recorded, data = execute(run, record_job(study, case), case.problem.task.packed)
        job = run_job(Mode.SOLVE, study, case, study.backends[0], recorded.programs)
        row, _ = execute(run, job, data)
    assert row.outcome == row.steps[0].outcome == "timeout" and row.steps[1].solves


def test_runs_share_a_warm_worker_but_no_state_or_allocator_setting(
    write_study, faulty, tmp_path, monkeypatch
):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    (tmp_path / "p.dat-s").write_text("1\n1\n2\n1\n0 1 1 2 1.5\n1 1 1 1 1\n1 1 2 2 1\n")
    text = "problems = [{ sdpa = 'p.dat-s' }]\nrepeats = 3"
    rows = sf.compare(write_study(backends("remember", trace=tmp_path) + text)).rows
    assert all(row.objective == pytest.approx(1.5) for row in rows)
    seen = [json.loads(path.read_text()) for path in (tmp_path / "remember").iterdir()]
    assert seen == [["1", None, seen[0][2]]] * 3 and seen[0][2] != os.getpid()
    assert has_ended(seen[0][2]) and all(
        abs(row.memory_mb - row.idle_memory_mb) < 9 for row in rows
    )


def test_a_replay_goes_on_after_a_crash_and_a_lost_recording(write_study, faulty):
    study = write_study(backends("crash") + "modes = 'replay'\n[replay]\niterations = 2")
    first = sf.compare(study, max_runs=1)
    assert (first.ran, first.pending) == (1, 1)
    [recording] = (first.folder / "steps").iterdir()
    recording.write_bytes(b"spoilt")
    second = sf.compare(study)
    [row] = second.rows
    assert second.ran == 2 and row.programs == row.settings["programs"]
    assert row.outcome == "crash" and "signal 9" in row.message and "my last words" in row.message
    assert row.steps[0].outcome == "crash" and row.steps[1].solves


def test_a_study_resumes_after_it_and_a_worker_are_killed(
    write_study, faulty, tmp_path, start, eventually
):
    study = write_study(backends("none", "gate", "licence", trace=tmp_path))
    gate, folder = tmp_path / "gate", study.with_suffix(".results")
    (gate / "closed").touch()
    (gate / "deaf").touch()

    def until_the_gate():
        before = set(pids(gate))
        process = start("-m", "sparsefir", "compare", study)
        [worker] = eventually(lambda: set(pids(gate)) - before)
        return process, worker

    for stop, code in (signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130):
        process, worker = until_the_gate()
        process.send_signal(stop)
        assert process.wait(100) == code
        eventually(lambda: has_ended(worker))  # noqa: B023
        assert len(saved_keys(folder)) == 1 and not list(tmp_path.glob("sparsefir-*"))
    assert "Unfinished: 2 runs" in (folder / "report.html").read_text("utf-8")

    process, worker = until_the_gate()
    os.kill(worker, signal.SIGKILL)
    assert process.wait(100) == 0
    crashed = sf.compare(study)
    assert [row.outcome for row in crashed.rows] == ["solved", "crash", "unavailable"]
    assert crashed.ran == 0 and saved_keys(folder) == [row.key for row in crashed.rows]

    (gate / "closed").unlink()
    mended = sf.compare(study, retry="crash")
    assert mended.ran == 1 and [row.key for row in mended.rows] == [row.key for row in crashed.rows]
    assert mended.rows[1].outcome == "solved" and mended.rows[1].norm == mended.rows[0].norm
    assert len(pids(tmp_path / "none")) == 1


@pytest.fixture
def scheduler():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
    ) as cluster:
        yield cluster


def test_a_cluster_that_loses_a_worker_makes_each_run_once(
    write_study, faulty, tmp_path, start, eventually, scheduler
):
    text = "modes = ['synthesis', 'replay']\nreplay = { iterations = 1, steps = 2 }"
    study = write_study(backends("gate", "crash", trace=tmp_path) + text)
    gate, address = tmp_path / "gate", scheduler.scheduler_address

    workers = {}
    for name in ("left", "right"):
        (tmp_path / name).mkdir()
        flags = "--host 127.0.0.1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
        words = "-m", "distributed.cli.dask_worker", address, *flags.split()
        workers[start(*words, "--nthreads", 1, "--name", name, cwd=tmp_path / name).pid] = name
    eventually(lambda: len(scheduler.scheduler.workers) == 2)
    before = set(pids(gate))
    (gate / "closed").touch()

    def kill_the_worker_at_the_gate(row, left):
        if row.mode == "synthesis" and len(workers) == 2:
            [run] = eventually(lambda: set(pids(gate)) - before)
            parent = status(status(run)[1])[1]
            del workers[parent]
            os.kill(parent, signal.SIGKILL)
            eventually(lambda: has_ended(run))
            (gate / "closed").unlink()

    remote = sf.compare(study, scheduler=address, progress=kill_the_worker_at_the_gate)

    assert (
        remote.rows[0].norm < 4 and remote.rows[2].programs == remote.rows[2].settings["programs"]
    )
    assert [row.outcome for row in remote.rows] == ["solved", "crash"] * 2
    assert [remote.rows[0].machine["worker"]] == list(workers.values())
    assert len(set(saved_keys(remote.folder))) == len(saved_keys(remote.folder)) == 5


def test_a_cluster_without_workers_is_not_awaited_for_ever(write_study, scheduler, monkeypatch):
    monkeypatch.setattr(pools, "_SECONDS_WITHOUT_WORKERS", 1.2)
    with pytest.raises(sf.SparseFIRError, match="no worker"):
        sf.compare(write_study(""), scheduler=scheduler.scheduler_address)


def test_an_address_where_no_scheduler_listens(write_study, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(sf.InputError, match="No Dask scheduler answers"):
            sf.compare(write_study(""), scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
