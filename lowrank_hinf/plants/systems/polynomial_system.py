"""The polynomial control system, and the forms of model that lead to one."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError, ModelWarning, TooLargeError, warn
from ...numerics.linalg.mass import MassMatrix, SingularMass
from ...numerics.runtime.checks import Array, MatrixLike, square_matrix, state_batch
from ...numerics.runtime.extras import import_extra
from .descriptor import CHANGED, Unknowns, eliminated
from .dropped import Dropped
from .dynamics import Dynamics
from .second_order import first_order
from .system import System, resting_at
from .terms import GivenTerms, TermLike

if TYPE_CHECKING:
    from sympy import Expr, MatrixBase

    Formulas: TypeAlias = Expr | MatrixBase | Sequence[Expr | float] | Sequence[Sequence[Expr | float]]
    Point: TypeAlias = Formulas | Mapping[Expr, Expr | float]


class PolynomialSystem(System):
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

    _unknowns: Unknowns | None = None

    @classmethod
    def from_sympy(
        cls, f: "Formulas", g: "Formulas", h: "Formulas", states: "Formulas", degree: int, about: "Point | None" = None
    ) -> "PolynomialSystem":
        """The Taylor expansion of ``x' = f(x) + g(x) u``, ``y = h(x)`` about an equilibrium, in sparse terms.

        It is not the plant. A simulation, a trajectory, a fit or an equilibrium comes with a `ModelWarning` where the
        terms that were dropped matter. `NonlinearSystem.from_sympy` drops none.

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
        from .symbolic import recorded_plant, taylor_expansion

        (A, B, C), terms, x_rest = taylor_expansion(f, g, h, states, degree, about)
        system = cls(A, B, C, F=terms["F"], G=terms["G"], H=terms["H"])
        try:
            parts = recorded_plant(f, g, h, states)
            plant = Dynamics(parts.A, parts.B, parts.C, MassMatrix(None), parts.terms)
            system._dropped = Dropped(plant, system._field, x_rest)
        except (InputError, TooLargeError):  # it holds a special function, so the next two degrees stand for the rest
            with suppress(InputError, TooLargeError):
                higher = taylor_expansion(f, g, h, states, degree + 2, about)[1]
                plant = cls(A, B, C, F=higher["F"], G=higher["G"], H=higher["H"])._field
                system._dropped = Dropped(plant, system._field, 0 * x_rest)
        return resting_at(system, x_rest)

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


def of_any_mass(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike | None,
    F: GivenTerms,
    E: MatrixLike | None,
    G: GivenTerms,
    H: GivenTerms,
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
