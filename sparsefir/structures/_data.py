"""Structures and controllers as plain data: dicts of text, numbers and nested lists.

No value is NaN or infinite. None stands for a coefficient that is not fixed, or for no bound.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, positive_number, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._models.controller import Controller
from sparsefir._models.foreign import ForeignSystem, linear_system
from sparsefir._models.pattern import tap_pattern
from sparsefir._models.plant import Plant
from sparsefir._models.sample_time import sample_time
from sparsefir._models.wiring import system_matrix
from sparsefir._numerics.sparse import Stack, sparse_matrix
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import bound_pair, numbers
from sparsefir.structures._free import Free, of_realization
from sparsefir.structures._kinds import Basis, Fir, Laguerre, Pid
from sparsefir.structures._parametric import Parametric
from sparsefir.structures._parametrization import Parametrization
from sparsefir.structures._structure import Structure
from sparsefir.structures._sums import finite

KINDS: dict[str, type[Structure]] = {
    cls.kind: cls for cls in (Fir, Pid, Laguerre, Basis, Free, Parametric)
}

_KEYS = {"_entries": "entries"}


def as_structure(plant: Plant, given: object, order: object, initial: object = None) -> Structure:
    """Return a structure as it is, and for a pattern the FIR filter that it stands for.

    An order of None is that of a pattern with layers, or else that of `initial`, or else 0.
    """
    if isinstance(given, Structure):
        if order is not None and order != getattr(given, "order", None):
            raise InputError(
                f"order is for a bare pattern, and {given} has its own dynamics. Leave order out."
            )
        return given
    if (kind := getattr(given, "__name__", None)) in KINDS:
        raise InputError(f"{kind} makes a structure, so call it: {kind}(pattern, ...).")
    if order is not None:
        return Fir(tap_pattern(plant, given, whole_number("order", order)))
    structure = Fir(given)
    if np.ndim(structure.pattern) == 3 or initial is None or isinstance(initial, Mapping):
        return structure
    if isinstance(initial, Controller):
        return structure._with(order=initial.order if hasattr(initial, "taps") else 0)
    taps = finite(initial)
    return structure._with(order=len(taps) - 1 if taps.ndim == 3 and len(taps) else 0)


def structure_of(controller: Controller) -> Structure:
    """Return a structure that has this controller, with the same states."""
    if controller._structure is not None:
        structure: Structure = controller._structure._settled(controller)
        return structure
    if hasattr(controller, "taps"):
        return Fir([tap != 0 for tap in controller.taps])
    return of_realization(controller._dense().state_space())


def structure_to_data(structure: Structure) -> dict[str, Any]:
    """Return "kind", and the arguments of the function of that name which were given."""
    data: dict[str, Any] = {"kind": structure.kind}
    for field in dataclasses.fields(structure):
        value = getattr(structure, field.name)
        if value is None or callable(value):
            continue
        if field.name == "bounds":
            value = _each(value, bound_pair)
        elif field.name in ("tied", "fixed"):
            value = _each(value, lambda part: numbers("tied or fixed", part))
        data[_KEYS.get(field.name, field.name)] = _plain(value)
    return data if math.isinf(structure._limit) else data | {"max_gain": structure._limit}


def structure_from_data(data: object) -> Structure:
    """Invert `structure_to_data`. A filter may also be a number, or a dict of num and den."""
    if not isinstance(data, Mapping):
        raise InputError('A structure must be a table with a kind, such as kind = "pid".')
    cls = KINDS[one_of("kind of structure", data.get("kind"), KINDS)]
    fields = {_KEYS.get(field.name, field.name): field for field in dataclasses.fields(cls)}
    arguments = {
        fields[one_of(f"key of a {cls.kind} structure", key, fields)].name: value
        for key, value in data.items()
        if key not in ("kind", "max_gain")
    }
    for key, field in fields.items():
        if field.default is dataclasses.MISSING and key not in data:
            raise InputError(f"A {cls.kind} structure needs {key}.")
    limit = positive_number("max_gain", data["max_gain"]) if "max_gain" in data else math.inf
    return cls(**arguments)._limited(limit)


def controller_to_data(controller: Controller) -> dict[str, Any]:
    """Return "dt" with "taps", or with "A" to "D"; and "structure" and "gains" if it has them."""
    data: dict[str, Any] = {"dt": controller.dt}
    if hasattr(controller, "taps"):
        data["taps"] = controller.taps
    else:
        data |= zip("ABCD", controller.state_space(), strict=False)
    if controller._structure is not None:
        data["structure"] = structure_to_data(controller._structure)
        data["gains"] = {name: gain for name, gain in controller.gains.items() if gain.size}
    return {key: _plain(value) for key, value in data.items()}


def controller_from_data(data: Mapping[str, Any]) -> Controller:
    """Invert `controller_to_data`, to the last bit. The gains must be those of the matrices."""
    if missing := [
        key for key in (["dt"] if "taps" in data else [*"ABCD", "dt"]) if key not in data
    ]:
        raise InputError(f"The controller lacks {', '.join(missing)}.")
    dt = sample_time(data["dt"])
    if "taps" in data:
        controller = Controller(data["taps"], dt)
    elif all(scipy.sparse.issparse(data[key]) for key in "ABCD"):
        A, B, C, D = (sparse_matrix(key, data[key]) for key in "ABCD")
        if not (A.shape == (B.shape[0], C.shape[1]) and D.shape == (C.shape[0], B.shape[1])):
            raise InputError("The controller's A, B, C and D do not fit together.")
        controller = Controller._realized(StateSpace(A, B, C, D, dt))
    else:
        matrices = linear_system("the controller", {key: data[key] for key in "ABCD"})
        controller = Controller._realized(matrices.at(dt, "The controller"))
    if data.get("structure") is None:
        return controller
    if not isinstance(data.get("gains"), Mapping):
        raise InputError("The controller has a structure, and lacks its gains.")
    structure = structure_from_data(data["structure"])
    plant = _sized(controller)
    if isinstance(structure, Parametric):
        structure = structure._resolved(plant)
        structure._describing(controller, data["gains"])
        if breach := next(structure._breaches(controller), None):
            raise InputError(f"{breach} Save it again, or remove its structure.")
        return controller
    fitted = structure._fitted(plant)
    if isinstance(structure, Free) and not _obeys(fitted, data["gains"]):
        # Format version 2 could hold links that were to be tied and were not. They stay the law.
        fitted = structure._with(tied=None)._fitted(plant)
    rebuilt = fitted.rebuilt(data["gains"])
    if not have_same_matrices(controller, rebuilt):
        raise InputError(
            "The controller's gains do not give its matrices, so one of them has been changed. "
            "Save it again, or remove its structure to use the matrices alone."
        )
    return controller._described(rebuilt._structure, rebuilt._law, rebuilt.gains)


def have_same_matrices(given: Controller, made: Controller) -> bool:
    """Say whether two controllers have the same realization, but for rounding and states' units."""
    if given._is_sparse and made._is_sparse and given._gain.shape == made._gain.shape:
        excess = abs(given._gain - made._gain) - 1e-9 * abs(made._gain)
        if excess.max() <= 0:  # which spares a large law its dense matrices
            return True
    own, other = (each._dense().state_space() for each in (given, made))
    found, wanted = system_matrix(own), system_matrix(other)
    if found.shape != wanted.shape or len(own.A) != len(other.A):
        return False
    driven, seen = (
        [np.linalg.norm(M, axis=axis) for M in pair]
        for pair, axis in (((own.B, other.B), 1), ((other.C, own.C), 0))
    )
    with np.errstate(all="ignore"):
        t = np.select(
            [np.prod(driven, 0) > 0, np.prod(seen, 0) > 0],
            [np.divide(*driven), np.divide(*seen)],
            1.0,
        )
    scaled = found * np.r_[t, np.ones(given.ny)] / np.r_[t, np.ones(given.nu)][:, None]
    tolerance = 1e-13 * np.abs(wanted).max()
    return any(np.allclose(each, wanted, 1e-9, tolerance) for each in (found, scaled))


def as_pid(short: Controller, law: Controller) -> Controller | None:
    """Return the rounding of a PID as the PID that it exactly is, or None if it is not one."""
    pid, (A, B, C, D, dt) = law._structure and structure_of(law), short.state_space()
    if not isinstance(pid, Pid) or pid.series is not None:
        return None
    rates = (bool(dt) - A.diagonal()) / (dt or 1.0)  # which are 0, and 1 / (Tf + dt)
    lag = 1 / rates.max() if rates.any() and rates.max() > 0 else 0.0
    Ki, residue = (C[:, x] @ B[x] / (dt or 1.0) for x in (rates == 0, rates != 0))
    gains = {"Kp": D + lag * residue, "Ki": Ki, "Kd": -(lag**2) * residue}
    gains = {name: gains[name] + 0.0 for name in pid._names()}
    pattern = np.asarray(pid.pattern) | np.array([gain != 0 for gain in gains.values()])
    Tf = max(lag - dt, 0.0) if lag else pid.derivative_filter
    if law._structure._is_tuned:  # so that Tf stays among the gains
        ends = *law._structure.derivative_filter, Tf
        gains["Tf"], Tf = np.array(Tf), (min(ends), max(ends))
    try:
        plain = Pid(pattern, terms=pid.terms, derivative_filter=Tf)
        made = plain._fitted(_sized(short)).rebuilt(gains)
    except InputError:
        return None
    if not have_same_matrices(short, made):
        return None
    return short._described(made._structure, made._law, made.gains)


def _sized(controller: Controller) -> Plant:
    """Return a plant with no states that the controller fits."""
    nu, ny = controller.nu, controller.ny
    sizes = np.eye(0), np.eye(0, 1), np.eye(0, nu), np.eye(1, 0), np.eye(ny, 0)
    return Plant(*sizes, dt=controller.dt, sparse=controller._is_sparse)


def _obeys(fitted: Parametrization, gains: Mapping[str, Any]) -> bool:
    try:
        fitted.parameters(gains)
    except InputError:
        return False
    return True


def fitted_to(controller: Controller, plant: Plant) -> tuple[Parametrization, Array]:
    """Return the structure of a controller on a plant, and the theta that gives it."""
    controller._as_gain(plant)  # which refuses a plant of other sizes or another sample time
    fitted = structure_of(controller)._fitted(plant)
    return fitted, fitted.parameters(controller)


def _each(option: object, convert: Any) -> object:
    if isinstance(option, Mapping):
        return {name: convert(part) for name, part in option.items()}
    return convert(option)


def _plain(value: Any) -> Any:
    if isinstance(value, ForeignSystem):
        if not len(value.A):
            return value.D.item()
        timed = {} if value.dt is None else {"dt": value.dt}
        return _plain(dict(zip("ABCD", value, strict=False))) | timed
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, tuple) and not isinstance(value, Stack):
        return [_plain(part) for part in value]
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype == bool:
            return array.astype(int).tolist()
        return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
    return value
