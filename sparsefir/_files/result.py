"""The saved result: one JSON file that holds the problem, the controller and its proofs.

Version 2 has every key of version 1, with the same meaning, and adds the rest of the problem.
"""

import dataclasses
import math
import platform
from typing import Any

import numpy as np
import scipy

from sparsefir._arrays import real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._files.containers import json_scope
from sparsefir._files.controller import controller_in_result, controller_variables
from sparsefir._files.documents import check_version, format_json, parse_json, stamp
from sparsefir._files.fields import Fields, goal_document, goal_from, spelt
from sparsefir._files.pattern import carried_pattern, stored_pattern
from sparsefir._files.plant import plant_in, plant_variables
from sparsefir._files.sparse import is_sparse, same_matrix
from sparsefir._files.variables import Scope
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import read_text
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.pattern import checked_order, fit_pattern
from sparsefir._models.plant import Plant
from sparsefir._models.sparse_pattern import sparse_tap_pattern
from sparsefir._problem.result import H2Certificate, Reached, Result, Status, StepRecord
from sparsefir._problem.witness import witness_from_data, witness_to_data
from sparsefir._version import __version__
from sparsefir.goals import H2, Hinf
from sparsefir.goals._goal import Certificate, Goal
from sparsefir.goals._protocols import (
    scaled,
)
from sparsefir.structures import fir
from sparsefir.structures._data import structure_from_data, structure_to_data


def save_result(result: Result, path: PathLike) -> None:
    """Write a result of any status as JSON, with all that `verify` needs. Numbers are exact."""
    if not isinstance(result, Result):
        raise InputError(f"Give a Result and then a file's name, not {type(result).__name__}.")
    write_atomically(path, format_json(result_document(result)))


def result_document(result: Result) -> dict[str, Any]:
    """Return the contents of a result file, for `format_json`."""
    result = with_its_problem(result)
    h2, structure = result.h2, result.structure
    controller = {} if result.controller is None else controller_variables(result.controller)
    return {
        **stamp("result", 2),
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
        "structure": structure and structure_to_data(structure),
        "pattern": stored_pattern(result.pattern),
        "P": result.P,
        "h2": h2 and {"bound": spelt(h2.bound), "norm": spelt(h2.norm), "P": h2.P},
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
    """A matrix that stands elsewhere in the file is given by its key, and is not repeated."""
    elsewhere = {"P": result.P, "h2.P": result.h2 and result.h2.P}
    keys = (key for key, P in elsewhere.items() if same_matrix(P, certificate.P))
    return {
        **_subject(result, certificate),
        "bound": spelt(certificate.bound),
        "P": next(keys, certificate.P),
        "basis": certificate.basis,
        "slack": certificate.slack,
        "scaling": certificate.scaling,
    }


def with_its_problem(result: Result) -> Result:
    """Give a result that has only the fields of version 1 the problem that those stand for."""
    if result.goals:
        return result
    goals: list[Goal] = [Hinf()]
    reached, certificates = [Reached(goals[0], 0, result.norm)], []
    if result.P is not None and result.mu is not None and result.mu > 0:
        certificates.append(Certificate(goals[0], 0, math.sqrt(result.mu), result.P))
    if (h2 := result.h2) is not None and 0 < h2.bound < math.inf:
        goals.append(H2(below=h2.bound))
        reached.append(Reached(goals[1], 0, h2.norm))
        certificates.append(Certificate(goals[1], 0, h2.bound, h2.P))
    worked = (record.backend for record in result.history if record.backend != "core")
    return dataclasses.replace(
        result,
        structure=None if is_sparse(result.pattern) else result.structure or fir(result.pattern),
        goals=tuple(goals),
        reached=tuple(reached),
        certificates=tuple(certificates),
        solvers=result.solvers or tuple(dict.fromkeys(worked)),
    )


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
    fields = Fields(document, "The result")
    plant, scope = _plant(fields["plant"]), json_scope(document)
    has_controller = fields["taps"] is not None or document.get("controller") is not None
    result = Result(
        status=Status(one_of("status", fields.text("status"), [str(each) for each in Status])),
        message=fields.text("message"),
        plant=plant,
        pattern=_pattern(scope, plant, checked_order(fields["order"])),
        controller=controller_in_result(scope) if has_controller else None,
        P=fields.square("P"),
        mu=None if fields["mu"] is None else fields.number("mu"),
        norm=fields.number("norm", null=math.inf),
        lower_bound=None if fields["lower_bound"] is None else fields.number("lower_bound"),
        h2=None if fields["h2"] is None else _h2(Fields(fields["h2"], "The H2 certificate")),
        backend=fields.text("backend"),
        strategy=fields.text("strategy"),
        history=tuple(map(_step, fields.objects("history"))),
    )
    bare = version == 1 and "goals" not in document  # no claim that a file makes is passed over
    return with_its_problem(result if bare else _with_stored_problem(result, fields))


def _with_stored_problem(result: Result, fields: Fields) -> Result:
    goals = tuple(map(goal_from, fields.items("goals")))
    others = tuple(map(_plant, fields.items("other_plants")))
    elsewhere = {"P": result.P, "h2.P": result.h2 and result.h2.P}

    def subject(entry: Fields) -> tuple[Goal, int]:
        return goals[entry.index("goal", len(goals))], entry.index("plant", 1 + len(others))

    def certificate(entry: Fields) -> Certificate:
        P: Any = elsewhere.get(entry["P"]) if isinstance(entry["P"], str) else entry.square("P")
        if P is None:
            raise InputError("A certificate lacks its matrix P.")
        slack = entry.square("slack") if "slack" in entry.document else None
        goal, index = subject(entry)
        if (scaling := entry.document.get("scaling")) is not None:
            goal = scaled(goal, real_array("scaling", scaling))
        return Certificate(goal, index, entry.number("bound"), P, entry.square("basis"), slack)

    witness = fields.document.get("witness")
    if not isinstance(hull := fields.document.get("hull", False), bool):
        raise InputError(f"hull must be true or false, not {hull!r:.40}.")
    return dataclasses.replace(
        result,
        witness=None if witness is None else witness_from_data(witness, goals),
        hull=hull,
        _other_plants=others,
        structure=None if fields["structure"] is None else structure_from_data(fields["structure"]),
        goals=goals,
        reached=tuple(Reached(*subject(e), e.number("value")) for e in fields.objects("reached")),
        certificates=tuple(map(certificate, fields.objects("certificates"))),
        solvers=tuple(map(str, fields.items("solvers"))),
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


def _h2(fields: Fields) -> H2Certificate:
    return H2Certificate(fields.number("bound"), fields.number("norm"), fields.square("P"))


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
