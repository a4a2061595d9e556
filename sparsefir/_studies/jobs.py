"""The runs that a study asks for, each as a message that holds all it needs."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

from sparsefir._studies.contenders import Contender
from sparsefir._studies.packing import digest
from sparsefir._studies.problems import Caps, StudyProblem
from sparsefir._studies.rows import Mode, Row, typed
from sparsefir._studies.study import Accuracy, Study
from sparsefir._studies.tasks import GivenProgram


@dataclass(frozen=True, eq=False)
class Case:
    """What every backend is asked alike. `caps` is None for the problem's own."""

    problem: StudyProblem
    strategy: str
    caps: Caps | None
    seed: int


@dataclass(frozen=True, eq=False)
class Job:
    """One run. `identity` and `settings` are plain data that go into its row as they are."""

    identity: dict[str, Any]
    settings: dict[str, Any]

    @property
    def key(self) -> str:
        """A digest of what defines the run. The family only sorts it in the report."""
        return digest([{**self.identity, "family": None}, self.settings])

    @property
    def former_key(self) -> str:
        """The key that the run had before version 3, which knew nothing of a plug-in's source."""
        return Job(self.identity, {k: v for k, v in self.settings.items() if k != "source"}).key

    def row(self, measured: dict[str, Any], machine: dict, versions: dict) -> Row:
        """Return the row of this run, which has just ended."""
        finished = datetime.now(UTC).isoformat(timespec="seconds")
        stamp = {"key": self.key, "finished": finished, "machine": machine, "versions": versions}
        return typed(Row, {**self.identity, "settings": self.settings, **measured, **stamp})


def cases(study: Study) -> Iterator[Case]:
    """Yield each design problem with each strategy, caps and seed, and each given program once."""
    for problem in study.problems:
        if isinstance(problem.task, GivenProgram):
            yield Case(problem, "", None, 0)
        else:
            axes = itertools.product(study.strategies, study.caps, study.seeds)
            yield from (Case(problem, *each) for each in axes)


def record_job(study: Study, case: Case) -> Job:
    return run_job(Mode.RECORD, study, case, study.replay.recorder, hints=True)


def run_job(
    mode: Mode,
    study: Study,
    case: Case,
    backend: Contender,
    programs: str | None = None,
    repeat: int = 1,
    hints: bool = False,
    accuracy: Accuracy | None = None,
) -> Job:
    """Return a run. `programs` is the digest of the recording that it gets, if it gets one."""
    problem = case.problem
    identity = {
        "mode": str(mode),
        "problem": problem.label,
        "family": problem.family,
        "states": problem.task.states,
        "backend": backend.label,
        "strategy": case.strategy,
        "caps": case.caps,
        "seed": case.seed,
    }
    # These two are left out at the defaults of a row, so that rows of version 1 keep their keys.
    if repeat > 1:
        identity["repeat"] = repeat
    if not hints:
        identity["hints"] = False
    caps = case.caps or problem.caps
    settings = {
        "problem": problem.digest,
        "backend": backend.name,
        "options": backend.options,
        "iterations": caps and list(caps),
        "max_rounds": study.max_rounds if case.strategy else None,
        **asdict(study.limits),
    }
    if backend.source:
        settings["source"] = backend.source
    of_the_mode: dict[Mode, dict[str, Any]] = {
        Mode.SYNTHESIS: {},
        Mode.RECORD: {"steps": study.replay.steps},
        Mode.REPLAY: {"highest_cap": study.replay.iterations, "programs": programs},
        Mode.SOLVE: {**asdict(accuracy or study.accuracies[0]), "programs": programs},
    }
    return Job(identity, settings | of_the_mode[mode])
