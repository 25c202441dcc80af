"""What every reader returns: named variables whose shapes are known before their data is read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..numerics.runtime.checks import Array, Matrix, Sparse, is_sparse
from ..numerics.runtime.memory import require


@dataclass(frozen=True, eq=False)
class Variable:
    """`kind` is "matrix", "cell" or "struct", or else says what the variable is instead.

    `load` gives an array, a COO array or a term for a matrix, a list of variables for a cell, and a dict for a struct.
    """

    kind: str
    shape: tuple[int, ...]
    load: Callable[[], Any] = lambda: None

    @classmethod
    def holding(cls, value: Matrix) -> "Variable":
        return cls("matrix", tuple(value.shape), lambda: value)

    def describe(self) -> str:
        return (" × ".join(map(str, self.shape)) or "scalar") if self.kind == "matrix" else self.kind


def require_entries(count: float, name: str) -> None:
    """Room for the data as read, as float64, and as the system's own copy."""
    require(24 * float(count), f"the variable {name}, of {count:.3g} declared entries,")


def from_pointers(data: Array, indices: Array, pointers: Array, shape: tuple[int, int], by_column: bool) -> Matrix:
    """A COO array from compressed rows or columns, checked so that a damaged file cannot index out of bounds."""
    pointers = pointers.ravel().astype(np.int64)
    if len(pointers) != shape[by_column] + 1 or pointers[0] != 0 or (np.diff(pointers) < 0).any():
        raise ValueError("a sparse matrix has inconsistent pointers")
    count = int(pointers[-1])
    if count > min(data.size, indices.size):
        raise ValueError("a sparse matrix has fewer entries than it declares")
    slow, fast = np.searchsorted(pointers, np.arange(count), side="right") - 1, indices.ravel()[:count].astype(np.int64)
    values = data.ravel()[:count].astype(np.result_type(data.dtype, np.float64))
    return sp.coo_array((values, (fast, slow) if by_column else (slow, fast)), shape=shape)


def how_to_map(role: str, name: str | None) -> str:
    return (
        f'names={{"{role}": "{name}"}} or --map {role}={name}' if name else f'names={{"{role}": None}} or --map {role}='
    )


def as_matrix(name: str, variable: Variable) -> Variable:
    if variable.kind != "matrix":
        raise InputError(f"{name} must be a numeric matrix, but is a {variable.kind}; save plain or sparse matrices")
    return variable


def entries_of(variable: Variable) -> Sparse:
    value = variable.load()
    return sp.coo_array(value if is_sparse(value) else np.atleast_2d(value) * 1.0)


def is_placeholder(variable: Variable) -> bool:
    return 0 in variable.shape or (max(variable.shape, default=1) == 1 and not entries_of(variable).count_nonzero())


def same_matrix(first: Variable, second: Variable) -> bool:
    if first.kind != second.kind or first.shape != second.shape or len(first.shape) > 2:
        return False
    a, b = entries_of(first), entries_of(second)
    difference = sp.coo_array((np.append(a.data, -b.data), (np.append(a.row, b.row), np.append(a.col, b.col))), a.shape)
    return not difference.count_nonzero()
