"""MAT-files of versions 4 to 7, in the layout of MathWorks' "MAT-File Format".

SciPy reads version 4. It cannot read the logical sparse matrices and the text that Octave saves in
versions 6 and 7, and a changed byte in those can crash it, so they have a reader here. That checks
each size against the bytes at hand, and unpacks only the variables that are asked for.
"""

import functools
import io
import itertools
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from sparsefir._arrays import Array
from sparsefir._files.sparse import from_columns
from sparsefir._files.variables import (
    Budget,
    Kind,
    Variable,
    array_variable,
    check_variable_count,
    damaged,
)
from sparsefir._limits import MAX_TEXT_LENGTH, check_count, check_shape
from sparsefir._numerics.sparse import Stack

_HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    17: "u2", 18: "u4",
}  # fmt: skip
_UTF8, _UTF16 = 16, 17
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC = range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800
_PEEK = 4096  # bytes that are sure to hold a variable's name and shape


def read_version_5(data: bytes) -> list[Variable]:
    """Return the variables of a file of version 5, 6 or 7."""
    reader = _Reader("<" if data[126:128] == b"IM" else ">")
    with damaged("MAT-file"):
        variables = []
        for element in reader.elements(memoryview(data)[_HEADER_BYTES:]):
            variables.append(reader.top_variable(element))
        return [variable for variable in variables if variable.name]  # MATLAB's own has no name


class _Element(NamedTuple):
    type: int
    data: memoryview


class _Header(NamedTuple):
    array_class: int
    flags: int
    shape: tuple[int, ...]
    name: str
    rest: Iterator[_Element]


class _Reader:
    """The decoder of one file, which has one byte order and one budget."""

    def __init__(self, byte_order: str) -> None:
        self.byte_order, self.budget = byte_order, Budget()

    def elements(self, data: memoryview) -> Iterator[_Element]:
        """Yield tagged elements. One of up to four bytes may share a word with its tag."""
        position = 0
        while position < len(data):
            code, size = struct.unpack_from(self.byte_order + "II", data, position)
            if code == _MATRIX and size:
                size = self.true_size(data, position + 8, size)
            start, end = position + 8, position + 8 + size + (code != _COMPRESSED) * (-size % 8)
            if code >> 16:
                code, size, start, end = code & 0xFFFF, code >> 16, position + 4, position + 8
            if start + size > min(end, len(data)):
                raise ValueError("an element runs past the end")
            yield _Element(code, data[start : start + size])
            position = end

    def true_size(self, data: memoryview, start: int, size: int) -> int:
        """Return the size of a variable, where Octave declares four bytes too many for some text.

        It does so for three or four bytes of UTF-8, and so for every cell and struct around them.
        """
        array_class = struct.unpack_from(self.byte_order + "I", data, start + 8)[0] & 0xFF
        if array_class == _CHAR and size % 8 == 4:
            return size - 4
        if array_class in (_CELL, _STRUCT):
            opening = struct.pack(self.byte_order + "5I", _MATRIX, 52, 6, 8, _CHAR)
            for text in re.compile(re.escape(opening)).finditer(data, start, start + size):
                size -= 4 * (text.start() < start + size)
        return size

    def top_variable(self, element: _Element) -> Variable:
        self.budget.count_variables()
        if element.type != _COMPRESSED:
            return self.inner_variable(element)
        start = zlib.decompressobj().decompress(element.data[: 2 * _PEEK], _PEEK)
        code, size = struct.unpack_from(self.byte_order + "II", start)
        header = self.header(_Element(code, memoryview(start)[8:]))

        def inflate() -> _Element:
            self.budget.spend(header.name, size)
            stream = zlib.decompressobj()
            whole = stream.decompress(element.data, size + 16)
            if not stream.eof or any(whole[8 + size :]):  # the checksum is seen only at the end
                raise ValueError(f"{header.name} is not the size that it declares")
            return _Element(code, memoryview(whole)[8 : 8 + size])

        return self.variable(header.name, header, inflate)

    def inner_variable(self, element: _Element, name: str | None = None) -> Variable:
        if element.type == _MATRIX and not element.data:
            return Variable(name or "", Kind.NUMBERS, lambda: np.zeros((0, 0)), (0, 0))
        header = self.header(element)
        return self.variable(header.name if name is None else name, header, lambda: element)

    def header(self, element: _Element) -> _Header:
        if element.type != _MATRIX:
            raise ValueError(f"an element of type {element.type} stands in place of a variable")
        parts = self.elements(element.data)
        flags = int(self.numbers(next(parts))[0])
        sizes = np.zeros(0) if flags & 0xFF == _OPAQUE else self.numbers(next(parts))
        if len(sizes) > 32 or min(sizes, default=0) < 0:
            raise ValueError("a shape is impossible")
        return _Header(flags & 0xFF, flags, tuple(map(int, sizes)), _name(next(parts).data), parts)

    def variable(self, name: str, header: _Header, whole: Callable[[], _Element]) -> Variable:
        def lazily(kind: Kind, decode: Callable[[_Header], Any], sparse: bool = False) -> Variable:
            @functools.cache
            def read() -> Any:
                with damaged("MAT-file"):
                    opened = self.header(whole())._replace(name=name)
                    value = decode(opened)
                    if any(element.data for element in opened.rest):
                        raise ValueError(f"{name} has data left over")
                    return value

            return Variable(name, kind, read, header.shape, is_sparse=sparse)

        if header.array_class in _NUMERIC:
            return lazily(Kind.NUMBERS, self.dense)
        if header.array_class == _SPARSE:
            return lazily(Kind.NUMBERS, self.sparse, sparse=True)
        if header.array_class == _CHAR:
            return lazily(Kind.TEXT, self.text)
        if header.array_class == _CELL:
            return lazily(Kind.CELL, self.cells)
        if header.array_class == _STRUCT and math.prod(header.shape) == 1:
            return lazily(Kind.STRUCT, self.fields)
        if header.array_class in (_OBJECT, _OPAQUE):
            if header.array_class == _OPAQUE:
                next(header.rest)  # the object system, which comes before the class
            return Variable(name, Kind.OBJECT, note=_name(next(header.rest).data))
        note = "struct array" if header.array_class == _STRUCT else "not a matrix"
        return Variable(name, Kind.OTHER, note=note)

    def numbers(self, element: _Element) -> Array:
        if element.type not in _NUMBER_TYPES:
            raise ValueError(f"{element.type} is not a type of number")
        return np.frombuffer(element.data, self.byte_order + _NUMBER_TYPES[element.type])

    def values(self, header: _Header) -> Array:
        real = self.numbers(next(header.rest))
        return real + 1j * self.numbers(next(header.rest)) if header.flags & _COMPLEX else real

    def dense(self, header: _Header) -> Array:
        if not header.flags & _LOGICAL:
            return self.values(header).reshape(header.shape, order="F")
        parts = list(itertools.islice(header.rest, 3))
        if len(parts) == 3:  # Octave gives a logical sparse matrix the class of a dense one
            check_shape(header.name, header.shape)
            return self.sparse(header._replace(rest=iter(parts))).toarray()
        (stored,) = parts
        return self.numbers(stored).reshape(header.shape, order="F") != 0

    def sparse(self, header: _Header) -> Any:
        rows, starts = self.numbers(next(header.rest)), self.numbers(next(header.rest))
        if not header.flags & _LOGICAL:
            return from_columns(header.name, header.shape, rows, starts, self.values(header))
        stored = next(header.rest)
        in_bytes = len(stored.data) in (len(rows), starts[-1])  # which MATLAB labels as doubles
        values = np.frombuffer(stored.data, "u1") if in_bytes else self.numbers(stored)
        return from_columns(header.name, header.shape, rows, starts, values != 0)

    def text(self, header: _Header) -> list[str]:
        element = next(header.rest)
        check_count(f"The length of the text in {header.name}", len(element.data), MAX_TEXT_LENGTH)
        if not element.data:
            return [""]
        if element.type != _UTF8:
            return text_rows(self.numbers(element).reshape(header.shape[0], -1, order="F"))
        codes = np.frombuffer(element.data, "u1")
        if len(codes) != math.prod(header.shape):  # Octave counts bytes, and others characters
            codes = np.array([ord(letter) for letter in str(element.data, "utf-8", "replace")])
            return text_rows(codes.reshape(header.shape[0], -1, order="F"))
        return text_rows(codes.reshape(header.shape[0], -1, order="F"), utf8=True)

    def cells(self, header: _Header) -> list[Variable]:
        count = math.prod(header.shape)
        self.budget.count_variables(count)
        return [self.inner_variable(next(header.rest), header.name) for _ in range(count)]

    def fields(self, header: _Header) -> list[Variable]:
        width, names = int(self.numbers(next(header.rest))[0]), next(header.rest).data
        starts = range(0, len(names), max(width, 1))
        self.budget.count_variables(len(starts))
        return [self.inner_variable(next(header.rest), _name(names[i : i + width])) for i in starts]


def _name(data: memoryview) -> str:
    return bytes(data[:256]).partition(b"\0")[0].decode("utf-8", "replace")


def text_rows(codes: Array, *, utf8: bool = False) -> list[str]:
    """Return the rows of a matrix of character codes. Those of several are padded with spaces.

    A character that was cut in the middle, as indexing a name can do, becomes U+FFFD.
    """

    def decoded(row: list[int]) -> str:
        if utf8:
            return bytes(row).decode("utf-8", "replace")
        return "".join(map(chr, row)).encode("utf-16", "surrogatepass").decode("utf-16", "replace")

    rows = list(map(decoded, codes.astype(int).tolist()))
    return rows if len(rows) == 1 else [row.rstrip(" ") for row in rows]


def is_version_4(data: bytes) -> bool:
    """The format has no signature, so this asks whether the data starts like a variable."""
    return any(
        len(data) >= 20
        and struct.unpack_from(order + "i", data)[0] in range(first, first + 53)
        and 0 < struct.unpack_from(order + "i", data, 16)[0] < 256
        for order, first in (("<", 0), (">", 1000))
    )


def read_version_4(data: bytes) -> list[Variable]:
    """Return the variables of a version 4 file, which is never compressed."""
    with damaged("MAT-file"):
        stored = scipy.io.loadmat(io.BytesIO(data))
    check_variable_count(len(stored))
    return [array_variable(name, value) for name, value in stored.items()]


def format_mat(variables: Mapping[str, Any]) -> bytes:
    """Return a MAT-file of arrays, numbers, text, and mappings of them."""
    buffer = io.BytesIO()
    names = variables.get("names", {})
    rest = {name: _for_scipy(value) for name, value in variables.items() if name != "names"}
    scipy.io.savemat(buffer, rest, do_compression=True)
    data = buffer.getvalue()
    return data[:_HEADER_BYTES] + (_names_struct(names) if names else b"") + data[_HEADER_BYTES:]


def _for_scipy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _for_scipy(item) for name, item in value.items()}
    if isinstance(value, Stack):
        return np.fromiter(value, object, len(value))
    return float(value) if isinstance(value, int) else value


def _names_struct(names: Mapping[str, Sequence[str]]) -> bytes:
    """Return the signals' names in UTF-16. Octave would cut short the UTF-8 that SciPy writes."""

    def element(code: int, data: bytes) -> bytes:
        return struct.pack("=2I", code, len(data)) + data + bytes(-len(data) % 8)

    def row(array_class: int, length: int, contents: bytes, name: bytes = b"") -> bytes:
        flags, shape = struct.pack("=2I", array_class, 0), struct.pack("=2i", 1, length)
        return element(_MATRIX, element(6, flags) + element(5, shape) + element(1, name) + contents)

    def text(label: str) -> bytes:
        units = label.encode("utf-16", "replace")[2:]
        return row(_CHAR, len(units) // 2, element(_UTF16, units))

    width = struct.pack("=Ii", 4 << 16 | 5, 2)  # of a field's name, as a small element
    fields = element(1, b"".join(signal.encode() + b"\0" for signal in names))
    cells = (row(_CELL, len(each), b"".join(map(text, each))) for each in names.values())
    return row(_STRUCT, 1, width + fields + b"".join(cells), b"names")
