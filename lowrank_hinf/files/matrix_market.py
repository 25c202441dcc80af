"""A reader for Matrix Market files, plain or gzipped, that checks what a header declares before it reads on."""

import gzip
import io
import re
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, MissingFileError
from ..runtime.checks import Array
from ..runtime.memory import require
from .atomic import reading
from .variables import Variable

_WHAT = "a Matrix Market file"
_BANNER = b"%%matrixmarket"
_LINE = 4096
_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_matrix_market(path: Path) -> bool:
    try:
        with _open(path) as file:
            return _BANNER in file.read(32).lower()
    except (OSError, EOFError, ValueError, zlib.error):
        return False


def files_of(path: Path) -> list[Path]:
    """The files of the model that `path` names: a folder, one file of a set, or the common start of their names."""
    folder = path if path.is_dir() else path.parent
    found = [entry for entry in sorted(folder.iterdir()) if entry.is_file()] if folder.is_dir() else []
    found = [f for f in found if not f.name.startswith(".") and (_named_as_matrix(f) or is_matrix_market(f))]
    models = sorted({_split(entry)[0] for entry in found if _split(entry)[1].upper() == "A"})
    prefix: str | None
    if not path.is_dir():
        prefix = _split(path)[0] if path.exists() else path.name
    elif len(models) > 1:
        raise InputError(f"{path} holds several models, {', '.join(models)}; name one, as in {path / models[-1]}")
    else:
        prefix = None
    found = [entry for entry in found if prefix is None or _split(entry)[0] == prefix]
    if not found:
        raise MissingFileError(f"{path} holds no Matrix Market files" if path.is_dir() else f"{path} does not exist")
    return found


def read_matrix_market(paths: list[Path]) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    for path in paths:
        name = _split(path)[1]
        if name in variables:
            raise InputError(f"{path} and another file both give the matrix {name}; pass a list of the files to use")
        variables[name] = matrix_variable(path)
    return variables


def matrix_variable(path: Path) -> Variable:
    with reading(path, _WHAT), _open(path) as file:
        sizes = _header(file)[1]

    def load() -> Any:
        with reading(path, _WHAT), _open(path) as file:
            return _matrix(file, path)

    return Variable("matrix", (sizes[0], sizes[1]), load)


def _named_as_matrix(path: Path) -> bool:
    """Whether the name alone says so, in which case a damaged file is an error and is not passed over."""
    return bool(re.search(r"(?i:\.mtx)(\.gz)?$|\.([ABDE]|[FGH]\d+)(\.gz)?$", path.name))


def _split(path: Path) -> tuple[str, str]:
    """The model's name and the matrix's, from A.mtx, name.A, name_A.mtx and their gzipped forms."""
    stem = re.sub(r"(\.mtx|\.mm)?(\.gz)?$", "", path.name, count=1, flags=re.I)
    match = re.fullmatch(r"(.*)[._-]([^._-]+)", stem)
    return (match[1], match[2]) if match else ("", stem)


def _open(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path, "rb") if packed else open(path, "rb")  # type: ignore[return-value]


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


def _matrix(file: IO[bytes], path: Path) -> Any:
    (layout, field, symmetry), sizes = _header(file)
    rows, columns, mirror = sizes[0], sizes[1], _MIRROR[symmetry]
    if mirror and rows != columns:
        raise ValueError(f"it is declared {symmetry}, but is not square")
    count = sizes[2] if layout == "coordinate" else rows * (rows + mirror) // 2 if mirror else rows * columns
    require(200 * count, f"{path}, which declares {count} entries,")
    table = _table(file, count, _VALUES[field] + 2 * (layout == "coordinate"))
    values = (
        np.ones(count)
        if field == "pattern"
        else table[:, -1]
        if field != "complex"
        else table[:, -2] + 1j * table[:, -1]
    )
    if layout == "array" and not mirror:
        return values.reshape((rows, columns), order="F")
    if layout == "array":
        j, i = np.triu_indices(rows, 0 if mirror > 0 else 1)
    else:
        if not (
            (table[:, :2] >= 1) & (table[:, :2] <= (rows, columns)) & (table[:, :2] == np.round(table[:, :2]))
        ).all():
            raise ValueError("an index lies outside the declared size")
        i, j = table[:, :2].T.astype(np.int64) - 1
    if mirror:
        if (i > j).any() and (i < j).any():
            raise ValueError(f"it is declared {symmetry}, but stores entries on both sides of the diagonal")
        off = i != j
        i, j, values = np.append(i, j[off]), np.append(j, i[off]), np.append(values, mirror * values[off])
    matrix = sp.coo_array((values, (i, j)), shape=(rows, columns))
    return matrix.toarray() if layout == "array" else matrix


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
