"""A reader for MATLAB's v4 files, which Scilab and many simulation tools still write."""

import struct
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..numerics.runtime.checks import Array, Matrix
from .variables import Variable, require_entries

_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2
_HEADER, _LONGEST_NAME = 20, 256


class _Header(NamedTuple):
    dtype: np.dtype
    form: int
    rows: int
    columns: int
    is_complex: bool
    name_length: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.rows * self.columns * (1 + self.is_complex)


def is_matlab4(head: bytes) -> bool:
    """The format has no mark, so the first header must make sense, and be followed by a name."""
    header = _header(head[:_HEADER])
    name = head[_HEADER : _HEADER + header.name_length] if header else b""
    return name[:1].isalpha() and name.endswith(b"\0")


def read_matlab4(path: Path) -> dict[str, Variable]:
    variables, size = {}, path.stat().st_size
    with open(path, "rb") as file:
        while start := file.read(_HEADER):
            header = _header(start)
            if header is None:
                raise ValueError("a variable's header makes no sense")
            name, offset = file.read(header.name_length).split(b"\0")[0].decode("latin-1"), file.tell()
            if file.seek(offset + header.count * header.dtype.itemsize) > size:
                raise ValueError("it is truncated")
            load = partial(_full, path, offset, header, name)
            if header.form == _SPARSE:
                variables[name] = Variable.holding(_sparse(load()))
            else:
                variables[name] = Variable("text" if header.form == _TEXT else "matrix", header[2:4], load)
    return variables


def _header(data: bytes) -> _Header | None:
    for order, machine in (("<", 0), (">", 1)) if len(data) == _HEADER else ():
        code, rows, columns, imaginary, length = struct.unpack(f"{order}5i", data)
        precision, form = divmod(code - 1000 * machine, 10)
        is_known_type = 0 <= precision < len(_TYPES) and form <= _SPARSE and imaginary in (0, 1)
        has_shape = rows >= 0 and columns >= 0
        has_name = 1 < length <= _LONGEST_NAME
        if is_known_type and has_shape and has_name:
            return _Header(np.dtype(order + _TYPES[precision]), form, rows, columns, bool(imaginary), length)
    return None


def _full(path: Path, offset: int, header: _Header, name: str) -> Array:
    require_entries(header.count, name)
    parts = np.fromfile(path, header.dtype, header.count, offset=offset).reshape(
        1 + header.is_complex, header.columns, header.rows
    )
    return (parts[0] + 1j * parts[1] if header.is_complex else parts[0]).T


def _sparse(table: Array) -> Matrix:
    """A row for each entry, and a last one for the shape. A fourth column holds imaginary parts."""
    places = table[:, :2].astype(np.int64)
    values = table[:-1, 2] + 1j * table[:-1, 3] if table.shape[1] > 3 else table[:-1, 2]
    return sp.coo_array((values * 1.0, tuple(places[:-1].T - 1)), shape=tuple(places[-1]))
