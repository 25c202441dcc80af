"""Degree 2 once it is solved: W₂ as a factor or as an operator, and the closed loop."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.linalg.lowrank import signed_eigenpairs
from ...numerics.linalg.lyapunov_operator import Remembering
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.riccati import is_low_rank
from ...numerics.linalg.tall import add_times, column_dots, inner, times
from ...numerics.runtime.checks import Array, dense
from .equation import Equation

LOST_DIGITS = 1e-7  # an estimated rounding error above this earns a warning


@dataclass(frozen=True, eq=False)
class Factor:
    """W₂ = Z diag(signs) Zᵀ, with `dual` = E⁻ᵀ Z. Without `signs`, all are positive."""

    Z: Array
    dual: Array
    signs: Array | None = None

    @cached_property
    def signed_dual(self) -> Array:
        return self.dual if self.signs is None else self.dual * self.signs


@dataclass(frozen=True, eq=False)
class Implicit:
    """`operator` applies E⁻ᵀW₂E⁻¹, in the closed loop of this `gain`."""

    operator: Remembering
    gain: Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """For the past energy `root` is Z⁻ᵀ, in whose coordinates W₂ is the identity.

    `slowest_rate` is that of the closed loop, if it is known.
    """

    equation: Equation
    W2: Factor | Implicit
    error: float
    pole_error: float
    root: Array | None = None
    open_loop: Pencil | None = None
    slowest_rate: float | None = None

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.W2, Implicit)

    @property
    def factor(self) -> Factor:
        """For a dual, a past energy or an exact solution, none of which is implicit."""
        assert isinstance(self.W2, Factor)
        return self.W2

    def factor_on(self, S: Array) -> Factor:
        """One that agrees with W₂ on the columns of S, at least. An implicit W₂ gives its Nyström approximation."""
        if isinstance(self.W2, Factor):
            return self.W2
        mass, costates = self.equation.dynamics.mass, self.costates(S)
        energies = inner(mass.apply(S), costates)
        scales, values, vectors = signed_eigenpairs((energies + energies.T) / 2)
        dual = times(costates, vectors / np.sqrt(np.abs(values)) / scales[:, None])
        return Factor(mass.apply(dual, transpose=True), dual, None if (values > 0).all() else np.sign(values))

    def costates(self, X: Array, accuracy: float = 0.0) -> Array:
        """E⁻ᵀ W₂ X. An implicit W₂ is faster if this relative `accuracy` in X will do."""
        if isinstance(self.W2, Implicit):
            return self.W2.operator(self.loop.mass(X), accuracy)
        return times(self.W2.signed_dual, inner(self.W2.Z, X))

    def products(self, X: Array, Y: Array) -> Array:
        """xᵀW₂y for each pair of columns."""
        if isinstance(self.W2, Implicit):
            return column_dots(self.loop.mass(X), self.costates(Y))
        products = (self.W2.Z.T @ X) * (self.W2.Z.T @ Y)
        return products.sum(axis=0) if self.W2.signs is None else self.W2.signs @ products

    def costate_forcing(self, r: Array, q: Array, accuracy: float = 0.0) -> Array:
        """q + W₂ E⁻¹ r, in the place of q: how forcing in both equations drives the costate's correction."""
        if isinstance(self.W2, Implicit):
            return np.add(q, self.loop.T.mass(self.W2.operator(r, accuracy)), out=q)
        return add_times(q, self.W2.Z, inner(self.W2.signed_dual, r))

    @cached_property
    def gain(self) -> Array:
        """The K of the linear feedback u = a Kᵀx."""
        if isinstance(self.W2, Implicit):
            return self.W2.gain
        equation = self.equation
        gain = self.W2.Z @ (equation.dynamics.B.T @ self.W2.signed_dual).T
        return equation.over_weight((gain if equation.cross is None else gain + equation.cross).T).T

    @cached_property
    def loop(self) -> Pencil:
        """The closed loop, in the direction of time in which it is stable."""
        equation, dynamics = self.equation, self.equation.dynamics
        A, E, B = dynamics.A, dynamics.mass.E, dynamics.B
        if equation.direction > 0 and is_low_rank(A, E, B.shape[1] if equation.a else 0, 0):
            pencil = self.open_loop or dynamics.pencil()
            loop = pencil.with_feedback(dense(B), equation.a * self.gain) if equation.a else pencil
            return loop if self.slowest_rate is None else replace(loop, known_rate=self.slowest_rate)
        return dynamics.pencil(equation.direction * (dense(A) + equation.a * (B @ self.gain.T)))

    def loss_of_digits(self, error: float) -> str | None:
        """The warning that is due for an estimated relative rounding error, if any."""
        if error <= LOST_DIGITS or self.open_loop is not None:  # an iteration's error was asked for, and is measured
            return None
        cause = (
            "the inputs barely reach some states, so W₂⁻¹ is ill-conditioned; use fewer states or more inputs"
            if self.root is not None
            else "the Riccati equation or E is ill-conditioned; move eta away from its limit, or add inputs or damping"
        )
        digits = max(0, int(-np.log10(error)))
        return f"the {self.equation.kind} energy has lost digits and keeps about {digits}: {cause}"
