"""Seeded problems that combine every feature, with each verdict judged by separate code.

Run ``python -m benchmarks.campaign --count 10000 --rows campaign.jsonl``. To add a feature, add a
function to `draw.FEATURES`, and for a new kind of goal one to `judge.VALUES`.
"""

import tempfile
import time
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sparsefir as sf
from benchmarks.campaign import judge
from benchmarks.campaign.draw import Case, draw


class Row(NamedTuple):
    """What one problem gave. Its `faults` are false verdicts, misstatements and crashes."""

    seed: int
    features: tuple[str, ...]
    statuses: tuple[str, ...]
    faults: tuple[str, ...]
    refusal: str
    seconds: float


def run(seed: int, time_limit: float = 0.1, keep: Path | None = None) -> Row:
    """Draw one problem, solve it, and judge each result as it comes back from its file.

    The time limit makes a search depend on the machine, so `keep` gets the files that had faults.
    """
    start, random = time.process_time(), np.random.default_rng(seed)
    case, statuses, faults, refusal = Case(), [], [], ""
    try:
        draw(case, random)
        results = [_solved(case, time_limit)]
        if case.limits and results[0].status == "certified":
            results[0] = sf.anti_windup(results[0], case.limits)
        if case.precision and results[0].status == "certified":
            results.append(sf.quantize(results[0], case.precision))
        for index, result in enumerate(results):
            statuses.append(str(result.status))
            with tempfile.TemporaryDirectory() as folder:
                sf.save_result(result, path := Path(folder) / f"{seed}-{index}.json")
                loaded = sf.load_result(path)
                found = [*_lost(result, loaded), *judge.faults(case, loaded, index > 0)]
                if found and keep is not None:
                    keep.mkdir(parents=True, exist_ok=True)
                    (keep / path.name).write_bytes(path.read_bytes())
            faults += found
    except Exception as error:
        if isinstance(error, sf.InputError) and not statuses:
            refusal = str(error)
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            faults.append(f"crash: {error!r} in {Path(place.filename).name}, line {place.lineno}")
    seconds = time.process_time() - start
    return Row(seed, tuple(case.features), tuple(statuses), tuple(faults), refusal, seconds)


def _solved(case: Case, time_limit: float) -> sf.Result:
    if case.task == "certify":
        limit = 10 * time_limit if case.hull else None  # only a hull's proof takes a search
        return sf.certify(case.plants, case.reference, case.goals, case.hull, time_limit=limit)
    options: dict[str, Any] = {"hull": case.hull, "time_limit": time_limit, **case.options}
    if case.task == "minimize":
        return sf.minimize(case.plants, case.structure, goals=case.goals, **options)
    return sf.synthesize(case.plants, case.structure, goals=case.goals, gamma=case.gamma, **options)


def _lost(result: sf.Result, loaded: sf.Result) -> list[str]:
    """Return what a file does not give back, and why it does not verify."""

    def essence(each: sf.Result) -> str:
        laws = [law and judge.matrices(law) for law in (each.controller, each.candidate)]
        laws = [law and [M.tolist() for M in law] for law in laws]
        numbers = [x and float(x) for x in (each.mu, each.norm, each.lower_bound)]
        return repr((each.status, each.message, numbers, each.goals, each.hull, laws))

    lost = ["changed by its file"] * (essence(loaded) != essence(result))
    if result.status != "not_found" and not (check := sf.verify(loaded)):
        lost.append(f"rejected by verify: {' '.join(check.reasons)}")
    return lost
