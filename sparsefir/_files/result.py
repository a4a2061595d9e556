"""The saved result: one JSON file that holds the problem, the controller and its proofs."""

import dataclasses
import math
import platform
from typing import Any

import numpy as np
import scipy

from sparsefir._arrays import real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._files.containers import json_scope
from sparsefir._files.controller import (
    controller_in_result,
    controller_variables,
    stored_controller,
)
from sparsefir._files.documents import check_version, format_json, parse_json, stamp
from sparsefir._files.fields import Fields, goal_document, goal_from, spelt
from sparsefir._files.migration import migrated
from sparsefir._files.pattern import carried_pattern, stored_pattern
from sparsefir._files.plant import plant_in, plant_variables
from sparsefir._files.variables import Scope
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import read_text
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.pattern import checked_order, fit_pattern
from sparsefir._models.plant import Plant
from sparsefir._models.sparse_pattern import sparse_tap_pattern
from sparsefir._problem.result import Reached, Result, Status, StepRecord
from sparsefir._problem.witness import witness_from_data, witness_to_data
from sparsefir._version import __version__
from sparsefir.goals._goal import Certificate, Goal
from sparsefir.goals._protocols import scaled
from sparsefir.structures._data import structure_from_data, structure_to_data


def save_result(result: Result, path: PathLike) -> None:
    """Write a result of any status as JSON, with all that `verify` needs. Numbers are exact."""
    if not isinstance(result, Result):
        raise InputError(f"Give a Result and then a file's name, not {type(result).__name__}.")
    write_atomically(path, format_json(result_document(result)))


def result_document(result: Result) -> dict[str, Any]:
    """Return the contents of a result file, for `format_json`."""
    structure, candidate = result.structure, result.candidate
    controller = {} if result.controller is None else controller_variables(result.controller)
    return {
        **stamp("result", 3),
        "status": str(result.status),
        "message": result.message,
        "norm": spelt(result.norm, null=math.inf),
        "mu": spelt(result.mu),
        "lower_bound": spelt(result.lower_bound),
        "backend": result.backend,
        "solvers": result.solvers,
        "strategy": result.strategy,
        "hull": result.hull,
        "versions": {
            "python": platform.python_version(),
            "sparsefir": __version__,
            "numpy": np.__version__,
            "scipy": scipy.__version__,
        },
        "goals": [goal_document(goal) for goal in result.goals],
        "reached": [
            {**_subject(result, each), "value": spelt(each.value)} for each in result.reached
        ],
        "order": result.order,
        "taps": controller.pop("taps", None),
        "controller": controller if controller.keys() - {"order", "dt"} else None,
        "candidate": candidate and controller_variables(candidate),
        "structure": structure and structure_to_data(structure),
        "pattern": stored_pattern(result.pattern),
        "certificates": [_certificate_document(result, each) for each in result.certificates],
        "witness": result.witness and witness_to_data(result.witness, result.goals),
        "plant": plant_variables(result.plant),
        "other_plants": [plant_variables(plant) for plant in result.plants[1:]],
        "history": [
            {name: spelt(value) for name, value in dataclasses.asdict(record).items()}
            for record in result.history
        ],
    }


def _subject(result: Result, about: Certificate | Reached) -> dict[str, int]:
    if about.goal not in result.goals:
        raise InputError(f"The result speaks of {about.goal!r}, which is not among its goals.")
    return {"goal": result.goals.index(about.goal), "plant": about.plant}


def _certificate_document(result: Result, certificate: Certificate) -> dict[str, Any]:
    return {
        **_subject(result, certificate),
        "bound": spelt(certificate.bound),
        "P": certificate.P,
        "basis": certificate.basis,
        "slack": certificate.slack,
        "scaling": certificate.scaling,
    }


def load_result(path: PathLike) -> Result:
    """Read what `save_result` wrote, in any version. The proofs are not checked: `verify` does."""
    with naming(path):
        return result_from(parse_json(read_text(path)))


def result_from(document: object) -> Result:
    """Invert `result_document`."""
    if not isinstance(document, dict) or document.get("format") != stamp("result")["format"]:
        raise InputError(
            "This is not a saved result. Write one with save_result or `sparsefir synth --out`."
        )
    version = check_version(document["format"], document.get("format_version"))
    document = migrated(document, version)
    fields, scope = Fields(document, "The result"), json_scope(document)
    plant, *others = map(_plant, [fields["plant"], *fields.items("other_plants")])
    goals = tuple(map(goal_from, fields.items("goals")))

    def subject(entry: Fields) -> tuple[Goal, int]:
        return goals[entry.index("goal", len(goals))], entry.index("plant", 1 + len(others))

    def certificate(entry: Fields) -> Certificate:
        if (P := entry.square("P")) is None:
            raise InputError("A certificate lacks its matrix P.")
        basis, slack = (
            entry.square(key) if key in entry.document else None for key in ("basis", "slack")
        )
        goal, index = subject(entry)
        if (scaling := entry.document.get("scaling")) is not None:
            goal = scaled(goal, real_array("scaling", scaling))
        return Certificate(goal, index, entry.number("bound"), P, basis, slack)

    has_controller = fields["taps"] is not None or document.get("controller") is not None
    witness = document.get("witness")
    if not isinstance(hull := document.get("hull", False), bool):
        raise InputError(f"hull must be true or false, not {hull!r:.40}.")
    return Result(
        status=Status(one_of("status", fields.text("status"), [str(each) for each in Status])),
        message=fields.text("message"),
        plant=plant,
        _other_plants=tuple(others),
        hull=hull,
        pattern=_pattern(scope, plant, checked_order(fields["order"])),
        structure=None if fields["structure"] is None else structure_from_data(fields["structure"]),
        goals=goals,
        controller=controller_in_result(scope) if has_controller else None,
        candidate=None if fields["candidate"] is None else stored_controller(fields["candidate"]),
        mu=None if fields["mu"] is None else fields.number("mu"),
        norm=fields.number("norm", null=math.inf),
        lower_bound=None if fields["lower_bound"] is None else fields.number("lower_bound"),
        reached=tuple(Reached(*subject(e), e.number("value")) for e in fields.objects("reached")),
        certificates=tuple(map(certificate, fields.objects("certificates"))),
        witness=None if witness is None else witness_from_data(witness, goals),
        backend=fields.text("backend"),
        solvers=tuple(map(str, fields.items("solvers"))),
        strategy=fields.text("strategy"),
        history=tuple(map(_step, fields.objects("history"))),
    )


def _plant(document: object) -> Plant:
    """Read a plant as `load_plant` does, so that nothing which would change it is passed over."""
    fields = Fields(document, "The plant")
    for key in (*BLOCKS, "dt"):
        fields[key]
    return plant_in(json_scope(document))


def _pattern(scope: Scope, plant: Plant, order: int) -> Any:
    if (stored := carried_pattern(scope, plant.sparse)) is None:
        raise InputError("The result lacks its pattern.")
    if plant.sparse:
        return sparse_tap_pattern(plant, stored, order)
    links = fit_pattern(plant, stored)
    if links.ndim == 3 and len(links) != order + 1:
        raise InputError(f"The pattern has {len(links)} layer(s), and order is {order}.")
    return links if links.ndim == 3 else np.repeat(links[None], order + 1, axis=0)


def _step(fields: Fields) -> StepRecord:
    return StepRecord(
        step=fields.text("step"),
        backend=fields.text("backend"),
        iterations=whole_number("iterations", fields["iterations"]),
        margin=fields.number("margin"),
        seconds=fields.number("seconds"),
        setup_seconds=fields.number("setup_seconds"),
        stop=fields.text("stop"),
        norm=fields.number("norm"),
        estimated=fields.document.get("estimated") is True,
    )
