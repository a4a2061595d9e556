"""Whether `minimize` has become worse or slower than the figures that are kept in baseline.csv.

    python -m benchmarks.quality.baseline DATA [--every 4] [--first 0] [--record]

The figures are norms and CPU seconds for the problems of DATA/problems.json, with the seed 0. The
exit code is 1 if more norms rose by 1% than fell by it, or if the whole took a fifth longer.
Seconds compare only on one machine, so on another use --record first, at the earlier commit.
"""

import argparse
import csv
import math
import sys
from pathlib import Path

from benchmarks.markdown import table
from benchmarks.quality.report import solved
from benchmarks.quality.run import read_problems, solve

FIGURES = Path(__file__).with_name("baseline.csv")
CHANGE, SLOWER = 1.01, 1.2
VANISHING = 1e-6  # below this, a norm whose infimum is zero only shows where the search ended


def main() -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--every", type=int, default=1, help="only every n-th problem")
    parser.add_argument("--first", type=int, default=0, help="the index to begin at")
    parser.add_argument("--record", action="store_true", help="replace the figures that are kept")
    args = parser.parse_args()
    with FIGURES.open(newline="") as file:
        kept = {(int(row["index"]), row["plant"]): row for row in csv.DictReader(file)}
    lines, ratios, before, now = [], [], 0.0, 0.0
    for problem in read_problems(args.data, None)[args.first :: args.every]:
        row, old = (
            solve((problem, "minimize", {"seed": 0})),
            kept[problem["index"], problem["plant"]],
        )
        norm = row["norm"] if solved(row) else math.inf
        ratios.append(max(norm, VANISHING) / max(float(old["norm"]), VANISHING))
        before, now = before + float(old["seconds"]), now + row["seconds"]
        if not 0.999 < ratios[-1] < 1.001:
            name = f"{problem['index']} {problem['plant']}"
            lines.append([name, old["norm"], f"{norm:.6g}", f"{ratios[-1] - 1:+.2%}"])
        if args.record:
            old |= {"norm": f"{norm:.6g}", "seconds": f"{row['seconds']:.2f}"}
    worse, better = sum(r > CHANGE for r in ratios), sum(r < 1 / CHANGE for r in ratios)
    print(table(["Problem", "Kept", "Now", "Change"], lines))
    print(f"\nOf {len(ratios)} norms, {worse} rose by over 1% and {better} fell by it.")
    print(f"They took {now:.1f} CPU seconds, and {before:.1f} before.")
    if args.record:
        with FIGURES.open("w", newline="") as file:
            writer = csv.DictWriter(
                file, ["index", "plant", "norm", "seconds"], lineterminator="\n"
            )
            writer.writeheader()
            writer.writerows(kept.values())
    return int(not args.record and (worse > better or math.inf in ratios or now > SLOWER * before))


if __name__ == "__main__":
    sys.exit(main())
