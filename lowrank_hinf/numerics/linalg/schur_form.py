"""A small pencil in real Schur form, for the spectra on which ADI needs a step for every pair of poles."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..runtime.checks import Array
from .sylvester import balancing, schur_eigenvalues, solve_triangular_sylvester

_STIFF = 1e7  # the fastest rate over the slowest, from which a second Schur form is worth the digits that it saves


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

    @classmethod
    def keeping_slow_poles(cls, A: Array) -> "SchurForm":
        """For an A whose poles all lie on one side of the imaginary axis.

        The usual form moves each pole by the rounding of the fastest. If they span many decades, that of (A - σ)⁻¹ is
        taken, for a σ of their mean magnitude. It has the same vectors, and loses half as many digits at either end.
        """
        form = cls.of(A)
        poles = form.poles
        rates = np.abs(poles)
        if not 0 < _STIFF * rates.min() < rates.max():
            return form
        shift = -np.sign(poles.real.sum()) * np.sqrt(rates.min() * rates.max()) * np.eye(len(A))
        d = balancing(A)
        inverted = cls.of(np.linalg.inv(A * d / d[:, None] - shift))
        T = np.linalg.inv(inverted.T) + shift
        T = np.triu(T) + np.tril(T, -1) * (inverted.T != 0)
        return cls(T, d[:, None] * inverted.right, inverted.left / d[:, None])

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
