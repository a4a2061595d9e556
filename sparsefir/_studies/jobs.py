"""The runs that a study asks for, each as a message that holds all it needs."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from sparsefir._studies.packing import digest, pack
from sparsefir._studies.problems import Caps, StudyProblem
from sparsefir._studies.rows import Mode, Row, typed
from sparsefir._studies.study import Contender, Study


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

    def row(self, measured: dict[str, Any], machine: dict, versions: dict) -> Row:
        """Return the row of this run, which has just ended."""
        finished = datetime.now(UTC).isoformat(timespec="seconds")
        stamp = {"key": self.key, "finished": finished, "machine": machine, "versions": versions}
        return typed(Row, {**self.identity, "settings": self.settings, **measured, **stamp})


def cases(study: Study) -> Iterator[Case]:
    axes = itertools.product(study.problems, study.strategies, study.caps, study.seeds)
    return itertools.starmap(Case, axes)


def synthesis_job(study: Study, case: Case, backend: Contender) -> Job:
    return _job(Mode.SYNTHESIS, study, case, backend)


def record_job(study: Study, case: Case) -> Job:
    return _job(Mode.RECORD, study, case, study.replay.recorder, steps=study.replay.steps)


def replay_job(study: Study, case: Case, backend: Contender, programs: str | None) -> Job:
    """Return the replay of the recording with this digest, which is part of its key."""
    sweep = study.replay.iterations
    return _job(Mode.REPLAY, study, case, backend, highest_cap=sweep, programs=programs)


def pack_problem(problem: StudyProblem) -> bytes:
    """Return the input of a synthesis or a recording."""
    about = {"dt": problem.plant.dt, "mu": problem.mu}
    return pack(about, [np.asarray(problem.pattern), *problem.plant.matrices])


def _job(mode: Mode, study: Study, case: Case, backend: Contender, **more: object) -> Job:
    problem = case.problem
    identity = {
        "mode": str(mode),
        "problem": problem.label,
        "family": problem.family,
        "states": problem.states,
        "backend": backend.label,
        "strategy": case.strategy,
        "caps": case.caps,
        "seed": case.seed,
    }
    caps = case.caps or problem.caps
    settings = {
        "problem": problem.digest,
        "backend": backend.name,
        "options": backend.options,
        "iterations": caps and list(caps),
        "max_rounds": study.max_rounds,
        **asdict(study.limits),
        **more,
    }
    return Job(identity, settings)
