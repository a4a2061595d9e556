"""Bringing a stored result of any format version up to the newest, once, as it is loaded."""

import math
from typing import Any

from sparsefir._files.fields import Fields, spelt


def migrated(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a result's document in format version 3."""
    if version == 1 and "goals" not in document:  # no claim that a file makes is passed over
        document = _from_version_1(Fields(document, "The result"))
    if version <= 2:
        document = _from_version_2(Fields(document, "The result"))
    return document


def _from_version_1(old: Fields) -> dict[str, Any]:
    """Spell out the problem: the norm of one plant under an FIR filter, and perhaps an H2 bound."""
    goals: list[dict[str, Any]] = [{"kind": "hinf"}]
    reached = [{"goal": 0, "plant": 0, "value": "inf" if old["norm"] is None else old["norm"]}]
    certificates = []
    if old["P"] is not None and (mu := old.number("mu")) > 0:
        certificates.append({"goal": 0, "plant": 0, "bound": spelt(math.sqrt(mu)), "P": "P"})
    if old["h2"] is not None:
        h2 = Fields(old["h2"], "The H2 certificate")
        goals.append({"kind": "h2", "below": h2.number("bound")})
        reached.append({"goal": 1, "plant": 0, "value": h2["norm"]})
        certificates.append({"goal": 1, "plant": 0, "bound": h2["bound"], "P": "h2.P"})
    backends = [step.text("backend") for step in old.objects("history")]
    return {
        **old.document,
        "structure": {"kind": "fir", "pattern": old["pattern"], "order": old["order"]},
        "goals": goals,
        "reached": reached,
        "certificates": certificates,
        "other_plants": [],
        "solvers": [name for name in dict.fromkeys(backends) if name != "core"],
    }


def _from_version_2(old: Fields) -> dict[str, Any]:
    """Move each matrix that a certificate gave by its key into that certificate."""
    h2 = Fields(old.document.get("h2") or {}, "The H2 certificate")
    elsewhere = {"P": old.document.get("P"), "h2.P": h2.document.get("P")}
    certificates = [
        {**each.document, "P": elsewhere.get(each["P"])}
        if isinstance(each["P"], str)
        else each.document
        for each in old.objects("certificates")
    ]
    return {"candidate": None, **old.document, "certificates": certificates}
