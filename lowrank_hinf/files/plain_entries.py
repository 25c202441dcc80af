"""The entries of a Matrix Market file by SciPy's fast parser, for a body that holds nothing but plain numbers.

That parser passes over whatever follows a number that it has read: it takes 1,5 for 1, and the indices "1 2.0" for the
value 0. So it sees only lines that have been checked, and any other file goes to the slower reader.
"""

import inspect
import lzma
import zlib
from typing import IO

import numpy as np
import scipy.io

from ..runtime.checks import Array

_CHUNK = 2**18
_NORMAL = bytes.maketrans(b"dDE\t\r", b"eee  ")
_ALLOWED = b"0123456789e+-. \n"
_AS_ARRAY = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}  # SciPy 1.15


def plain_entries(
    file: IO[bytes], count: int, shape: tuple[int, int] | None
) -> tuple[Array, tuple[Array, Array] | None] | None:
    """The values, and with a `shape` their places from 0. None if the body is not plain, or not as declared."""
    sizes = (
        f"array real general\n{count} 1" if shape is None else f"coordinate real general\n{shape[0]} {shape[1]} {count}"
    )
    body = _CheckedLines(file, f"%%MatrixMarket matrix {sizes}\n".encode(), 1 if shape is None else 3, count)
    try:
        matrix = scipy.io.mmread(body, **_AS_ARRAY)
    except (ValueError, OverflowError, RuntimeError):
        return None
    if not body.is_whole:
        return None
    return (matrix.ravel(), None) if shape is None else (matrix.data, (matrix.row, matrix.col))


class _CheckedLines:
    """A stream that ends early at the first doubt, since an exception must not pass through the parser's threads."""

    def __init__(self, file: IO[bytes], header: bytes, width: int, count: int) -> None:
        self._file, self._ready, self._position = file, header, 0
        self._width, self._waiting, self._ended = width, width * count, False
        self.is_whole = False

    def read(self, size: int = _CHUNK) -> bytes:
        if self._position >= len(self._ready):
            self._ready, self._position = b"" if self._ended else self._next_lines(), 0
            self._ended = not self._ready
        self._position += size
        return self._ready[self._position - size : self._position]

    def _next_lines(self) -> bytes:
        try:
            lines = (self._file.read(_CHUNK) + self._file.readline(_CHUNK)).translate(_NORMAL)
            cut = not lines.endswith(b"\n") and self._file.read(1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            return b""
        self.is_whole = not lines and not self._waiting
        lines += b"" if lines.endswith(b"\n") or not lines else b"\n"
        numbers = (
            0
            if cut or lines.translate(None, _ALLOWED)
            else _count_numbers(np.frombuffer(b"\n" + lines, np.uint8), self._width)
        )
        self._waiting -= numbers
        return lines if numbers and self._waiting >= 0 else b""


def _count_numbers(text: Array, width: int) -> int:
    """0 unless each line has `width` numbers or none, and only its last has a point, an exponent or a sign."""
    blank = text <= ord(" ")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    on_a_line = np.diff(np.searchsorted(starts, np.flatnonzero(text == ord("\n"))))
    marks = np.flatnonzero(~blank & ((text < ord("0")) | (text > ord("9"))))
    number, kind, before = np.searchsorted(starts, marks), text[marks], text[marks - 1]
    is_sign = (kind == ord("+")) | (kind == ord("-"))
    stray_sign = is_sign & (before > ord(" ")) & (before != ord("e"))
    unfinished = (kind != ord(".")) & blank[marks + 1]
    order = (2 * number + (kind == ord("e")))[~is_sign]  # at most a point and then an exponent in each number
    faults = (on_a_line != width) & (on_a_line != 0), number % width, stray_sign, unfinished, np.diff(order) <= 0
    return 0 if any(fault.any() for fault in faults) else len(starts)
