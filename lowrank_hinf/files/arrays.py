"""States and single matrices from .npy, .npz, .mat, Matrix Market and text files, for the command line."""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..runtime.checks import Array, Matrix, real_array, real_matrix
from .atomic import as_path, reading
from .matrix_market import matrix_variable
from .sources import format_of, open_variables, refuse_unread_format
from .tables import read_table
from .variables import Variable

_STATE_NAMES = ("states", "x", "x0")
_NOTES = 6  # that one message lists


def load_states(source: str, n: int) -> Array:
    return load_rows(source, n, "a state", _STATE_NAMES)


def load_rows(source: str, n: int, what: str, preferred: tuple[str, ...]) -> Array:
    """Rows of n entries, each of them `what`. A single one may be a column. `preferred` are names of variables."""

    def shaped(matrix: Matrix) -> Array:
        table = real_array(source, matrix, copy=False)
        if table.shape == (n, 1) or table.ndim < 2:
            table = table.reshape((-1, 1) if n == 1 else (1, -1))
        if table.shape[-1] != n or not table.size:
            hint = "; each is a row, so transpose it" if len(table) == n else ""
            raise InputError(f"the table is {' × '.join(map(str, table.shape))}, but {what} has {n} entries{hint}")
        return table.reshape(-1, n)

    return _load(source, preferred, lambda shape: n in shape or (n == 1 and not shape), shaped)


def load_matrix(source: str, role: str) -> Matrix:
    """Sparse if it is stored so."""

    def shaped(matrix: Matrix) -> Matrix:
        return real_matrix(source, matrix) if sp.issparse(matrix) else np.atleast_2d(real_array(source, matrix))

    return _load(source, (role.lower(),), lambda shape: True, shaped)


def _load(
    source: str, preferred: tuple[str, ...], fits: Callable[[tuple[int, ...]], bool], shaped: Callable[[Matrix], Matrix]
) -> Matrix:
    """`source` is a path, or path:variable to pick one of several variables. What is skipped is said on stderr."""
    path, chosen = as_path(source), None
    if not path.exists() and ":" in source and as_path(source.rpartition(":")[0] or source).is_file():
        path, chosen = as_path(source.rpartition(":")[0]), source.rpartition(":")[2]
    kind = format_of(path)
    if chosen and kind in ("other", "mtx"):
        raise InputError(f"{path} holds one table and no named variables, so leave out :{chosen}")
    if kind == "other":
        refuse_unread_format(path)
        with reading(path, "a table of numbers"):
            values, skipped = read_table(path, shaped)
        _say_skipped(path, skipped)
        return values
    if kind == "mtx":
        return shaped(matrix_variable(path).load())
    with open_variables(path) as variables:
        name = _picked(path, variables, chosen, preferred, fits)
        _say_skipped(path, [] if chosen else [f"the variable {other}" for other in variables if other != name])
        return shaped(variables[name].load())


def _picked(
    path: Path,
    variables: dict[str, Variable],
    chosen: str | None,
    preferred: tuple[str, ...],
    fits: Callable[[tuple[int, ...]], bool],
) -> str:
    """A variable with a preferred name is never passed over for one that merely has a fitting shape."""
    fitting = [name for name, variable in variables.items() if variable.kind == "matrix" and fits(variable.shape)]
    named = [name for name in variables if name.lower() in preferred]
    meant = [name for name in named if name in fitting] or [name for name in named if name.lower() == preferred[0]]
    names = [chosen] if chosen else meant or fitting or list(variables)
    if len(names) != 1 or names[0] not in variables or variables[names[0]].kind != "matrix":
        listing = ", ".join(f"{name} ({variable.describe()})" for name, variable in variables.items())
        raise InputError(f"{path} holds {listing or 'nothing'}; name one numeric matrix as {path}:NAME")
    return names[0]


def _say_skipped(path: Path, notes: list[str]) -> None:
    if notes:
        more = f", and {len(notes) - _NOTES} more" * (len(notes) > _NOTES)
        print(f"lowrank-hinf: in {path}, skipped {', '.join(notes[:_NOTES])}{more}", file=sys.stderr)
