"""The recursion for the coefficients of degree 3 and higher, for both energies and every format.

With V = ½ Σ w_k, the costate μ = E⁻ᵀ∇V, u = gᵀμ and y = h(x), and subscripts for parts of one degree, the part of
degree k of the HJB equation is

    ∇w_k · A_c x = - 2 Σ_{j+p=k} μ_j · f_p  -  a Σ_{i+j=k} u_i · u_j  -  b Σ_{i+j=k} y_i · y_j

where the sums leave out w_k itself. The left side is the polynomial of L_k(A_cᵀ) w_k. With linear g and h this is
the linear system of Corbin and Kramer (2024).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np

from ..runtime.checks import Array
from ..tensors.factored import FactoredMap
from .equation import Equation
from .subspace import Subspace

Product = tuple[float, Any, Any]


class Algebra(Protocol):
    """A format for polynomials on a subspace. A *core* is a scalar polynomial, a *field* a vector of them."""

    def linear(self, matrix: Array | None) -> Any:
        """The field z -> matrix z; None stands for the identity."""

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> Any:
        """The field z -> leftᵀ term(basis z)."""

    def gradient(self, core: Any) -> Any:
        """The field z -> ∇core(z)."""

    def mixed(self, gradient: Any, matrix: Array) -> Any:
        """The field z -> matrixᵀ gradient(z)."""

    def stacked(self, cores: dict[int, Any], rows: int) -> Any:
        """The field with these components, and zeros for the others."""

    def sum_of_products(self, products: Sequence[Product]) -> Any:
        """The core of the sum of weight * first · second."""

    def solve(self, closed: Array, rhs: Any) -> Any:
        """The core w with ∇w(z) · closed z = rhs(z). It may overwrite `rhs`."""


def higher_terms(equation: Equation, space: Subspace, algebra: Algebra, degree: int) -> Iterator[tuple[int, Any]]:
    """Yield (k, core of w_k) for k = 3..degree. Degrees that vanish are skipped, and cost nothing."""
    dynamics, a, b = equation.dynamics, equation.a, equation.b
    inputs, outputs = dynamics.B.shape[1], dynamics.C.shape[0]
    cores: dict[int, Any] = {}

    @cache
    def gradient(k: int) -> Any:
        return algebra.gradient(cores[k])

    @cache
    def projected(term: FactoredMap, exact_costate: bool) -> Any:
        return algebra.projected(term, space.V, space.costates if exact_costate else space.W)

    def costate_times(term: FactoredMap, k: int, weight: float) -> list[Product]:
        """weight * μ · term, the part of degree k."""
        j = k - term.degree
        if j == 1:
            return [(weight, algebra.linear(None), projected(term, True))]
        return [(weight / 2, gradient(j + 1), projected(term, False))] if j + 1 in cores else []

    def has_u(j: int) -> bool:
        return any(j - q == 1 or j - q + 1 in cores for q in (0, *dynamics.G))

    @cache
    def u_from_B(j: int) -> Any:
        if j == 1:
            return algebra.linear(dynamics.B.T @ space.costates)
        return algebra.mixed(gradient(j + 1), (dynamics.B.T @ space.W).T / 2)

    @cache
    def u_from_G(j: int) -> list[Any]:
        by_input: dict[int, list[Product]] = defaultdict(list)
        for column, term in dynamics.input_parts:
            by_input[column] += costate_times(term, j, 1.0)
        sums = {column: algebra.sum_of_products(products) for column, products in by_input.items() if products}
        return [algebra.stacked(sums, inputs)] if sums else []

    def u(j: int) -> list[Any]:
        """The fields that add up to u_j, as far as the coefficients are known."""
        return ([u_from_B(j)] if j == 1 or j + 1 in cores else []) + u_from_G(j)

    @cache
    def y(j: int) -> list[Any]:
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
            cores[k] = algebra.solve(space.closed, algebra.sum_of_products(products))
            yield k, cores[k]
