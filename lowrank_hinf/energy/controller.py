"""A polynomial state feedback with precomputed gains."""

import numpy as np
from numpy.typing import ArrayLike

from ..hjb.equation import Equation
from ..runtime.checks import Array, dense, state_batch
from ..runtime.memory import require
from ..systems.scaling import over_rows, times_rows
from ..tensors.contraction import all_monomials
from ..tensors.indexing import count_table, multiplicities, packed_size, sorted_indices
from ..tensors.packed import PackedCore, spans
from ..tensors.symmetric import Core

_ROWS = 1024  # of a batch, at one time: each needs memory for every monomial or kernel of the law


class Law:
    """A state feedback of ours. It takes batches, has a Jacobian, and knows the cost that it was made for.

    A subclass gives `_inputs` and `_slopes` in the units of the equation's model.
    """

    degree: int | None = None  # of a series

    def __init__(self, equation: Equation) -> None:
        self.kind, self.eta, self._equation = equation.kind, equation.eta, equation
        self.n, self.inputs = equation.dynamics.B.shape

    def __call__(self, x: ArrayLike) -> Array:
        """The input for one state (n,), or for a batch (..., n)."""
        (X, batch), scaling = state_batch("x", x, self.n), self._equation.model.scaling
        U = np.empty((len(X), self.inputs))
        for start, stop in spans(len(X), _ROWS):
            U[start:stop] = self._inputs(over_rows(scaling.states, X[start:stop].T).T)
        return times_rows(scaling.inputs, U.T).T.reshape(*batch, self.inputs)

    def jacobian(self, x: ArrayLike) -> Array:
        """The derivative of the input in the state, of shape (..., inputs, n)."""
        (X, batch), scaling = state_batch("x", x, self.n), self._equation.model.scaling
        slopes = (over_rows(scaling.states, self._slopes(state).T).T for state in over_rows(scaling.states, X.T).T)
        return np.array([times_rows(scaling.inputs, J) for J in slopes]).reshape(*batch, self.inputs, self.n)

    def _inputs(self, X: Array) -> Array:
        """A row for each row of X."""
        raise NotImplementedError

    def _slopes(self, x: Array) -> Array:
        raise NotImplementedError


class Limited(Law):
    """A multiple of another law, clipped to limits that are two columns in the units of the model."""

    def __init__(self, law: Law, limits: tuple[Array, Array] | None, multiple: float = 1.0) -> None:
        super().__init__(law._equation)
        self.law, self.limits, self.multiple, self.degree = law, limits, multiple, law.degree

    def _inputs(self, X: Array) -> Array:
        U = self.multiple * self.law._inputs(X)
        return U if self.limits is None else np.minimum(np.maximum(U, self.limits[0].T), self.limits[1].T)

    def _slopes(self, x: Array) -> Array:
        free = self._inputs(x[None]) == self.multiple * self.law._inputs(x[None])
        return self.multiple * free.T * self.law._slopes(x)

    def __repr__(self) -> str:
        return f"{repr(self.law)[:-1]}, limited>"


class Controller(Law):
    """The optimal input, truncated to `degree` in the state. `Energy.controller` makes one.

    A call applies the n × r basis once and then works on the small core. `kind` and `eta` are those of the energy.
    """

    degree: int

    def __init__(self, equation: Equation, groups: list[tuple[Array, dict[int, Core]]], degree: int) -> None:
        dynamics, a = equation.dynamics, equation.a
        super().__init__(equation)
        self.degree = degree
        self._linear = np.zeros((self.inputs, self.n))
        if equation.cross is not None:
            self._linear += a * equation.over_weight(dynamics.mass.through_consistent(equation.cross).T)
        self._gains: list[tuple[Array, list[_Gain]]] = []
        self._input_parts = [(j, term) for j, term in dynamics.input_parts if term.degree < degree]
        self._outputs = {} if equation.feedthrough is None else {p: H for p, H in dynamics.H.items() if p <= degree}
        self._weights = {k: term for k, term in equation.cost.weight_maps.items() if k < degree}
        self._costates = []
        for given, cores in groups:
            factor = times_rows(dynamics.scaling.states, given)
            dual = a / 2 * dynamics.mass.solve(factor, transpose=True)
            reach = equation.over_weight(dynamics.B.T @ dual).T
            if 2 in cores:
                self._linear += reach.T @ cores[2].hessian(np.zeros(len(reach))) @ factor.T
            if gains := [_Gain(core, reach) for k, core in cores.items() if k > 2]:
                self._gains.append((factor, gains))
            if self._input_parts:
                self._costates.append((factor, dual, cores))

    def _inputs(self, X: Array) -> Array:
        return sum(self._parts(self._consistent(X)).values(), np.zeros(1))

    def _slopes(self, x: Array) -> Array:
        return self._jacobian(self._consistent(x[None])[0])

    @property
    def _has_terms(self) -> bool:
        """Whether any term of the system or the cost is evaluated. The coefficients keep a constraint by themselves."""
        return bool(self._input_parts or self._outputs or self._weights)

    def _consistent(self, X: Array) -> Array:
        return self._equation.solver_variable(X) if self._has_terms else X

    def _parts(self, X: Array) -> dict[int, Array]:
        """By degree, with a row for each state."""
        equation, parts = self._equation, {1: X @ self._linear.T}
        for factor, gains in self._gains:
            Z = X @ factor
            parts |= {gain.core.degree - 1: gain.values(Z) for gain in gains}
        if not self._has_terms:
            return parts
        added = {j: np.zeros((self.inputs, len(X))) for j in range(2, self.degree + 1)}  # to a v, before R⁻¹
        for j, term in self._input_parts:
            column = term(X.T).T
            for factor, dual, k, core in self._kept_with(term.degree):
                added[k][j] += ((column @ dual) * core.gradients(X @ factor)).sum(axis=1)
        for p, term in self._outputs.items():
            added[p] += self._through @ term(X.T)
        weights = equation.cost.weight_parts(X.T, self.inputs)
        for j, part in added.items():
            part -= sum(np.einsum("sij,sj->is", weights[k], parts[j - k]) for k in self._weights if k < j)
            parts[j] = parts.get(j, 0) + equation.over_weight(part).T
        return parts

    def _jacobian(self, x: Array) -> Array:
        equation, m, slopes = self._equation, self.inputs, {1: self._linear}
        for factor, gains in self._gains:
            slopes |= {gain.core.degree - 1: gain.jacobian(x @ factor) @ factor.T for gain in gains}
        if not self._has_terms:
            return np.sum(list(slopes.values()), axis=0)
        added = {j: np.zeros((m, self.n)) for j in range(2, self.degree + 1)}
        for j, term in self._input_parts:
            transposed, column = term.jacobian(x).T, dense(term(x))
            for factor, dual, k, core in self._kept_with(term.degree):
                z = x @ factor
                added[k][j] += transposed @ (dual @ core.gradients(z[None])[0]) + factor @ (
                    core.hessian(z) @ (column @ dual)
                )
        for p, term in self._outputs.items():
            added[p] += self._through @ term.jacobian(x)
        parts, weights = self._parts(x[None]) if self._weights else {}, equation.cost.weight_parts(x[:, None], m)
        for j, slope in added.items():
            for k in (k for k in self._weights if k < j):
                u, identity = parts[j - k], np.eye(m)
                slope -= weights[k][0] @ slopes[j - k]
                slope -= (np.kron(u, identity) + np.kron(identity, u)) / 2 @ self._weights[k].jacobian(x)
            slopes[j] = slopes.get(j, 0) + equation.over_weight(slope)
        return equation.dynamics.mass.through_consistent(np.sum(list(slopes.values()), axis=0).T).T

    @property
    def _through(self) -> Array:
        """From the outputs to a v."""
        assert self._equation.feedthrough is not None
        return self._equation.a * self._equation.b * self._equation.feedthrough.T

    def _kept_with(self, q: int) -> list[tuple[Array, Array, int, Core]]:
        """The parts of the costate that stay within the degree times an input term of degree q, and that degree."""
        parts = ((factor, dual, k - 1 + q, core) for factor, dual, cores in self._costates for k, core in cores.items())
        return [part for part in parts if part[2] <= self.degree]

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
