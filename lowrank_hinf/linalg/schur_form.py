"""A small pencil in real Schur form, for the spectra on which ADI needs a step for every pair of poles."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..runtime.checks import Array
from .sylvester import balancing, schur_eigenvalues, solve_triangular_sylvester


@dataclass(frozen=True, eq=False)
class SchurForm:
    """leftᵀ A right = T, which is upper quasi-triangular, and leftᵀ E right = I."""

    T: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, A: Array, E: Array | None = None) -> "SchurForm":
        inverse = None if E is None else np.linalg.inv(E)
        standard = A if inverse is None else inverse @ A
        d = balancing(standard)
        T, Q = scipy.linalg.schur(standard * d / d[:, None])
        left = Q / d[:, None]
        return cls(T, d[:, None] * Q, left if inverse is None else inverse.T @ left)

    @property
    def poles(self) -> Array:
        return schur_eigenvalues(self.T)

    def transposed(self) -> "SchurForm":
        """The form of (Aᵀ, Eᵀ). Reversing the coordinates makes it upper triangular again."""
        return SchurForm(self.T.T[::-1, ::-1].copy(), self.left[:, ::-1].copy(), self.right[:, ::-1].copy())

    def gramian_factor(self, R: Array) -> Array:
        """A square factor of the solution of A X Eᵀ + E X Aᵀ + R Rᵀ = 0, to the square root of rounding."""
        flipped = self.transposed()
        forcing = flipped.right.T @ R
        X = -forcing @ forcing.T
        solve_triangular_sylvester(flipped.T, flipped.T, X)
        squares, vectors = np.linalg.eigh(X + X.T)
        return flipped.left @ (vectors * np.sqrt(np.maximum(squares / 2, 0)))
