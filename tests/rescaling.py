"""The same model in other units, written out term by term and without the library's own scaling."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

import lowrank_hinf as lh


def scaled(rows, matrix, columns):
    if sp.issparse(matrix):
        return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    return rows[:, None] * matrix * columns


def scaled_term(rows, term, columns):
    """`columns` has the scales of each factor's argument."""
    if isinstance(term, lh.FactoredTerm):
        points = np.ones(term.L.shape[1])
        factors = [scaled(points, P, scales) for P, scales in zip(term.factors, columns, strict=True)]
        return lh.FactoredTerm(scaled(rows, term.L, points), factors)
    if isinstance(term, lh.SparseTerm):
        weights = np.prod([scales[index] for scales, index in zip(columns, term.indices.T, strict=True)], axis=0)
        return lh.SparseTerm(term.rows, term.indices, rows[term.rows] * term.values * weights, term.shape)
    return scaled(rows, term, reduce(np.kron, columns))


@dataclass
class Units:
    """The old x, t, u and y are these times the new ones, and each equation is multiplied by `equations`.

    Without `equations`, a model without E stays so.
    """

    states: np.ndarray
    equations: np.ndarray | None = None
    time: float = 1.0
    inputs: np.ndarray | float = 1.0
    outputs: np.ndarray | float = 1.0

    def system(self, old):
        x, u, y = self.states, self.inputs * np.ones(old.inputs), 1 / (self.outputs * np.ones(old.outputs))
        rows = 1 / x if self.equations is None else self.equations
        identity = sp.eye_array(old.n) if sp.issparse(old.A) else np.eye(old.n)
        plain = old.E is None and self.equations is None
        E, rows = None if plain else scaled(rows, identity if old.E is None else old.E, x), self.time * rows
        return lh.PolynomialSystem(
            scaled(rows, old.A, x),
            scaled(rows, old.B, u),
            scaled(y, old.C, x),
            {p: scaled_term(rows, term, [x] * p) for p, term in old.F.items()},
            E,
            {q: scaled_term(rows, term, [x] * q + [u]) for q, term in old.G.items()},
            {p: scaled_term(y, term, [x] * p) for p, term in old.H.items()},
            None if old.D is None else scaled(y, old.D, u),
            None if old.J is None else scaled(np.ones(old.J.shape[0]), old.J, x),
        )
