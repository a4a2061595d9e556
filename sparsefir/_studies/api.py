"""Running a study, or as much of it as is still to do."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sparsefir._arrays import whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._io.keeping import keeping_inputs
from sparsefir._io.paths import PathLike, as_path
from sparsefir._studies.contenders import UNLOADABLE
from sparsefir._studies.jobs import Case, Job, cases, record_job, run_job
from sparsefir._studies.journal import Journal, first_version, open_journal
from sparsefir._studies.machine import describe_machine
from sparsefir._studies.pools import Pool, dask_pool, local_pool
from sparsefir._studies.publication import REPORT, RUNS, check_folder, publish
from sparsefir._studies.rows import Mode, Outcome, Row
from sparsefir._studies.standings import Rank
from sparsefir._studies.study import Study, build_study, load_study
from sparsefir._studies.tasks import GivenProgram


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A study's rows in the study's order, and the files that hold and show them.

    `ran` counts the runs of this call, recordings included, and `pending` the rows still to come.
    `ranking` holds the lines of the report's rankings: mode by mode, the best solver first.
    """

    rows: tuple[Row, ...] = field(repr=False)
    ran: int
    pending: int
    folder: Path
    report: Path
    csv: Path
    ranking: tuple[Rank, ...] = field(default=(), repr=False)


@keeping_inputs()
def compare(
    study: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    retry: str | Iterable[str] = (),
    max_runs: int | None = None,
    progress: Callable[[Row, int], object] | None = None,
) -> Comparison:
    """Run a study, and write its rows, its tables and its report.

    Runs that already have a row are not made again, so a second call resumes a killed one.

    The manual's page "Comparing solvers" has a study's main keys. These are the others:

    - `version` is the format, now 3, and `title` the report's heading, by default the file's name.
      In versions 1 and 2, hints are on by default except in the mode "solve", and chains below six
      masses have a target that may be out of reach. A file with no version has the one in which its
      results were begun.
    - `seeds` and `max_rounds` are as in `synthesize`.
    - `limits.threads`, by default 1, is for BLAS, OpenMP, Numba and Rayon. MOSEK needs its own
      option. The other limits count child processes too. A run that does not stop by itself is
      killed 10% and one second late.
    - `replay.recorder` is the backend that records the steps, by default "native". They are stored
      bit for bit in the folder ``steps``. `replay.steps` is how many are kept, by default 4, which
      are the first ones and the last. `replay.iterations` is the highest cap, by default 12.
    - `report.measure` is what is ranked and drawn: "seconds", "cpu_seconds" or "iterations".
    - `report.shift`, by default 0.01, is the shift in the mean ``exp(mean(log(t + shift))) -
      shift``. Repeats count at their median, and fail if one of them does. Infeasible designs, and
      replayed steps that no backend satisfied, are counted apart.
    - `report.figures` lists any of "pdf", "svg" and "png". All charts need the extra `plot`.

    A study ignores the configuration file. A choice by step has a table of options for each
    backend, and a tolerance among a backend's options overrides `solve.tolerance`. A problem's
    order and target default to its example's, and a plant with no target is minimized.

    On Linux each run is a fork of one warm process, so no run sees what another did. On a cluster,
    the study stops if the scheduler is lost or there has been no worker for ten minutes, and can be
    resumed.

    Parameters
    ----------
    study
        A TOML file, or a dictionary with the same keys, whose problems may hold plants and
        programs themselves. All of it is checked before anything runs.
    out
        The folder for the results. By default it is ``NAME.results`` beside the file, or
        ``study.results`` in the working directory.
    jobs
        How many runs to make at a time on this machine. More than one disturbs their times.
    scheduler
        The address of a Dask scheduler, whose workers then make the runs.
    retry
        Outcomes, such as "crash" or "unavailable", whose runs are to be made again.
    max_runs
        The most runs to make now. With 0, the study is checked and the report written.
    progress
        Called with each row once it is saved, and with the number of runs that are left.
    """
    path = Path("study") if isinstance(study, Mapping) else as_path(study)
    folder = path.parent / f"{path.stem}.results" if out is None else as_path(out)
    jobs = whole_number("jobs", jobs, 1)
    budget = None if max_runs is None else whole_number("max_runs", max_runs)
    names = retry if isinstance(retry, Iterable) and not isinstance(retry, str) else [retry]
    again = {one_of("outcome", name, [str(each) for each in Outcome]) for name in names}
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(
            f"scheduler must be an address such as tcp://host:8786, not {scheduler!r}."
        )
    if scheduler and jobs != 1:
        raise InputError("On a cluster each worker's thread makes one run at a time. Omit jobs.")
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of a row and the number of runs left.")
    if isinstance(study, Mapping):
        checked = build_study(study, Path(), "Study", first_version(folder))
    else:
        checked = load_study(path, first_version(folder))
    check_folder(folder, checked)

    with open_journal(folder) as journal:
        schedule = _Schedule(checked, journal, again)
        try:
            if budget != 0 and schedule.left:
                with dask_pool(scheduler) if scheduler else local_pool(jobs) as pool:
                    schedule.run(pool, budget, progress)
        except BaseException:
            with contextlib.suppress(InputError):  # The first error is the one to tell.
                _publish(schedule)
            raise
        return _publish(schedule)


class _Schedule:
    """Which runs a study still needs, given the rows in its journal.

    Recordings go first, because the key of a run on recorded steps holds their digest.
    """

    def __init__(self, study: Study, journal: Journal, retry: set[str]) -> None:
        self.study, self.journal, self.ran = study, journal, 0
        self._cases = list(cases(study))
        self._recordings = {
            case: record_job(study, case)
            for case in self._cases
            if any(_needs_recording(case, mode) for mode in study.modes)
        }
        for _, job in itertools.chain(self._recordings.items(), self.jobs()):
            self._adopt(job)
        self._done = {key for key, row in journal.rows.items() if row.outcome not in retry}
        awaited = {
            case
            for case, job in self.jobs()
            if _needs_recording(case, job.identity["mode"]) and job.key not in self._done
        }
        for case in awaited:
            row = journal.rows.get(self._recordings[case].key)
            if row and row.programs and not journal.recording(row):
                self._done.discard(row.key)
        self.left = self._count_left()

    def run(
        self, pool: Pool, budget: int | None, progress: Callable[[Row, int], object] | None
    ) -> None:
        def save(row: Row, recording: bytes | None = None) -> None:
            self.journal.append(row, recording)
            self._done.add(row.key)
            self.left -= 1
            if progress:
                progress(row, self.left)

        for work in (self._recordings_to_make(), self._runs_to_make(save)):
            for finished in pool.run(itertools.islice(work, budget and budget - self.ran)):
                self.ran += 1
                save(*finished)
            self.left = self._count_left()

    def jobs(self) -> Iterator[tuple[Case, Job]]:
        """Yield the runs that the report shows.

        A case's backends follow one another, and its repeats lie far apart, so that a slow spell
        of the machine falls on all backends alike and on one repeat only.
        """
        study = self.study
        repeats = range(1, study.repeats + 1)
        for mode, repeat, case in itertools.product(study.modes, repeats, self._cases):
            if mode in case.problem.modes:
                recorded = _needs_recording(case, mode)
                source = self.journal.rows.get(self._recordings[case].key) if recorded else None
                programs = source.programs if source else None
                accuracies = study.accuracies[: None if mode is Mode.SOLVE else 1]
                axes = itertools.product(accuracies, study.backends, study.hints[mode])
                for accuracy, backend, hints in axes:
                    yield (
                        case,
                        run_job(mode, study, case, backend, programs, repeat, hints, accuracy),
                    )

    def _adopt(self, job: Job) -> None:
        """Take an earlier version's row of a plug-in to be from the source as it now stands."""
        if job.settings.get("source", UNLOADABLE) != UNLOADABLE and (
            row := self.journal.rows.get(job.former_key)
        ):
            self.journal.append(
                replace(row, key=job.key, former_key=row.key, settings=job.settings)
            )

    def _count_left(self) -> int:
        jobs = itertools.chain(self._recordings.items(), self.jobs())
        return sum(job.key not in self._done for _, job in jobs)

    def _recordings_to_make(self) -> Iterator[tuple[Job, bytes]]:
        for case, job in self._recordings.items():
            if job.key not in self._done:
                yield job, case.problem.task.packed

    def _runs_to_make(self, save: Callable[[Row], None]) -> Iterator[tuple[Job, bytes]]:
        """Yield the runs with their inputs. One whose recording has no steps gets its row here."""
        read = functools.lru_cache(1)(lambda key: self.journal.recording(self.journal.rows[key]))
        for case, job in self.jobs():
            if job.key in self._done:
                continue
            if not _needs_recording(case, job.identity["mode"]):
                yield job, case.problem.task.packed
            elif data := read(self._recordings[case].key):
                yield job, data
            elif not (source := self.journal.rows[self._recordings[case].key]).programs:
                why = f"{source.outcome}. {source.message}".strip()
                message = f"No step was recorded. The run on {source.backend} ended: {why}"
                outcome = source.outcome if source.outcome is Outcome.INFEASIBLE else Outcome.ERROR
                save(job.row({"outcome": outcome, "message": message}, describe_machine(), {}))


def _needs_recording(case: Case, mode: Mode) -> bool:
    designed = not isinstance(case.problem.task, GivenProgram)
    return designed and mode != Mode.SYNTHESIS and mode in case.problem.modes


def _publish(schedule: _Schedule) -> Comparison:
    """Write the tables and the report from the rows that belong to the study as it now stands."""
    study, saved, folder = schedule.study, schedule.journal.rows, schedule.journal.folder
    planned = [(case.problem, job.key) for case, job in schedule.jobs()]
    rows = tuple(
        replace(saved[key], family=problem.family, masses=problem.masses)
        for problem, key in planned
        if key in saved
    )
    pending = len(planned) - len(rows)
    ranking = publish(study, rows, pending, folder)
    return Comparison(
        rows=rows,
        ran=schedule.ran,
        pending=pending,
        folder=folder,
        report=folder / REPORT,
        csv=folder / RUNS,
        ranking=tuple(ranking),
    )
