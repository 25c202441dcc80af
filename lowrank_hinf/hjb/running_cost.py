"""The weights of a regulator's cost ½ ∫ xᵀQx + 2xᵀNu + uᵀR(x)u + Σ q_k(x) dt, validated."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..runtime.checks import Array, Matrix, MatrixLike, dense, real_matrix
from ..systems.scaling import Scaling, scaled_map, scaled_matrix
from ..systems.system import PolynomialSystem, checked_system
from ..systems.terms import Term, TermLike, checked_terms, state_map
from ..tensors.factored import FactoredMap


@dataclass(frozen=True, eq=False)
class RunningCost:
    """None stands for the default. q_k(x) = x · state_fields[k](x), and `weight_maps` are the r_k."""

    Q: Matrix | None
    R: Array | None
    N: Array | None
    q: dict[int, Term]
    r: dict[int, Term]
    state_fields: dict[int, FactoredMap]
    weight_maps: dict[int, FactoredMap]

    @classmethod
    def checked(
        cls,
        system: PolynomialSystem,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        N: MatrixLike | None = None,
        q: Mapping[int, TermLike] | None = None,
        r: Mapping[int, TermLike] | None = None,
    ) -> "RunningCost":
        n, m = checked_system(system).B.shape
        if isinstance(q, Mapping) and 2 in q:
            raise InputError("the degrees in q start at 3; give the quadratic cost as Q")
        of_state, of_input = checked_terms("q", q, 3, 1, n, ()), checked_terms("r", r, 1, m * m, n, ())
        fields, maps = ({k: state_map(term, n, k) for k, term in terms.items()} for terms in (of_state, of_input))
        return cls(
            None if Q is None else _symmetric("Q", Q, n, "state"),
            None if R is None else dense(_symmetric("R", R, m, "input")),
            None if N is None else _cross(N, n, m),
            of_state,
            of_input,
            {k: term.as_field() for k, term in fields.items() if not term.is_zero},
            {k: term for k, term in maps.items() if not term.is_zero},
        )

    def scaled(self, scaling: Scaling) -> "RunningCost":
        """The same cost in other units, to compute with: `q` and `r` are left out."""
        states, inputs = scaling.states, scaling.inputs
        pairs = None if inputs is None else np.kron(inputs, inputs)
        return RunningCost(
            None if self.Q is None else scaled_matrix(states, self.Q, states),
            None if self.R is None else scaled_matrix(inputs, self.R, inputs),
            None if self.N is None else scaled_matrix(states, self.N, inputs),
            {},
            {},
            {k: scaled_map(states, field, states) for k, field in self.state_fields.items()},
            {k: scaled_map(pairs, term, states) for k, term in self.weight_maps.items()},
        )

    def of_states(self, X: Array) -> Array:
        """xᵀQx + Σ q_k(x) at each column."""
        fields = [field(X) for field in self.state_fields.values()] + ([] if self.Q is None else [self.Q @ X])
        return sum((np.einsum("is,is->s", X, field) for field in fields), np.zeros(X.shape[1]))

    def weighted(self, X: Array, U: Array) -> Array:
        """R(x) u at each column."""
        parts = self.weight_parts(X, len(U)).values()
        return sum((np.einsum("sij,js->is", R, U) for R in parts), U if self.R is None else self.R @ U)

    def weight_parts(self, X: Array, m: int) -> dict[int, Array]:
        """By degree, the symmetric matrices that R(x) adds to R, of shape (columns, m, m)."""
        parts = {k: term(X).T.reshape(-1, m, m) for k, term in self.weight_maps.items()}
        return {k: (part + part.transpose(0, 2, 1)) / 2 for k, part in parts.items()}


NO_COST = RunningCost(None, None, None, {}, {}, {}, {})


def _symmetric(name: str, value: MatrixLike, size: int, what: str) -> Matrix:
    """The symmetric part, which has the same quadratic form."""
    expected = f"{name} must be a scalar or have shape {(size, size)}, a row and a column for each {what}"
    if not sp.issparse(value) and np.ndim(value) == 1 and np.size(value) > 1:
        raise InputError(f"{expected}, not {np.shape(value)}; pass numpy.diag({name}) for a diagonal one")
    matrix = real_matrix(name, value)
    if matrix.shape == (1, 1):
        return sp.csr_array(float(matrix[0, 0]) * sp.eye_array(size))
    if matrix.shape != (size, size):
        raise InputError(f"{expected}, not {matrix.shape}")
    return sp.csr_array((matrix + matrix.T) / 2) if sp.issparse(matrix) else (matrix + matrix.T) / 2


def _cross(value: MatrixLike, n: int, m: int) -> Array | None:
    N = dense(real_matrix("N", value, "column" if m == 1 else "row"))
    if N.shape != (n, m) and (N.size > 1 or N.any()):
        raise InputError(f"N must have shape {(n, m)} like B, not {N.shape}")
    return N if N.any() else None
