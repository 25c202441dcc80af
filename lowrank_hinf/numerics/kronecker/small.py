"""L_k(M) as one matrix on the packed entries, for a tensor so small that LAPACK solves it in a few milliseconds.

A small model then never waits for the back substitution to compile, which is more than half of all compiling.
"""

import numpy as np
import scipy.linalg

from ..runtime.checks import Array
from ..tensors.indexing import positions, sorted_indices
from ..tensors.packed import PackedCore

MOST_ENTRIES = 500


def solve_small(M: Array, starts: Array, rhs: PackedCore) -> None:
    """In place, for M block lower triangular with its blocks at `starts`."""
    n, indices = len(M), sorted_indices(len(M), rhs.degree)
    rows, matrix = np.repeat(np.arange(len(indices)), n), np.zeros((len(indices),) * 2)
    for mode in range(rhs.degree):
        others = indices[rows]
        others[:, mode] = np.tile(np.arange(n), len(indices))
        matrix[rows, positions(np.sort(others, axis=1), n)] += M[indices[:, mode]].ravel()
    # In this order the transpose is block upper triangular. Pivots then stay in their blocks, as in back substitution.
    order = np.lexsort(np.searchsorted(starts, indices, side="right").T)
    matrix, b, x = matrix[np.ix_(order, order)], rhs.data[order], np.zeros(len(order))
    lu = scipy.linalg.lu_factor(matrix.T, check_finite=False)
    for _ in range(2):  # a step of refinement makes up for poor pivots within a skewed block
        x += scipy.linalg.lu_solve(lu, b - matrix @ x, trans=1, check_finite=False)
    rhs.data[order] = x
