"""Plants in files."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array, positive_number, real_array
from sparsefir._errors import InputError
from sparsefir._files.containers import our_format, read_scope, write_variables
from sparsefir._files.documents import stamp
from sparsefir._files.folder import is_folder, write_matrices
from sparsefir._files.layouts import find_plant, read_blocks, read_mass_matrix
from sparsefir._files.pattern import carried_pattern, stored_pattern
from sparsefir._files.sparse import has_nonzero
from sparsefir._files.uncertainty import stored_uncertainty, uncertainty_variables
from sparsefir._files.variables import Kind, Scope, signal_names
from sparsefir._io.keeping import note_input
from sparsefir._io.paths import PathLike, as_path, naming
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.pattern import links_for, zeros_and_ones
from sparsefir._models.plant import Plant, Source, of_blocks
from sparsefir._models.sample_time import settle_sample_time

_SOURCE = "source_"  # the prefix of the variables of the model that a plant was made from


class _Field(NamedTuple):
    """A keyword and attribute of `Plant` that a file may hold under the same name."""

    read: Callable[[Scope], Any]
    is_stored: Callable[[Plant], bool]
    version: int  # the first of the format whose readers do not misread a file with it


def _time_unit(scope: Scope) -> object:
    stored = scope.find("time_unit")
    return "".join(stored.strings()) if stored and stored.kind is Kind.TEXT else None


_FIELDS = {
    "names": _Field(signal_names, lambda plant: bool(plant.names), version=1),
    "time_unit": _Field(_time_unit, lambda plant: plant.time_unit != "s", version=3),
}


def load_plant(
    path: PathLike,
    *,
    dt: float | None = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    sample_at: float | None = None,
    delay_measurement: bool = False,
    variable: str | None = None,
    sparse: bool | None = None,
) -> Plant:
    """Read a plant from a JSON file, a NumPy archive, a MAT-file of any version, or a folder.

    A folder has a CSV or Matrix Market file for each matrix, such as ``A.csv``. The file holds
    A, B1, B2 (or B), C1 and C2 (or C), with any of D11, D12, D21 and D22, or else a
    whole system A, B, C, D. Either may have a mass matrix E.
    Names may be in any letter case, and inside a struct.

    Parameters
    ----------
    dt
        The sample time, or 0 for continuous time, where the file has neither dt nor Ts.
    nmeas, ncon
        How many of a whole system's last outputs are measured and last inputs are controls,
        where the file does not say.
    sample_at, delay_measurement
        As for `Plant`.
    variable
        The struct to read, where several hold a plant.
    sparse
        Make a sparse plant, and never form a dense matrix from a sparse one in the file. By
        default only a plant that was sparse when it was saved is sparse.
    """
    note_input(path, "plant")
    with naming(path):
        scope = _plant_scope(read_scope(path), variable)
        return plant_in(scope, dt, nmeas, ncon, sample_at, delay_measurement, sparse)


def load_plant_and_pattern(
    path: PathLike, *, variable: str | None = None, **reading: Any
) -> tuple[Plant, Any]:
    """Like `load_plant`, with the pattern that the file carries, if any."""
    with naming(path):
        top = read_scope(path)
        scope = _plant_scope(top, variable)
        plant = plant_in(scope, **reading)
        return plant, carried_pattern(scope if "pattern" in scope else top, plant.sparse)


def _plant_scope(top: Scope, variable: str | None) -> Scope:
    is_result = our_format(top) == stamp("result")["format"]  # whose controller has an A too
    return find_plant(top, variable or ("plant" if is_result else None))


def plant_in(
    scope: Scope,
    dt: float | None = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    sample_at: float | None = None,
    delay_measurement: bool = False,
    sparse: bool | None = None,
) -> Plant:
    """Return the plant whose variables these are."""
    sparse = bool(scope.scalar("keep_sparse") if sparse is None else sparse)
    blocks = read_blocks(scope, nmeas, ncon, sparse)
    plant = of_blocks(
        blocks,
        E=read_mass_matrix(scope, blocks["A"].shape[0]),
        dt=settle_sample_time(stated_sample_time(scope), dt, "struct" if scope.name else "file"),
        sparse=sparse,
        **{name: field.read(scope) for name, field in _FIELDS.items() if name in scope},
    )
    if dropped := scope.scalar("dropped_in_sampling"):
        plant.dropped = positive_number("dropped_in_sampling", dropped)
    plant._weight_states = _weight_states(scope, blocks["A"].shape[0])
    plant._source = _source(scope, plant)
    plant._uncertainty = stored_uncertainty(scope, plant)
    plant._sample(sample_at, delay_measurement)
    return plant


def _source(scope: Scope, plant: Plant) -> Source | None:
    """Return the model that a plant was made from, if the file holds one.

    A plant whose matrices were edited is a model of its own, and only its timing is kept.
    """
    if f"{_SOURCE}B1" not in scope:
        return None
    stated = scope.numbers("fingerprint")
    own = [each for each in scope.variables if each.name.startswith(_SOURCE)]
    own = [dataclasses.replace(each, name=each.name.removeprefix(_SOURCE)) for each in own]
    scope = Scope(own, scope.name, scope.from_matlab)
    late = bool(scope.scalar("late_y"))
    if stated is not None and not _has_fingerprint(plant, real_array("fingerprint", stated)):
        return Source(copy.copy(plant), delay_measurement=True) if late else None
    given = plant_in(scope, sparse=plant.sparse)
    if plant.dt and not given.dt:  # as it was when it was sampled
        given = given._explicit()
    times = real_array(
        "source_dead_times", scope.numbers("dead_times") if "dead_times" in scope else []
    )
    sizes = given.nu, given.ny, given.nw - times.size, given.nz - times.size
    if sizes != (plant.nu, plant.ny, plant.nw, plant.nz) or not (times > 0).all():
        raise InputError(
            f"The variables {_SOURCE}* hold the model that the plant was made from, and no longer "
            "fit it. Remove them, or make the plant again."
        )
    return Source(
        given,
        late,
        bool(scope.scalar("tustin")),
        tuple(times.ravel().tolist()),
        int(positive_number("source_pade", order)) if (order := scope.scalar("pade")) else 0,
    )


def _fingerprint(plant: Plant) -> tuple[Array, Array]:
    """Return a weighted sum of each matrix's entries, and the same of their moduli."""

    def weighted(M: Array) -> float:
        left, right = (2 + np.cos(np.arange(size) ** 2.0) for size in M.shape)
        return float(left @ (M @ right))

    matrices = *plant.matrices, plant.D22
    return np.array([weighted(M) for M in matrices]), np.array([weighted(abs(M)) for M in matrices])


def _has_fingerprint(plant: Plant, stated: Array) -> bool:
    sums, sizes = _fingerprint(plant)
    return stated.size == sums.size and bool((np.abs(stated.ravel() - sums) <= 1e-12 * sizes).all())


def _weight_states(scope: Scope, nx: int) -> tuple[int, ...]:
    """Return the states that are marked with 1 as those of performance weights."""
    if (stored := scope.numbers("weight_states")) is None:
        return ()
    marks = zeros_and_ones(stored, "weight_states").ravel()
    if len(marks) != nx:
        raise InputError(f"weight_states must hold a 0 or a 1 for each of the {nx} states.")
    return tuple(np.flatnonzero(marks).tolist())


def stated_sample_time(scope: Scope) -> Any:
    """Return the file's dt or Ts, or None."""
    dt, Ts = scope.scalar("dt"), scope.scalar("Ts")
    if dt is not None and Ts is not None and dt != Ts:
        raise InputError(f"dt is {dt} and Ts is {Ts}. Keep the one that is the sample time.")
    return Ts if dt is None else dt


def save_plant(plant: Plant, path: PathLike, *, pattern: object = None) -> None:
    """Write a plant, and a pattern with it if one is given, as ``.json``, ``.npz`` or ``.mat``.

    A name that ends in a slash is a new folder, which gets a Matrix Market file for each matrix.
    """
    if not isinstance(plant, Plant):
        raise InputError(f"Give a Plant and then a file's name, not {type(plant).__name__}.")
    carried = {} if pattern is None else {"pattern": stored_pattern(_fitted(plant, pattern))}
    # A reader of version 1 would take the weights' states for the loop's.
    is_derived = plant._source or plant._uncertainty or plant._descriptor or plant.E is not None
    version = 3 if is_derived else 2 if plant._weight_states or plant.sparse else 1
    version = max([version, *(each.version for each in _FIELDS.values() if each.is_stored(plant))])
    variables = {**stamp("plant", version), **carried, **plant_variables(plant)}
    if is_folder(path):
        write_matrices(as_path(path), variables)
    else:
        write_variables(path, variables)


def _fitted(plant: Plant, pattern: object) -> Any:
    links = links_for(plant, pattern)
    return links[0] if plant.sparse and links.shape[:-2] == (1,) else links


def plant_variables(plant: Plant) -> dict[str, Any]:
    """Return what is stored of a plant. With dt last, a file that is cut short cannot load."""
    uncertain, plant = uncertainty_variables(plant), plant._descriptor or plant
    stored = {
        name: getattr(plant, name) for name, field in _FIELDS.items() if field.is_stored(plant)
    }
    if plant._weight_states:
        stored["weight_states"] = np.isin(np.arange(plant.nx), plant._weight_states).astype("u1")
    if plant.sparse:
        stored["keep_sparse"] = 1
    if plant.dropped:
        stored["dropped_in_sampling"] = plant.dropped
    if source := plant._source:
        given = plant_variables(source.plant)
        given.pop("names", None)
        flags = {"late_y": source.delay_measurement, "tustin": source.tustin, "pade": source.pade}
        given |= {name: int(value) for name, value in flags.items() if value}
        given |= {"dead_times": np.array(source.delays)} if source.delays else {}
        if np.isfinite(sums := _fingerprint(plant)[0]).all():
            stored["fingerprint"] = sums
        stored |= {_SOURCE + name: value for name, value in given.items()}
    if plant.E is not None:
        stored["E"] = plant.E if plant.sparse else plant.E.toarray()
    if has_nonzero(plant.D22):
        stored["D22"] = plant.D22
    return {**stored, **uncertain, **dict(zip(BLOCKS, plant.matrices, strict=True)), "dt": plant.dt}
