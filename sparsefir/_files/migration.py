"""Bringing a stored result of any format version up to the newest, once, as it is loaded."""

import math
from typing import Any

from sparsefir._arrays import real_array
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
    """Put each matrix into its certificate, and add what version 2 left out."""
    h2 = Fields(old.document.get("h2") or {}, "The H2 certificate")
    elsewhere = {"P": old.document.get("P"), "h2.P": h2.document.get("P")}
    certificates = [
        {**each.document, "P": elsewhere.get(each["P"])}
        if isinstance(each["P"], str)
        else each.document
        for each in old.objects("certificates")
    ]
    added = {"candidate": None, "has_target": _had_target(old)}
    return {**added, **old.document, **_gain_in_series(old), "certificates": certificates}


def _had_target(old: Fields) -> bool:
    """Tell a target from a bound that was merely proved, which is tight and has all its digits."""
    mu, norm = old.number("mu"), old.number("norm")
    if not 0 < mu < math.inf or all("below" in goal.document for goal in old.objects("goals")):
        return False
    is_round = any(float(f"{level:.6g}") == level for level in (mu, math.sqrt(mu)))
    return is_round or not math.sqrt(mu) < 1.01 * norm


def _gain_in_series(old: Fields) -> dict[str, Any]:
    """Describe a static gain with a number in series, which was stored as their product alone."""
    structure = old["structure"]
    series = structure.get("series") if isinstance(structure, dict) else None
    if old["taps"] is None or old.document.get("controller") or not isinstance(series, float):
        return {}
    gains = {"taps0": (real_array("taps", old["taps"])[0] / series).tolist()}
    dt = Fields(old["plant"], "The plant")["dt"]
    return {"controller": {"dt": dt, "gains": gains, "structure": structure}}
