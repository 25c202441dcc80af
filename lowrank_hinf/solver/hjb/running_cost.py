"""The weights of a regulator's cost ½ ∫ xᵀQx + 2xᵀNu + uᵀR(x)u + Σ q_k(x) dt, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array, Matrix, MatrixLike, dense, is_sparse, numbered, real_matrix, real_number
from ...plants.systems.polynomial_term import PolynomialTerm
from ...plants.systems.scaling import ONE, Scale, Scaling, scaled
from ...plants.systems.system import System, checked_system
from ...plants.systems.terms import GivenTerm, TermLike, checked_terms, state_map

LEAST_GAMMA = 1e-100


@dataclass(frozen=True, eq=False)
class RunningCost:
    """None stands for the default. q_k(x) = x · state_fields[k](x), and `weight_maps` are the r_k, made symmetric.

    In a game, R has -gamma² for each of the `disturbances`, and N and the `weight_maps` have zeros. `r` is as given.
    """

    Q: Matrix | None
    R: Array | None
    N: Array | None
    q: dict[int, GivenTerm]
    r: dict[int, GivenTerm]
    state_fields: dict[int, PolynomialTerm]
    weight_maps: dict[int, PolynomialTerm]
    disturbances: tuple[int, ...] = field(default=(), repr=False)
    gamma: float | None = field(default=None, repr=False)

    @classmethod
    def checked(
        cls,
        system: System,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        N: MatrixLike | None = None,
        q: Mapping[int, TermLike] | None = None,
        r: Mapping[int, TermLike] | None = None,
        disturbances: ArrayLike | None = None,
        gamma: float | None = None,
    ) -> "RunningCost":
        n, inputs = checked_system(system).B.shape
        listed = checked_disturbances(disturbances, inputs)
        if (gamma is None) == bool(listed):
            raise InputError("a game needs both disturbances and gamma; smallest_gamma gives the limit of gamma")
        m, among = inputs - len(listed), np.delete(np.eye(inputs), listed, axis=1)
        if isinstance(q, Mapping) and 2 in q:
            raise InputError("the degrees in q start at 3; give the quadratic cost as Q")
        of_state, of_input = checked_terms("q", q, 3, 1, n, ()), checked_terms("r", r, 1, m * m, n, ())
        fields, maps = ({k: state_map(term, n, k) for k, term in terms.items()} for terms in (of_state, of_input))
        identity = sp.eye_array(m * m, format="csr")
        symmetrising = (identity + identity[np.arange(m * m).reshape(m, m).T.ravel()]) / 2
        weight = None if R is None else dense(_symmetric("R", R, m, "control"))
        cross = None if N is None else _cross(N, n, m)
        if listed:
            if not LEAST_GAMMA < (gamma := real_number("gamma", gamma)) < 1 / LEAST_GAMMA:
                raise InputError(f"gamma must be positive, and within the range of float64, not {gamma!r}")
            weight = among @ (np.eye(m) if weight is None else weight) @ among.T
            weight[listed, listed], symmetrising = -(gamma**2), sp.csr_array(np.kron(among, among)) @ symmetrising
        return cls(
            None if Q is None else _symmetric("Q", Q, n, "state"),
            weight,
            None if cross is None else cross @ among.T,
            of_state,
            of_input,
            {k: PolynomialTerm.of(term.as_field()) for k, term in fields.items() if not term.is_zero},
            {k: PolynomialTerm.of(term.between(symmetrising, None)) for k, term in maps.items() if not term.is_zero},
            listed,
            gamma,
        )

    def scaled(self, scaling: Scaling) -> "RunningCost":
        """The same cost in other units, to compute with: `q` and `r` are left out."""
        states, inputs = scaling.states, scaling.inputs
        pairs = ONE if inputs.values is None else Scale(np.kron(inputs.values, inputs.values))
        return RunningCost(
            scaled(states, self.Q, states),
            scaled(inputs, self.R, inputs),
            scaled(states, self.N, inputs),
            {},
            {},
            {k: term.projected(states.matrix, states.matrix) for k, term in self.state_fields.items()},
            {k: term.projected(pairs.matrix, states.matrix) for k, term in self.weight_maps.items()},
            self.disturbances,
            self.gamma,
        )

    def of_states(self, X: Array) -> Array:
        """xᵀQx + Σ q_k(x) at each column."""
        fields = [term(X) for term in self.state_fields.values()] + ([] if self.Q is None else [self.Q @ X])
        return sum((np.einsum("is,is->s", X, each) for each in fields), np.zeros(X.shape[1]))

    def weighted(self, X: Array, U: Array) -> Array:
        """R(x) u at each column."""
        parts = self.weight_parts(X, len(U))
        return sum((np.einsum("sij,js->is", R, U) for R in parts), U if self.R is None else self.R @ U)

    def weight_parts(self, X: Array, m: int) -> list[Array]:
        """The matrices that R(x) adds to R, of shape (columns, m, m)."""
        return [term(X).T.reshape(-1, m, m) for term in self.weight_maps.values()]


NO_COST = RunningCost(None, None, None, {}, {}, {}, {})


def checked_disturbances(value: ArrayLike | None, inputs: int) -> tuple[int, ...]:
    if len(listed := tuple(sorted(numbered("disturbances", value, "inputs", inputs)))) == inputs:
        raise InputError(
            "disturbances lists every input, which leaves no control; future_energy at eta < 0 has that problem"
        )
    return listed


def _symmetric(name: str, value: MatrixLike, size: int, what: str) -> Matrix:
    """The symmetric part, which has the same quadratic form."""
    expected = f"{name} must be a scalar or have shape {(size, size)}, a row and a column for each {what}"
    if not is_sparse(value) and np.ndim(value) == 1 and np.size(value) > 1:
        raise InputError(f"{expected}, not {np.shape(value)}; pass numpy.diag({name}) for a diagonal one")
    matrix = real_matrix(name, value)
    if matrix.shape == (1, 1):
        return sp.csr_array(float(matrix[0, 0]) * sp.eye_array(size))
    if matrix.shape != (size, size):
        raise InputError(f"{expected}, not {matrix.shape}")
    return sp.csr_array((matrix + matrix.T) / 2) if is_sparse(matrix) else (matrix + matrix.T) / 2


def _cross(value: MatrixLike, n: int, m: int) -> Array | None:
    N = dense(real_matrix("N", value, "column" if m == 1 else "row"))
    if N.shape != (n, m) and (N.size > 1 or N.any()):
        raise InputError(f"N must have shape {(n, m)} like B, not {N.shape}")
    return N if N.any() else None
