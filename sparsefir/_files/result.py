"""The saved result: one JSON file that holds the problem, the controller and its proof."""

import dataclasses
import math
import platform
from typing import Any

import numpy as np
import scipy

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._files.documents import check_version, format_json, parse_json, stamp
from sparsefir._files.plant import plant_variables
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import read_text
from sparsefir._problem.result import H2Certificate, Result, Status, StepRecord
from sparsefir._systems.blocks import BLOCKS
from sparsefir._systems.controller import Controller
from sparsefir._systems.pattern import tap_pattern
from sparsefir._systems.plant import Plant
from sparsefir._version import __version__


def save_result(result: Result, path: PathLike) -> None:
    """Write a result of any status as JSON, with all that `verify` needs. Numbers are exact."""
    if not isinstance(result, Result):
        raise InputError(f"Give a Result and then a file's name, not {type(result).__name__}.")
    write_atomically(path, format_json(result_document(result)))


def result_document(result: Result) -> dict[str, Any]:
    """Return the contents of a result file, for `format_json`."""
    h2 = result.h2
    return {
        **stamp("result"),
        "status": str(result.status),
        "message": result.message,
        "norm": _encode(result.norm, null=math.inf),
        "mu": _encode(result.mu),
        "lower_bound": _encode(result.lower_bound),
        "backend": result.backend,
        "strategy": result.strategy,
        "versions": _versions(),
        "order": result.order,
        "taps": None if result.controller is None else result.controller.taps,
        "pattern": np.asarray(result.pattern, dtype=int),
        "P": result.P,
        "h2": h2 and {"bound": _encode(h2.bound), "norm": _encode(h2.norm), "P": h2.P},
        "plant": plant_variables(result.plant),
        "history": [
            {name: _encode(value) for name, value in dataclasses.asdict(record).items()}
            for record in result.history
        ],
    }


def _versions() -> dict[str, str]:
    packages = {"sparsefir": __version__, "numpy": np.__version__, "scipy": scipy.__version__}
    return {"python": platform.python_version(), **packages}


def _encode(value: Any, null: float = math.nan) -> Any:
    """Spell what strict JSON lacks: the field's usual non-number as null, any other as text."""
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        return None if str(value) == str(null) else str(value)
    return value


def load_result(path: PathLike) -> Result:
    """Read what `save_result` wrote. The proof is not checked: `verify` does that."""
    with naming(path):
        return result_from(parse_json(read_text(path)))


def result_from(document: object) -> Result:
    """Invert `result_document`."""
    if not isinstance(document, dict) or document.get("format") != stamp("result")["format"]:
        raise InputError(
            "This is not a saved result. Write one with save_result or `sparsefir synth --out`."
        )
    check_version(document["format"], document.get("format_version"))
    fields = _Fields(document, "The result")
    status = one_of("status", fields.text("status"), [str(each) for each in Status])
    plant = _plant(_Fields(fields["plant"], "The plant"))
    order = whole_number("order", fields["order"])
    history = fields["history"]
    if not isinstance(history, list):
        raise InputError("history must be a list of steps.")
    return Result(
        status=Status(status),
        message=fields.text("message"),
        plant=plant,
        pattern=tap_pattern(plant, fields.array("pattern"), order),
        controller=None if fields["taps"] is None else Controller(fields["taps"], plant.dt),
        P=None if fields["P"] is None else fields.square("P"),
        mu=None if fields["mu"] is None else fields.number("mu"),
        norm=fields.number("norm", null=math.inf),
        lower_bound=None if fields["lower_bound"] is None else fields.number("lower_bound"),
        h2=None if fields["h2"] is None else _h2(_Fields(fields["h2"], "The H2 certificate")),
        backend=fields.text("backend"),
        strategy=fields.text("strategy"),
        history=tuple(_step(_Fields(record, "A step of the history")) for record in history),
    )


class _Fields:
    """The keys of one JSON object, each read as the type that it must have."""

    def __init__(self, document: object, owner: str) -> None:
        if not isinstance(document, dict):
            raise InputError(f"{owner} must be a JSON object.")
        self.document, self.owner = document, owner

    def __getitem__(self, key: str) -> Any:
        if key not in self.document:
            raise InputError(f"{self.owner} lacks the key {key!r}.")
        return self.document[key]

    def text(self, key: str) -> str:
        if not isinstance(value := self[key], str):
            raise InputError(f"{key} must be text, not {value!r:.40}.")
        return value

    def number(self, key: str, null: float = math.nan) -> float:
        value = self[key]
        if value is None:
            return null
        if value in ("inf", "-inf", "nan"):
            return float(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} must be a number, not {value!r:.40}.")
        return float(real_array(key, value))

    def array(self, key: str) -> Array:
        return real_array(key, self[key])

    def square(self, key: str) -> Array:
        matrix = self.array(key)
        return matrix.reshape(0, 0) if matrix.shape == (0,) else matrix


def _plant(fields: _Fields) -> Plant:
    names = fields.document.get("names")
    return Plant(*(fields[name] for name in BLOCKS), dt=fields["dt"], names=names)


def _h2(fields: _Fields) -> H2Certificate:
    return H2Certificate(fields.number("bound"), fields.number("norm"), fields.square("P"))


def _step(fields: _Fields) -> StepRecord:
    return StepRecord(
        step=fields.text("step"),
        backend=fields.text("backend"),
        iterations=whole_number("iterations", fields["iterations"]),
        margin=fields.number("margin"),
        seconds=fields.number("seconds"),
        setup_seconds=fields.number("setup_seconds"),
        stop=fields.text("stop"),
        norm=fields.number("norm"),
    )
