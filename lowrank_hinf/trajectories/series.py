"""The nonlinear terms of the optimality conditions, expanded in powers of the initial state.

A series is a dict from order to array, with the orders that vanish left out. With the costate μ and the input u,

    E x' = f(x) + g(x) u        Eᵀ μ' = - ∂/∂x [ μᵀ(f + g u) + (the running cost) ]   at fixed u.
"""

from collections.abc import Iterable
from functools import cached_property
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
        x = needed(x, term, top)
        self.monomial = Monomial([{j: factor @ x[j] for j in x} for factor in term.factors], term.powers, top)

    def value(self, orders: Iterable[int]) -> Series:
        return {order: self.term.L @ v for order, v in self.monomial.value(orders).items()}

    def pullback(self, weights: Series) -> Series:
        """The part of order `top` of the transposed Jacobian times `weights`."""
        at_points = {j: self.term.transposes[0] @ w for j, w in needed(weights, self.term, self.top).items()}
        out: Series = {}
        for f, (factor, power) in enumerate(zip(self.term.transposes[1:], self.term.powers, strict=True)):
            parts = self.monomial.replacing(f, at_points, [self.top])
            accumulate(out, {j: power * (factor @ v) for j, v in parts.items()})
        return out


def needed(series: Series, term: FactoredMap, top: int) -> Series:
    """The orders that are low enough to contribute."""
    return {j: values for j, values in series.items() if j <= top - term.degree + 1}


class _Inputs:
    """u / a = R(x)⁻¹ v along the series x and μ, up to the order `top`, and the series that it is made from."""

    def __init__(self, equation: Equation, x: Series, mu: Series, top: int) -> None:
        dynamics, orders, D = equation.dynamics, range(1, top + 1), equation.feedthrough
        self.of_G = [(j, _Expansion(term, x, top)) for j, term in dynamics.input_parts] if equation.a else []
        self.of_H = [_Expansion(term, x, top) for term in dynamics.H.values()] if equation.b else []
        self.of_r = [_Expansion(term, x, top) for term in equation.cost.weight_maps.values()]
        self.columns = [expansion.value(orders) for _, expansion in self.of_G]
        self.outputs: Series = {}
        for expansion in self.of_H:
            accumulate(self.outputs, expansion.value(orders))
        self.is_linear = not (self.of_G or self.of_r or (self.of_H and D is not None))
        self.equation, self.x, self.mu, self.orders = equation, x, mu, orders

    @cached_property
    def v(self) -> Series:
        equation, x, mu, D = self.equation, self.x, self.mu, self.equation.feedthrough
        m, count = equation.dynamics.B.shape[1], x[1].shape[1]
        v = {k: equation.dynamics.B.T @ mu[k] if k in mu else np.zeros((m, count)) for k in self.orders}
        if equation.cross is not None:
            accumulate(v, {k: equation.cross.T @ x[k] for k in x if k in v})
        if D is not None:
            accumulate(v, {k: equation.b * D.T @ y for k, y in self.outputs.items()})
        for (j, _), column in zip(self.of_G, self.columns, strict=True):
            for k, products in multiply(column, mu, self.orders).items():
                v[k][j] += products.sum(axis=0)
        return v

    @cached_property
    def series(self) -> Series:
        equation, v = self.equation, dict(self.v)
        m, count = v[1].shape
        weights: Series = {}
        for expansion in self.of_r:
            accumulate(weights, expansion.value(self.orders))
        for k in self.orders:  # each order of v gives way to that of the input
            for i in (i for i in weights if i < k):
                R = weights[i].reshape(m, m, count)
                v[k] = v[k] - np.einsum("ijs,js->is", R + R.transpose(1, 0, 2), v[k - i]) / 2
            v[k] = equation.over_weight(v[k])
        return v


def input_series(equation: Equation, x: Series, mu: Series, top: int) -> Series:
    """By order, the optimal input over a. For the dual, its linear part alone."""
    return _Inputs(equation, x, mu, top).series


def forcing(equation: Equation, x: Series, mu: Series, order: int) -> tuple[Array, Array, Array]:
    """What the lower orders contribute at `order`: r to the state equation, q to the costate's, and v to u / a."""
    if equation.is_dual:  # the same Hamiltonian, with the roles exchanged
        q_dual, r_dual, _ = forcing(equation.primal, mu, x, order)
        return r_dual, q_dual, np.zeros((equation.dynamics.B.shape[1], x[1].shape[1]))
    dynamics, a, b, D = equation.dynamics, equation.a, equation.b, equation.feedthrough
    top, orders = [order], range(1, order + 1)
    r, q = {order: np.zeros(x[1].shape)}, {order: np.zeros(x[1].shape)}
    for term in dynamics.F.values():
        _add_drift(term, x, mu, order, r, q)
    for field in equation.cost.state_fields.values():  # the gradient of x · F(x) is F(x) + F'(x)ᵀx
        gradient = {order: np.zeros(x[1].shape)}
        _add_drift(field, x, x, order, gradient, gradient)
        accumulate(q, {order: gradient[order] / 2})
    inputs = _Inputs(equation, x, mu, order)
    v = np.zeros((dynamics.B.shape[1], x[1].shape[1])) if inputs.is_linear else inputs.series[order]
    if not inputs.is_linear:
        accumulate(r, {order: a * (dynamics.B @ v)})
        accumulate(q, {} if equation.cross is None else {order: a * (equation.cross @ v)})
    for (j, expansion), column in zip(inputs.of_G, inputs.columns, strict=True):
        applied = {k: a * inputs.series[k][j] for k in orders}
        accumulate(r, multiply(column, applied, top))
        accumulate(q, expansion.pullback(multiply(mu, applied, orders)))
    for expansion in inputs.of_r:
        pairs = multiply({k: u[:, None] for k, u in inputs.series.items()}, inputs.series, orders)
        accumulate(q, expansion.pullback({k: -a / 2 * pair.reshape(len(v) ** 2, -1) for k, pair in pairs.items()}))
    if inputs.of_H:
        y = {k: dynamics.C @ x[k] for k in x}
        accumulate(q, {order: b * (dynamics.C.T @ inputs.outputs[order])} if order in inputs.outputs else {})
        accumulate(y, {} if D is None else {k: a * D @ u for k, u in inputs.series.items()})
        accumulate(y, inputs.outputs)
        for expansion in inputs.of_H:
            accumulate(q, expansion.pullback({k: b * value for k, value in y.items()}))
    return r[order], q[order], v


def hamiltonian_products(equation: Equation, x: Series, mu: Series, top: int) -> list[tuple[float, Series, Series]]:
    """The HJB equation along the series x and μ as weighted inner products, whose factors go up to the order `top`."""
    if equation.is_dual:
        return hamiltonian_products(equation.primal, mu, x, top)
    dynamics, cost, inputs = equation.dynamics, equation.cost, _Inputs(equation, x, mu, top)
    y = {k: dynamics.C @ x[k] for k in x} if equation.b else {}
    accumulate(y, inputs.outputs)
    fields = [(1.0, mu, term) for term in dynamics.F.values()] + [(0.5, x, q) for q in cost.state_fields.values()]
    return [
        (1.0, mu, {k: dynamics.A @ x[k] for k in x}),
        (equation.a / 2, inputs.v, inputs.series),
        (equation.b / 2, y, y) if cost.Q is None else (0.5, x, {k: cost.Q @ x[k] for k in x}),
        *((weight, left, _Expansion(term, x, top).value(inputs.orders)) for weight, left, term in fields),
    ]


def _add_drift(term: FactoredMap, x: Series, weights: Series, order: int, r: Series, q: Series) -> None:
    """Add this order of term(x) to r, and that of its transposed Jacobian times `weights` to q."""
    if term.degree <= order and term.is_sparse:
        add_sparse_drift(term, needed(x, term, order), needed(weights, term, order), order, r[order], q[order])
    elif term.degree <= order:
        expansion = _Expansion(term, x, order)
        accumulate(r, expansion.value([order]))
        accumulate(q, expansion.pullback(weights))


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
