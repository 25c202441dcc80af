"""The optimal input along series of the state and the costate: u / a = R(x)⁻¹ v, order by order."""

from functools import cached_property

import numpy as np

from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.point_series import Series, accumulate, multiply
from ...plants.systems.polynomial_term import Along
from .equation import Equation


class InputSeries:
    """Up to the order `top`. `columns` are those of g(x) - B, one for each of `of_G`, and `outputs` is h(x) - C x."""

    def __init__(self, equation: Equation, x: Series, mu: Series, top: int, ops: Operations = NUMPY) -> None:
        self.equation, self.x, self.mu, self.orders, self.ops = equation, x, mu, range(1, top + 1), ops
        dynamics, weights = equation.dynamics, equation.cost.weight_maps.values()
        self.of_G = [(j, Along(term, x, top, ops)) for j, term in dynamics.taylor(top).G] if equation.a else []
        self.of_H = [Along(term, x, top, ops) for term in dynamics.taylor(top).H] if equation.b else []
        self.of_r = [Along(term, x, top, ops) for term in weights if term.degree < top]
        self.columns = [term.value(self.orders) for _, term in self.of_G]
        self.is_linear = not (self.of_G or self.of_r or (self.of_H and equation.feedthrough is not None))

    @cached_property
    def outputs(self) -> Series:
        return self._sum(self.of_H)

    @cached_property
    def v(self) -> Series:
        return {k: v + self._nonlinear_v.get(k, 0) for k, v in self._linear_v.items()}

    @cached_property
    def series(self) -> Series:
        """u / a. For the dual, its linear part alone."""
        return self.completed({k: self.equation.over_weight(v) for k, v in self._linear_v.items()})

    def completed(self, linear: Series, multiple: float = 1.0) -> Series:
        """A multiple of u / a, from its part that is linear in x and μ. A feedback law has that part tabulated."""
        ops, inputs, weights = self.ops, dict(linear), self._sum(self.of_r)
        for k in self.orders:
            rest = [multiple * self._nonlinear_v[k]] if k in self._nonlinear_v else []
            rest += [-self._weighted(R, inputs[k - i]) for i, R in weights.items() if k - i in inputs]
            if rest:
                inputs[k] = inputs.get(k, 0) + self.equation.over_weight(sum(rest[1:], rest[0]), ops)
        return inputs

    @cached_property
    def _linear_v(self) -> Series:
        B, cross, mu = self.equation.dynamics.B, self.equation.cross, self.mu
        v = {k: B.T @ mu[k] if k in mu else np.zeros((B.shape[1], self.x[1].shape[1])) for k in self.orders}
        accumulate(v, {} if cross is None else {k: cross.T @ x for k, x in self.x.items() if k in v})
        return v

    @cached_property
    def _nonlinear_v(self) -> Series:
        equation, ops, D = self.equation, self.ops, self.equation.feedthrough
        v = {} if D is None else {k: ops.product(equation.b * D.T, y) for k, y in self.outputs.items()}
        for (j, _), column in zip(self.of_G, self.columns, strict=True):
            unit, products = np.eye(equation.system.inputs, 1, -j), multiply(column, self.mu, self.orders)
            accumulate(v, {k: ops.column_sums(product) * unit for k, product in products.items()})
        return v

    def _weighted(self, R: Array, U: Array) -> Array:
        """For each column, the symmetric matrix whose columns R has one below the other, times that of U."""
        m = U.shape[0]
        return sum((R[j * m : (j + 1) * m, :] * U[j] for j in range(1, m)), R[:m, :] * U[0])

    def _sum(self, terms: list[Along]) -> Series:
        total = Series()
        for term in terms:
            accumulate(total, term.value(self.orders))
        return total
