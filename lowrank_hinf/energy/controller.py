"""A polynomial state feedback with precomputed gains."""

from typing import Any

import numpy as np

from ..hjb.equation import Equation
from ..runtime.checks import Array, dense, state_batch
from ..runtime.memory import require
from ..tensors.contraction import all_monomials
from ..tensors.indexing import count_table, multiplicities, packed_size, sorted_indices
from ..tensors.packed import PackedCore, spans
from ..tensors.symmetric import Core


class Controller:
    """The optimal input, truncated to `degree` in the state. `Energy.controller` makes one.

    A call applies the n × r basis once and then works on the small core. `kind` and `eta` are those of the energy.
    """

    def __init__(self, equation: Equation, groups: list[tuple[Array, dict[int, Core]]], degree: int) -> None:
        dynamics, a = equation.dynamics, equation.a
        self.degree, self.kind, self.eta = degree, equation.kind, equation.eta
        self.n, self.inputs = dynamics.B.shape
        self._linear = np.zeros((self.inputs, self.n))
        self._gains: list[tuple[Array, list[_Gain]]] = []
        self._input_parts = [(j, term) for j, term in dynamics.input_parts if term.degree < degree]
        self._costates = []
        for factor, cores in groups:
            dual = a / 2 * dynamics.mass.solve(factor, transpose=True)
            reach = (dynamics.B.T @ dual).T
            if 2 in cores:
                self._linear += reach.T @ cores[2].hessian(np.zeros(len(reach))) @ factor.T
            if gains := [_Gain(core, reach) for k, core in cores.items() if k > 2]:
                self._gains.append((factor, gains))
            if self._input_parts:
                self._costates.append((factor, dual, cores))

    def __call__(self, x: Any) -> Array:
        """The input for one state (n,), or for a batch (..., n)."""
        X, batch = state_batch("x", x, self.n)
        U = X @ self._linear.T
        for factor, gains in self._gains:
            Z = X @ factor
            for gain in gains:
                U += gain.values(Z)
        for j, term in self._input_parts:
            column = term(X.T).T
            for factor, dual, cores in self._kept_with(term.degree):
                Z = X @ factor
                U[:, j] += ((column @ dual) * sum(core.gradients(Z) for core in cores)).sum(axis=1)
        return U.reshape(*batch, self.inputs)

    def jacobian(self, x: Any) -> Array:
        """The derivative of the input in the state, of shape (..., inputs, n)."""
        X, batch = state_batch("x", x, self.n)
        return np.array([self._jacobian(state) for state in X]).reshape(*batch, self.inputs, self.n)

    def _jacobian(self, x: Array) -> Array:
        out = self._linear.copy()
        for factor, gains in self._gains:
            out += sum(gain.jacobian(x @ factor) for gain in gains) @ factor.T
        for j, term in self._input_parts:
            for factor, dual, cores in self._kept_with(term.degree):
                z = x @ factor
                out[j] += term.jacobian(x).T @ (dual @ sum(core.gradients(z[None])[0] for core in cores))
                out[j] += factor @ (sum(core.hessian(z) for core in cores) @ (dense(term(x)) @ dual))
        return out

    def _kept_with(self, q: int) -> list[tuple[Array, Array, list[Core]]]:
        """The parts of the costate whose product with an input term of degree q stays within the degree."""
        kept = [
            (f, dual, [c for k, c in cores.items() if k - 1 + q <= self.degree]) for f, dual, cores in self._costates
        ]
        return [group for group in kept if group[2]]

    def __repr__(self) -> str:
        return f"<controller of degree {self.degree}: {self.n} states to {self.inputs} inputs, eta={self.eta:g}>"


class _Gain:
    """z -> reachᵀ ∇core(z). For a packed core this is tabulated, one coefficient for each monomial and input."""

    def __init__(self, core: Core, reach: Array) -> None:
        self.core, self.reach, self.table = core, reach, None
        size, degree = core.size, core.degree - 1
        if isinstance(core, PackedCore) and reach.shape[1] <= size:
            count = packed_size(size, degree)
            require(8 * count * (reach.shape[1] + 3), f"the gains of degree {degree}", "lower the degree")
            self.table, self.weights = np.empty((reach.shape[1], count)), np.empty(count)
            self.counts = count_table(size, degree)
            for start, stop in spans(count, 2**18 // size):
                indices = sorted_indices(size, degree, start, stop)
                self.table[:, start:stop] = core.degree * (core.unfolded(indices) @ reach).T
                self.weights[start:stop] = multiplicities(indices)

    def values(self, Z: Array) -> Array:
        if self.table is None or len(Z) > 64:
            return self.core.gradients(Z) @ self.reach
        rows = [self.table @ all_monomials(z, self.counts, self.weights) for z in Z]
        return np.array(rows).reshape(len(Z), len(self.table))

    def jacobian(self, z: Array) -> Array:
        if self.table is None:
            return self.reach.T @ self.core.hessian(z)
        return np.vstack(
            [PackedCore(row, self.core.size, self.core.degree - 1).gradients(z[None]) for row in self.table]
        )
