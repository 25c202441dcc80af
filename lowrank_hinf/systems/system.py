"""The polynomial control system."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import InputError, ModelWarning, warn
from ..linalg.mass import MassMatrix, SingularMass
from ..runtime.checks import Array, Matrix, MatrixLike, dense, real_matrix, square_matrix, state_batch, vector
from ..runtime.extras import import_extra
from .descriptor import CHANGED, Unknowns, eliminated
from .dynamics import Dynamics
from .equilibration import equilibration
from .forced import Forced
from .operating_point import deviations
from .second_order import first_order
from .terms import Term, TermLike, Terms, checked_terms, input_maps, state_map

if TYPE_CHECKING:
    from sympy import Expr, MatrixBase

    Formulas: TypeAlias = Expr | MatrixBase | Sequence[Expr | float] | Sequence[Sequence[Expr | float]]
    Point: TypeAlias = Formulas | Mapping[Expr, Expr | float]


class PolynomialSystem:
    """The system ``E x' = f(x) + g(x) u``, ``y = h(x) + D u``, with an equilibrium at the origin.

    ``f(x) = A x + sum F_p x^⊗p``, ``g(x) u = B u + sum G_q (x^⊗q ⊗ u)`` and ``h(x) = C x + sum H_p x^⊗p``.
    All data is copied as float64, and sparse data stays sparse. Treat the attributes as read-only.

    Parameters
    ----------
    A : (n, n) matrix
    B : (n, m) matrix, or (n,) for one input
    C : (outputs, n) matrix, or (n,) for one output; by default the identity, for the whole state
    F, G, H : dict from degree to term, optional
        A term is a dense array (in `numpy.kron` column order, or with one axis an index), a SciPy sparse matrix,
        a `SparseTerm` or a `FactoredTerm`. Degrees start at 2 in F and H, and at 1 in G.
    E : (n, n) invertible matrix, optional
    D : (outputs, m) matrix, optional
    J : (constraints, n) matrix, optional
        The constraint ``J x = 0``, which a force ``Jᵀλ`` in the state equation upholds. A state x that breaks it
        stands for the ``x + E⁻¹Jᵀλ`` that keeps it.

    Examples
    --------
    The oscillator ``x₀' = x₁``, ``x₁' = -x₀ - x₀³ + u``, whose output is its position:

    >>> cubic = lh.SparseTerm(rows=[1], indices=[[0, 0, 0]], values=[-1], shape=(2, 2))
    >>> lh.PolynomialSystem(A=[[0, 1], [-1, 0]], B=[0, 1], C=[1, 0], F={3: cubic})
    PolynomialSystem(n=2, inputs=1, outputs=1, F=[3], dense)
    """

    _x_rest: Array | None = None
    _unknowns: Unknowns | None = None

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
        drift = {k: state_map(term, n, k) for k, term in self.F.items()}
        inputs = {k: input_maps(term, n, k, m) for k, term in self.G.items()}
        outputs = {k: state_map(term, n, k) for k, term in self.H.items()}
        self._field = Dynamics(  # f, g and h in the user's units, without E and J
            drift_matrix, input_matrix, output_matrix, MassMatrix(None),
            {k: part for k, part in drift.items() if not part.is_zero},
            {k: parts for k, parts in inputs.items() if parts},
            {k: part for k, part in outputs.items() if not part.is_zero},
            None if D is None else _feedthrough(D, p, m),
        )  # fmt: skip
        if not (E is None and self._J is None):
            _ = self._dynamics  # refuses a singular E, and dependent constraints

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._field.scaled(equilibration(self._field, self._E, self._J), self._E, self._J)

    @classmethod
    def from_sympy(
        cls, f: "Formulas", g: "Formulas", h: "Formulas", states: "Formulas", degree: int, about: "Point | None" = None
    ) -> "PolynomialSystem":
        """The Taylor expansion of ``x' = f(x) + g(x) u``, ``y = h(x)`` about an equilibrium, in sparse terms.

        Parameters
        ----------
        f, g, h : SymPy matrices, or lists of expressions
            A removable singularity, as in ``sin(x) / x``, is fine.
        states : symbols, or functions of time and their derivatives as `sympy.physics.mechanics` has them
        degree : int
            f and h are expanded to it, and g to one less, which determines the energies to ``degree + 1``.
        about : sequence, or dict from state to value; by default the origin

        Returns
        -------
        PolynomialSystem
            Its state is ``x - about``, and its output ``h(x) - h(about)``.
        """
        import_extra("sympy", "sympy")
        from .symbolic import taylor_expansion

        (A, B, C), terms, x_rest = taylor_expansion(f, g, h, states, degree, about)
        return resting_at(cls(A, B, C, F=terms["F"], G=terms["G"], H=terms["H"]), x_rest)

    @classmethod
    def from_second_order(
        cls,
        M: MatrixLike,
        D: MatrixLike | None,
        K: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        F: Mapping[int, TermLike] | None = None,
    ) -> "PolynomialSystem":
        """The structure ``M q'' + D q' + K q = sum F_p(x) + B u``, ``y = C x``.

        Parameters
        ----------
        M, D, K : square matrices; D may be None
        B : matrix with as many rows
        C, F : a matrix, and a dict from degree to term
            Each acts on q or on x, as its width says. Without C the output is x.

        Returns
        -------
        PolynomialSystem
            With the state ``x = (q, q')``.
        """
        parts = first_order(M, D, K, B, C, F)
        try:
            return cls(*parts)
        except SingularMass:
            raise InputError(
                "the mass matrix M is singular; condense the degrees of freedom that have no mass"
            ) from None

    @classmethod
    def from_descriptor(
        cls,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        F: Mapping[int, TermLike] | None = None,
        E: MatrixLike | None = None,
        D: MatrixLike | None = None,
    ) -> "PolynomialSystem":
        """The descriptor model ``E w' = A w + sum F_p w^⊗p + B u``, ``y = C w + D u``, where E may be singular.

        Its algebraic equations must be linear and of index 1. They are eliminated exactly, which makes A dense, so
        there may be at most 5,000 differential states.

        Parameters
        ----------
        A, B, C, F, E, D : as for `PolynomialSystem`, on all unknowns w

        Returns
        -------
        PolynomialSystem
            Its states are the unknowns whose columns of E are not zero, in their order, if E is invertible without its
            zero rows and columns. `unknowns` and `states_of` lead from the states to w and back.

        Examples
        --------
        >>> system = lh.PolynomialSystem.from_descriptor([[-1, 1], [1, -2]], [0, 1], E=[[1, 0], [0, 0]])
        >>> print(system.A, system.unknowns([2.0], u=[1.0]))
        [[-0.5]] [2.  1.5]
        """
        try:
            system = cls(A, B, C, F, E, D=D)
            identity = sp.eye_array(system.n, format="csr")
            unknowns = Unknowns(identity, np.zeros(system.B.shape), identity)
        except SingularMass:
            parts, unknowns = eliminated(cls(A, B, C, F, D=D)._field, square_matrix("E", E))
            system = cls(*parts)
        system._unknowns = unknowns
        return system

    def unknowns(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """All unknowns of the descriptor model that this system came from.

        Parameters
        ----------
        x : (n,) or (..., n) array
        u : (m,) or (..., m) array
            It may be left out if no unknown follows the input at once.

        Returns
        -------
        (..., unknowns) array
        """
        (X, batch), maps = state_batch("x", x, self.n), self._descriptor
        if u is None and maps.U.any():
            raise InputError("some algebraic unknowns follow the input at once, so give u too")
        U, of_inputs = state_batch("u", np.zeros(self.inputs) if u is None else u, self.inputs)
        if of_inputs not in ((), batch):
            raise InputError(f"u must be one input, or one for each state, not of shape {(*of_inputs, self.inputs)}")
        return (maps.X @ X.T + maps.U @ U.T).T.reshape(*batch, len(maps.U))

    def states_of(self, w: ArrayLike) -> Array:
        """The states at these unknowns of the descriptor model that this system came from.

        Parameters
        ----------
        w : (unknowns,) or (..., unknowns) array
            Only E w counts, so they need not satisfy the algebraic equations.

        Returns
        -------
        (..., n) array
        """
        W, batch = state_batch("w", w, len(self._descriptor.U))
        return (self._descriptor.states @ W.T).T.reshape(*batch, self.n)

    @property
    def _descriptor(self) -> Unknowns:
        if self._unknowns is None:
            raise InputError(
                "this system did not come from a descriptor model, or was saved since, and a file keeps only its "
                "states; use the system that from_descriptor or load_system makes of the original model"
            )
        return self._unknowns

    def about(
        self, x_rest: ArrayLike, u: ArrayLike | None = None, constant: ArrayLike | None = None
    ) -> "PolynomialSystem":
        """The system of the deviations of the state, the input and the output from an equilibrium. It is exact.

        Parameters
        ----------
        x_rest : (n,) array
            A state with ``f(x) + g(x) u + constant = 0`` on the constraint, such as `equilibrium` finds.
        u : (m,) array, optional
        constant : (n,) array, optional

        Returns
        -------
        PolynomialSystem
            Sparse and factored terms keep their form.
        """
        x, held = vector("x_rest", x_rest, self.n), vector("u", u, self.inputs)
        Forced(self._dynamics, held, constant).require_at_rest(x)
        A, B, C, terms = deviations(self._field, self._terms, x, held)
        moved = PolynomialSystem(A, B, C, terms["F"], self.E, terms["G"], terms["H"], self.D, self.J)
        moved._unknowns = self._unknowns
        return resting_at(moved, self.x_rest + x)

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
    def F(self) -> Mapping[int, Term]:
        return MappingProxyType(self._terms["F"])

    @property
    def G(self) -> Mapping[int, Term]:
        return MappingProxyType(self._terms["G"])

    @property
    def H(self) -> Mapping[int, Term]:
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
        parts += ["sparse" if sp.issparse(self.A) else "dense"] + ([] if self.E is None else ["mass matrix"])
        parts += [] if self.D is None else ["feedthrough"]
        parts += [] if self.J is None else [f"constraints={self.J.shape[0]}"]
        return f"PolynomialSystem({', '.join(parts)})"


def of_any_mass(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike | None,
    F: Terms,
    E: MatrixLike | None,
    G: Terms,
    H: Terms,
    D: MatrixLike | None,
) -> PolynomialSystem:
    """For a model that came from elsewhere: with a singular E it is a descriptor model, and a warning says so."""
    try:
        return PolynomialSystem(A, B, C, F, E, G, H, D)
    except SingularMass:
        if G or H:
            raise InputError("the mass matrix E is singular, and a descriptor model can have no terms G or H") from None
    system = PolynomialSystem.from_descriptor(A, B, C, F, E, D)
    warn(CHANGED.format(len(system._descriptor.U) - system.n, system.n), ModelWarning)
    return system


def resting_at(system: PolynomialSystem, x_rest: Array) -> PolynomialSystem:
    """Record where a system that has just been built was moved from."""
    system._x_rest = x_rest if x_rest.any() else None
    return system


def checked_system(system: object) -> PolynomialSystem:
    if not isinstance(system, PolynomialSystem):
        hint = "; pass the model's .system" if hasattr(system, "system") else ""
        raise InputError(f"system must be a PolynomialSystem, not {type(system).__name__}{hint}")
    return system


def dynamics_of(system: object, Q: Matrix | None = None, R: Array | None = None) -> Dynamics:
    """The computing form of a system that a user passed, in units that suit it and a regulator's weights."""
    system = checked_system(system)
    if Q is None and R is None:
        return system._dynamics
    scaling = equilibration(system._field, system.E, system.J, Q, R)
    if scaling.is_trivial and system._dynamics.scaling.is_trivial:
        return system._dynamics
    return system._field.scaled(scaling, system.E, system.J)


def _feedthrough(value: MatrixLike, outputs: int, m: int) -> Array | None:
    D = real_matrix("D", value, "column" if m == 1 else "row")
    zero = not (D.count_nonzero() if sp.issparse(D) else D.any())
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
