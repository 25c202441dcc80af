"""What F, G and H add to the recursion, for an energy of the state and for the dual, and what q and r add."""

from collections.abc import Callable
from typing import Generic

import numpy as np

from ...numerics.runtime.memo import memoised
from ...numerics.tensors.algebra import Algebra, CoreT, FieldT, Product
from ...numerics.tensors.composition import Composition
from ...numerics.tensors.factored import FactoredMap
from .equation import Equation
from .subspace import Subspace


class StateTerms(Generic[CoreT, FieldT]):
    """The state is linear in z, and the costate is the series. ``gradient(j)`` is ∇w of degree j, if there is one."""

    def __init__(
        self,
        equation: Equation,
        space: Subspace,
        algebra: Algebra[CoreT, FieldT],
        gradient: Callable[[int], FieldT | None],
    ) -> None:
        self.model, self.space, self.algebra, self.gradient = equation.model, space, algebra, gradient

    def drift(self, k: int, weight: float) -> list[Product[FieldT]]:
        """The part of degree k of weight * μ · F(x)."""
        return [product for term in self.model.taylor(k - 1).F for product in self._costate_times(term, k, weight)]

    def in_u(self, j: int) -> list[FieldT]:
        """The fields of degree j in what the equation weighs with a."""
        return self._of_G(j)

    def in_y(self, j: int) -> list[FieldT]:
        """The fields of degree j in what the equation weighs with b."""
        return self._of_H(j)

    @memoised
    def _of_G(self, j: int) -> list[FieldT]:
        """Of G(x)ᵀμ."""
        by_input: dict[int, list[Product[FieldT]]] = {}
        for column, term in self.model.taylor(j).G:
            by_input.setdefault(column, []).extend(self._costate_times(term, j, 1.0))
        sums = {column: self.algebra.sum_of_products(products) for column, products in by_input.items() if products}
        return [self.algebra.stacked(sums, self.model.B.shape[1])] if sums else []

    @memoised
    def _of_H(self, j: int) -> list[FieldT]:
        """Of H(x)."""
        terms = (term for term in self.model.taylor(j).H if term.degree == j)
        return [self.algebra.projected(term, self.space.V, np.eye(self.model.C.shape[0])) for term in terms]

    def _costate_times(self, term: FactoredMap, k: int, weight: float) -> list[Product[FieldT]]:
        j = k - term.degree
        if j == 1:
            return [(weight, self.algebra.linear(self.space.thin and self.space.thin[1]), self._projected(term, True))]
        gradient = self.gradient(j)
        return [] if gradient is None else [(weight / 2, gradient, self._projected(term, False))]

    @memoised
    def _projected(self, term: FactoredMap, exact_costate: bool) -> FieldT:
        space = self.space
        costates = space.thin[0] if space.thin else space.costates
        return self.algebra.projected(space.few_points.get(term, term), space.V, costates if exact_costate else space.W)


class CostateTerms(StateTerms[CoreT, FieldT]):
    """The costate is linear in z, and the state is the series, so each term is composed with that.

    Inputs and outputs change places too.
    """

    def in_u(self, j: int) -> list[FieldT]:
        return self._of_H(j)

    def in_y(self, j: int) -> list[FieldT]:
        return self._of_G(j)

    @memoised
    def _of_H(self, j: int) -> list[FieldT]:
        return [field for term in self.model.taylor(j).H for field in self._composed(term, False).rows(j)]

    def _costate_times(self, term: FactoredMap, k: int, weight: float) -> list[Product[FieldT]]:
        return self._composed(term, True).against_z(k, weight) if k > term.degree else []

    @memoised
    def _composed(self, term: FactoredMap, with_costate: bool) -> Composition[CoreT, FieldT]:
        left = self.space.V if with_costate else np.eye(self.model.C.shape[0])
        return Composition(self.algebra, term, left, self.space.costates, self.space.W / 2, self.gradient)


class CostTerms(Generic[CoreT, FieldT]):
    """A regulator's q and r. ``v(j)`` gives the fields of v_j for the scaled inputs, and `weighted` R(0)⁻¹ v_j."""

    def __init__(
        self,
        equation: Equation,
        space: Subspace,
        algebra: Algebra[CoreT, FieldT],
        v: Callable[[int], list[FieldT]],
        weighted: Callable[[int], list[FieldT]],
    ) -> None:
        self.weighted = weighted
        self.equation, self.space, self.algebra, self.v = equation, space, algebra, v
        self.m = equation.dynamics.B.shape[1]

    def of_state(self, k: int, weight: float) -> list[Product[FieldT]]:
        """weight * q_k."""
        field, V = self.equation.cost.state_fields.get(k), self.space.V
        return [] if field is None else [(weight, self.algebra.linear(None), self.algebra.projected(field, V, V))]

    def of_weight(self, k: int, weight: float) -> list[Product[FieldT]]:
        """The part of degree k of weight * v · (R(x)⁻¹ - R(0)⁻¹) v."""
        return [(weight, v, c) for j in range(2, k) for c in self._corrections(j) for v in self.v(k - j)]

    @memoised
    def _corrections(self, j: int) -> list[FieldT]:
        """Of ũ_j - R(0)⁻¹ v_j, by R(x) ũ = v."""
        by_row: dict[int, list[Product[FieldT]]] = {}
        for k in (k for k in self.equation.cost.weight_maps if k < j):
            for field in self.weighted(j - k) + self._corrections(j - k):
                for i, row in enumerate(self._rows(k)):
                    by_row.setdefault(i, []).append((-self.equation.players[i], row, field))
        sums = {i: self.algebra.sum_of_products(products) for i, products in by_row.items()}
        return [self.algebra.stacked(sums, self.m)] if sums else []

    @memoised
    def _rows(self, k: int) -> list[FieldT]:
        """The rows of Sᵀ R_k(x) S."""
        S = np.eye(self.m) if self.equation.input_scaling is None else self.equation.input_scaling
        lefts = (np.kron(column, S) for column in S.T[:, :, None])
        return [self.algebra.projected(self.equation.cost.weight_maps[k], self.space.V, left) for left in lefts]
