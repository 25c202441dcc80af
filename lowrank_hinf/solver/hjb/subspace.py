"""The coordinates in which the coefficients of degree 3 and higher are solved for."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...numerics.linalg.schur_form import SchurForm
from ...numerics.linalg.sylvester import schur_eigenvalues
from ...numerics.linalg.tall import inner, times
from ...numerics.runtime.checks import EPS, Array
from ...numerics.tensors.factored import FactoredMap
from .quadratic import Factor, Quadratic

_THIN = 1.5  # two products with a matrix this much narrower take less time than one with the whole


@dataclass(frozen=True, eq=False)
class Subspace:
    """States x = V z, and equations tested with W, where Wᵀ E V = I. `closed` is the closed loop in z.

    `costates` = E⁻ᵀ W₂ V is exact: the quadratic term is never truncated to the basis. Where W₂ is of low rank
    beside the basis, they are also the product of the two `thin` matrices, which is cheaper to work with.
    `few_points` has cubatures that may stand in for some terms.
    """

    V: Array
    W: Array
    costates: Array
    closed: Array
    thin: tuple[Array, Array] | None = None
    few_points: Mapping[FactoredMap, FactoredMap] = field(default_factory=dict)

    @classmethod
    def project(cls, quadratic: Quadratic, V: Array, W: Array) -> "Subspace":
        closed = quadratic.equation.direction * inner(W, quadratic.loop.apply(V))
        W2, thin = quadratic.W2, None
        if isinstance(W2, Factor) and 0 < _THIN * W2.Z.shape[1] < V.shape[1]:
            thin = W2.signed_dual, inner(W2.Z, V)
        return cls(V, W, quadratic.costates(V), closed, thin)

    @classmethod
    def full(cls, quadratic: Quadratic) -> "Subspace":
        dynamics = quadratic.equation.dynamics
        if quadratic.root is not None:
            return cls.project(quadratic, quadratic.root, quadratic.factor.dual)
        basis = np.eye(dynamics.n) if dynamics.mass.constraint is None else dynamics.mass.constraint.basis
        return cls.project(quadratic, basis, dynamics.mass.solve(basis, transpose=True))

    @property
    def size(self) -> int:
        return self.V.shape[1]

    def factor(self, quadratic: Quadratic) -> Array:
        """The U with z = Uᵀx, which a coefficient stores beside its core."""
        return quadratic.equation.dynamics.mass.apply(self.W, transpose=True)

    def changed(self, right: Array, left: Array, closed: Array | None = None, overwrite: bool = False) -> "Subspace":
        """The same space in coordinates z = right z', where leftᵀ right = I. It may `overwrite` this one."""
        closed = left.T @ self.closed @ right if closed is None else closed
        thin = self.thin and (self.thin[0], self.thin[1] @ right)
        changes = (self.V, right), (self.W, left), (self.costates, right)
        V, W, costates = (times(basis, change, basis if overwrite else None) for basis, change in changes)
        return Subspace(V, W, costates, closed, thin, self.few_points)

    def in_schur_form(self, overwrite: bool = False) -> "Subspace":
        """Right sides are assembled in these coordinates and results stay in them, so no tensor changes basis."""
        form = SchurForm.keeping_slow_poles(self.closed)
        return self.changed(form.right, form.left, form.T, overwrite)

    def rounding_error(self) -> float:
        """How far rounding in the closed loop may move the slowest pole, relative to its decay rate.

        For a subspace in Schur form.
        """
        poles = schur_eigenvalues(self.closed)
        return float(EPS * np.abs(self.closed).max() / max(np.abs(poles.real).min(), 1e-300))
