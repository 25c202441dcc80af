"""The recursion for the coefficients of degree 3 and higher, for every energy and every format.

With V = ½ Σ w_k, the costate μ = E⁻ᵀ∇V and y = h(x), with v = gᵀμ + s and ũ = R(x)⁻¹v for inputs that are scaled to
R(0) = ±I, and with subscripts for parts of one degree, the part of degree k of the HJB equation is

    ∇w_k · A_c x = - 2 Σ_{j+p=k} μ_j · f_p  -  a Σ_{i+j=k} v_i · ũ_j  -  b Σ_{i+j=k} y_i · y_j  -  q_k

where the sums leave out w_k itself. The left side is the polynomial of L_k(A_cᵀ) w_k. With linear g and h this is
the linear system of Corbin and Kramer (2024). The dual energy has the same equation, with x and μ, and gᵀμ and y,
in each other's places.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from ...numerics.kronecker.packed import solve_packed
from ...numerics.runtime.checks import Array, dense
from ...numerics.tensors.algebra import Algebra, CoreT, FieldT
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.packed_algebra import PackedAlgebra
from ...numerics.tensors.symmetric import SymmetricTensor, gram_tensor
from .equation import Equation
from .nonlinear_terms import CostateTerms, CostTerms, StateTerms
from .quadratic import Quadratic
from .subspace import Subspace


def higher_terms(
    equation: Equation,
    space: Subspace,
    algebra: Algebra[CoreT, FieldT],
    solve: Callable[[Array, CoreT], CoreT],
    degree: int,
) -> Iterator[tuple[int, CoreT]]:
    """Yield (k, core of w_k) for k = 3..degree. Degrees that vanish are skipped, and cost nothing.

    ``solve(M, b)`` returns the w with ``L_k(M) w = b``, and may overwrite b.
    """
    dynamics, a, b = equation.dynamics, equation.a, equation.b
    cores: dict[int, CoreT] = {}

    @cache
    def gradient_of(k: int) -> FieldT:
        return algebra.gradient(cores[k])

    def gradient(j: int) -> FieldT | None:
        return gradient_of(j + 1) if j + 1 in cores else None

    nonlinear = (CostateTerms if equation.is_dual else StateTerms)(equation, space, algebra, gradient)

    S, D = equation.input_scaling, equation.feedthrough

    def scaled(rows: Array) -> Array:
        return rows if S is None else S.T @ rows

    @cache
    def v_from_B(j: int) -> FieldT:
        if j == 1:
            return algebra.linear(scaled(equation.linear_v(space.V, space.costates)))
        return algebra.mixed(gradient_of(j + 1), scaled(dynamics.B.T @ space.W).T / 2)

    @cache
    def v_from_terms(j: int) -> list[FieldT]:
        fields = nonlinear.in_u(j) if S is None else [algebra.mixed(field, S) for field in nonlinear.in_u(j)]
        return (
            fields if D is None else fields + [algebra.mixed(field, b * scaled(D.T).T) for field in nonlinear.in_y(j)]
        )

    def v(j: int) -> list[FieldT]:
        """The fields that add up to v_j, as far as the coefficients are known."""
        return ([v_from_B(j)] if j == 1 or j + 1 in cores else []) + v_from_terms(j)

    @cache
    def signed(j: int, known: bool) -> list[FieldT]:
        return [algebra.mixed(field, np.diag(equation.players)) for field in v(j)]

    def weighted_v(j: int) -> list[FieldT]:
        """Those of R(0)⁻¹ v_j, which differ in a game."""
        return signed(j, j + 1 in cores) if equation.is_game else v(j)

    def y(j: int) -> list[FieldT]:
        return [algebra.linear(dense(dynamics.C @ space.V))] if j == 1 else nonlinear.in_y(j)

    costs = CostTerms(equation, space, algebra, v, weighted_v)
    for k in range(3, degree + 1):
        products = nonlinear.drift(k, -2.0) + costs.of_state(k, -1.0) + costs.of_weight(k, -a)
        for i in range(1, k // 2 + 1):
            orderings = 1 if 2 * i == k else 2
            for weight, left, right in ((a, weighted_v, v), (b, y, y)):
                if weight and (firsts := left(i)) and (seconds := right(k - i)):
                    products += [(-weight * orderings, first, second) for first in firsts for second in seconds]
        if products:
            cores[k] = solve(space.closed.T, algebra.sum_of_products(products))
            yield k, cores[k]


def exact_coefficients(
    quadratic: Quadratic, degree: int, solve: Callable[[Array, PackedCore], PackedCore] = solve_packed
) -> tuple[dict[int, SymmetricTensor], float]:
    """The w_k that do not vanish, on all n states, and the relative error that rounding in the Schur form adds."""
    coefficients = {2: gram_tensor(quadratic.factor.Z, quadratic.factor.signs)}
    if quadratic.equation.degrees(degree) == [2]:
        return quadratic.equation.for_user(coefficients), 0.0
    space = Subspace.full(quadratic).in_schur_form()
    factor = space.factor(quadratic)
    for k, core in higher_terms(quadratic.equation, space, PackedAlgebra(space.size), solve, degree):
        coefficients[k] = SymmetricTensor(core, factor)
    return quadratic.equation.for_user(coefficients), space.rounding_error()
