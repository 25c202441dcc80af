"""A core as a bilinear form in the monomials of half its degree, for libraries that are fast only at dense products.

Each monomial is cut into its lower and its upper variables. Few lower halves occur with most upper ones, so with both
in a suitable order the matrix of the coefficients is a staircase, and a few dense steps hold it.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require
from .indexing import indices_at, positions
from .sparse_core import SparseCore

_STEP_RATIO = 1.5  # of the widths of two steps; a smaller one wastes less, in more products
_NARROWEST = 16  # a narrower step is no faster


@dataclass(frozen=True, eq=False)
class Step:
    """The monomials whose indices are the rows of `upper`, times `matrix`, times as many of the first lower ones."""

    upper: Array
    matrix: Array


@dataclass(frozen=True, eq=False)
class Halves:
    """The sum of the `steps`. `lower` has the indices of the lower halves as rows."""

    lower: Array
    steps: list[Step]

    @classmethod
    def of(cls, core: SparseCore) -> "Halves":
        require(64 * len(core.indices), f"a function of {len(core.indices):,} monomials", "compress the energy first")
        is_used = core.coefficients != 0
        indices = core.indices[is_used]
        coefficients = core.coefficients[is_used]
        lower, columns = _distinct(indices[:, : core.degree // 2], core.size)
        upper, rows = _distinct(indices[:, core.degree // 2 :], core.size)
        by_use = np.argsort(-np.bincount(columns), kind="stable")
        columns = np.argsort(by_use)[columns]
        widths = np.zeros(len(upper), np.int64)
        np.maximum.at(widths, rows, columns + 1)
        levels = np.ceil(np.log(np.maximum(widths, _NARROWEST)) / np.log(_STEP_RATIO))
        steps = []
        for level in np.unique(levels):
            members = np.flatnonzero(levels == level)
            shape = len(members), int(widths[members].max())
            require(8 * shape[0] * shape[1], "the tables of this function", "compress the energy first")
            matrix = np.zeros(shape)
            own = np.flatnonzero(levels[rows] == level)
            np.add.at(matrix, (np.searchsorted(members, rows[own]), columns[own]), coefficients[own])
            steps.append(Step(upper[members], matrix))
        return cls(lower[by_use], steps)


def _distinct(indices: Array, size: int) -> tuple[Array, Array]:
    """The distinct rows, and the number of each row among those."""
    places, numbers = np.unique(positions(indices, size), return_inverse=True)
    return indices_at(places, size, indices.shape[1]), numbers
