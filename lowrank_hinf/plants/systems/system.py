"""A control system, whatever the kinds of its terms."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.linalg import multigrid
from ...numerics.linalg.mass import MassMatrix
from ...numerics.linalg.own_solver import NAMES, Solver
from ...numerics.runtime.checks import Array, Matrix, MatrixLike, dense, is_sparse, real_matrix, square_matrix, vector
from .dropped import Dropped
from .dynamics import Dynamics
from .equilibration import equilibration
from .equilibrium_solver import EquilibriumSolver
from .operating_point import at_origin, linearised_at, shifted_polynomials, shifted_terms
from .polynomial_term import PolynomialTerm
from .protocol import Term, Terms
from .terms import GivenTerm, TermLike, checked_terms, input_maps, state_map

S = TypeVar("S", bound="System")


class Ports(NamedTuple):
    """The input and the output at an operating point, in the terms of the original model."""

    u: Array
    y: Array


class System:
    """The linearisation at the origin, the polynomial terms in the forms that were given, and any `others`."""

    _x_rest: Array | None = None
    _ports: Ports | None = None
    _dropped: Dropped | None = None
    _solver: Solver = "auto"

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        F: Mapping[int, TermLike] | None = None,
        E: MatrixLike | None = None,
        G: Mapping[int, TermLike] | None = None,
        H: Mapping[int, TermLike] | None = None,
        D: MatrixLike | None = None,
        J: MatrixLike | None = None,
    ) -> None:
        drift_matrix = square_matrix("A", A)
        n = drift_matrix.shape[0]
        input_matrix = real_matrix("B", B, "column")
        output_matrix = sp.eye_array(n, format="csr") if C is None else real_matrix("C", C, "row")
        (rows, m), (p, columns) = input_matrix.shape, output_matrix.shape
        if rows != n or m == 0:
            raise InputError(f"B must have {n} rows like A, and at least one column, not shape {(rows, m)}")
        if columns != n or p == 0:
            raise InputError(f"C must have {n} columns like A, and at least one row, not shape {(p, columns)}")
        self._terms = {
            "F": checked_terms("F", F, 2, n, n, ()),
            "G": checked_terms("G", G, 1, n, n, (m,)),
            "H": checked_terms("H", H, 2, p, n, ()),
        }
        self._J = None if J is None else _constraint_matrix(J, n)
        self._E = None if E is None else square_matrix("E", E, n)
        F_maps, H_maps = (
            tuple(PolynomialTerm.of(part) for k, term in terms.items() if not (part := state_map(term, n, k)).is_zero)
            for terms in (self.F, self.H)
        )
        G_maps = [item for k, term in self.G.items() for item in input_maps(term, n, k, m).items()]
        self._polynomials = Terms(F_maps, tuple((j, PolynomialTerm.of(part)) for j, part in G_maps), H_maps)
        feedthrough = None if D is None else _feedthrough(D, p, m)
        # f, g and h in the user's units, without E and J
        self._field = Dynamics(drift_matrix, input_matrix, output_matrix, MassMatrix(None), D=feedthrough)
        self._extend(Terms())

    def _extend(self, others: Terms[Term], as_written: bool = False) -> None:
        self._field, self._others = at_origin(self._field, self._polynomials, others, as_written)
        vars(self).pop("_dynamics", None)
        if not (self._E is None and self._J is None):
            _ = self._dynamics  # refuses a singular E, and dependent constraints

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._field.scaled(equilibration(self._field, self._E, self._J), self._E, self._J, self._solver)

    def _scaled(self, Q: Matrix | None, R: Array | None) -> Dynamics:
        if Q is None and R is None:
            return self._dynamics
        scaling = equilibration(self._field, self._E, self._J, Q, R)
        if scaling.is_trivial and self._dynamics.scaling.is_trivial:
            return self._dynamics
        return self._field.scaled(scaling, self._E, self._J, self._solver)

    def with_solver(self, solver: Solver) -> Self:
        """The same system, whose sparse matrices ``A - shift E`` are solved with in this way by every call.

        Parameters
        ----------
        solver : "auto", "direct", "multigrid" or a function
            "auto" takes multigrid where the factors would not fit or would cost more. A function is called as
            ``solve = solver(shift)`` and ``X = solve(R, transpose)``, for ``(A - shift E) X = R`` or the same with the
            transposed matrix. R has shape (n, columns). Under a constraint it solves the saddle-point system, and
            returns the state's part. It may be inexact, and may raise `NotImplementedError` for a complex shift.

        Returns
        -------
        a system of the same class
            A file, or `about`, keeps a solver's name and drops a function.

        Examples
        --------
        >>> from scipy.sparse.linalg import splu
        >>> model = lh.models.heat(elements=2048)
        >>> def solver(shift):
        ...     lu = splu((model.system.A - shift * model.system.E).tocsc())
        ...     return lambda R, transpose: lu.solve(R, "T" if transpose else "N")
        >>> energy = lh.future_energy(model.system.with_solver(solver), 4, 1.0, backend=lh.Tucker(states=model.x0))
        >>> print(f"{energy(model.x0):.4f}")
        0.0477
        """
        if not (callable(solver) or (isinstance(solver, str) and solver in NAMES)):
            names = ", ".join(f'"{name}"' for name in NAMES)
            raise InputError(f"solver must be one of {names}, or a function of the shift, not {solver!r}")
        if solver == "multigrid":
            multigrid.require_installed()
        return solved_by(self, solver)

    def about(
        self,
        x_rest: ArrayLike,
        u: ArrayLike | None = None,
        constant: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """The system of the deviations of the state, the input and the output from an equilibrium. It is exact.

        Parameters
        ----------
        x_rest : (n,) array
            A state with ``f(x) + g(x) u + constant = 0`` on the constraint, such as `equilibrium` finds.
        u : (m,) array, optional
        constant : (n,) array, optional
        offset : (constraints,) array, optional
            The g of a constraint ``J x = g``, as with an inflow. The deviations have ``J x = 0``.

        Returns
        -------
        a system of the same class
            Sparse and factored terms keep their form.
        """
        x, held = vector("x_rest", x_rest, self.n), vector("u", u, self.inputs)
        EquilibriumSolver(dynamics_near(self, x, held), held, constant, offset).require_at_rest(x)
        field, terms, moved = self._field, shifted_polynomials(self._polynomials, self._terms, x, held), copy(self)
        A, B, C = field.jacobian(x, held), field.input_matrix(x), field.output_jacobian(x)
        moved._solver = solver_name(self)
        System.__init__(moved, A, B, C, terms["F"], self.E, terms["G"], terms["H"], self.D, self.J)
        if any(self._others):
            moved._extend(shifted_terms(self._others, x, held))
        moved._dropped = self._dropped and self._dropped.moved(x, held)
        before, y = ports_at_rest(self), field.outputs(x[:, None], held[:, None])[:, 0]
        return resting_at(moved, self.x_rest + x, before and Ports(before.u + held, before.y + y))

    @property
    def x_rest(self) -> Array:
        """The state of the original model from which this system's state is the deviation: zero unless it was moved."""
        return np.zeros(self.n) if self._x_rest is None else self._x_rest

    @property
    def A(self) -> Matrix:
        return self._field.A

    @property
    def B(self) -> Matrix:
        return self._field.B

    @property
    def C(self) -> Matrix:
        return self._field.C

    @property
    def E(self) -> Matrix | None:
        return self._E

    @property
    def D(self) -> Array | None:
        """None if it is zero."""
        return self._field.D

    @property
    def J(self) -> Matrix | None:
        return self._J

    @property
    def F(self) -> Mapping[int, GivenTerm]:
        return MappingProxyType(self._terms["F"])

    @property
    def G(self) -> Mapping[int, GivenTerm]:
        return MappingProxyType(self._terms["G"])

    @property
    def H(self) -> Mapping[int, GivenTerm]:
        return MappingProxyType(self._terms["H"])

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[0]

    def __repr__(self) -> str:
        parts = [f"n={self.n}", f"inputs={self.inputs}", f"outputs={self.outputs}"]
        parts += [f"{letter}={list(terms)}" for letter, terms in self._terms.items() if terms]
        parts += [] if self._field.fault is None else ["not at rest"]
        parts += ["sparse" if is_sparse(self.A) else "dense"] + ([] if self.E is None else ["mass matrix"])
        parts += [] if self.D is None else ["feedthrough"]
        parts += [] if self.J is None else [f"constraints={self.J.shape[0]}"]
        return f"{type(self).__name__}({', '.join(parts)})"


def other_terms(system: System) -> Terms[Term]:
    """Those beside F, G and H."""
    return system._others


def solved_by(system: S, solver: Solver) -> S:
    """As `with_solver`, for one that is known to be valid."""
    other = copy(system)
    other._solver = solver
    if "_dynamics" in vars(system):  # its units stay
        other._dynamics = system._field.scaled(system._dynamics.scaling, system.E, system.J, solver)
    return other


def solver_name(system: System) -> Solver:
    """What is left of its solver for another matrix, or in a file."""
    return "auto" if callable(system._solver) else system._solver


def resting_at(system: S, x_rest: Array, ports: Ports | None = None) -> S:
    """Record where a system that has just been built was moved from."""
    system._x_rest, system._ports = x_rest if x_rest.any() else None, ports
    return system


def ports_at_rest(system: System) -> Ports | None:
    """None if only the state is known, as from a model file."""
    is_original = system._ports is None and system._x_rest is None
    return Ports(np.zeros(system.inputs), np.zeros(system.outputs)) if is_original else system._ports


def checked_system(system: object) -> System:
    if not isinstance(system, System):
        hint = "; pass the model's .system" if hasattr(system, "system") else ""
        raise InputError(f"system must be a PolynomialSystem or a NonlinearSystem, not {type(system).__name__}{hint}")
    return system


def dynamics_of(system: object, Q: Matrix | None = None, R: Array | None = None) -> Dynamics:
    """The computing form of a system that a user passed, in units that suit it and a regulator's weights."""
    return checked_system(system)._scaled(Q, R)


def dynamics_near(system: System, x: Array, u: Array) -> Dynamics:
    """For the search of an equilibrium near x. The origin of a plant that is no polynomial may say nothing of it."""
    if not any(system._others):
        return system._dynamics
    field = linearised_at(system._field, x, u)
    return field.scaled(equilibration(field, system.E, system.J), system.E, system.J, solver_name(system))


def warn_of_dropped_terms(system: System, X: Array, U: Array, what: str, accuracy: float = 0.0) -> None:
    """For a Taylor polynomial that remembers its plant. The columns are states and inputs that `what` has met."""
    if system._dropped is not None:
        system._dropped.warn(X, U, what, accuracy)


def is_truncated(system: System) -> bool:
    return system._dropped is not None


def _feedthrough(value: MatrixLike, outputs: int, m: int) -> Array | None:
    D = real_matrix("D", value, "column" if m == 1 else "row")
    zero = not (D.count_nonzero() if is_sparse(D) else D.any())
    if D.shape != (outputs, m) and not (zero and D.shape == (1, 1)):
        raise InputError(
            f"D must have shape {(outputs, m)}, a row for each output and a column for each input, not {D.shape}"
        )
    return None if zero else dense(D)


def _constraint_matrix(value: MatrixLike, n: int) -> Matrix | None:
    J = real_matrix("J", value, "row")
    if J.shape[1] != n:
        hint = "; J x = 0 has a row for each constraint, so transpose it" if J.shape[0] == n else ""
        raise InputError(f"J must have {n} columns like A, not shape {J.shape}{hint}")
    return J if J.shape[0] else None
