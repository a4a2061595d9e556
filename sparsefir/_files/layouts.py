"""Finding a plant's blocks among a file's variables, under the names that engineers give them."""

import math
import re
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError, unknown_name
from sparsefir._files.sparse import has_nonzero, same_matrix
from sparsefir._files.variables import Kind, Scope, Variable, name_key
from sparsefir._limits import check_expanded
from sparsefir._models.blocks import (
    BLOCKS,
    Blocks,
    check_block_shape,
    checked_blocks,
    partition,
)

_D_BLOCKS = "D11", "D12", "D21", "D22"
_DELAYS = "inputdelay", "outputdelay", "internaldelay", "iodelay", "iodelaymatrix"
_MODEL_CLASSES = {"ss", "tf", "zpk", "genss", "uss", "idss", "idtf"}


def find_plant(top: Scope, variable: str | None) -> Scope:
    """Return the scope that holds the plant: the named struct, the top, or the only struct."""
    if variable is None and _holds_plant(top):
        return top
    scopes = list(top.walk())
    if variable is not None:
        named = [scope for scope in scopes[1:] if scope.name == variable]
        if not named:
            raise unknown_name("struct", variable, (scope.name for scope in scopes[1:]))
        scopes = named
    found = [scope for scope in scopes if _holds_plant(scope)]
    if len(found) > 1:
        raise InputError(
            f"There is a plant in each of {', '.join(scope.name for scope in found)}. "
            f"Choose one with variable={found[0].name!r}, or save it alone."
        )
    if not found:
        raise InputError(_no_plant(scopes))
    return found[0]


def _lacking(scope: Scope) -> list[str]:
    """Return the blocks that a plant given block by block still needs."""
    aliases = {"B2": "B", "C2": "C"}
    return [n for n in BLOCKS[:5] if n not in scope and aliases.get(n, n) not in scope]


def _is_whole(scope: Scope) -> bool:
    packed = "ABCD" in scope and "nx" in scope
    return packed or all(name in scope for name in "ABC")


def _holds_plant(scope: Scope) -> bool:
    return not _lacking(scope) or _is_whole(scope)


def _no_plant(scopes: list[Scope]) -> str:
    nearest = min(scopes, key=lambda scope: len(_lacking(scope)))
    parts = [_holdings(scopes[0])]
    if nearest is not scopes[0]:
        parts.append(_holdings(nearest))
    parts.append(
        f"It lacks {', '.join(_lacking(nearest))}. A plant needs A, B1, B2 (or B), C1 and C2 "
        "(or C), or else A, B, C and D with nmeas and ncon."
    )
    models = [
        f"{scope.name}.{variable.name}".lstrip(".")
        for scope in scopes
        for variable in scope.variables
        if variable.kind is Kind.OBJECT and variable.note in _MODEL_CLASSES
    ]
    if models:
        parts.append(
            "Only MATLAB can open a model object. Export it there with: "
            f"assert(~hasdelay({models[0]})); [A, B, C, D, Ts] = ssdata({models[0]}); "
            "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts'). The assertion stops a model with "
            "delays, which ssdata drops: apply absorbDelay or pade to that first."
        )
    return " ".join(parts)


def _holdings(scope: Scope) -> str:
    return f"{f'The struct {scope.name}' if scope.name else 'The file'} holds {scope}."


def read_blocks(scope: Scope, nmeas: int | None, ncon: int | None, sparse: bool) -> Blocks:
    """Return the nine blocks of the plant in this scope."""
    nmeas, ncon = _count(scope, "nmeas", nmeas), _count(scope, "ncon", ncon)
    if not _lacking(scope):
        blocks = _named_blocks(scope, sparse)
        ny, nu = blocks["D22"].shape
        for name, given, size in (("nmeas", nmeas, ny), ("ncon", ncon, nu)):
            if given not in (None, size):
                raise InputError(f"{name} is {given}, and the blocks say {size}. Leave it out.")
    elif nmeas is None or ncon is None:
        missing = " and ".join(n for n, v in (("nmeas", nmeas), ("ncon", ncon)) if v is None)
        raise InputError(
            f"{_holdings(scope)} It lacks {', '.join(_lacking(scope))}, or else {missing} to "
            "split it as a whole system: the last nmeas outputs are measured, and the last ncon "
            "inputs are controls. Give those (--nmeas, --ncon), or add them to the file."
        )
    else:
        blocks = checked_blocks(
            partition(*_whole_system(scope, sparse), nmeas, ncon, sparse), sparse
        )
    _refuse_delays(scope)
    return blocks


def _count(scope: Scope, name: str, given: int | None) -> int | None:
    stated = scope.scalar(name)
    if isinstance(stated, float) and stated.is_integer():
        stated = int(stated)
    counts = {whole_number(name, count) for count in (given, stated) if count is not None}
    if len(counts) > 1:
        raise InputError(f"{name} = {given} contradicts the file, which says {stated}.")
    return counts.pop() if counts else None


def _read(scope: Scope, sources: dict[str, str], sparse: bool) -> dict[str, Any]:
    """Return the value for each role, once all their shapes are known to be within the limits."""
    found = {role: variable for role, name in sources.items() if (variable := scope.find(name))}
    for role, variable in found.items():
        check_block_shape(role, variable.shape, sparse)
    dense = [variable for variable in found.values() if not (sparse and variable.is_sparse)]
    remedy = " Give sparse=True (--sparse)." * any(variable.is_sparse for variable in dense)
    check_expanded("The plant", sum(8 * math.prod(variable.shape) for variable in dense), remedy)
    return {role: variable.numbers(sparse=sparse) for role, variable in found.items()}


def _matrix(scope: Scope, name: str, sparse: bool) -> Any:
    value = scope.numbers(name, sparse=sparse)
    return value.tocsr() if scipy.sparse.issparse(value) else np.atleast_2d(real_array(name, value))


def _whole_system(scope: Scope, sparse: bool) -> tuple[Any, Any, Any, Any]:
    if all(name in scope for name in "ABC"):
        if "D" not in scope and (named := [name for name in _D_BLOCKS if name in scope]):
            raise InputError(f"The file has {named[0]} beside a whole B and C. Give a whole D.")
        given = _read(scope, {name: name for name in "ABCD"}, sparse)
        return given["A"], given["B"], given["C"], given.get("D")
    packed, nx = _matrix(scope, "ABCD", sparse), _count(scope, "nx", None)
    if nx is None or packed.ndim != 2 or nx >= min(packed.shape):
        raise InputError(f"ABCD has shape {packed.shape}, and cannot hold nx = {nx} states.")
    return packed[:nx, :nx], packed[:nx, nx:], packed[nx:, :nx], packed[nx:, nx:]


def _named_blocks(scope: Scope, sparse: bool) -> Blocks:
    sources = {name: name for name in (*BLOCKS, "D22")}
    sources |= {name: name[0] for name in ("B2", "C2") if name not in scope}
    given = _read(scope, sources, sparse)
    blocks = checked_blocks(given, sparse)
    if sources["B2"] == "B" and "D12" not in given:
        _refuse_stacked("B", blocks["B1"].T, blocks["B2"].T)
    if sources["C2"] == "C" and "D21" not in given:
        _refuse_stacked("C", blocks["C1"], blocks["C2"])
    missing = [name for name in _D_BLOCKS if name not in given]
    if missing and "D" in scope:
        aliased = sources["B2"] == "B" or sources["C2"] == "C"
        blocks |= _from_plain_d(scope, blocks, missing, aliased)
    _refuse_misspelt(scope, blocks, missing)
    return blocks


def _refuse_stacked(name: str, first: Array, second: Array) -> None:
    rows = first.shape[0]
    if second.shape[0] > rows and has_nonzero(first) and same_matrix(second[:rows], first):
        raise InputError(
            f"{name} begins with {name}1, so it could be {name}2 or the two stacked. "
            f"Give {name}2 under that name."
        )


def _from_plain_d(scope: Scope, blocks: Blocks, missing: list[str], aliased: bool) -> Blocks:
    """Return the blocks that a variable named D stands for: all four, or D22 beside B and C."""
    sparse = scipy.sparse.issparse(blocks["A"])
    D = _matrix(scope, "D", sparse)
    (nz, nw), (ny, nu) = blocks["D11"].shape, blocks["D22"].shape
    if D.shape == (nz + ny, nw + nu):
        parts = dict(
            zip(_D_BLOCKS, (D[:nz, :nw], D[:nz, nw:], D[nz:, :nw], D[nz:, nw:]), strict=True)
        )
        for name, part in parts.items():
            if name not in missing and not same_matrix(part, blocks[name]):
                raise InputError(f"{name} differs from its part of D. Keep one of the two.")
        return parts
    if not has_nonzero(D):
        return {}
    if "D22" in missing and math.prod(D.shape) == ny * nu and (aliased or missing == ["D22"]):
        D22 = scope.numbers("D", sparse=sparse)
        return {"D22": checked_blocks({**blocks, "D22": D22}, sparse)["D22"]}
    if missing == ["D22"]:
        return {}  # it cannot be the one block that is absent
    raise InputError(
        f"It is not clear which block {scope.find('D')} is. Name it one of {', '.join(missing)}, "
        "or remove it."
    )


def _refuse_misspelt(scope: Scope, blocks: Blocks, missing: list[str]) -> None:
    """An absent D block is zero, so one under another name must not pass unnoticed."""
    for variable in scope.variables:
        key = name_key(variable.name)
        if not re.fullmatch(r"d[\dlixwuzy]{1,3}", key) or key.upper() in _D_BLOCKS:
            continue
        sizes = [size for size in variable.shape if size != 1]
        for name in missing:
            fits = sizes == [size for size in blocks[name].shape if size != 1]
            parameter = not sizes and variable.name[0] == "d"  # such as a damping d1
            if variable.kind is Kind.NUMBERS and fits and not parameter:
                raise InputError(
                    f"There is no {name}, and {variable} has its shape. Rename that to {name}, "
                    f"or give {name} as 0."
                )


def read_mass_matrix(scope: Scope, nx: int) -> Any:
    """Return a plant's E, if the file has one.

    A number or a vector could be a diagonal, or something else, such as Young's modulus.
    """
    if (E := _mass_variable(scope, nx)) is None:
        return None
    if E.kind is not Kind.NUMBERS or math.prod(E.shape) != nx * nx:
        raise InputError(
            f"{E} may stand for the E of a descriptor system, E x' = A x + B u. Give that as a "
            f"matrix of {nx} by {nx} numbers, or remove it if it is something else."
        )
    return E.numbers(sparse=True)


def refuse_other_dynamics(scope: Scope, nx: int) -> None:
    """Refuse the parts of a MATLAB model that would change a controller if they were ignored."""
    if (E := _mass_variable(scope, nx)) is not None:
        raise InputError(
            f"{E} looks like the E of a descriptor system, E x' = A x + B u. Multiply A and B by "
            "its inverse, or remove it if it is something else."
        )
    _refuse_delays(scope)


def _mass_variable(scope: Scope, nx: int) -> Variable | None:
    usual_name = "E" if any(variable.name == "A" for variable in scope.variables) else "e"
    named = (each for each in scope.variables if each.name in ("E", usual_name))
    return next((each for each in named if _could_be_mass_matrix(each, nx)), None)


def _refuse_delays(scope: Scope) -> None:
    for variable in scope.variables:
        delay = name_key(variable.name) in _DELAYS
        if delay and real_array(variable.name, variable.numbers()).any():
            raise InputError(
                f"{variable.name} is not zero. Put the delay in the states first, as MATLAB's "
                "absorbDelay and pade do."
            )


def _could_be_mass_matrix(E: Variable, nx: int) -> bool:
    """Whether ignoring E could change the plant. A scalar or a vector stands for a diagonal."""
    if E.kind is not Kind.NUMBERS:
        return E.kind is not Kind.STRUCT
    size = math.prod(E.shape)
    if not size or (E.shape != (nx, nx) and size not in (1, nx)):
        return False
    value = E.numbers(sparse=E.shape == (nx, nx))
    if E.shape != (nx, nx):
        return bool((real_array("E", value) != 1).any())
    matrix = scipy.sparse.csr_array(value if E.is_sparse else real_array("E", value))
    return matrix.count_nonzero() != nx or bool((matrix.diagonal() != 1).any())
