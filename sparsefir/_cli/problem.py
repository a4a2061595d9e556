"""The plants, the pattern and the structure, from flags or from a design file."""

import argparse
import inspect
import os
from collections.abc import Callable
from typing import Any

from sparsefir import structures
from sparsefir._cli.arguments import given, read_goals, read_options
from sparsefir._cli.console import note
from sparsefir._errors import InputError
from sparsefir._files.costs import load_table
from sparsefir._files.job import read_job
from sparsefir._files.pattern import NAMED_PATTERNS, pattern_for
from sparsefir._files.plant import load_plant_and_pattern
from sparsefir._io.paths import as_path
from sparsefir._models.plant import Plant

READING = ("dt", "nmeas", "ncon", "variable", "sample_at", "delay_measurement", "sparse")
"""The keywords of `load_plant`."""

# For each structure, the flags that it takes, and whether it needs them.
_STRUCTURES: dict[str, dict[str, bool]] = {
    "fir": {"order": False},
    **{terms: {"derivative_filter": False} for terms in ("pd", "pid")},
    **{terms: {} for terms in ("p", "pi")},
    "laguerre": {"order": True, "pole": True},
    "state-space": {"states": True},
}


_STATED_BY_A_JOB = (
    *READING,
    *("state_feedback", "pattern", "structure", "order", "states", "pole", "derivative_filter"),
    *("tied", "margins"),
)


def read_design(
    args: argparse.Namespace, *, own_pattern: bool = True, takes_limits: bool = False
) -> tuple[list[Plant], Any, dict[str, Any]]:
    """Return the plants, the structure or pattern, and the keywords of a design, with its target.

    Flags override the options and the target of a design file. With `own_pattern`, the pattern in
    a plant's file is the default.
    """
    options = read_options(args) | read_goals(args)
    target = {"gamma": args.gamma, "mu": args.mu} if given(args, "gamma", "mu") else {}
    path = getattr(args, "job", None) or args.plant[0]
    if not (hasattr(args, "job") or path.lower().endswith(".toml")):
        plants, pattern = read_problem(args, own_pattern=own_pattern)
        return plants, _read_structure(args, pattern, options), options | target
    others = [
        f"--{name.replace('_', '-')}"
        for name, x in given(args, *_STATED_BY_A_JOB).items()
        if x is not False
    ]
    for other in [*getattr(args, "plant", [])[1:], *others]:
        raise InputError(f"{path} states the plants, structure and goals. Leave out {other}.")
    job = read_job(path)
    args.named_files, args.limits = job.files, job.limits
    if job.limits and not takes_limits:
        raise InputError(
            f"{path} has limits, which only `sparsefir design` applies. Leave them out here, and "
            "then run `sparsefir anti-windup` on the result."
        )
    stated = {"goals": job.goals} | ({"hull": True} if job.hull else {})
    return job.plants, job.structure, job.options | stated | options | (target or job.target)


def add_plant(
    parser: argparse.ArgumentParser, *, several: bool = False, sampled: bool = True
) -> None:
    """Add PLANT and the flags that say how to read it."""
    parser.add_argument(
        "plant",
        metavar="PLANT",
        nargs="+" if several else None,
        help="a JSON, NPZ or MAT file, or a folder of matrices"
        + "; several; or JOB.toml" * several,
    )
    add = parser.add_argument_group("reading the plant").add_argument
    add("--dt", type=float, metavar="T", help="the sample time if the file has none; 0: continuous")
    add("--nmeas", type=int, metavar="N", help="for A, B, C, D: the last N outputs are y")
    add("--ncon", type=int, metavar="N", help="for A, B, C, D: the last N inputs are u")
    add("--variable", metavar="NAME", help="the struct to read, where several hold a plant")
    if sampled:
        add("--sample-at", type=float, metavar="T", help="sample a continuous plant every T")
        add("--delay-measurement", action="store_true", help="delay y a sample, to remove D22")
        add("--state-feedback", action="store_true", help="measure the whole state, in place of y")
        add("--sparse", action="store_true", default=None, help="keep a large network sparse")


def read_plants(args: argparse.Namespace, own_pattern: bool = True) -> tuple[list[Plant], Any]:
    """Return the plants, and the pattern that the first one's file carries, if any."""
    paths = args.plant if isinstance(args.plant, list) else [args.plant]
    read = [load_plant_and_pattern(path, **given(args, *READING)) for path in paths]
    if not args.state_feedback:
        return [plant for plant, _ in read], read[0][1]
    if args.delay_measurement:
        raise InputError("--state-feedback replaces y, which leaves none to delay. Give one.")
    first, pattern = read[0]
    is_used = pattern is not None and own_pattern and getattr(args, "pattern", "") is None
    if is_used and not _reads_each_state(first):
        raise InputError(
            "The file's pattern is for its own y, which --state-feedback replaces. Give a "
            "--pattern with a column for each state, or --pattern dense."
        )
    return [plant._measuring_the_state() for plant, _ in read], pattern if is_used else None


def _reads_each_state(plant: Plant) -> bool:
    rows, columns = plant.C2.nonzero()
    return plant.ny == plant.nx == len(rows) and bool((rows == columns).all())


def add_pattern(parser: argparse.ArgumentParser, *, own_pattern: bool = True) -> None:
    """Add --pattern."""
    otherwise = "the plant file's pattern, or else dense" if own_pattern else "dense"
    parser.add_argument(
        "--pattern",
        metavar="FILE|diagonal|dense",
        help=f"which links may be used (default: {otherwise})",
    )


def read_problem(args: argparse.Namespace, *, own_pattern: bool = True) -> tuple[list[Plant], Any]:
    """Return the plants and the pattern, where None is dense."""
    plants, own = read_plants(args, own_pattern)
    if getattr(args, "pattern", None) is None:
        return plants, own if own_pattern else None
    word, nu, ny = args.pattern.lower(), plants[0].nu, plants[0].ny
    if word == "diagonal" and nu != ny:
        note(
            f"sparsefir: warning: With {nu} controls and {ny} measurements, a diagonal pattern "
            f"uses only the first {min(nu, ny)} of each."
        )
    if word not in NAMED_PATTERNS and not os.path.lexists(as_path(args.pattern)):
        raise InputError(f"--pattern {args.pattern}: Give a file that exists, diagonal or dense.")
    return plants, pattern_for(plants[0], args.pattern)


def add_structure(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose the controller's form, beside --order."""
    add = parser.add_argument_group("the structure of the controller").add_argument
    add("--structure", choices=sorted(_STRUCTURES), help="its form (default: fir)")
    add("--states", type=int, metavar="N", help="for state-space: the states of each station")
    add("--pole", type=float, metavar="A", help="for laguerre: the pole of the filters")
    add(
        "--derivative-filter",
        type=time_constant,
        metavar="TF",
        help="for pd and pid: a time constant, or LOW,HIGH to tune it",
    )
    add("--tied", metavar="FILE", help="a table in which links of one number share their gains")


def _read_structure(args: argparse.Namespace, pattern: Any, options: dict[str, Any]) -> Any:
    """Return the structure, and take the order out of `options`. FIR needs only the pattern."""
    kind = getattr(args, "structure", None) or "fir"
    settings = given(args, "order", "states", "pole", "derivative_filter")
    for name in settings.keys() - _STRUCTURES[kind].keys():
        raise InputError(f"--{name.replace('_', '-')} does not apply to --structure {kind}.")
    for name in (name for name, needed in _STRUCTURES[kind].items() if needed):
        if name not in settings:
            raise InputError(f"--structure {kind} needs --{name}.")
    if given(args, "tied"):
        settings["tied"] = load_table(args.tied, "tied")
    elif kind == "fir":
        return pattern
    options.pop("order", None)
    if kind in ("fir", "laguerre", "state-space"):
        return getattr(structures, kind.replace("-", "_"))(pattern, **settings)
    return structures.pid(pattern, kind, **settings)


def check_options(search: Callable[..., Any], options: dict[str, Any]) -> None:
    """Refuse a key of a design file that this kind of search does not take."""
    for name in options.keys() - inspect.signature(search).parameters.keys():
        raise InputError(f"{name} does not apply to this command. Leave it out.")


def time_constant(text: str) -> float | tuple[float, float]:
    """Read a number, or a range. argparse names this function if the text is neither."""
    low, is_range, high = text.partition(",")
    return (float(low), float(high)) if is_range else float(low)
