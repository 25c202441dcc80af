"""A reader for Matrix Market files, plain or compressed, that checks what a header declares before it reads on."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from ..numerics.runtime.checks import Array, Matrix
from ..numerics.runtime.memory import require
from .atomic import reading
from .variables import Variable

_WHAT = "a Matrix Market file"
_BANNER = b"%%matrixmarket"
_LINE = 4096
_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_ENTRY_BYTES, _TEXT_ENTRY_BYTES = 64, 200  # at the peak, with the system's own copy: of a plain file, and of any other
_FIRST_ENTRY = 256  # bytes after the header, within which a plain table starts
# An older NumPy reads the integer 1.5 as 1, with a mere warning.
_INDEX_TYPE = np.int32 if np.lib.NumpyVersion(np.__version__) >= "2.4.0" else float


def is_matrix_market(path: Path) -> bool:
    try:
        with _open(path) as file:
            return _BANNER in file.read(32).lower()
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
        return False


def matrix_variable(path: Path) -> Variable:
    with reading(path, _WHAT), _open(path) as file:
        sizes = _header(file)[1]

    def load() -> Matrix:
        with reading(path, _WHAT), _open(path) as file:
            return _matrix(file, path)

    return Variable("matrix", (sizes[0], sizes[1]), load)


def _open(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        head = file.read(6)
    for mark, unpacked in ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ", lzma.open)):
        if head.startswith(mark):
            return unpacked(path, "rb")  # type: ignore[return-value]
    return open(path, "rb")


def _header(file: IO[bytes]) -> tuple[list[str], list[int]]:
    words = file.readline(_LINE).decode("utf-8-sig", "replace").lower().split()
    if len(words) != 5 or words[0] != _BANNER.decode() or words[2] not in ("coordinate", "array"):
        raise ValueError("its first line is not a Matrix Market banner")
    if words[3] not in _VALUES or words[4] not in _MIRROR:
        raise ValueError(f"unknown field or symmetry in {' '.join(words[3:])!r}")
    for _ in range(100_000):
        line = file.readline(16 * _LINE)
        if not line or (line.strip() and not line.lstrip().startswith(b"%")):
            break
    sizes = [int(word) for word in line.split()]
    if len(sizes) != (3 if words[2] == "coordinate" else 2) or min(sizes) < 0:
        raise ValueError("its line of sizes is missing or wrong")
    return words[2:], sizes


def _matrix(file: IO[bytes], path: Path) -> Matrix:
    (layout, field, symmetry), sizes = _header(file)
    rows, columns, mirror = sizes[0], sizes[1], _MIRROR[symmetry]
    if mirror and rows != columns:
        raise ValueError(f"it is declared {symmetry}, but is not square")
    count = sizes[2] if layout == "coordinate" else rows * (rows + mirror) // 2 if mirror else rows * columns
    what, indices = f"{path}, which declares {count} entries,", 2 if layout == "coordinate" else 0
    require(_ENTRY_BYTES * (1 + abs(mirror)) * count, what)
    if (table := _plain_table(file, path, count, indices, _VALUES[field])) is None:
        require(_TEXT_ENTRY_BYTES * count, what)
        table = list(_table(file, count, indices + _VALUES[field]).T)
    values = np.ones(count) if field == "pattern" else table[-2] + 1j * table[-1] if field == "complex" else table[-1]
    with np.errstate(invalid="ignore"):
        places: list[Array] = [place.astype(np.int64 if max(sizes) >= 2**31 else np.int32) for place in table[:indices]]
    for place, given, size in zip(places, table, (rows, columns), strict=False):
        if count and not (place.min() >= 1 and place.max() <= size and np.array_equal(place, given)):
            raise ValueError("an index lies outside the declared size")
        place -= 1
    if not (places or mirror):
        return values.reshape((rows, columns), order="F")
    i, j = places or np.triu_indices(rows, 0 if mirror > 0 else 1)[::-1]
    if mirror:
        if (i > j).any() and (i < j).any():
            raise ValueError(f"it is declared {symmetry}, but stores entries on both sides of the diagonal")
        off = i != j
        i, j, values = np.append(i, j[off]), np.append(j, i[off]), np.append(values, mirror * values[off])
    matrix = sp.coo_array((values, (i, j)), shape=(rows, columns))
    return matrix.toarray() if layout == "array" else matrix


def _plain_table(file: IO[bytes], path: Path, count: int, indices: int, values: int) -> list[Array] | None:
    """The columns of an uncompressed file with plain numbers and nothing else, in half the time of `_table`."""
    if not isinstance(file, io.BufferedReader) or not indices + values:
        return None
    start = file.tell()
    if not file.read(_FIRST_ENTRY).strip():  # NumPy would warn of that
        return None
    types = np.dtype([("", _INDEX_TYPE)] * indices + [("", float)] * values)
    file.seek(0)
    above = file.read(start).count(b"\n")
    try:
        table = np.loadtxt(path.absolute(), types, None, skiprows=above, ndmin=1, encoding="latin-1")
    except (ValueError, OSError, OverflowError):
        return None
    return [table[name] for name in types.names or ()] if len(table) == count else None


def _table(file: IO[bytes], count: int, width: int) -> Array:
    pieces, room = [], 2**16 + 128 * count
    while room > 0 and (piece := file.read(2**20)):
        pieces.append(piece.translate(bytes.maketrans(b"dD", b"ee")))
        room -= len(piece)
    text = b"".join(pieces)
    table = (
        np.loadtxt(io.BytesIO(text), comments="%", ndmin=2)
        if re.search(rb"(?m)^[ \t]*[^%\s]", text)
        else np.zeros((0, width))
    )
    if table.shape != (count, width) or file.read(1):
        raise ValueError(f"it declares {count} entries of {width} numbers, but holds {len(table)} of {table.shape[1]}")
    return table
