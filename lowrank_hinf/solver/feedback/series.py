"""The optimal input as a polynomial in the state, with precomputed gains."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import require
from ...numerics.tensors.contraction import all_monomials
from ...numerics.tensors.indexing import count_table, multiplicities, packed_size, sorted_indices
from ...numerics.tensors.packed import PackedCore, spans
from ...numerics.tensors.sparse_core import SparseCore
from ...numerics.tensors.symmetric import Core, SymmetricTensor, by_factor
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.point_series import Series
from ..hjb.equation import Equation
from ..hjb.input_series import InputSeries
from .law import Law

_FEW_STATES = 64  # up to here a table of gains is faster than the gradients of its core

_Groups: TypeAlias = "list[tuple[Array, list[_Gain]]]"  # the rows that give coordinates, and the gains that share them


class _GainLaw(Law):
    """A `linear` gain plus gains of higher degrees. A call applies each n × r basis once, and then its small cores.

    Only the inputs that have a 1 in the column `kept` are given, if there is such a column.
    """

    def __init__(self, equation: Equation, degree: int, linear: Array, gains: _Groups, kept: Array | None) -> None:
        super().__init__(equation, linear.shape[1])
        self.degree: int = degree
        self._linear = linear
        self._gains = gains
        self._kept = kept

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        first, *others = self._by_degree(X, ops).values()
        return sum(others, first) if self._kept is None else sum(others, first) * self._kept

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x) if self._kept is None else self._jacobian(x) * self._kept

    def restricted(self, V: Array) -> Law:
        gains = [_narrowed(rows @ V, gains) for rows, gains in self._gains]
        return _GainLaw(self.equation, self.degree, self._linear @ V, gains, self._kept)

    def _by_degree(self, X: Array, ops: Operations) -> Series:
        parts = {1: ops.product(self._linear, X)}
        for rows, gains in self._gains:
            Z = ops.product(rows, X)
            parts |= {gain.core.degree - 1: gain(Z, ops) for gain in gains}
        return parts

    def _jacobian(self, x: Array) -> Array:
        return np.sum(list(self._jacobians_by_degree(x).values()), axis=0)

    def _jacobians_by_degree(self, x: Array) -> dict[int, Array]:
        parts = {1: self._linear}
        for rows, gains in self._gains:
            parts |= {gain.core.degree - 1: gain.jacobian(rows @ x) @ rows for gain in gains}
        return parts


class SeriesLaw(_GainLaw):
    """The optimal input up to `degree`: its gains, and what the terms of g, h and R(x) add to them.

    In a game it leaves the disturbances at zero, unless it is to give the `worst` ones.
    """

    def __init__(
        self, equation: Equation, coefficients: Mapping[int, SymmetricTensor], degree: int, worst: bool = False
    ) -> None:
        model = equation.model
        _, G, H = model.taylor(degree)
        self._G = G if equation.a else ()
        self._H = () if equation.feedthrough is None else H
        # Without terms to evaluate, the coefficients keep a constraint by themselves.
        self._has_terms = bool(self._G or self._H or any(k < degree for k in equation.cost.weight_maps))
        self._costates = []
        cross = np.zeros(model.B.shape) if equation.cross is None else model.mass.through_consistent(equation.cross)
        linear = equation.a * equation.over_weight(cross.T)
        groups = []
        for given, cores in by_factor({k: w for k, w in coefficients.items() if k <= degree + 1}):
            factor = model.scaling.states.times(given)
            dual = model.mass.solve(factor, transpose=True) / 2
            weights = equation.a * equation.over_weight(model.B.T @ dual)
            if 2 in cores:
                linear = linear + weights @ cores[2].hessian(np.zeros(factor.shape[1])) @ factor.T
            if gains := [_Gain(core, weights) for k, core in cores.items() if k > 2]:
                groups.append((factor.T, gains))
            needed = [core for k, core in cores.items() if any(k - 1 + term.degree <= degree for _, term in self._G)]
            self._costates += [(factor.T, _Gain(core, dual)) for core in needed]
        kept = (equation.players[:, None] > 0) * 1.0 if equation.is_game and not worst else None
        super().__init__(equation, degree, linear, groups, kept)

    def restricted(self, V: Array) -> Law:
        return Law.restricted(self, V) if self._has_terms else super().restricted(V)

    def _jacobian(self, x: Array) -> Array:
        if not self._has_terms:
            return super()._jacobian(x)
        equation = self.equation
        x = NUMPY.consistent(equation.model.mass, x[:, None])[:, 0]
        parts = self._jacobians_by_degree(x)
        X, D, weights = x[:, None], equation.feedthrough, equation.cost.weight_maps
        of_v, costates = np.zeros((self.degree + 1, *self._linear.shape)), self._costate_series(X, NUMPY)
        for j, term in self._G:
            transposed, column = term.jacobian(x).T, term(X)[:, 0]
            for rows, gain in self._costates:
                if (k := gain.core.degree - 1) + term.degree <= self.degree:
                    of_v[k + term.degree, j] += (
                        transposed @ costates[k][:, 0] + column @ gain.weights @ gain.core.hessian(rows @ x) @ rows
                    )
        for term in self._H:
            assert D is not None
            of_v[term.degree] += equation.b * D.T @ term.jacobian(x)
        inputs = self._with_terms(X, NUMPY) if weights else {}
        m = len(self._linear)
        for j in range(2, self.degree + 1):
            rest = equation.a * of_v[j]
            for k in (k for k in weights if j - k in inputs):
                rest -= weights[k](X).reshape(m, m) @ parts[j - k] + np.kron(inputs[j - k].T, np.eye(m)) @ weights[
                    k
                ].jacobian(x)
            parts[j] = parts.get(j, 0) + equation.over_weight(rest)
        return equation.model.mass.through_consistent(np.sum(list(parts.values()), axis=0).T).T

    def _by_degree(self, X: Array, ops: Operations) -> Series:
        if not self._has_terms:
            return super()._by_degree(X, ops)
        return self._with_terms(ops.consistent(self.equation.model.mass, X), ops)

    def _with_terms(self, X: Array, ops: Operations) -> Series:
        """Give the whole series at states that keep the constraint."""
        gains = super()._by_degree(X, ops)
        series = InputSeries(self.equation, {1: X}, self._costate_series(X, ops), self.degree, ops)
        return series.completed(gains, self.equation.a)

    def _costate_series(self, X: Array, ops: Operations) -> Series:
        """The degrees that a term of g keeps within the law's."""
        return {gain.core.degree - 1: gain(ops.product(rows, X), ops) for rows, gain in self._costates}


class _Gain:
    """z -> weights ∇core(z). For a packed core this is tabulated, one coefficient for each monomial and input."""

    def __init__(self, core: Core, weights: Array) -> None:
        self.core, self.weights, self.table = core, weights, None
        size, degree = core.size, core.degree - 1
        if isinstance(core, PackedCore) and len(weights) <= size:
            count = packed_size(size, degree)
            require(8 * count * (len(weights) + 3), f"the gains of degree {degree}", "lower the degree")
            self.table, self.multiplicities = np.empty((len(weights), count)), np.empty(count)
            self.counts = count_table(size, degree)
            for start, stop in spans(count, 2**18 // size):
                indices = sorted_indices(size, degree, start, stop)
                self.table[:, start:stop] = core.degree * (core.unfolded(indices) @ weights.T).T
                self.multiplicities[start:stop] = multiplicities(indices)

    def __call__(self, Z: Array, ops: Operations) -> Array:
        if self.table is None or ops is not NUMPY or not 0 < Z.shape[1] <= _FEW_STATES:
            return ops.product(self.weights, ops.gradients(self.core, Z))
        states = np.ascontiguousarray(Z.T)
        return np.array([self.table @ all_monomials(z, self.counts, self.multiplicities) for z in states]).T

    def jacobian(self, z: Array) -> Array:
        if self.table is None:
            return self.weights @ self.core.hessian(z)
        return np.vstack(
            [PackedCore(row, self.core.size, self.core.degree - 1).gradients(z[None]) for row in self.table]
        )


def _narrowed(rows: Array, gains: list[_Gain]) -> tuple[Array, list[_Gain]]:
    """The same on no more coordinates than span the columns of `rows` and the directions of the derivatives.

    A sparse core stays as it is, since it would fill in.
    """
    basis = np.linalg.qr(np.hstack([rows, gains[0].weights.T]))[0]
    if basis.shape[1] == len(rows) or any(isinstance(gain.core, SparseCore) for gain in gains):
        return rows, gains
    return basis.T @ rows, [_Gain(gain.core.transformed(basis), gain.weights @ basis) for gain in gains]
