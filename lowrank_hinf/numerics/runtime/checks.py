"""Validation at the boundary: everything that passes is finite float64."""

import numbers
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .memory import require

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.sparray  # in CSR form, unless it is said to be in another
Matrix: TypeAlias = Array | Sparse  # of float64
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
Values: TypeAlias = Array  # one for each state of a batch, and so a NumPy scalar for one state
MOST_DEGREE = 100
EPS = float(np.finfo(np.float64).eps)


def is_sparse(value: object) -> TypeGuard[Sparse]:
    """SciPy's test, in a form from which a type checker learns which kind of `Matrix` this is."""
    return bool(sp.issparse(value))


def numeric_array(name: str, value: object) -> Array:
    """`value` as a finite float64 or complex128 array. It may share memory with `value`."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(dense(value))
        if array.dtype == object:
            array = array.astype(np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error})") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype} data")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinite entries")
    return array


def real_array(name: str, value: object, copy: bool = True) -> Array:
    """`value` as a finite, C-ordered float64 array."""
    array = numeric_array(name, value)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} has complex entries; only real data is supported, so split real and imaginary parts")
    return np.array(array.real, order="C", copy=True if copy else None)


def real_sparse(name: str, value: Sparse) -> Sparse:
    """A float64 CSR copy of a sparse matrix."""
    if value.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {value.shape}")
    index = np.int32 if max(*value.shape, value.nnz) < 2**31 else np.int64
    if value.format in ("csr", "csc") and value.dtype == np.float64 and _is_canonical(value):
        rows = value.tocsr()  # a list of all entries would take three times the memory
        matrix = sp.csr_array(
            (real_array(name, rows.data), rows.indices.astype(index), rows.indptr.astype(index)), shape=value.shape
        )
    else:
        entries = value.tocoo()
        # Convert before duplicates are summed: they would wrap in a small integer type.
        places = (entries.row.astype(index), entries.col.astype(index))
        matrix = sp.csr_array((real_array(name, entries.data), places), shape=value.shape)
    matrix.eliminate_zeros()
    return matrix


def _is_canonical(matrix: Sparse) -> bool:
    """Whether a compressed matrix has its indices within bounds, sorted, and without duplicates."""
    pointers, indices = matrix.indptr, matrix.indices
    width = matrix.shape[matrix.format == "csr"]
    has_rows = pointers[0] == 0 and pointers[-1] == len(indices) == len(matrix.data) and (np.diff(pointers) >= 0).all()
    is_inside = indices.min(initial=0) >= 0 and indices.max(initial=-1) < width
    return bool(
        has_rows and is_inside and type(matrix)((matrix.data, indices, pointers), matrix.shape).has_canonical_format
    )


def real_matrix(name: str, value: Matrix, vector: str | None = None) -> Matrix:
    """A float64 copy of a matrix, sparse if it came sparse. `vector` reads 1-D input as a "row" or a "column"."""
    if is_sparse(value) and value.ndim == 2:
        return real_sparse(name, value)
    array = real_array(name, value)
    if array.ndim < 2 and (vector or array.size == 1):
        array = array.reshape((-1, 1) if vector == "column" else (1, -1))
    if array.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {array.shape}")
    return array


def square_matrix(name: str, value: Matrix, size: int | None = None) -> Matrix:
    matrix = real_matrix(name, value)
    require_square(name, matrix.shape, size)
    return matrix


def require_square(name: str, shape: tuple[int, ...], size: int | None = None) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name} must be square and not empty, not of shape {shape}")
    if size is not None and shape[0] != size:
        raise InputError(f"{name} must have shape {(size, size)} like A, not {shape}")


def state_batch(name: str, value: object, n: int) -> tuple[Array, tuple[int, ...]]:
    """States as the rows of a matrix, and the shape of the batch that they came in."""
    array = real_array(name, value, copy=False)
    if array.ndim == 0 and n == 1:
        array = array.reshape(1)
    if array.ndim == 0 or array.shape[-1] != n:
        hint = "; states are rows, so transpose it" if array.ndim == 2 and array.shape[0] == n else ""
        raise InputError(f"{name} must have shape ({n},) or (..., {n}), not {array.shape}{hint}")
    return array.reshape(-1, n), array.shape[:-1]


def one_state(name: str, value: object, n: int) -> Array:
    rows, _ = state_batch(name, value, n)
    if len(rows) != 1:
        raise InputError(f"{name} must be one state of length {n}, not {len(rows)} states")
    return rows[0]


def vector(name: str, value: ArrayLike | None, size: int) -> Array:
    """A row or a column of that many entries; zeros for None."""
    array = np.zeros(size) if value is None else real_array(name, value)
    if array.size != size or array.squeeze().ndim > 1:
        raise InputError(f"{name} must be a vector of {size} entries, not of shape {array.shape}")
    return array.ravel()


def integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def numbered(name: str, value: object, what: str, count: int) -> tuple[int, ...]:
    """Some of so many things, by their numbers."""
    listed = np.atleast_1d(np.asarray([] if value is None else value, object))
    whole = listed.ndim == 1 and all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in listed)
    if not (whole and all(0 <= i < count for i in listed) and len(set(listed)) == len(listed)):
        raise InputError(f"{name} must list the numbers of {what}, from 0 to {count - 1} and each once, not {value!r}")
    return tuple(map(int, listed))


def energy_degree(value: object) -> int:
    if (degree := integer("degree", value, 2)) > MOST_DEGREE:
        raise InputError(f"degree must be at most {MOST_DEGREE}, not {value}")
    return degree


def real_number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def tolerance(name: str, value: object, least: float) -> float:
    tol = real_number(name, value)
    if not 0 < tol < 1:
        raise InputError(f"{name} is a relative error and must lie between 0 and 1, not {value!r}")
    if tol < least:
        raise InputError(f"{name}={tol:g} is below what rounding in float64 can deliver; use {least:g} or more")
    return tol


def dense(matrix: Matrix) -> Array:
    if not is_sparse(matrix):
        return matrix
    require(8 * np.prod(matrix.shape, dtype=float), f"a dense matrix of shape {matrix.shape}")
    return matrix.toarray()


def transposed(matrix: Matrix) -> Matrix:
    return sp.csr_array(matrix.T) if is_sparse(matrix) else matrix.T
