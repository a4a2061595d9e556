"""Measure designs for real networks and for our own, a P-step, or the bound against P's width."""

import argparse
import json
import math
import os
import resource
import time
from pathlib import Path

import scipy.sparse

import sparsefir as sf
from benchmarks import markdown, real_networks
from benchmarks.suite.network_cases import KINDS, PStep, damped, network, proves
from sparsefir import lmi

_RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"
_CASES = *(x for x in real_networks.GRIDS if x != "polish"), *real_networks.MESHES, "plate40"
_HEAD = "Case", "States", "Unknowns", "Best droop", "Norm", "Bound", "Prover", "Confirmed", "CPU s"


def real(folder: Path, cases: list[str], redo: bool, verbose: bool) -> None:
    """Design for each case that has no row yet, and save the table after each."""
    kept = _RESULTS / "networks.json"
    rows = json.loads(kept.read_text("utf-8")) if kept.exists() else {}
    for name in cases or _CASES:
        if name in rows and not redo:
            continue
        case, began = real_networks.named(folder, name), time.process_time()
        progress = print if verbose else None
        result = sf.minimize(case.plants, case.structure, goals=case.goals, progress=progress)
        seconds = time.process_time() - began
        print(f"{name}: {seconds:.0f} s of CPU. {result.message}", flush=True)
        rows[name] = [
            f"{result.plant.nx:,}",
            f"{sum(layer.nnz for layer in result.pattern):,}",
            "" if case.inertias is None else f"{real_networks.best_droop(case):.5g}",
            f"{result.norm:.5g}",
            f"+{result.bound / result.norm - 1:.1%}" if result.bound else "none",
            ", ".join(dict.fromkeys(each.prover for each in result.certificates)),
            ("yes" if real_networks.confirms(result) else "NO") if result.bound else "",
            f"{seconds:.0f}",
        ]
        kept.write_text(json.dumps(rows) + "\n", "utf-8")
        names = [*(x for x in _CASES if x in rows), *(x for x in rows if x not in _CASES)]
        table = markdown.table(_HEAD, ([each, *rows[each]] for each in names))
        markdown.write_section(_RESULTS / "networks.md", "real", table)


def droop(folder: Path, name: str) -> None:
    case = real_networks.grid(folder, name)
    controller = sf.Controller([scipy.sparse.diags_array(-2 * case.inertias)], dt=0)
    began, result = time.process_time(), sf.certify(case.plants, controller)
    print(f"{name}: {time.process_time() - began:.0f} s of CPU. {result.message}")


def design(kind: str, size: int, dense: bool, verbose: bool) -> None:
    began, cpu = time.perf_counter(), time.process_time()
    example = network(kind, size, sparse=not dense)
    progress = print if verbose else None
    result = sf.synthesize(example.plant, example.pattern, mu=example.mu, progress=progress)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    print(f"{example.name}: {seconds:.1f} s, {cpu:.1f} s of CPU, {_gigabytes():.2f} GB.")
    print(result.message)
    if result.controller and not dense:
        holds = proves(example.plant, result.controller, result.P, example.mu)
        print(f"The independent check {'passes' if holds else 'FAILS'}.")


def p_step(masses: int, name: str, iterations: int | None, limit: float | None) -> None:
    step, backend = PStep(masses), lmi.get_backend(name)
    if iterations is None and limit is None and name != "native":
        iterations = step.certifying_cap(backend)
    began, cpu = time.perf_counter(), sum(os.times()[:4])
    solution = backend.solve(step.program, iterations=iterations, time_limit=limit)
    seconds, cpu = time.perf_counter() - began, sum(os.times()[:4]) - cpu
    print(step.program)
    print(f"{name}: {seconds:.2f} s, {cpu:.2f} s of CPU, {_gigabytes():.2f} GB.")
    verdict = "Certified" if step.certifies(solution) else "Not certified"
    print(f"{verdict} after {solution.iterations} iterations, with the stop {solution.stop}.")


def widths(masses: int) -> None:
    for kind in "grounded", "chain":
        example, dense = network(kind, masses), network(kind, masses, sparse=False)
        norm = sf.certify(dense.plant, sf.Controller([-1.0 * dense.pattern], dense.plant.dt)).norm
        print(f"{example.name}: a dense P proves any bound above the norm, {norm:.4f}")
        for width in range(4):
            proved = damped(example, width).bound(norm)
            bound = f"{math.sqrt(proved.mu):.4f}" if proved else "none"
            print(f"  width {width}: {bound}")


def _gigabytes() -> float:
    """Return the peak memory of this process or a child, as Linux reports it."""
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return max(resource.getrusage(each).ru_maxrss for each in whose) * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parts = parser.add_subparsers(required=True)
    public = parts.add_parser("real", help="power grids, meshes and a plate; it can be resumed")
    public.add_argument("folder", type=Path, help="with the folders networks and heat")
    public.add_argument("cases", nargs="*", help=f"default: {' '.join(_CASES)}")
    public.add_argument("--redo", action="store_true", help="measure finished cases again")
    public.add_argument("--verbose", action="store_true", help="print each step")
    given = parts.add_parser("droop", help="the proof of a given droop on a power grid")
    given.add_argument("folder", type=Path, help="with the folder networks")
    given.add_argument("name", choices=real_networks.GRIDS)
    given.set_defaults(function=droop)
    whole = parts.add_parser("design", help="from the plant and pattern to a certificate")
    whole.add_argument("kind", choices=KINDS)
    whole.add_argument("size", type=int, help="the number of masses or cells")
    whole.add_argument("--dense", action="store_true", help="take the dense path")
    whole.add_argument("--verbose", action="store_true", help="print each step")
    step = parts.add_parser("p-step", help="the grounded chain's P-step on one backend")
    step.add_argument("masses", type=int)
    step.add_argument("name", help="the backend")
    step.add_argument("--iterations", type=int, help="default: the fewest that certify")
    step.add_argument("--limit", type=float, help="a time limit, in seconds")
    table = parts.add_parser("widths", help="the lowest bound that each width of P proves")
    table.add_argument("masses", type=int)
    for each, function in (public, real), (whole, design), (step, p_step), (table, widths):
        each.set_defaults(function=function)
    arguments = vars(parser.parse_args())
    arguments.pop("function")(**arguments)


if __name__ == "__main__":
    main()
