"""Where jobs run: in processes of this machine, or on the workers of a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from sparsefir._errors import InputError, SparseFIRError
from sparsefir._extras import import_extra
from sparsefir._studies.execution import Finished, execute
from sparsefir._studies.jobs import Job
from sparsefir._studies.rows import Outcome
from sparsefir._studies.workers import Call, Fields, Workers

_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 600
_POLL_SECONDS = 0.02
_ON_THIS_NODE = Workers()  # of a cluster


@dataclass(frozen=True)
class Pool:
    """Somewhere to send a job with its input, and how many to have under way at a time."""

    submit: Callable[[Job, bytes], Any]
    collect: Callable[[Job, Any], Finished]
    width: Callable[[], int]

    def run(self, work: Iterable[tuple[Job, bytes]]) -> Iterator[Finished]:
        """Yield the runs as they end. The caller has saved one before the next takes its place."""
        waiting = iter(work)
        running: dict[Any, Job] = {}
        while True:
            for job, data in itertools.islice(waiting, max(self.width() - len(running), 0)):
                running[self.submit(job, data)] = job
            if not running:
                return
            time.sleep(_POLL_SECONDS)
            for future in [future for future in running if future.done()]:
                yield self.collect(running.pop(future), future)


@contextlib.contextmanager
def local_pool(jobs: int) -> Iterator[Pool]:
    """Run so many jobs at a time here. Leaving the context kills those that still run."""
    leaving, workers = threading.Event(), Workers()
    run = functools.partial(workers.run, abandoned=leaving.is_set)

    def collect(job: Job, future: concurrent.futures.Future[Finished]) -> Finished:
        try:
            return future.result()
        except OSError as error:
            raise SparseFIRError(
                f"Cannot start a run: {error}. Mend that and run the study again to resume."
            ) from error

    with contextlib.closing(workers), concurrent.futures.ThreadPoolExecutor(jobs) as watchers:
        try:
            yield Pool(
                lambda job, data: watchers.submit(execute, run, job, data), collect, lambda: jobs
            )
        finally:
            leaving.set()


@contextlib.contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    """Run a job on each thread of a cluster's workers. Inputs and rows travel as messages."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one, or check the address."
        ) from error
    with contextlib.closing(client):
        cluster = _Cluster(client)
        try:
            yield Pool(cluster.submit, cluster.collect, cluster.width)
        finally:
            with contextlib.suppress(Exception):  # The cluster may be what failed.
                client.run(_close_idle_workers, on_error="ignore")


class _Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads = 0
        self._asked = self._last_worker = time.monotonic() - 1

    def submit(self, job: Job, data: bytes) -> Any:
        name = f"sparsefir-{uuid.uuid4().hex}"
        with _reaching_the_cluster():
            return self._client.submit(
                _execute_on_worker, job, data, name, self._client.id, key=name
            )

    def collect(self, job: Job, future: Any) -> Finished:
        from distributed import KilledWorker

        with _reaching_the_cluster():
            try:
                return future.result()
            except KilledWorker as error:
                message = "Every worker that tried this run died."
                machine = {"worker": error.last_worker.address}
                return Finished(
                    job.row({"outcome": Outcome.CRASH, "message": message}, machine, {})
                )

    def width(self) -> int:
        """Return the number of the workers' threads, which changes as they come and go."""
        now = time.monotonic()
        if now - self._asked >= 1:
            with _reaching_the_cluster():
                self._threads, self._asked = sum(self._client.nthreads().values()), now
        if self._threads:
            self._last_worker = now
        elif now - self._last_worker > _SECONDS_WITHOUT_WORKERS:
            raise SparseFIRError(
                f"The cluster has had no worker for {_SECONDS_WITHOUT_WORKERS} s. "
                "Start one and run the study again to resume."
            )
        return max(self._threads, 1)


@contextlib.contextmanager
def _reaching_the_cluster() -> Iterator[None]:
    """Stop the study on a fault of the cluster, which says nothing of a backend and gets no row."""
    try:
        yield
    except Exception as error:
        raise SparseFIRError(
            f"The cluster failed: {type(error).__name__}: {error}\nCheck that the scheduler and "
            "the workers are up and have this version of sparsefir, and run the study again."
        ) from error


def _execute_on_worker(job: Job, data: bytes, name: str, study: str) -> Finished:
    from distributed import get_worker

    worker = get_worker()

    def abandoned() -> bool:
        task = worker.state.tasks.get(name)
        closing = worker.status.name in ("closing", "closed", "failed")
        return closing or task is None or task.state == "cancelled"

    def run(call: Call) -> Fields:  # A solver may have been upgraded since an earlier study.
        return _ON_THIS_NODE.run(call._replace(kind=f"{study} {call.kind}"), abandoned)

    row, recording = execute(run, job, data)
    return Finished(replace(row, machine={**row.machine, "worker": str(worker.name)}), recording)


def _close_idle_workers() -> None:
    _ON_THIS_NODE.close()
