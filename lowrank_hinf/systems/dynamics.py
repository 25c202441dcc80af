"""A system in the form that we compute with. States are columns here, and every term is a nonzero factored map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.constraint import Constraint
from ..linalg.factorization import factor_bytes
from ..linalg.mass import MassMatrix
from ..linalg.pencil import Pencil
from ..runtime.checks import Array, Matrix, dense, transposed
from ..tensors.factored import FactoredMap
from .scaling import UNSCALED, Scaling, scaled_map, scaled_matrix


@dataclass(frozen=True, eq=False)
class Dynamics:
    """G[q][j] is the part of degree q of the column j of g. `scaling` leads from the user's units to these."""

    A: Matrix
    B: Matrix
    C: Matrix
    mass: MassMatrix
    F: dict[int, FactoredMap]
    G: dict[int, dict[int, FactoredMap]]
    H: dict[int, FactoredMap]
    D: Array | None = None
    scaling: Scaling = UNSCALED

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def dimension(self) -> int:
        """That of the states that keep the constraint."""
        return self.n if self.mass.constraint is None else self.mass.constraint.dimension

    @cached_property
    def factor_bytes(self) -> float:
        """An estimate of the size of one factorisation of A - shift E."""
        return factor_bytes(self.A, self.mass.E, self.mass.J)

    @property
    def input_parts(self) -> list[tuple[int, FactoredMap]]:
        """Each nonlinear part of g, with the input that it multiplies."""
        return [item for parts in self.G.values() for item in parts.items()]

    def largest_coupled(self, sizes: Array) -> Array:
        """For each state, the largest of these among the states that A, E or J tie to it, and so share its scale."""
        largest = np.zeros(self._groups.max() + 1)
        np.maximum.at(largest, self._groups, sizes)
        return largest[self._groups]

    @cached_property
    def _groups(self) -> Array:
        return coupled_groups([self.A, self.mass.E], self.mass.J, self.n)

    def scaled(self, scaling: Scaling, E: Matrix | None, J: Matrix | None) -> "Dynamics":
        """These terms with that mass matrix and constraint, all in other units."""
        rows, states, inputs = scaling.equations, scaling.states, scaling.inputs
        constraint = None if J is None else Constraint(scaled_matrix(None, J, states))
        mass = MassMatrix(None if E is None else scaled_matrix(rows, E, states), constraint)

        def of_input(j: int) -> Array | None:
            return rows if inputs is None else inputs[j] * (np.ones(self.n) if rows is None else rows)

        return Dynamics(
            scaled_matrix(rows, self.A, states),
            scaled_matrix(rows, self.B, inputs),
            scaled_matrix(None, self.C, states),
            mass,
            {p: scaled_map(rows, term, states) for p, term in self.F.items()},
            {q: {j: scaled_map(of_input(j), term, states) for j, term in parts.items()} for q, parts in self.G.items()},
            {p: scaled_map(None, term, states) for p, term in self.H.items()},
            None if self.D is None else scaled_matrix(None, self.D, inputs),
            scaling,
        )

    def transposed(self) -> "Dynamics":
        """The linear system Eᵀμ' = Aᵀμ + Cᵀv with the output Bᵀμ + Dᵀv."""
        A, C, B = self.transposes
        return Dynamics(A, B, C, self.mass.transposed(), {}, {}, {}, None if self.D is None else self.D.T)

    def pencil(self, A: Matrix | None = None) -> Pencil:
        """That of the linear part, or of another matrix with the same mass."""
        return self.mass.pencil(self.A if A is None else A)

    def f(self, X: Array) -> Array:
        return sum((part(X) for part in self.F.values()), self.A @ X)

    def h(self, X: Array) -> Array:
        return sum((part(X) for part in self.H.values()), self.C @ X)

    def outputs(self, X: Array, U: Array) -> Array:
        return self.h(X) if self.D is None else self.h(X) + self.D @ U

    def g(self, X: Array, U: Array) -> Array:
        """g(x) u."""
        return sum((part(X) * U[j] for j, part in self.input_parts), self.B @ U)

    def nonlinear_forces(self, X: Array, U: Array) -> Array:
        """f(x) + g(x) u without A x + B u."""
        parts = [term(X) for term in self.F.values()] + [term(X) * U[j] for j, term in self.input_parts]
        return sum(parts, np.zeros(X.shape))

    def g_transposed(self, X: Array, costates: Array) -> Array:
        """g(x)ᵀ times a vector."""
        out = self.transposes[1] @ costates
        for j, part in self.input_parts:
            out[j] += np.einsum("is,is->s", part(X), costates)
        return out

    def pullback(self, X: Array, U: Array, costates: Array, outputs: Array) -> Array:
        """The gradient in x of the nonlinear terms in  costates · (f + g u) + outputs · h,  at each column."""
        weighted = [(term, costates) for term in self.F.values()] + [(term, outputs) for term in self.H.values()]
        weighted += [(term, costates * U[j]) for j, term in self.input_parts]
        return sum((term.pullback(X, weights) for term, weights in weighted), np.zeros_like(X))

    @cached_property
    def transposes(self) -> list[Matrix]:
        """Those of A, B and C."""
        return [transposed(matrix) for matrix in (self.A, self.B, self.C)]

    def g_matrix(self, x: Array) -> Matrix:
        return self.g(x[:, None], np.eye(self.B.shape[1])) if self.G else self.B

    def jacobian(self, x: Array, u: Array) -> Matrix:
        """The derivative of f(x) + g(x) u in x, sparse if A is."""
        parts = [part.jacobian(x) for part in self.F.values()]
        parts += [u[j] * part.jacobian(x) for j, part in self.input_parts]
        return sum((sp.csr_array(part) if sp.issparse(self.A) else dense(part) for part in parts), self.A)


def coupled_groups(matrices: list[Matrix | None], J: Matrix | None, n: int) -> Array:
    """A label for each state, which is the same for those that the square matrices or the rows of J connect."""
    coupled = sum((sp.csr_array(abs(matrix)) for matrix in matrices if matrix is not None), sp.csr_array((n, n)))
    if J is not None:
        coupled = sp.block_array([[coupled, sp.csr_array(abs(J).T)], [sp.csr_array(abs(J)), None]])
    return np.unique(connected_components(sp.csr_matrix(coupled), directed=False)[1][:n], return_inverse=True)[1]
