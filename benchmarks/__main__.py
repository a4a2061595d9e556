"""Run the speed benchmarks and write their figures into docs/performance.md."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HEADLINE = ROOT / ".asv" / "headline.json"


def run_suite(largest: int, extra: list[str]) -> int:
    """Run asv in this Python environment, which needs no network, and save its results."""
    asv = [sys.executable, "-m", "asv"]
    environment = {**os.environ, "SPARSEFIR_BENCH_MASSES": str(largest)}
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    subprocess.run([*asv, "machine", "--yes"], cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    command = [*asv, "run", "--python=same", "--set-commit-hash", commit]
    if sys.platform == "linux":
        command += ["--launch-method", "forkserver"]  # else each case imports everything anew
    return subprocess.run(command + extra, cwd=ROOT, env=environment).returncode


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", choices=["suite", "headline", "page"])
    parser.add_argument("--masses", type=int, default=250, help="the largest size to run")
    arguments, for_asv = parser.parse_known_args()
    if arguments.part == "suite":
        return run_suite(arguments.masses, for_asv)
    if for_asv:
        parser.error(f"only the suite passes options on to asv: {' '.join(for_asv)}")
    if arguments.part == "headline":
        from benchmarks import headline

        headline.run(HEADLINE, arguments.masses)
    else:
        from benchmarks import page

        page.write(ROOT / ".asv" / "results", HEADLINE, ROOT / "docs")
    return 0


if __name__ == "__main__":
    sys.exit(main())
