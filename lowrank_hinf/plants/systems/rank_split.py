"""A singular mass matrix, split into an invertible block and its two null spaces."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...errors import TooLargeError
from ...numerics.linalg.mass import MassMatrix, SingularMass
from ...numerics.linalg.riccati import DENSE_UP_TO
from ...numerics.runtime.checks import Array, Matrix, Sparse

NEGLIGIBLE = 1e-12  # of its parts, or of a matrix whose rows and columns are of size 1: what has cancelled to rounding
_EQUILIBRATIONS = 12


class Split(NamedTuple):
    """E[rows][:, columns] is invertible, E `right` = 0 and `left`ᵀ E = 0.

    `right` is the identity in the rows that are not among `columns`, and `left` in those that are not among `rows`.
    """

    rows: Array
    columns: Array
    right: Matrix
    left: Matrix


def split(E: Matrix) -> Split:
    """Rows and columns that are not zero keep their order. A block that is singular all the same is split by rank."""
    E = sp.csr_array(E, copy=True)
    E.eliminate_zeros()
    n, rows, columns = E.shape[0], np.flatnonzero(abs(E).sum(axis=1)), np.flatnonzero(abs(E).sum(axis=0))
    right, left = sp.eye_array(n, format="lil"), sp.eye_array(n, format="lil")
    if len(rows) and not (len(rows) == len(columns) and _is_regular(E[rows][:, columns])):
        labels = connected_components(sp.block_array([[None, E], [E.T, None]]), directed=False)[1]
        blocks = [(rows[labels[rows] == k], columns[labels[n + columns] == k]) for k in np.unique(labels[rows])]
        pivots = [_split_block(E, *block, right, left) for block in blocks]
        rows, columns = (np.sort(np.concatenate(side)) for side in zip(*pivots, strict=True))
    others = (np.setdiff1d(np.arange(n), kept) for kept in (columns, rows))
    return Split(rows, columns, *(sp.csc_array(null)[:, j] for null, j in zip((right, left), others, strict=True)))


def require_small(count: int, what: str) -> None:
    if count > DENSE_UP_TO:
        raise TooLargeError(
            f"eliminating the algebraic equations gives a dense matrix, which is limited to {DENSE_UP_TO} {what}, and "
            f"this model has {count}; if they have the form J x = 0, give them as J, which keeps the model sparse"
        )


def _is_regular(E: Matrix) -> bool:
    try:
        return MassMatrix(E).condition < 1 / NEGLIGIBLE or E.shape[0] > DENSE_UP_TO
    except SingularMass:
        return False


def _split_block(E: Sparse, rows: Array, columns: Array, right: Matrix, left: Matrix) -> tuple[Array, Array]:
    """Its pivots, by a QR factorisation with pivoting on either side. Enters its null vectors in `right` and `left`."""
    if len(rows) == len(columns) == 1:
        return rows, columns
    require_small(max(len(rows), len(columns)), "coupled unknowns in a singular block of E")
    block, of_rows, of_columns = E[rows][:, columns].toarray(), np.ones(len(rows)), np.ones(len(columns))
    for _ in range(_EQUILIBRATIONS):  # Ruiz's, so that the rank does not depend on the units
        across, down = (np.abs(block).max(axis=axis) ** -0.5 for axis in (1, 0))
        block, of_rows, of_columns = across[:, None] * block * down, of_rows * across, of_columns * down
    R, by_column = scipy.linalg.qr(block, mode="r", pivoting=True)
    rank = int((np.abs(np.diagonal(R)) > NEGLIGIBLE * abs(R[0, 0])).sum())
    S, by_row = scipy.linalg.qr(block[:, by_column[:rank]].T, mode="r", pivoting=True)
    for null, T, order, places, scales in (
        (right, R, by_column, columns, of_columns),
        (left, S, by_row, rows, of_rows),
    ):
        kept, others = order[:rank], order[rank:]
        if len(others):
            shares = -scipy.linalg.solve_triangular(T[:rank, :rank], T[:rank, rank:])
            shares[np.abs(shares) < NEGLIGIBLE] = 0
            null[np.ix_(places[kept], places[others])] = scales[kept, None] * shares / scales[others]
    return rows[by_row[:rank]], columns[by_column[:rank]]
