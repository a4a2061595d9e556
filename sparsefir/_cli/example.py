"""``sparsefir example``: the paper's examples, with each printed value beside ours."""

import argparse
import contextlib
import functools
import math
import re
import signal
import threading
from collections.abc import Iterator
from typing import Any

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_fields, print_json, print_table
from sparsefir._cli.report import print_result, save_all, save_outcome, summary
from sparsefir._configuration import configured
from sparsefir._errors import InputError, unknown_name
from sparsefir.examples import Example

_DISCOVERY: dict[str, Any] = {"order": 1, "mu": 80.0}  # the paper's, for Example 3

_TABLES = {
    "designs": (
        "Discrete loops: the H-infinity norm of the paper's controller, and of ours",
        {
            "name": "design",
            "mu": "mu",
            "printed": "printed",
            "recomputed": "recomputed",
            "norm": "ours at mu",
            "status": "status",
            "lowest": "our lowest",
        },
    ),
    "fits": (
        "Continuous loops: the norm with the paper's fit, and with our fits",
        {
            "name": "design",
            "printed": "printed",
            "fit_of_printed": "of its controller",
            "fit_of_ours": "of our lowest",
        },
    ),
    "discovery": (
        "Pattern discovery with two taps: the links in the paper's pattern, and in ours",
        {
            "name": "design",
            "mu": "mu",
            "printed_links": "printed",
            "links": "ours",
            "within_printed": "within [0 I]",
            "status": "status",
            "norm": "norm",
        },
    ),
}


def add_parser(subparsers: Any) -> None:
    purpose = "run the paper's examples, with each printed value beside ours"
    parser = arguments.add_command(subparsers, "example", run, purpose)
    add = parser.add_argument
    add("name", metavar="NAME", help="1, 2, 3, all, a design such as example1-order2, or chain50")
    add("--out", metavar="RESULT.json", help="save the result of a single design")
    add("--save-plant", metavar="FILE", help="only write the plant and its pattern, to start from")
    add("--continuous", action="store_true", help="with --save-plant: write it before sampling")
    arguments.add_options(parser, "backend", "config", "strategy", "time_limit", "seed")


def run(args: argparse.Namespace) -> int:
    chosen = _choose(args.name)
    if args.save_plant is not None:
        return _save_plant(args, chosen)
    if args.continuous:
        raise InputError("--continuous goes with --save-plant FILE.")
    if args.out is not None and len(chosen) > 1:
        names = ", ".join(example.name for example in chosen)
        raise InputError(f"--out saves a single design. Name one of: {names}.")
    arguments.check_output(args, args.out)
    tables: dict[str, list[dict[str, Any]]] = {name: [] for name in _TABLES}
    with Progress(args.quiet) as progress:
        options = {**arguments.read_options(args), "progress": progress}
        for example in chosen:
            progress.say(example.name)
            result = _reproduce(example, tables, options)
    saved = save_all([(functools.partial(save_outcome, result), args.out)])
    rows = tables["designs"] + tables["discovery"]
    failed = [row for row in rows if row["status"] != "certified"]
    if args.json:
        single = tables["designs"][0] if len(chosen) == 1 else {"norm": None, "taps": None}
        print_json({**single, "status": (failed or rows)[0]["status"], **tables})
    else:
        _print_tables(tables)
        if len(chosen) == 1:
            print(f"\nOur design for {example.name}, at mu = {example.mu:g}")
            print_result(result, saved)
        else:
            for row in failed:
                print(f"\n{row['name']}: {row['message']}")
            print(
                f"\nFor one of the controllers, name its design: sparsefir example {example.name}"
            )
    if saved is None:
        return Exit.BAD_INPUT
    return Exit.FAILURE if failed else Exit.SUCCESS


def _choose(name: str) -> list[Example]:
    """Return the designs that a name stands for. Case and punctuation do not matter."""
    word = re.sub(r"[\s_-]", "", name.lower())
    if match := re.fullmatch(r"(uneven)?chain([0-9]{1,9})", word):
        return [examples.chain(int(match[2]), uneven=bool(match[1]))]
    word = "example" + re.sub("^(example|ex)", "", word)
    chosen = [
        each
        for each in examples.names()
        if word in ("exampleall", each.partition("-")[0], each.replace("-", ""))
    ]
    if not chosen:
        known = ["all", "example1", "example2", *examples.names(), "chain50", "uneven-chain50"]
        raise unknown_name("example", name, known)
    return [examples.get(each) for each in chosen]


def _save_plant(args: argparse.Namespace, chosen: list[Example]) -> int:
    if args.name.lower() == "all":
        raise InputError("--save-plant writes one plant. Name one example, such as 1.")
    if args.out is not None:
        raise InputError("--save-plant designs nothing, so there is no result for --out.")
    example = chosen[0]
    plant = example.continuous if args.continuous else example.plant
    sf.save_plant(plant, args.save_plant, pattern=example.pattern)
    sampling = f" --sample-at {example.plant.dt:g}" if args.continuous else ""
    command = f"sparsefir synth {args.save_plant}{sampling} --mu {example.mu:g}"
    (print_json if args.json else print_fields)({"saved": args.save_plant, "next": command})
    return Exit.SUCCESS


def _reproduce(example: Example, tables: dict[str, list], options: dict[str, Any]) -> sf.Result:
    """Do what the paper does with one design, and add a row to each table that it bears on."""
    name, plant, printed = example.name, example.plant, example.printed_controller
    options = {**options, "order": example.order}
    caps: dict[str, Any] = {"iterations": example.iterations}
    result = sf.synthesize(plant, example.pattern, mu=example.mu, **caps | configured(options))
    row = {"name": name, **summary(result), "printed": example.printed_norm}
    tables["designs"].append(row | {"recomputed": None, "lowest": None})
    if printed is None:
        return result
    with _stop_on_interrupt():
        best = sf.minimize(plant, example.pattern, **options)
    *loop, dt = printed.closed_loop(plant)
    tables["designs"][-1] |= {"recomputed": sf.hinf_norm(*loop, dt=dt), "lowest": best.norm}
    if example.printed_continuous_norm is not None:
        tables["fits"].append(
            {
                "name": name,
                "printed": example.printed_continuous_norm,
                "fit_of_printed": _fitted_norm(printed, example),
                "fit_of_ours": _fitted_norm(best.controller, example),
            }
        )
    if name == "example3":
        with _stop_on_interrupt():
            found = sf.discover_pattern(plant, **options | _DISCOVERY)
        tables["discovery"].append(
            {
                "name": name,
                **summary(found.result),
                "printed_links": int(example.pattern.sum()),
                "within_printed": not (found.pattern > example.pattern).any(),
            }
        )
    return result


@contextlib.contextmanager
def _stop_on_interrupt() -> Iterator[None]:
    """End the command on a Ctrl-C that a search absorbs, whose best so far is not its lowest."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = threading.Event()

    def interrupt(*_: object) -> None:
        pressed.set()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if pressed.is_set():
        raise KeyboardInterrupt


def _fitted_norm(controller: sf.Controller | None, example: Example) -> float:
    if controller is None:
        return math.nan
    return sf.fit_continuous(controller, example.continuous, order=example.order).norm


def _print_tables(tables: dict[str, list[dict[str, Any]]]) -> None:
    for index, name in enumerate(name for name in _TABLES if tables[name]):
        title, columns = _TABLES[name]
        print("\n" * bool(index) + title)
        print_table(list(columns.values()), ([row[key] for key in columns] for row in tables[name]))
