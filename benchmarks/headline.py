"""The headline figures. Each case is a small study of its own, so it can be run or redone alone."""

import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import psutil

import sparsefir as sf
from benchmarks.peers.qics import DirectQics
from benchmarks.suite.workloads import Chain
from sparsefir._studies.journal import open_journal
from sparsefir._studies.rows import Outcome, Row

SOLVERS: dict[str, dict[str, Any]] = {
    "native": {"name": "native", "label": "native"},
    "csdp": {"name": "csdp", "label": "CSDP"},
    "sdpa": {"name": "sdpa", "label": "SDPA"},
    "qics": {"name": DirectQics, "label": "QICS"},
    "qics-dense": {"name": DirectQics, "label": "QICS, dense", "options": {"dense": True}},
    "cvxopt": {"name": "cvxopt", "label": "CVXOPT", "options": {"kkt": "chol"}},
}
"""`native` and its peers. CVXOPT has the fastest of its own KKT solvers, and not ours."""

P_STEP_MASSES = (4, 8, 16, 32)
DESIGN_MASSES = (50, 100, 250)
TOLERANCE = 1e-6
"""At tighter ones some peers stall, and their wasted iterations would flatter `native`."""

_HOUR = 3600.0
_SECONDS_FOR_REPEATS = 60.0

Cases = dict[tuple[int, str], list[Row]]
"""The repeats of each case, by its number of masses and its label."""


def p_steps(
    folder: Path,
    solvers: Sequence[str],
    sizes: Sequence[int],
    repeats: int,
    redo: bool,
    seconds: float,
) -> None:
    """Solve the chain's P-step to one tolerance, with no hints and one thread."""
    for masses in sizes:
        for solver in solvers:
            _measure(folder, solver, masses, _p_step(solver, masses, seconds), repeats, redo)


def designs(folder: Path, sizes: Sequence[int], repeats: int, redo: bool) -> None:
    """Design for long chains with `native`, by each strategy that suits them, on every core."""
    for masses in sizes:
        for strategy in ("auto", "lmi"):
            for uneven in (False, True):
                label = strategy + ", uneven" * uneven
                study = {
                    "problems": {"chain": masses, "uneven": uneven},
                    "backends": {"name": "native", "label": label},
                    "strategies": strategy,
                    "limits": _limits(_HOUR, os.cpu_count() or 1),
                }
                _measure(folder, label, masses, study, repeats, redo)


def saved(folder: Path) -> Cases:
    """Return the cases in a folder. Of each, only the rows that are like its newest one count."""

    def cases() -> Iterator[tuple[tuple[int, str], list[Row]]]:
        for path in folder.glob("*/rows.jsonl"):
            with open_journal(path.parent) as journal:
                rows = list(journal.rows.values())
            if rows:
                newest = max(rows, key=lambda row: row.finished)
                masses = int(path.parent.name.partition("-")[0])
                yield (masses, newest.backend), [r for r in rows if r.settings == newest.settings]

    return dict(sorted(cases(), key=lambda case: case[0]))


def _p_step(solver: str, masses: int, seconds: float) -> dict[str, Any]:
    return {
        "problems": {"program": Chain(masses).program("P"), "label": f"{masses} masses"},
        "backends": SOLVERS.get(solver, solver),
        "hints": False,
        "solve": {"tolerance": TOLERANCE, "accept": TOLERANCE},
        "limits": _limits(seconds, 1),
    }


def _limits(seconds: float, threads: int) -> dict[str, float]:
    memory = int(0.9 * psutil.virtual_memory().total / 2**20)
    return {"seconds": seconds, "threads": threads, "memory_mb": memory}


def _measure(
    folder: Path, name: str, masses: int, study: dict, repeats: int = 1, redo: bool = False
) -> Row:
    """Make the runs that a case lacks, as many as fit in a minute, and return its last row."""
    case = folder / f"{masses}-{''.join(c if c.isalnum() else '_' for c in name)}"
    if redo:
        shutil.rmtree(case, ignore_errors=True)
    for count in range(1, repeats + 1):
        rows = sf.compare(study | {"repeats": count}, out=case, retry=Outcome.UNAVAILABLE).rows
        last = rows[-1]
        took = "" if last.seconds is None else f" in {last.seconds:.3g} s"
        print(f"{masses} masses, {last.backend}: {last.outcome}{took}. {last.message}", flush=True)
        if last.seconds is None or (count + 1) * last.seconds > _SECONDS_FOR_REPEATS:
            break
    return last
