"""The recursion for the coefficients of degree 3 and higher, for both energies and every format.

With V = ½ Σ w_k, the costate μ = E⁻ᵀ∇V, u = gᵀμ and y = h(x), and subscripts for parts of one degree, the part of
degree k of the HJB equation is

    ∇w_k · A_c x = - 2 Σ_{j+p=k} μ_j · f_p  -  a Σ_{i+j=k} u_i · u_j  -  b Σ_{i+j=k} y_i · y_j

where the sums leave out w_k itself. The left side is the polynomial of L_k(A_cᵀ) w_k. With linear g and h this is
the linear system of Corbin and Kramer (2024).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from ..kronecker.packed import solve_packed
from ..runtime.checks import Array
from ..tensors.algebra import Algebra, CoreT, FieldT, Product
from ..tensors.factored import FactoredMap
from ..tensors.packed import PackedCore
from ..tensors.packed_algebra import PackedAlgebra
from ..tensors.symmetric import SymmetricTensor, gram_tensor
from .equation import Equation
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
    inputs, outputs = dynamics.B.shape[1], dynamics.C.shape[0]
    cores: dict[int, CoreT] = {}

    @cache
    def gradient(k: int) -> FieldT:
        return algebra.gradient(cores[k])

    @cache
    def projected(term: FactoredMap, exact_costate: bool) -> FieldT:
        return algebra.projected(term, space.V, space.costates if exact_costate else space.W)

    def costate_times(term: FactoredMap, k: int, weight: float) -> list[Product[FieldT]]:
        """weight * μ · term, the part of degree k."""
        j = k - term.degree
        if j == 1:
            return [(weight, algebra.linear(None), projected(term, True))]
        return [(weight / 2, gradient(j + 1), projected(term, False))] if j + 1 in cores else []

    def has_u(j: int) -> bool:
        return any(j - q == 1 or j - q + 1 in cores for q in (0, *dynamics.G))

    @cache
    def u_from_B(j: int) -> FieldT:
        if j == 1:
            return algebra.linear(dynamics.B.T @ space.costates)
        return algebra.mixed(gradient(j + 1), (dynamics.B.T @ space.W).T / 2)

    @cache
    def u_from_G(j: int) -> list[FieldT]:
        by_input: dict[int, list[Product[FieldT]]] = defaultdict(list)
        for column, term in dynamics.input_parts:
            by_input[column] += costate_times(term, j, 1.0)
        sums = {column: algebra.sum_of_products(products) for column, products in by_input.items() if products}
        return [algebra.stacked(sums, inputs)] if sums else []

    def u(j: int) -> list[FieldT]:
        """The fields that add up to u_j, as far as the coefficients are known."""
        return ([u_from_B(j)] if j == 1 or j + 1 in cores else []) + u_from_G(j)

    @cache
    def y(j: int) -> list[FieldT]:
        if j == 1:
            return [algebra.linear(dynamics.C @ space.V)]
        return [algebra.projected(dynamics.H[j], space.V, np.eye(outputs))]

    for k in range(3, degree + 1):
        products = [product for term in dynamics.F.values() for product in costate_times(term, k, -2.0)]
        for i in range(1, k // 2 + 1):
            j, orderings = k - i, 1 if 2 * i == k else 2
            if a and has_u(i) and has_u(j):
                products += [(-a * orderings, first, second) for first in u(i) for second in u(j)]
            if b and {i, j} <= {1, *dynamics.H}:
                products += [(-b * orderings, first, second) for first in y(i) for second in y(j)]
        if products:
            cores[k] = solve(space.closed.T, algebra.sum_of_products(products))
            yield k, cores[k]


def exact_coefficients(
    quadratic: Quadratic, degree: int, solve: Callable[[Array, PackedCore], PackedCore] = solve_packed
) -> tuple[dict[int, SymmetricTensor], float]:
    """The w_k that do not vanish, on all n states, and the relative error that rounding in the Schur form adds."""
    coefficients = {2: gram_tensor(quadratic.Z)}
    if quadratic.equation.degrees(degree) == [2]:
        return coefficients, 0.0
    space = Subspace.full(quadratic).in_schur_form()
    factor = space.factor(quadratic)
    for k, core in higher_terms(quadratic.equation, space, PackedAlgebra(space.size), solve, degree):
        coefficients[k] = SymmetricTensor(core, factor)
    return coefficients, space.rounding_error()
