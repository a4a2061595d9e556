"""The saved result: one JSON file that holds the problem, the controller and its proofs."""

import dataclasses
import math
import platform
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._files.containers import json_scope, our_format, read_scope
from sparsefir._files.controller import (
    controller_in_result,
    controller_variables,
    load_controller,
    stored_controller,
)
from sparsefir._files.documents import check_version, format_json, stamp
from sparsefir._files.fields import Fields, goal_document, goal_from, spelt
from sparsefir._files.migration import migrated
from sparsefir._files.pattern import carried_pattern, stored_pattern
from sparsefir._files.plant import plant_in, plant_variables
from sparsefir._files.variables import Scope, with_sparse
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import parse_json, read_text
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.controller import Controller
from sparsefir._models.pattern import checked_order, fit_pattern, tap_pattern
from sparsefir._models.plant import Plant
from sparsefir._problem.audit import Verification, audit
from sparsefir._problem.result import Reached, Result, Status, StepRecord
from sparsefir._problem.saturated import SaturationCertificate
from sparsefir._problem.witness import witness_from_data, witness_to_data
from sparsefir._proof.claims import Piece, Projection
from sparsefir._version import __version__
from sparsefir.goals._goal import Certificate, Goal
from sparsefir.goals._protocols import scaled
from sparsefir.structures._data import structure_from_data, structure_to_data

_SECTOR = "P", "basis", "slack", "multipliers"


def save_result(result: Result, path: PathLike) -> None:
    """Write a result of any status as JSON, with all that `verify` needs. Numbers are exact."""
    if not isinstance(result, Result):
        raise InputError(f"Give a Result and then a file's name, not {type(result).__name__}.")
    write_atomically(path, format_json(result_document(result)))


def result_document(result: Result) -> dict[str, Any]:
    """Return the contents of a result file, for `format_json`."""
    structure, candidate = result.structure, result.candidate
    positions = {goal: index for index, goal in reversed(list(enumerate(result.goals)))}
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
        "has_target": result._has_target,
        "versions": {
            "python": platform.python_version(),
            "sparsefir": __version__,
            "numpy": np.__version__,
            "scipy": scipy.__version__,
        },
        "goals": [goal_document(goal) for goal in result.goals],
        "reached": [
            {**_subject(positions, each), "value": spelt(each.value)} for each in result.reached
        ],
        **({"worst_cases": list(result._points)} if result._points else {}),
        "order": result.order,
        "taps": controller.pop("taps", None),
        "controller": controller if controller.keys() - {"order", "dt"} else None,
        "candidate": candidate and controller_variables(candidate),
        "structure": structure and structure_to_data(structure),
        "pattern": stored_pattern(result.pattern),
        "certificates": [_certificate_document(positions, each) for each in result.certificates],
        "saturation": [{name: getattr(x, name) for name in _SECTOR} for x in result.saturation],
        "witness": result.witness and witness_to_data(result.witness, result.goals),
        "plant": plant_variables(result.plant),
        "other_plants": [plant_variables(plant) for plant in result.plants[1:]],
        "history": [
            {name: spelt(value) for name, value in dataclasses.asdict(record).items()}
            for record in result.history
        ],
    }


def _subject(positions: Mapping[Goal, int], about: Certificate | Reached) -> dict[str, int]:
    if (position := positions.get(about.goal)) is None:
        raise InputError(f"The result speaks of {about.goal!r}, which is not among its goals.")
    return {"goal": position, "plant": about.plant}


def _evidence_fields() -> list[dataclasses.Field[Any]]:
    """Return the fields of a certificate that are evidence. Each is stored under its own name."""
    subject = "goal", "plant", "bound"
    return [each for each in dataclasses.fields(Certificate) if each.name not in subject]


def _certificate_document(positions: Mapping[Goal, int], proof: Certificate) -> dict[str, Any]:
    names = "bound", *(each.name for each in _evidence_fields()), "scaling"
    document = {name: spelt(getattr(proof, name)) for name in names}
    pieces = [each._asdict() for each in proof.pieces] or None
    projection = proof.projection and proof.projection._asdict()
    return {**_subject(positions, proof), **document, "pieces": pieces, "projection": projection}


def _piece(entry: Fields) -> Piece:
    """A matrix with no rows is stored without its width, which only a filter needs."""

    def matrices(key: str) -> tuple[Array, ...]:
        return tuple(real_array(key, each) for each in entry.items(key))

    return Piece(
        whole_number("condition", entry["condition"]),
        real_array("box", entry["box"]),
        entry.square("basis"),
        entry.square("P"),
        tuple(F if F.size else np.zeros((0, 1)) for F in matrices("filters")),
        matrices("multipliers"),
        matrices("impulse"),
    )


def _projection(entry: Fields) -> Projection:
    V, final, E, start = (entry.square(key) for key in Projection._fields[:4])
    return Projection(V, final, E, start, entry.number("time_constant"), entry.number("reach"))


def _evidence(entry: Fields) -> dict[str, Any]:
    """Read each field of evidence: as the type of its default if it has one, or as a matrix."""
    evidence: dict[str, Any] = {}
    for each in _evidence_fields():
        if (value := entry.document.get(each.name)) is None:
            if each.default is dataclasses.MISSING:
                raise InputError(f"A certificate lacks its matrix {each.name}.")
        elif each.name == "pieces":
            evidence[each.name] = tuple(map(_piece, entry.objects(each.name)))
        elif each.name == "projection":
            evidence[each.name] = _projection(Fields(value, "A projection"))
        elif isinstance(each.default, float):
            evidence[each.name] = entry.number(each.name)
        elif not isinstance(each.default, bool | int | str):
            evidence[each.name] = entry.square(each.name)
        elif type(value) is type(each.default):
            evidence[each.name] = value
        else:
            raise InputError(f"{each.name} must be like {each.default!r}, not {value!r:.40}.")
    return evidence


def load_result(path: PathLike) -> Result:
    """Read what `save_result` wrote, in any version, and check its proofs.

    If they do not hold, the status is "not_found", the message says why, and any controller is the
    `candidate`. `verify` also measures again the values that the file states.
    """
    result = stated_result(path)
    if _claims_nothing(result) or _is_unwitnessed(result):
        return result
    if check := audit(result, values=False):
        return result
    return result._withdrawn(f"The file's verdict does not hold. {' '.join(check.reasons)}")


def _claims_nothing(result: Result) -> bool:
    return result.status == Status.NOT_FOUND and not (result.controller or result.certificates)


def _is_unwitnessed(result: Result) -> bool:
    """Whether the result is infeasible with no proof of any kind, as format version 1 has it."""
    proofs = result.witness, result.controller, result.certificates
    return result.status == Status.INFEASIBLE and not any(proofs)


def verify(result: Result | PathLike) -> Verification:
    """Check that a result, or a saved one, proves what it says of the plants that it holds.

    The controller must keep to its structure. Each goal must have a certificate that holds on each
    of its plants, and the stated values must be the closed loops'. An infeasible result must have
    a witness that holds. A false result gives reasons, and only a file that cannot be read as a
    result raises an error.
    """
    return audit(result if isinstance(result, Result) else stated_result(result))


def verified_result(path: PathLike) -> Result:
    """Read a result, and refuse one with a verdict if `verify` rejects any part of it."""
    result = stated_result(path)
    if _is_unwitnessed(result):
        return result._withdrawn(f"The file holds no proof of its message: {result.message}")
    if not _claims_nothing(result) and not (check := audit(result)):
        raise InputError(
            f"{path} is rejected. {' '.join(check.reasons)} If it was changed on purpose, prove "
            "it afresh with `sparsefir certify`."
        )
    return result


def stated_result(path: PathLike) -> Result:
    """Read a result as its file states it, with no check."""
    with naming(path):
        return result_from(parse_json(read_text(path)))


def load_initial(path: PathLike) -> Controller:
    """Like `load_controller`, where the candidate of a result that has no controller will do."""
    with naming(path):
        candidate = (top := read_scope(path)).find("candidate")
        if candidate and our_format(top) == stamp("result")["format"] and candidate.source:
            return stored_controller(candidate.source)
    return load_controller(path)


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
        goal, index = subject(entry)
        if (scaling := entry.document.get("scaling")) is not None:
            goal = scaled(goal, real_array("scaling", scaling))
        return Certificate(goal, index, entry.number("bound"), **_evidence(entry))

    has_controller = fields["taps"] is not None or document.get("controller") is not None
    witness, structure = document.get("witness"), fields["structure"]
    return Result(
        status=Status(one_of("status", fields.text("status"), [str(each) for each in Status])),
        message=fields.text("message"),
        plant=plant,
        _other_plants=tuple(others),
        hull=_flag(document, "hull"),
        _has_target=_flag(document, "has_target"),
        pattern=_pattern(scope, plant, checked_order(fields["order"])),
        structure=None if structure is None else structure_from_data(with_sparse(structure)),
        goals=goals,
        controller=controller_in_result(scope) if has_controller else None,
        candidate=None if fields["candidate"] is None else stored_controller(fields["candidate"]),
        mu=None if fields["mu"] is None else fields.number("mu"),
        norm=fields.number("norm", null=math.inf),
        lower_bound=None if fields["lower_bound"] is None else fields.number("lower_bound"),
        reached=tuple(Reached(*subject(e), e.number("value")) for e in fields.objects("reached")),
        _points=_points(fields),
        certificates=tuple(map(certificate, fields.objects("certificates"))),
        saturation=tuple(
            map(_sector, fields.objects("saturation") if "saturation" in document else ())
        ),
        witness=None if witness is None else witness_from_data(witness, goals),
        backend=fields.text("backend"),
        solvers=tuple(map(str, fields.items("solvers"))),
        strategy=fields.text("strategy"),
        history=tuple(map(_step, fields.objects("history"))),
    )


def _points(fields: Fields) -> tuple[dict[str, float], ...]:
    entries = fields.objects("worst_cases") if "worst_cases" in fields.document else []
    points = tuple({name: each.number(name) for name in each.document} for each in entries)
    if points and len(points) != len(fields.items("reached")):
        raise InputError("worst_cases must have an entry for each value that is reached.")
    return points


def _sector(entry: Fields) -> SaturationCertificate:
    return SaturationCertificate(**{name: entry.square(name) for name in _SECTOR})


def _flag(document: Mapping[str, Any], key: str) -> bool:
    if not isinstance(value := document.get(key, False), bool):
        raise InputError(f"{key} must be true or false, not {value!r:.40}.")
    return value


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
        return tap_pattern(plant, stored, order)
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
