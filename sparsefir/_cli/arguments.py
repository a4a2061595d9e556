"""Flags that several commands share, and the values that they stand for."""

import argparse
import os
from collections.abc import Callable
from typing import Any

import sparsefir as sf
from sparsefir._errors import InputError
from sparsefir._files.costs import load_table
from sparsefir._files.result import load_initial
from sparsefir._io.atomic import check_writable
from sparsefir._io.keeping import note_input
from sparsefir._io.paths import as_path, suffix_among
from sparsefir._methods.strategies import STRATEGIES
from sparsefir.formulation._objectives import OBJECTIVES

_INPUTS = (
    *("plant", "result", "controller", "pattern", "tied", "initial", "config", "costs"),
    *("forbidden", "job", "named_files"),
)

# Each is a keyword of the library, and a flag of the same name with hyphens.
_OPTIONS: dict[str, dict[str, Any]] = {
    "order": {"type": int, "metavar": "N", "help": "the highest delay (default: 0)"},
    "backend": {"metavar": "NAME", "help": "the SDP solver, or a list a,b to fall back along"},
    "config": {"metavar": "FILE", "help": "a TOML file of backends and their options"},
    "strategy": {"choices": tuple(STRATEGIES), "help": "the algorithm (default: auto)"},
    "iterations": {
        "nargs": "+",
        "metavar": "K",
        "help": "caps on the F0 step, the P-step and the K-step, such as 10,5,2",
    },
    "max_rounds": {"type": int, "metavar": "N", "help": "the most rounds of a P- and a K-step"},
    "time_limit": {"type": float, "metavar": "SECONDS", "help": "stop then, with the best so far"},
    "seed": {"type": int, "metavar": "N", "help": "the seed of the random starts (default: 0)"},
    "initial": {"metavar": "FILE", "help": "a saved result or controller to start from"},
    "max_gain": {"type": float, "metavar": "G", "help": "a bound on each tap entry's modulus"},
    "decay_rate": {"type": float, "metavar": "R", "help": "every mode decays as exp(-R t)"},
    "h2": {"type": float, "metavar": "BOUND", "help": "a bound on the H2 norm too"},
    "objective": {"choices": tuple(OBJECTIVES), "help": "what the steps minimize as well"},
}

SEARCH = ("order", "backend", "config", "time_limit", "seed", "max_gain", "decay_rate", "h2")
"""The options that every search for a pattern takes."""


def add_command(
    subparsers: Any, name: str, run: Callable[[argparse.Namespace], int], summary: str
) -> argparse.ArgumentParser:
    """Add a command, with the flags that all of them take."""
    parser = subparsers.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print one JSON object, and no text")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def add_options(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add the flags for these keywords of the library, or for all that `synthesize` takes."""
    group = parser.add_argument_group("options of the design")
    for name in names or _OPTIONS:
        group.add_argument("--" + name.replace("_", "-"), **_OPTIONS[name])


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the keywords whose flags were given, so that the library's defaults hold."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that the flags of `add_options` stand for."""
    options = given(args, *_OPTIONS)
    if "iterations" in options:
        options["iterations"] = _caps(options["iterations"])
    if "initial" in options:
        options["initial"] = load_initial(options["initial"])
    return options


def _caps(words: list[str]) -> list[int]:
    text = " ".join(words)
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--iterations takes three caps, such as 10,5,2, not {text!r}.") from None


def add_sparsity(parser: argparse.ArgumentParser) -> Any:
    """Add the flags that say what a search for a pattern counts, and return their group."""
    group = parser.add_argument_group("what to make sparse")
    kinds = ("link", "entry", "sensor", "actuator")
    group.add_argument("--group", choices=kinds, help="what is dropped as one (default: link)")
    group.add_argument("--costs", metavar="FILE", help="a table with the cost of each")
    group.add_argument("--forbidden", metavar="FILE", help="a pattern of links never to use")
    return group


def read_sparsity(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that the flags of `add_sparsity` stand for."""
    options = given(args, "group")
    if args.costs is not None:
        costs = load_table(args.costs, "costs")
        is_list = args.group in ("sensor", "actuator") and 1 in costs.shape
        options["costs"] = costs.ravel() if is_list else costs
    if args.forbidden is not None:
        options["forbidden"] = sf.load_pattern(args.forbidden)
    return options


def add_goals(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the goals that have no shorthand among the options, and --hull."""
    add = parser.add_argument_group("robustness").add_argument
    add("--margins", type=float, nargs=2, metavar=("DB", "DEG"), help="disk margins at the input")
    add("--hull", action="store_true", help="prove the goals between the plants too")


def read_goals(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that the flags of `add_goals` stand for."""
    options: dict[str, Any] = {"hull": True} if getattr(args, "hull", False) else {}
    if given(args, "margins"):
        options["goals"] = [sf.goals.Hinf(), sf.goals.Margins(*args.margins)]
    return options


def add_out(parser: argparse.ArgumentParser) -> None:
    """Add --out, for a result."""
    parser.add_argument("--out", metavar="RESULT.json", help="save the result with its proof")


def add_target(parser: argparse.ArgumentParser, *, required: bool) -> None:
    """Add --gamma and --mu."""
    target = parser.add_mutually_exclusive_group(required=required)
    target.add_argument("--gamma", type=float, metavar="G", help="a bound on the norm")
    target.add_argument("--mu", type=float, metavar="M", help="a bound on the norm's square")


def check_output(args: argparse.Namespace, path: str | None, *suffixes: str) -> None:
    """Refuse, before any long work, a file that cannot be written or that the command reads."""
    if path is None:
        return
    target = as_path(path)
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if suffixes:
        suffix_among(path, *suffixes)
    elif target.suffix.lower() in (".mat", ".npz"):
        raise InputError(
            f"{path}: A result is saved as JSON. Save it so, and then convert its controller with "
            "`sparsefir export controller`."
        )
    for name in _INPUTS:  # some are read only after this check
        value = getattr(args, name, None)
        for source in filter(None, value if isinstance(value, list) else [value]):
            note_input(source)
    if configuration := os.environ.get("SPARSEFIR_CONFIG"):
        note_input(configuration)
    check_writable(target)
