"""The coordinates in which the coefficients of degree 3 and higher are solved for."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..equations.sylvester import balancing, schur_eigenvalues
from ..runtime.checks import EPS, Array
from .quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Subspace:
    """States x = V z, and equations tested with W, where Wᵀ E V = I. `closed` is the closed loop in z.

    `costates` = E⁻ᵀ W₂ V is exact: the quadratic term is never truncated to the basis.
    """

    V: Array
    W: Array
    costates: Array
    closed: Array

    @classmethod
    def project(cls, quadratic: Quadratic, V: Array, W: Array) -> "Subspace":
        dynamics, a = quadratic.equation.dynamics, quadratic.equation.a
        costates = quadratic.costates(V)
        closed = W.T @ (dynamics.A @ V) + a * (dynamics.B.T @ W).T @ (dynamics.B.T @ costates)
        return cls(V, W, costates, closed)

    @classmethod
    def full(cls, quadratic: Quadratic) -> "Subspace":
        dynamics = quadratic.equation.dynamics
        if quadratic.root is not None:
            return cls.project(quadratic, quadratic.root, quadratic.dual)
        identity = np.eye(dynamics.n)
        return cls.project(quadratic, identity, dynamics.mass.solve(identity, transpose=True))

    @property
    def size(self) -> int:
        return self.V.shape[1]

    def changed(self, right: Array, left: Array, closed: Array | None = None) -> "Subspace":
        """The same space in coordinates z = right z', where leftᵀ right = I."""
        closed = left.T @ self.closed @ right if closed is None else closed
        return Subspace(self.V @ right, self.W @ left, self.costates @ right, closed)

    def in_schur_form(self) -> "Subspace":
        """Right sides are assembled in these coordinates and results stay in them, so no tensor changes basis."""
        d = balancing(self.closed)
        T, Q = scipy.linalg.schur(self.closed * d / d[:, None])
        return self.changed(d[:, None] * Q, Q / d[:, None], T)

    def rounding_error(self) -> float:
        """How far rounding moves the slowest pole, relative to its decay rate. For a subspace in Schur form."""
        poles = schur_eigenvalues(self.closed)
        return float(EPS * np.abs(self.closed).max() / max(np.abs(poles.real).min(), 1e-300))
