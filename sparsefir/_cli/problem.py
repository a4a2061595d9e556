"""The flags that state the plants, the pattern and the structure."""

import argparse
import os
from typing import Any

import sparsefir as sf
from sparsefir import patterns, structures
from sparsefir._cli.arguments import given
from sparsefir._cli.console import note
from sparsefir._errors import InputError
from sparsefir._files.costs import load_table
from sparsefir._files.plant import load_plant_and_pattern
from sparsefir._io.paths import as_path
from sparsefir._systems.plant import Plant
from sparsefir._systems.sparse import eye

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


def add_plant(
    parser: argparse.ArgumentParser, *, several: bool = False, sampled: bool = True
) -> None:
    """Add PLANT and the flags that say how to read it."""
    parser.add_argument(
        "plant",
        metavar="PLANT",
        nargs="+" if several else None,
        help="a JSON, NPZ or MAT file, or a folder of matrices" + "; or several" * several,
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


def read_plants(args: argparse.Namespace) -> tuple[list[Plant], Any]:
    """Return the plants, and the pattern that the first one's file carries, if any."""
    paths = args.plant if isinstance(args.plant, list) else [args.plant]
    read = [load_plant_and_pattern(path, **given(args, *READING)) for path in paths]
    if not args.state_feedback:
        return [plant for plant, _ in read], read[0][1]
    if args.delay_measurement:
        raise InputError("--state-feedback replaces y, which leaves none to delay. Give one.")
    return [_with_state_feedback(plant) for plant, _ in read], None


def _with_state_feedback(plant: Plant) -> Plant:
    A, B1, B2, C1, _, D11, D12, _ = plant.matrices
    measured = Plant.state_feedback(A, B1, B2, C1, D11, D12, dt=plant.dt, sparse=plant.sparse)
    measured._weight_states = plant._weight_states
    return measured


def add_pattern(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add --pattern."""
    otherwise = default or "the plant file's pattern, or else dense"
    parser.add_argument(
        "--pattern",
        metavar="FILE|diagonal|dense",
        default=default,
        help=f"which links may be used (default: {otherwise})",
    )


def read_problem(args: argparse.Namespace) -> tuple[list[Plant], Any]:
    """Return the plants and the pattern, where None is dense."""
    plants, own = read_plants(args)
    nu, ny, sparse = plants[0].nu, plants[0].ny, plants[0].sparse
    if args.pattern is None:
        return plants, own
    if args.pattern.lower() == "dense":
        return plants, None
    if args.pattern.lower() == "diagonal":
        if nu != ny:
            note(
                f"sparsefir: warning: With {nu} controls and {ny} measurements, a diagonal "
                f"pattern uses only the first {min(nu, ny)} of each."
            )
        return plants, eye(nu, ny) if sparse else patterns.diagonal(nu, ny)
    if not os.path.lexists(as_path(args.pattern)):
        raise InputError(f"--pattern {args.pattern}: Give a file that exists, diagonal or dense.")
    return plants, sf.load_pattern(args.pattern, sparse=sparse)


def add_structure(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose the controller's form, beside --order."""
    add = parser.add_argument_group("the structure of the controller").add_argument
    add("--structure", choices=sorted(_STRUCTURES), help="its form (default: fir)")
    add("--states", type=int, metavar="N", help="for state-space: the states of each station")
    add("--pole", type=float, metavar="A", help="for laguerre: the pole of the filters")
    add("--derivative-filter", type=float, metavar="TF", help="for pd and pid: a time constant")
    add("--tied", metavar="FILE", help="a table in which links of one number share their gains")


def read_structure(args: argparse.Namespace, pattern: Any, options: dict[str, Any]) -> Any:
    """Return the structure, and take the order out of `options`. FIR needs only the pattern."""
    kind = args.structure or "fir"
    settings = given(args, "order", "states", "pole", "derivative_filter")
    for name in settings.keys() - _STRUCTURES[kind].keys():
        raise InputError(f"--{name.replace('_', '-')} does not apply to --structure {kind}.")
    for name in (name for name, needed in _STRUCTURES[kind].items() if needed):
        if name not in settings:
            raise InputError(f"--structure {kind} needs --{name}.")
    if args.tied is not None:
        settings["tied"] = load_table(args.tied, "tied")
    elif kind == "fir":
        return pattern
    options.pop("order", None)
    if kind in ("fir", "laguerre", "state-space"):
        return getattr(structures, kind.replace("-", "_"))(pattern, **settings)
    return structures.pid(pattern, kind, **settings)
