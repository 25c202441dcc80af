"""A system in the form that we compute with: the one place where its rate and its Jacobian are written out."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...numerics.linalg.constraint import Constraint
from ...numerics.linalg.factorization import identity
from ...numerics.linalg.mass import MassMatrix
from ...numerics.linalg.own_solver import OwnSolver, Solver
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.solve_plan import SolvePlan
from ...numerics.runtime.checks import Array, Matrix, dense, is_sparse, transposed
from ..recording.operations import NUMPY, Operations
from .polynomial_term import PolynomialTerm, for_products
from .protocol import NoSeries, Term, Terms
from .scaling import ONE, UNSCALED, Scaling, scaled


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The linearisation at the origin, plus `terms`. States are columns. `scaling` leads from the user's units.

    The terms are zero at the origin and, in f and h, flat there. Otherwise `fault` says why there is no series, and A,
    B and C are only what was given beside the terms.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    mass: MassMatrix
    terms: Terms[Term] = Terms()
    D: Array | None = None
    scaling: Scaling = UNSCALED
    fault: str | None = None
    _series: dict[int, Terms[PolynomialTerm]] = field(default_factory=dict, init=False)

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def dimension(self) -> int:
        """That of the states that keep the constraint."""
        return self.n if self.mass.constraint is None else self.mass.constraint.dimension

    @cached_property
    def solves(self) -> SolvePlan:
        """How A - shift E would be solved with."""
        return SolvePlan.of(self.A, self.mass)

    @property
    def degree(self) -> int:
        """That of a polynomial system, in x and u together."""
        F, G, H = self.terms
        return max([1, *(term.degree for term in F + H), *(term.degree + 1 for _, term in G)])

    def taylor(self, degree: int) -> Terms[PolynomialTerm]:
        """The terms of its series up to this degree in x and u together. Those of a lower degree are among them."""
        if self.fault:
            raise NoSeries(self.fault)
        if degree > max(self._series, default=0):
            self._series[degree] = self._expanded(degree)
        if degree not in self._series:
            F, G, H = self._series[max(self._series)]
            F, H = (tuple(term for term in terms if term.degree <= degree) for terms in (F, H))
            self._series[degree] = Terms(F, tuple((j, term) for j, term in G if term.degree < degree), H)
        return self._series[degree]

    @cached_property
    def leading_terms(self) -> Terms[PolynomialTerm]:
        """Enough of its series to show the scale of the nonlinearity, if it has one."""
        try:
            return self.taylor(self.degree)
        except NoSeries:
            return Terms()

    def _expanded(self, degree: int) -> Terms[PolynomialTerm]:
        def series(term: Term, lowest: int, top: int) -> list[PolynomialTerm]:
            parts = term.taylor(top, np.zeros(self.n))
            return [PolynomialTerm.of(part) for part in parts if part.degree >= lowest and not part.is_zero]

        F, G, H = self.terms
        of_f, of_h = (tuple(part for term in terms for part in series(term, 2, degree)) for terms in (F, H))
        return Terms(of_f, tuple((j, part) for j, term in G for part in series(term, 1, degree - 1)), of_h)

    def largest_coupled(self, sizes: Array) -> Array:
        """For each state, the largest of these among the states that A, E or J tie to it, and so share its scale."""
        return self.group_maxima(sizes)[self._groups[0]]

    def group_maxima(self, sizes: Array) -> Array:
        """The same with one row for each group of such states. It also takes columns."""
        _, order, starts = self._groups
        return sizes.max(axis=0, keepdims=True) if len(starts) == 1 else np.maximum.reduceat(sizes[order], starts)

    @cached_property
    def _groups(self) -> tuple[Array, Array, Array]:
        """The group of each state, the states by group, and where each group starts among those."""
        labels = coupled_groups([self.A, self.mass.E], self.mass.J, self.n)
        order = np.argsort(labels, kind="stable")
        return labels, order, np.flatnonzero(np.diff(labels[order], prepend=-1))

    def scaled(self, scaling: Scaling, E: Matrix | None, J: Matrix | None, solver: Solver = "auto") -> "Dynamics":
        """These terms with that mass matrix, constraint and solver, all in other units."""
        rows, states, inputs, (F, G, H) = scaling.equations, scaling.states, scaling.inputs, self.terms
        A = scaled(rows, self.A, states)
        E = scaled(rows, E, states)
        constraint = None if J is None else Constraint(scaled(ONE, J, states))
        if callable(solver):
            project = None if constraint is None else constraint.project
            solver = OwnSolver(solver, A, identity(self.n) if E is None else E, rows.values, states.values, project)
        mass = MassMatrix(E, constraint, solver)

        def of_input(j: int) -> Matrix | None:
            return (
                rows.matrix if inputs.values is None else sp.diags_array(rows.times(np.full(self.n, inputs.values[j])))
            )

        terms = Terms(
            tuple(term.projected(rows.matrix, states.matrix) for term in F),
            tuple((j, term.projected(of_input(j), states.matrix)) for j, term in G),
            tuple(term.projected(None, states.matrix) for term in H),
        )
        linear = A, scaled(rows, self.B, inputs), scaled(ONE, self.C, states)
        return Dynamics(*linear, mass, terms, scaled(ONE, self.D, inputs), scaling, self.fault)

    @cached_property
    def explicit(self) -> "Dynamics":
        """A small system with E⁻¹ multiplied in, and dense, which spares it the overhead of sparse matrices."""
        inverse, (F, G, H) = self.inverse_mass, self.terms
        F, G = tuple(f.projected(inverse, None) for f in F), tuple((j, g.projected(inverse, None)) for j, g in G)
        A, B = (self.mass.solve(dense(matrix)) for matrix in (self.A, self.B))
        return Dynamics(A, B, for_products([self.C])[0], MassMatrix(None), Terms(F, G, H), self.D, self.scaling)

    @cached_property
    def inverse_mass(self) -> Array:
        """Of a small system. Under a constraint it takes a force to the rate that keeps the constraint."""
        return self.mass.solve(np.eye(self.n))

    def transposed(self) -> "Dynamics":
        """The linear system Eᵀμ' = Aᵀμ + Cᵀv with the output Bᵀμ + Dᵀv."""
        A, C, B = self.transposes
        return Dynamics(A, B, C, self.mass.transposed(), D=None if self.D is None else self.D.T)

    @cached_property
    def transposes(self) -> list[Matrix]:
        """Those of A, B and C."""
        return [transposed(matrix) for matrix in (self.A, self.B, self.C)]

    def pencil(self, A: Matrix | None = None) -> Pencil:
        """That of the linear part, or of another matrix with the same mass."""
        return self.mass.pencil(self.A if A is None else A)

    def rate(self, X: Array, U: Array, ops: Operations = NUMPY) -> Array:
        """x'."""
        return ops.solve(self.mass, self.forces(X, U, ops))

    def forces(self, X: Array, U: Array, ops: Operations = NUMPY) -> Array:
        """f(x) + g(x) u."""
        return sum(self.nonlinear_forces(X, U, ops), ops.product(self.A, X) + ops.product(self.B, U))

    def nonlinear_forces(self, X: Array, U: Array, ops: Operations = NUMPY) -> list[Array]:
        """Those of each term."""
        return [term(X, ops) for term in self.terms.F] + [term(X, ops) * U[j] for j, term in self.terms.G]

    def outputs(self, X: Array, U: Array | None) -> Array:
        """Without an input, h(x)."""
        h = sum((term(X) for term in self.terms.H), self.C @ X)
        return h if self.D is None or U is None else h + self.D @ U

    def input_matrix(self, x: Array) -> Matrix:
        """g(x)."""
        return sum((term(x[:, None]) * np.eye(1, self.B.shape[1], j) for j, term in self.terms.G), self.B)

    def input_adjoint(self, X: Array, costates: Array) -> Array:
        """g(x)ᵀμ."""
        out = self.transposes[1] @ costates
        for j, term in self.terms.G:
            out[j] += np.einsum("is,is->s", term(X), costates)
        return out

    def adjoint(self, X: Array, U: Array, costates: Array, outputs: Array) -> Array:
        """The gradient in x of the nonlinear terms in  costates · (f + g u) + outputs · h,  at each column."""
        weighted = [(term, costates) for term in self.terms.F] + [(term, outputs) for term in self.terms.H]
        weighted += [(term, costates * U[j]) for j, term in self.terms.G]
        return sum((term.adjoint(X, weights) for term, weights in weighted), np.zeros_like(X))

    def jacobian(self, x: Array, u: Array) -> Matrix:
        """Of the forces in x, sparse if A is."""
        parts = [term.jacobian(x) for term in self.terms.F] + [u[j] * term.jacobian(x) for j, term in self.terms.G]
        return _plus(self.A, parts)

    def output_jacobian(self, x: Array) -> Matrix:
        return _plus(self.C, [term.jacobian(x) for term in self.terms.H])

    def jacobians(self, X: Array, U: Array, gains: Array) -> Array:
        """The same for a dense system under the feedback of these gains, as (column, row, state)."""
        found = sum((term.jacobians(X) for term in self.terms.F), self.A + self.B @ gains + np.zeros((len(X.T), 1, 1)))
        for j, term in self.terms.G:
            found += U[j, :, None, None] * term.jacobians(X) + term(X).T[:, :, None] * gains[..., j, None, :]
        return found


def _plus(matrix: Matrix, parts: list[Matrix]) -> Matrix:
    return sum((sp.csr_array(part) if is_sparse(matrix) else dense(part) for part in parts), matrix)


def coupled_groups(matrices: list[Matrix | None], J: Matrix | None, n: int) -> Array:
    """A label for each state, which is the same for those that the square matrices or the rows of J connect."""
    coupled = sum((sp.csr_array(abs(matrix)) for matrix in matrices if matrix is not None), sp.csr_array((n, n)))
    if J is not None:
        coupled = sp.block_array([[coupled, sp.csr_array(abs(J).T)], [sp.csr_array(abs(J)), None]])
    return np.unique(connected_components(sp.csr_matrix(coupled), directed=False)[1][:n], return_inverse=True)[1]
