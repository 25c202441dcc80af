"""The functions of NumPy that are compiled for floats, written again in operations that symbols take."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...numerics.runtime.checks import Array

# A row serves as the pivot if the square of its entry is above this share of the column's mean square. The number is
# odd, so that no simple state lies where the choice changes.
_PIVOT_SHARE = 0.0137


def solve(a: ArrayLike, b: ArrayLike) -> Array:
    """As `numpy.linalg.solve`, for one matrix."""
    matrix = _square(a)
    right = np.asanyarray(b)
    if right.shape[:1] != matrix.shape[:1] or right.ndim > 2:
        raise ValueError(f"a matrix of shape {matrix.shape} cannot be solved with one of shape {right.shape}")
    if matrix.dtype != object:
        return np.linalg.inv(matrix) @ right
    size = len(matrix)
    rows, _ = _triangular(np.hstack([matrix, right.reshape(size, -1)]))
    solution: dict[int, Array] = {}
    for k in reversed(range(size)):
        known = sum(rows[k][j] * solution[j] for j in range(k + 1, size))
        solution[k] = (rows[k][size:] - known) / rows[k][k]
    return np.stack([solution[k] for k in range(size)]).reshape(right.shape)


def inv(a: ArrayLike) -> Array:
    return solve(a, np.eye(len(_square(a))))


def det(a: ArrayLike) -> Array:
    """By minors up to three rows, which holds for a singular matrix too."""
    matrix = _square(a)
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) <= 3:
        parts = [(-1) ** j * matrix[0, j] * det(np.delete(matrix[1:], j, axis=1)) for j in range(len(matrix))]
        return sum(parts[1:], parts[0])
    rows, product = _triangular(matrix)
    for k, row in enumerate(rows):
        product = product * row[k]
    return product


def interp(x: Array, xp: ArrayLike, fp: ArrayLike) -> Array:
    """As `numpy.interp` in a table of numbers. Each piece is written by itself, so that none cancels another."""
    knots = np.asarray(xp, float)
    values = np.asarray(fp, float)
    found = np.where(x > knots[0], 0.0 * x, values[0])
    for start, end, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        if end > start:
            found = np.where(x > start, first + (last - first) / (end - start) * (x - start), found)
    return np.where(x > knots[-1], values[-1], found)


def _square(a: ArrayLike) -> Array:
    matrix = np.asanyarray(a)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"the matrix must be square, not of shape {matrix.shape}")
    return matrix


def _triangular(matrix: Array) -> tuple[list[Array], Array]:
    """The rows after Gaussian elimination, and the sign of their permutation. Entries below the diagonal are stale.

    A record cannot branch, so rows are exchanged by `np.where`, one after another until the pivot is large enough.
    """
    rows = list(matrix)
    sign = np.ones(())
    for k in range(len(rows)):
        least = _PIVOT_SHARE * sum(row[k] ** 2 for row in rows[k:]) / len(rows)
        for i in range(k + 1, len(rows)):
            is_small = rows[k][k] ** 2 < least
            rows[k], rows[i] = np.where(is_small, rows[i], rows[k]), np.where(is_small, rows[k], rows[i])
            sign = np.where(is_small, -sign, sign)
        for i in range(k + 1, len(rows)):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    return rows, sign


ARRAY_FUNCTIONS: dict[object, Callable[..., Array]] = {
    np.linalg.solve: solve,
    np.linalg.inv: inv,
    np.linalg.det: det,
    np.interp: interp,
}
