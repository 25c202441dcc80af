"""Balancing by the square-root method (Tombs and Postlethwaite, 1987).

For factors R and L of the two Gramians, the Hankel matrix LᵀE R has the singular value decomposition U Σ Vᵀ. The
balanced trial vectors are R V Σ^(-1/2), and the test vectors L U Σ^(-1/2).
"""

from typing import NamedTuple

import numpy as np

from ..runtime.checks import Array


class HankelFactors(NamedTuple):
    """The Hankel singular `values` that are kept, in falling order, with the rotations U (`left`) and V (`right`).

    The rotations keep all their columns, also those beyond the values.
    """

    values: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, hankel: Array, least: float, complete: bool = False) -> "HankelFactors":
        """Keep the values above `least` times the largest. The rotations are square if they are to be `complete`."""
        left, values, right = np.linalg.svd(hankel, full_matrices=complete)
        return cls(values[values > least * values.max(initial=0)], left, right.T)

    @property
    def trials(self) -> Array:
        """The combinations of the columns of R that are the balanced trial vectors."""
        return self.right[:, : len(self.values)] / np.sqrt(self.values)

    @property
    def tests(self) -> Array:
        """The combinations of the columns of L that are the balanced test vectors."""
        return self.left[:, : len(self.values)] / np.sqrt(self.values)
