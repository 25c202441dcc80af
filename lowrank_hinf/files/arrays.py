"""States and single matrices from .npy, .npz, .mat, Matrix Market and text files, for the command line."""

import re
import sys
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..numerics.runtime.checks import Array, Matrix, is_sparse, real_array, real_matrix
from .atomic import as_path, reading
from .matrix_market import matrix_variable
from .naming import Fits
from .sources import format_of, open_variables, refuse_unread_format
from .tables import Columns, Shaped, read_table
from .variables import Variable

_STATE_NAMES = ("states", "x", "x0")
_TIME_NAMES = r"(?i)(time|zeit|temps|tiempo)s?([\W_].*)?", r"t([\W_].*)?"  # the likelier first; T may be a temperature
_NUMBERED = "its first row is ambiguous, column numbers or a state; remove it, add a header, or write it with decimals"
_NOTES = 6  # that one message lists


def load_states(source: str, n: int) -> Array:
    """Rows of n entries. A single one may be a column."""

    def shaped(columns: Columns) -> Array:
        table = real_array(source, columns.values, copy=False)
        numbered = columns.numbered
        if numbered and table.shape == (n + 1, 1) and n > 1:  # one state as a column, under its number
            table = table[1:]
        if table.shape == (n, 1) or table.ndim < 2:
            table, numbered = table.reshape((-1, 1) if n == 1 else (1, -1)), numbered and n == 1
        return _rows(table, n, "a state", numbered)

    return _load(source, _STATE_NAMES, lambda shape: n in shape or (n == 1 and not shape), shaped)


def load_signal(source: str, m: int) -> Array:
    """Rows of a time and m inputs. The time is the column that is named so, or else an index, or else the first."""

    def shaped(columns: Columns) -> Array:
        table, names = np.atleast_2d(real_array(source, columns.values, copy=False)), columns.names or []
        named = [j for pattern in _TIME_NAMES for j, name in enumerate(names) if re.fullmatch(pattern, name)]
        if named:
            table = np.column_stack([table[:, named[0]], np.delete(table, named[0], axis=1)])
        elif columns.labels is not None and table.shape[1] == m:
            table = np.column_stack([columns.labels, table])
        if columns.numbered and table[1, 0] <= 0:  # a row of column numbers, as time cannot stand still
            table = table[1:]
        return _rows(table, m + 1, f"a time with {m} input(s)", False)

    return _load(source, ("inputs", "u"), lambda shape: m + 1 in shape, shaped)


def load_matrix(source: str, role: str, fits: Fits = lambda shape: True) -> Matrix:
    """Sparse if it is stored so. Of the readings of a text, only one whose shape `fits` counts."""

    def shaped(columns: Columns) -> Matrix:
        values = columns.values
        matrix = real_matrix(source, values) if is_sparse(values) else np.atleast_2d(real_array(source, values))
        readings = [part for part in ([matrix, matrix[1:]] if columns.numbered else [matrix]) if fits(part.shape)]
        if not readings:
            raise InputError(f"the table is {' × '.join(map(str, matrix.shape))}, which does not fit as {role}")
        if len(readings) > 1:
            raise InputError(_NUMBERED)
        return readings[0]

    return _load(source, (role.lower(),), lambda shape: True, shaped)


def _rows(table: Array, n: int, what: str, numbered: bool) -> Array:
    if table.shape[-1] != n or not table.size:
        hint = "; each is a row, so transpose it" if len(table) == n else ""
        raise InputError(f"the table is {' × '.join(map(str, table.shape))}, but {what} has {n} entries{hint}")
    if numbered:
        raise InputError(_NUMBERED)
    return table.reshape(-1, n)


def _load(source: str, preferred: tuple[str, ...], fits: Fits, shaped: Shaped) -> Matrix:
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
        return shaped(Columns(matrix_variable(path).load()))
    with open_variables(path) as variables:
        name = _picked(path, variables, chosen, preferred, fits)
        _say_skipped(path, [] if chosen else [f"the variable {other}" for other in variables if other != name])
        return shaped(Columns(variables[name].load()))


def _picked(
    path: Path,
    variables: dict[str, Variable],
    chosen: str | None,
    preferred: tuple[str, ...],
    fits: Fits,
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
        more = f", and {len(notes) - _NOTES} more" if len(notes) > _NOTES else ""
        print(f"lowrank-hinf: in {path}, skipped {', '.join(notes[:_NOTES])}{more}", file=sys.stderr)
