"""Run seeded problems, and judge every verdict. A run with --rows resumes where it stopped."""

import argparse
import collections
import json
import math
import sys
import time
from pathlib import Path

from benchmarks.campaign import Row, run


def summary(rows: list[Row]) -> str:
    """Return the counts of problems, of verdicts and of faults, overall and for each feature."""
    groups = collections.defaultdict(list)
    for row in rows:
        for feature in ("all", *row.features):
            groups[feature].append(row)
    lines = [
        "| Feature | Problems | Certified | Infeasible | Not found | Refused | Faults | CPU s |",
        "|---" * 8 + "|",
    ]
    for feature, group in sorted(groups.items(), key=lambda item: -len(item[1])):
        firsts = collections.Counter(row.statuses[0] for row in group if row.statuses)
        counts = [len(group), *(firsts[each] for each in ("certified", "infeasible", "not_found"))]
        counts += [sum(bool(row.refusal) for row in group), sum(bool(row.faults) for row in group)]
        seconds = sum(row.seconds for row in group) / len(group)
        lines.append(f"| {feature} | {' | '.join(map(str, counts))} | {seconds:.2f} |")
    return "\n".join(lines)


def finished(path: Path) -> dict[int, Row]:
    """Return the rows of an earlier run, and cut off a last line that it left unfinished."""
    text = path.read_bytes() if path.exists() else b""
    whole = text[: text.rfind(b"\n") + 1]
    with path.open("ab") as file:
        file.truncate(len(whole))
    rows = (Row(**json.loads(line)) for line in whole.splitlines())
    return {row.seed: row for row in rows}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=10_000)
    add("--first", type=int, default=0, help="the first seed")
    add("--seconds", type=float, default=math.inf, help="a limit on CPU time")
    add("--time-limit", type=float, default=0.1, help="for each search")
    add("--rows", type=Path, help="a journal; results with faults go to a folder beside it")
    arguments = parser.parse_args()
    journal = arguments.rows
    rows = finished(journal) if journal else {}
    for seed in range(arguments.first, arguments.first + arguments.count):
        if time.process_time() > arguments.seconds:
            break
        if seed not in rows:
            rows[seed] = run(seed, arguments.time_limit, journal and journal.with_suffix(".faults"))
            if journal:
                with journal.open("a", encoding="utf-8") as file:
                    print(json.dumps(rows[seed]._asdict()), file=file)
        if rows[seed].faults:
            print(rows[seed], flush=True)
    print(summary(list(rows.values())))
    return any(row.faults for row in rows.values())


if __name__ == "__main__":
    sys.exit(main())
