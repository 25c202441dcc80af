"""States and single matrices from .npy, .npz, .mat, Matrix Market and text files."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.checks import Array, real_array
from ..runtime.memory import require
from .atomic import as_path, reading
from .matrix_market import matrix_variable
from .sources import format_of, open_variables
from .tables import read_table

_STATE_NAMES = ("states", "x", "x0")


def load_states(source: str, n: int) -> Array:
    return load_rows(source, n, "a state", _STATE_NAMES)


def load_rows(source: str, n: int, what: str, preferred: tuple[str, ...]) -> Array:
    """Rows of n entries, each of them `what`. A single one may be a column. `preferred` are names of variables."""

    def shaped(table: Array) -> Array:
        if table.shape == (n, 1) or table.ndim < 2:
            table = table.reshape((-1, 1) if n == 1 else (1, -1))
        if table.shape[-1] != n or not table.size:
            hint = "; each is a row, so transpose it" if len(table) == n else ""
            raise InputError(f"the table is {' × '.join(map(str, table.shape))}, but {what} has {n} entries{hint}")
        return table.reshape(-1, n)

    return _load(source, preferred, lambda shape: n in shape or (n == 1 and not shape), shaped)


def load_matrix(source: str, role: str) -> Array:
    return _load(source, (role.lower(),), lambda shape: True, np.atleast_2d)


def _load(
    source: str, preferred: tuple[str, ...], fits: Callable[[tuple[int, ...]], bool], shaped: Callable[[Array], Any]
) -> Array:
    """`source` is a path, or path:variable to pick one of several variables."""
    path, chosen = as_path(source), None
    if not path.exists() and ":" in source and as_path(source.rpartition(":")[0] or source).is_file():
        path, chosen = as_path(source.rpartition(":")[0]), source.rpartition(":")[2]
    kind = format_of(path)
    if kind == "other":
        with reading(path, "a table of numbers"):
            require(60 * path.stat().st_size, f"reading the text in {path}", "save it as .npy")
            return read_table(path.read_bytes(), str(path), shaped)
    if kind == "mtx":
        return shaped(real_array(str(path), matrix_variable(path).load()))
    with open_variables(path) as variables:
        fitting = [name for name, variable in variables.items() if variable.kind == "matrix" and fits(variable.shape)]
        names = (
            [chosen]
            if chosen
            else [name for name in fitting if name.lower() in preferred] or fitting or list(variables)
        )
        if len(names) != 1 or names[0] not in variables or variables[names[0]].kind != "matrix":
            listing = ", ".join(f"{name} ({variable.describe()})" for name, variable in variables.items())
            raise InputError(f"{path} holds {listing or 'nothing'}; name one numeric matrix as {path}:NAME")
        return shaped(real_array(f"{names[0]} in {path}", variables[names[0]].load()))
