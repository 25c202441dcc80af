"""A mass matrix, factorised once and checked for being invertible."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, SolveError
from ..runtime.checks import EPS, Array, Matrix, transposed
from .factorization import Factorization, factorize
from .shifts import matrix_norm


class MassMatrix:
    """E, or the identity for None. `condition` is estimated after scaling rows and columns, so units do not count."""

    def __init__(self, E: Matrix | None) -> None:
        self.E = E
        self._lu: Factorization | None = None
        self.condition = 1.0 if E is None else self._estimate_condition(E)
        if not self.condition < 0.05 / EPS:
            raise InputError(
                "the mass matrix E is singular to working precision; differential-algebraic systems are not "
                "supported, so eliminate the constraints first"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lu": None}  # the factors are larger than E, and quick to repeat

    def transposed(self) -> "MassMatrix":
        return MassMatrix(None if self.E is None else transposed(self.E))

    def apply(self, X: Array, transpose: bool = False) -> Array:
        return X if self.E is None else (self.E.T if transpose else self.E) @ X

    def solve(self, X: Array, transpose: bool = False) -> Array:
        if self.E is None or X.size == 0:
            return X
        if self._lu is None:
            self._lu = factorize(self.E)
        return self._lu.solve(X, transpose)

    def _estimate_condition(self, E: Matrix) -> float:
        rows = abs(E).sum(axis=1)
        if not (rows.all() and abs(E).sum(axis=0).all()):
            return np.inf
        scaled = sp.diags_array(1 / rows) @ E
        columns = abs(scaled).sum(axis=0)
        x, growth = np.random.default_rng(0).standard_normal(len(rows)), 1.0
        try:
            with np.errstate(all="ignore"):
                for _ in range(2):
                    x = columns * self.solve(rows * x / np.linalg.norm(x))
                    x = rows * self.solve(columns * x / np.linalg.norm(x), transpose=True)
                    growth = float(np.linalg.norm(x))
        except SolveError:
            return np.inf
        return max(1.0, growth * matrix_norm(scaled @ sp.diags_array(1 / columns))) if np.isfinite(growth) else np.inf
