"""The nonlinear terms of the optimality conditions, expanded in powers of the initial state.

A series is a dict from order to array, with the orders that vanish left out. With μ the costate and u = a g(x)ᵀμ,

    E x' = f(x) + g(x) u        Eᵀ μ' = - ∂/∂x [ μᵀ(f + g u) + (b/2) |h|² ]   at fixed u.
"""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ..hjb.equation import Equation
from ..linalg.tall import absolute_dots, column_dots
from ..runtime.checks import Array
from ..tensors.factored import FactoredMap
from .point_series import Monomial, accumulate, multiply
from .sparse_drift import add_sparse_drift

Series: TypeAlias = dict[int, Array]


class _Expansion:
    """A factored map along the series x, up to the order `top`."""

    def __init__(self, term: FactoredMap, x: Series, top: int) -> None:
        self.term, self.top = term, top
        x = _needed(x, term, top)
        self.monomial = Monomial([{j: factor @ x[j] for j in x} for factor in term.factors], term.powers, top)

    def value(self, orders: Iterable[int]) -> Series:
        return {order: self.term.L @ v for order, v in self.monomial.value(orders).items()}

    def pullback(self, weights: Series) -> Series:
        """The part of order `top` of the transposed Jacobian times `weights`."""
        at_points = {j: self.term.transposes[0] @ w for j, w in _needed(weights, self.term, self.top).items()}
        out: Series = {}
        for f, (factor, power) in enumerate(zip(self.term.transposes[1:], self.term.powers, strict=True)):
            parts = self.monomial.replacing(f, at_points, [self.top])
            accumulate(out, {j: power * (factor @ v) for j, v in parts.items()})
        return out


def _needed(series: Series, term: FactoredMap, top: int) -> Series:
    """The orders that are low enough to contribute."""
    return {j: values for j, values in series.items() if j <= top - term.degree + 1}


def forcing(equation: Equation, x: Series, mu: Series, order: int) -> tuple[Array, Array, Array]:
    """What the lower orders contribute at `order`: r to the state equation, q to the costate's, and v to gᵀμ."""
    if equation.is_dual:  # the same Hamiltonian, with the roles exchanged
        q_dual, r_dual, _ = forcing(equation.primal, mu, x, order)
        return r_dual, q_dual, np.zeros((equation.dynamics.B.shape[1], x[1].shape[1]))
    dynamics, a, b = equation.dynamics, equation.a, equation.b
    top, orders = [order], range(1, order + 1)
    r, q = {order: np.zeros(x[1].shape)}, {order: np.zeros(x[1].shape)}
    v = np.zeros((dynamics.B.shape[1], x[1].shape[1]))
    for term in dynamics.F.values():
        if term.degree <= order and term.is_sparse:
            add_sparse_drift(term, _needed(x, term, order), _needed(mu, term, order), order, r[order], q[order])
        elif term.degree <= order:
            expansion = _Expansion(term, x, order)
            accumulate(r, expansion.value(top))
            accumulate(q, expansion.pullback(mu))
    if dynamics.G and a:
        inputs = [(j, _Expansion(term, x, order)) for j, term in dynamics.input_parts]
        columns = [expansion.value(orders) for _, expansion in inputs]
        u = {k: dynamics.B.T @ mu[k] if k in mu else np.zeros_like(v) for k in orders}
        for (j, _), column in zip(inputs, columns, strict=True):
            for k, products in multiply(column, mu, orders).items():
                u[k][j] += products.sum(axis=0)
        v = u[order]
        for (j, expansion), column in zip(inputs, columns, strict=True):
            applied = {k: a * u[k][j] for k in orders}
            accumulate(r, multiply(column, applied, top))
            accumulate(q, expansion.pullback(multiply(mu, applied, orders)))
        accumulate(r, {order: a * (dynamics.B @ v)})
    if dynamics.H and b:
        outputs = [_Expansion(term, x, order) for term in dynamics.H.values()]
        y = {k: dynamics.C @ x[k] for k in x}
        for expansion in outputs:
            accumulate(y, expansion.value(orders))
        accumulate(q, {order: b * (dynamics.C.T @ y[order])} if order in y else {})
        for expansion in outputs:
            accumulate(q, expansion.pullback({k: b * value for k, value in y.items()}))
    return r[order], q[order], v


def direct_integrands(equation: Equation, x: Array, mu: Array, orders: Iterable[int]) -> tuple[Array, Array]:
    """By order and state, xᵀq + μᵀr from the first order alone, and a bound on its size that ignores cancellation.

    Neither depends on the units of the states, so they tell what the nonlinear terms make of an error in x.
    """
    values, sizes = np.zeros((2, 0, x.shape[1]))
    for order in orders:
        r, q, _ = forcing(equation, {1: x}, {1: mu}, order)
        values = np.vstack([values, column_dots(x, q) + column_dots(mu, r)])
        sizes = np.vstack([sizes, absolute_dots(x, q)])
    return values, sizes
