"""The nonlinear terms of the optimality conditions, expanded in powers of the initial state.

A series is a dict from order to array, with the orders that vanish left out. With μ the costate and u = a g(x)ᵀμ,

    E x' = f(x) + g(x) u        Eᵀ μ' = - ∂/∂x [ μᵀ(f + g u) + (b/2) |h|² ]   at fixed u.
"""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ..runtime.checks import Array
from ..runtime.threads import map_in_order
from ..tensors.factored import FactoredMap, Piece
from .equation import Equation

Series: TypeAlias = dict[int, Array]


def multiply(first: Series, second: Series, orders: Iterable[int]) -> Series:
    out: Series = {}
    for order in orders:
        for i, left in first.items():
            if order - i in second:
                accumulate(out, {order: left * second[order - i]})
    return out


def accumulate(total: Series, part: Series) -> None:
    """Add `part` to `total`, which takes over its arrays."""
    for order, value in part.items():
        if order in total:
            total[order] += value
        else:
            total[order] = value


class _Expansion:
    """A factored map along the series x, up to the order `top`."""

    def __init__(self, term: FactoredMap, x: Series, top: int) -> None:
        self.term, self.top = term, top
        needed = [order for order in x if order <= top - term.degree + 1]
        self.points = [{order: factor @ x[order] for order in needed} for factor in term.factors]
        self._without: dict[int, Series | None] = {}

    def without(self, f: int) -> Series | None:
        """The product of all factors but one copy of f; None for the empty product."""
        if f not in self._without:
            product, missing = None, self.term.degree
            for g, power in enumerate(self.term.powers):
                for _ in range(power - (g == f)):
                    missing -= 1
                    orders = range(self.top - missing + 1)
                    product = self.points[g] if product is None else multiply(product, self.points[g], orders)
            self._without[f] = product
        return self._without[f]

    def value(self, orders: Iterable[int]) -> Series:
        return {order: self.term.L @ v for order, v in self._times(0, self.points[0], orders).items()}

    def pullback(self, weights: Series) -> Series:
        """The part of order `top` of the transposed Jacobian times `weights`."""
        at_points = {j: self.term.transposes[0] @ w for j, w in weights.items() if j <= self.top - self.term.degree + 1}
        out: Series = {}
        for f, (factor, power) in enumerate(zip(self.term.transposes[1:], self.term.powers, strict=True)):
            accumulate(out, {j: power * (factor @ v) for j, v in self._times(f, at_points, [self.top]).items()})
        return out

    def _times(self, f: int, series: Series, orders: Iterable[int]) -> Series:
        others = self.without(f)
        return {j: series[j] for j in orders if j in series} if others is None else multiply(others, series, orders)


def _add_drift(term: FactoredMap, x: Series, mu: Series, order: int, r: Array, q: Array) -> None:
    """A large term goes piece by piece, so that the values at its points stay in the cache."""

    def compute(piece: Piece) -> tuple[Piece, Series, Series]:
        rows, columns, part = piece
        expansion = _Expansion(part, {j: values[columns] for j, values in x.items()}, order)
        return piece, expansion.value([order]), expansion.pullback({j: values[rows] for j, values in mu.items()})

    def commit(result: tuple[Piece, Series, Series]) -> None:
        (rows, columns, _), value, pullback = result
        r[rows] += value.get(order, 0.0)
        q[columns] += pullback.get(order, 0.0)

    map_in_order(compute, commit, term.pieces)


def forcing(equation: Equation, x: Series, mu: Series, order: int) -> tuple[Array, Array, Array]:
    """What the lower orders contribute at `order`: r to the state equation, q to the costate's, and v to gᵀμ."""
    dynamics, a, b = equation.dynamics, equation.a, equation.b
    top, orders = [order], range(1, order + 1)
    r, q = {order: np.zeros_like(x[1])}, {order: np.zeros_like(x[1])}
    v = np.zeros((dynamics.B.shape[1], x[1].shape[1]))
    for term in dynamics.F.values():
        if term.degree <= order:
            _add_drift(term, x, mu, order, r[order], q[order])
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
