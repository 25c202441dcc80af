"""The rate of a small system as one matrix times monomials. Term by term, nearly all of its time is overhead."""

from dataclasses import dataclass

import numpy as np

from ..runtime.checks import Array, dense
from ..systems.dynamics import Dynamics
from ..tensors.factored import FactoredMap

_MOST_ENTRIES = 2**17  # of the matrix; up to here its product takes less time than the overhead that it saves


@dataclass(frozen=True, eq=False)
class RateTable:
    """Column c of `indices` names the entries of (x, u, 1) whose product multiplies column c of `matrix`.

    That gives x', and `forces` in its place gives E x'.
    """

    matrix: Array
    forces: Array
    indices: Array

    @classmethod
    def of(cls, dynamics: Dynamics) -> "RateTable | None":
        """None for a system that is large, or has a term in factored form."""
        n, m = dynamics.B.shape
        terms: list[tuple[FactoredMap, list[int]]] = [(term, []) for term in dynamics.F.values()] + [
            (term, [n + j]) for j, term in dynamics.input_parts
        ]
        if (n + m) * (n + m + sum(term.L.shape[1] for term, _ in terms)) > _MOST_ENTRIES:
            return None
        blocks = [np.arange(n + m)[:, None]]
        for term, with_input in terms:
            if (monomials := term.monomials) is None:
                return None
            blocks.append(np.hstack([monomials, np.tile(np.array(with_input, int), (len(monomials), 1))]))
        width = max(block.shape[1] for block in blocks)
        indices = np.vstack([np.pad(b, ((0, 0), (0, width - b.shape[1])), constant_values=n + m) for b in blocks])
        matrix = np.hstack([dense(M) for M in (dynamics.A, dynamics.B, *(term.L for term, _ in terms))])
        return cls(dynamics.mass.solve(matrix), matrix, np.ascontiguousarray(indices.T))

    def __call__(self, X: Array, U: Array) -> Array:
        """For columns."""
        return self.matrix @ np.multiply.reduce(np.concatenate((X, U, np.ones((1, X.shape[1]))))[self.indices])

    def jacobian(self, x: Array, u: Array) -> Array:
        """Of f(x) + g(x) u in x."""
        values = np.concatenate((x, u, [1.0]))
        factors, columns = values[self.indices], np.arange(self.indices.shape[1])
        slopes = np.zeros((len(columns), len(values)))
        for place, variables in enumerate(self.indices):
            slopes[columns, variables] += factors[:place].prod(axis=0) * factors[place + 1 :].prod(axis=0)
        return self.forces @ slopes[:, : len(x)]
