"""The polynomial control system."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import scipy.sparse as sp

from ..errors import InputError
from ..linalg.mass import MassMatrix
from ..runtime.checks import Matrix, integer, real_matrix, square_matrix
from .dynamics import Dynamics
from .terms import Term, checked_term, input_maps, state_map


class PolynomialSystem:
    """The system ``E x' = f(x) + g(x) u``, ``y = h(x)``, with an equilibrium at the origin.

    ``f(x) = A x + sum F_p x^⊗p``, ``g(x) u = B u + sum G_q (x^⊗q ⊗ u)`` and ``h(x) = C x + sum H_p x^⊗p``.
    All data is copied as float64, and sparse data stays sparse. Treat the attributes as read-only.

    Parameters
    ----------
    A : (n, n) matrix
    B : (n, m) matrix, or (n,) for one input
    C : (outputs, n) matrix, or (n,) for one output
    F, G, H : dict from degree to term, optional
        A term is a dense array (in `numpy.kron` column order, or with one axis an index), a SciPy sparse matrix,
        a `SparseTerm` or a `FactoredTerm`. Degrees start at 2 in F and H, and at 1 in G.
    E : (n, n) invertible matrix, optional
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        F: Mapping[int, Any] | None = None,
        E: Any = None,
        G: Mapping[int, Any] | None = None,
        H: Mapping[int, Any] | None = None,
    ) -> None:
        A = square_matrix("A", A)
        n = A.shape[0]
        B, C = real_matrix("B", B, "column"), real_matrix("C", C, "row")
        if B.shape[0] != n or B.shape[1] == 0:
            raise InputError(f"B must have {n} rows like A, and at least one column, not shape {B.shape}")
        if C.shape[1] != n or C.shape[0] == 0:
            raise InputError(f"C must have {n} columns like A, and at least one row, not shape {C.shape}")
        m = B.shape[1]
        self._terms = {
            "F": _checked_terms("F", F, 2, n, n, ()),
            "G": _checked_terms("G", G, 1, n, n, (m,)),
            "H": _checked_terms("H", H, 2, C.shape[0], n, ()),
        }
        mass = MassMatrix(None if E is None else square_matrix("E", E, n))
        drift = {p: state_map(term, n, p) for p, term in self.F.items()}
        inputs = {q: input_maps(term, n, q, m) for q, term in self.G.items()}
        outputs = {p: state_map(term, n, p) for p, term in self.H.items()}
        self._dynamics = Dynamics(
            A, B, C, mass,
            {p: part for p, part in drift.items() if not part.is_zero},
            {q: parts for q, parts in inputs.items() if parts},
            {p: part for p, part in outputs.items() if not part.is_zero},
        )  # fmt: skip

    @classmethod
    def from_sympy(cls, f: Any, g: Any, h: Any, states: Any, degree: int, about: Any = None) -> "PolynomialSystem":
        """The Taylor expansion of ``x' = f(x) + g(x) u``, ``y = h(x)`` about an equilibrium, in sparse terms.

        f and h are expanded to `degree`, and g to ``degree - 1``, which determines the energies to ``degree + 1``.
        The new state is ``x - about``, and the new output ``h(x) - h(about)``. `about` is a sequence or a dict
        from state to value, and defaults to the origin.
        """
        from .symbolic import taylor_expansion

        return cls(**taylor_expansion(f, g, h, states, degree, about))

    @property
    def A(self) -> Matrix:
        return self._dynamics.A

    @property
    def B(self) -> Matrix:
        return self._dynamics.B

    @property
    def C(self) -> Matrix:
        return self._dynamics.C

    @property
    def E(self) -> Matrix | None:
        return self._dynamics.mass.E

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
        parts += ["sparse" if sp.issparse(self.A) else "dense"] + ["mass matrix"] * (self.E is not None)
        return f"PolynomialSystem({', '.join(parts)})"


def dynamics_of(system: Any) -> Dynamics:
    """The computing form of a system that a user passed."""
    if not isinstance(system, PolynomialSystem):
        hint = "; pass the model's .system" if hasattr(system, "system") else ""
        raise InputError(f"system must be a PolynomialSystem, not {type(system).__name__}{hint}")
    return system._dynamics


def _checked_terms(letter: str, terms: Any, lowest: int, rows: int, n: int, last: tuple[int, ...]) -> dict[int, Term]:
    if terms is None:
        return {}
    if not isinstance(terms, Mapping):
        raise InputError(f"{letter} must be a dict from degree to term, such as {{{lowest}: {letter}{lowest}}}")
    degrees = sorted(integer(f"a degree in {letter}", degree, lowest) for degree in terms)
    return {p: checked_term(f"{letter}[{p}]", terms[p], rows, (n,) * p + last) for p in degrees}
