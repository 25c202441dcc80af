"""The problem of bringing states to rest, which every design of a controller starts from.

Near the origin it is solved by the linear feedback, whose cost is the quadratic term of the energy. So a run need only
be followed until it is near rest. States are columns, in the units of the equation's model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.runtime.checks import EPS, Array
from ...numerics.tensors.symmetric import SymmetricTensor, parts
from ...solver.feedback.law import Law
from ...solver.feedback.series import SeriesLaw
from ...solver.hjb.equation import Equation
from ...solver.hjb.limits import Limits
from .linear_feedback import LinearFeedback

_ROUNDING = 16 * EPS  # of the quadratic term, as a share of what it would be if nothing in it cancelled


class QuadraticCost:
    """The function x -> `sign` ½ xᵀW₂x, for the coefficient W₂ of the equation's energy in the user's units."""

    def __init__(self, equation: Equation, coefficient: SymmetricTensor, sign: float = 1.0) -> None:
        core, factor = parts(coefficient)
        self._factor = equation.argument_scales.times(factor)
        self._core = sign * core.hessian(np.zeros(core.size)) / 2 if core.size else np.zeros((0, 0))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Give the value and the gradient at one state."""
        z = x @ self._factor
        weighted = self._core @ z
        return float(z @ weighted) / 2, self._factor @ weighted

    def values(self, X: Array) -> Array:
        """Give the value at each column."""
        Z = self._factor.T @ X
        return (Z * (self._core @ Z)).sum(axis=0) / 2

    def sizes(self, X: Array) -> Array:
        """Give the absolute value at each column."""
        return np.abs(self.values(X))

    def rounding(self, x: Array) -> float:
        """Give the size of a cost that cannot be told from zero at x. It is zero unless the value cancels there."""
        sizes = np.abs(x) @ np.abs(self._factor)
        rounding = _ROUNDING * float(sizes @ np.abs(self._core) @ sizes)
        has_cancelled = abs(self(x)[0]) <= rounding / np.sqrt(EPS)
        return rounding if has_cancelled else 0.0


@dataclass(frozen=True, eq=False)
class Regulation:
    """An equation, with the `quadratic` coefficient of its energy and the `limits` of its inputs.

    The coefficient gives both the linear gain and the cost to go. The limits are two columns in the model's units. In a
    game the linear feedback gives the worst disturbances too, unless the loop is `undisturbed`.
    """

    equation: Equation
    quadratic: SymmetricTensor
    limits: Limits | None = None
    undisturbed: bool = False

    @cached_property
    def linear_law(self) -> Law:
        return SeriesLaw(self.equation, {2: self.quadratic}, 1, worst=not self.undisturbed)

    @cached_property
    def linear(self) -> LinearFeedback:
        return LinearFeedback(self.equation.model, self.linear_law.gain, self.equation.direction)

    @property
    def sign(self) -> float:
        """The factor that makes the energy a quantity to be minimised."""
        return -1.0 if self.equation.input_maximises else 1.0

    @cached_property
    def cost_to_go(self) -> QuadraticCost:
        return QuadraticCost(self.equation, self.quadratic, self.sign)

    def clipped(self, U: Array) -> Array:
        """Bring inputs within the limits."""
        return U if self.limits is None else np.clip(U, *self.limits)

    def columns(self, X: Array) -> Array:
        """Take the user's states, which are rows, to columns in the model's units and on its constraint."""
        return np.ascontiguousarray(self.equation.solved_at(X).T)

    def without_rounding(self, X: Array, costs: Array) -> Array:
        """Set to zero those costs from the columns of X that are rounding, as at a state that the cost ignores."""
        roundings = [self.cost_to_go.rounding(x) for x in X.T]
        return np.where(np.abs(costs) > roundings, costs, 0.0)

    def unfactorised(self) -> "Regulation":
        """Give the same problem without the factorisations that this one has gathered."""
        return replace(self)
