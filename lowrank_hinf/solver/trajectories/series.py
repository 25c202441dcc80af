"""The nonlinear terms of the optimality conditions, expanded in powers of the initial state.

A series is a dict from order to array, with the orders that vanish left out. With the costate μ and the input u,

    E x' = f(x) + g(x) u        Eᵀ μ' = - ∂/∂x [ μᵀ(f + g u) + (the running cost) ]   at fixed u.
"""

from collections.abc import Iterable

import numpy as np

from ...numerics.linalg.tall import absolute_dots, column_dots
from ...numerics.runtime.checks import Array
from ...plants.systems.point_series import Series, accumulate, multiply
from ...plants.systems.polynomial_term import Along
from ..hjb.equation import Equation
from ..hjb.input_series import InputSeries


def forcing(equation: Equation, x: Series, mu: Series, order: int) -> tuple[Array, Array, Array]:
    """What the lower orders contribute at `order`: r to the state equation, q to the costate's, and v to u / a."""
    if equation.is_dual:  # the same Hamiltonian, with the roles exchanged
        q_dual, r_dual, _ = forcing(equation.primal, mu, x, order)
        return r_dual, q_dual, np.zeros((equation.dynamics.B.shape[1], x[1].shape[1]))
    dynamics, a, b, D = equation.dynamics, equation.a, equation.b, equation.feedthrough
    top, orders = [order], range(1, order + 1)
    r, q = Series(), Series()
    for term in dynamics.taylor(order).F:
        for total, part in zip((r, q), term.at_order(x, mu, order), strict=True):
            accumulate(total, {order: part})
    for field in (field for field in equation.cost.state_fields.values() if field.degree <= order):
        accumulate(q, {order: np.add(*field.at_order(x, x, order)) / 2})  # the gradient of x · F(x) is F(x) + F'(x)ᵀx
    inputs = InputSeries(equation, x, mu, order)
    v = np.zeros((dynamics.B.shape[1], x[1].shape[1])) if inputs.is_linear else inputs.series[order]
    if not inputs.is_linear:
        accumulate(r, {order: a * (dynamics.B @ v)})
        accumulate(q, {} if equation.cross is None else {order: a * (equation.cross @ v)})
    for (j, along), column in zip(inputs.of_G, inputs.columns, strict=True):
        applied = {k: a * inputs.series[k][j] for k in orders}
        accumulate(r, multiply(column, applied, top))
        accumulate(q, along.adjoint(multiply(mu, applied, orders)))
    for along in inputs.of_r:
        pairs = multiply({k: u[:, None] for k, u in inputs.series.items()}, inputs.series, orders)
        accumulate(q, along.adjoint({k: -a / 2 * pair.reshape(len(v) ** 2, -1) for k, pair in pairs.items()}))
    if inputs.of_H:
        y = {k: dynamics.C @ x[k] for k in x}
        accumulate(q, {order: b * (dynamics.C.T @ inputs.outputs[order])} if order in inputs.outputs else {})
        accumulate(y, {} if D is None else {k: a * D @ u for k, u in inputs.series.items()})
        accumulate(y, inputs.outputs)
        for along in inputs.of_H:
            accumulate(q, along.adjoint({k: b * value for k, value in y.items()}))
    return r[order] if r else np.zeros(x[1].shape), q[order] if q else np.zeros(x[1].shape), v


def hamiltonian_products(equation: Equation, x: Series, mu: Series, top: int) -> list[tuple[float, Series, Series]]:
    """The HJB equation along the series x and μ as weighted inner products, whose factors go up to the order `top`."""
    if equation.is_dual:
        return hamiltonian_products(equation.primal, mu, x, top)
    dynamics, cost, inputs = equation.dynamics, equation.cost, InputSeries(equation, x, mu, top)
    y = {k: dynamics.C @ x[k] for k in x} if equation.b else {}
    accumulate(y, inputs.outputs)
    fields = [(1.0, mu, term) for term in dynamics.taylor(top).F]
    fields += [(0.5, x, q) for q in cost.state_fields.values() if q.degree <= top]
    return [
        (1.0, mu, {k: dynamics.A @ x[k] for k in x}),
        (equation.a / 2, inputs.v, inputs.series),
        (equation.b / 2, y, y) if equation.b else (0.5, x, {k: equation.state_weight(x[k]) for k in x}),
        *((weight, left, Along(term, x, top).value(inputs.orders)) for weight, left, term in fields),
    ]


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
