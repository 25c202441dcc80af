"""A reader for MATLAB's v5 and v7 files.

This is no leftover to replace by `scipy.io.loadmat`, which is not hardened for untrusted files.
SciPy's reader trusts the sizes and type codes in a file, so a damaged one can exhaust memory or crash the interpreter.
This one checks every length against the bytes that are there, and unpacks only the variables that are asked for.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics.runtime.checks import Array
from ..numerics.runtime.memory import require
from .variables import Variable, from_pointers, require_entries

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _TEXT, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = range(6, 16)
_HEAD = 1024  # enough for a variable's flags, shape and name


def read_matlab5(path: Path) -> dict[str, Variable]:
    variables, size = {}, path.stat().st_size
    with open(path, "rb") as file:
        parser = _Parser("<" if file.read(128)[126:] == b"IM" else ">")
        while tag := file.read(8):
            code, length = struct.unpack(parser.order + "II", tag)
            start = file.tell()
            if code == _MATRIX and parser.may_be_shorter(memoryview(file.read(min(length, _HEAD)))):
                length = parser.true_length(_body(path, start, min(length, size - start), None))
            file.seek(start)
            if code not in (_MATRIX, _COMPRESSED) or start + length > size:
                raise ValueError("it is truncated" if start + length > size else f"unknown element type {code}")
            head, unpacked = file.read(min(length, 4 * _HEAD)), None
            if code == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _HEAD)
                head, unpacked = head[8:], struct.unpack(parser.order + "II", head[:8])[1]
            name, variable = parser.variable(memoryview(head), cache(partial(_body, path, start, length, unpacked)))
            variables[name] = variable
            file.seek(start + length)
    return variables


def _body(path: Path, start: int, length: int, unpacked: int | None) -> memoryview:
    require(length + 2 * (unpacked or 0), f"a variable in {path}")
    with open(path, "rb") as file:
        file.seek(start)
        data = file.read(length)
    if unpacked is None:
        return memoryview(data)
    stream = zlib.decompressobj()
    data = stream.decompress(data, unpacked + 16)
    if not stream.eof:
        raise ValueError("a compressed variable is not of its declared length")
    return memoryview(data)[8:]


class _Parser:
    def __init__(self, order: str) -> None:
        self.order = order

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        return ((code, content) for code, content, _ in self._elements(data))

    def may_be_shorter(self, variable: memoryview) -> bool:
        """Octave declares 4 bytes too many for a text matrix of 3 or 4 letters, and for whatever holds one."""
        return len(variable) > 0 and int(self.numbers(self.elements(variable))[0]) & 0xFF in (_TEXT, _CELL, _STRUCT)

    def true_length(self, variable: memoryview) -> int:
        """That of its parts."""
        flags, shape, _ = self.header(self.elements(variable))
        parts, count = self._elements(variable), 1 if flags & 0xFF == _TEXT else math.prod(shape)
        *_, (_, _, end) = islice(parts, 3)
        if flags & 0xFF == _STRUCT:
            (_, width, _), (_, names, end) = next(parts), next(parts)
            count *= len(names) // max(1, struct.unpack(self.order + "i", width)[0])
        for _ in range(count if end < len(variable) else 0):
            end = next(parts)[2]
        return min(end, len(variable))

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview, int]]:
        """Each one's type, its content, and where the next starts."""
        position = 0
        while position + 8 <= len(data):
            code, length = struct.unpack_from(self.order + "II", data, position)
            if code >> 16:  # a small element keeps its length and its data within the tag
                yield code & 0xFFFF, data[position + 4 : position + 4 + min(4, code >> 16)], position + 8
                position += 8
                continue
            if code == _MATRIX and self.may_be_shorter(inner := data[position + 8 : position + 8 + length]):
                length = self.true_length(inner)
            if position + 8 + length > len(data):
                raise ValueError("an element is longer than the variable that holds it")
            start, position = position + 8, position + 8 + length + -length % 8
            yield code, data[start : start + length], position
        raise ValueError("a variable ends early")

    def numbers(self, elements: Iterator[tuple[int, memoryview]]) -> Array:
        code, data = next(elements)
        if code not in _TYPES:
            raise ValueError(f"unknown number type {code}")
        return np.frombuffer(data, self.order + _TYPES[code])

    def header(self, elements: Iterator[tuple[int, memoryview]]) -> tuple[int, tuple[int, ...], str]:
        flags = int(self.numbers(elements)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.numbers(elements)))
        if min(shape, default=0) < 0:
            raise ValueError("a variable has a negative size")
        return flags, shape, bytes(next(elements)[1]).decode("latin-1")

    def variable(self, head: memoryview, body: Callable[[], memoryview]) -> tuple[str, Variable]:
        if not len(head):
            return "", Variable.holding(np.zeros((0, 0)))
        flags, shape, name = self.header(self.elements(head))
        code = flags & 0xFF
        if code == _SPARSE or code in _NUMERIC:
            kind = "matrix"
        else:
            kinds = {_CELL: "cell", _STRUCT: "struct" if math.prod(shape) == 1 else "struct array", _TEXT: "text"}
            kind = kinds.get(code, "MATLAB object")
        return name, Variable(kind, shape, lambda: self.content(body()))

    def content(self, data: memoryview) -> Any:
        elements = self.elements(data)
        flags, shape, name = self.header(elements)

        def child() -> Variable:
            inner = next(elements)[1]
            return self.variable(inner, lambda: inner)[1]

        def values() -> Array:
            real = self.numbers(elements)
            require_entries(real.size, name)
            return real + 1j * self.numbers(elements) if flags & 0x800 else real

        if flags & 0xFF == _CELL:
            return [child() for _ in range(math.prod(shape))]
        if flags & 0xFF == _STRUCT:
            width, names = int(self.numbers(elements)[0]), bytes(next(elements)[1])
            return {
                names[i : i + width].split(b"\0")[0].decode("latin-1"): child() for i in range(0, len(names), width)
            }
        if flags & 0xFF != _SPARSE:
            return values().reshape(shape, order="F")
        rows, pointers = self.numbers(elements), self.numbers(elements)
        # MATLAB labels the bytes of a logical matrix as doubles, and they are all true anyway.
        entries = np.ones(len(rows)) if flags & 0x200 else values()
        return from_pointers(entries, rows, pointers, (shape[0], shape[1]), by_column=True)
