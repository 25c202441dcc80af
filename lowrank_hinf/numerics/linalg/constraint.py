"""A constraint J x = 0: its independent rows, and the orthogonal projection on its null space."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from ...errors import InputError, SolveError
from ..runtime.checks import Array, Matrix, dense, vector
from ..runtime.memory import require
from .factorization import Factorization, factorize
from .tall import applied

_SUM_TO_ZERO = 1e-10  # of the rows' entries: assembly leaves far less, and an open boundary far more
_BALANCED = 1e-8  # of the offsets of such rows: how far from zero their sum may be
_DEPENDENT = 1e13  # the condition of J Jᵀ, for rows of unit length, from which they count as dependent
_POWER_STEPS = 4
_NAMED = 6  # rows that a message lists


class Constraint:
    """`J` has rows of unit length. Of rows that sum to zero, as for a pressure in a closed domain, one is left out."""

    def __init__(self, J: Matrix) -> None:
        J = sp.csr_array(J)
        sizes = np.sqrt((J * J).sum(axis=1))
        if not sizes.all():
            raise InputError(f"the rows of J are linearly dependent, as row {np.argmin(sizes)} is zero; drop it")
        redundant, groups = _redundant_rows(J)
        kept = np.delete(np.arange(J.shape[0]), redundant)
        self.J = sp.csr_array(sp.diags_array(1 / sizes[kept]) @ J[kept])
        self._rows = kept, sizes, groups
        self.transposed = sp.csr_array(self.J.T)
        self._lu: Factorization | None = None
        self._require_independent(kept)
        if not self.dimension:
            raise InputError(f"J has as many independent rows as there are states, {len(kept)}, so only x = 0 is left")

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lu": None}

    @property
    def dimension(self) -> int:
        return self.J.shape[1] - self.J.shape[0]

    def project(self, X: Array) -> Array:
        return X - self._shortest(applied(self.J, X)) if X.size else X

    def through(self, offset: ArrayLike) -> Array:
        """The shortest x with J x = offset, for the rows of J as they were given."""
        kept, sizes, groups = self._rows
        g = vector("offset", offset, len(sizes))
        if (is_open := np.abs(groups @ g) > _BALANCED * (groups @ np.abs(g))).any():
            raise InputError(
                f"no state has J x = offset: some rows of J sum to zero, as in a closed domain, but their offsets sum "
                f"to {(groups @ g)[is_open][0]:.3g}; what flows in must flow out"
            )
        return self._shortest(g[kept] / sizes[kept])

    def _shortest(self, values: Array) -> Array:
        if self._lu is None:
            self._lu = factorize(self.J @ self.transposed)
        return applied(self.transposed, self._lu.solve(values))

    @cached_property
    def basis(self) -> Array:
        """Orthonormal and dense, so for small models only."""
        rows, n = self.J.shape
        require(24 * n * n, f"a basis of the null space of J, for {n} states,", 'use backend="tucker"')
        return np.ascontiguousarray(np.linalg.qr(dense(self.transposed), mode="complete")[0][:, rows:])

    def _require_independent(self, numbers: Array) -> None:
        gram, y = self.J @ self.transposed, np.random.default_rng(0).standard_normal(len(numbers))
        try:
            lu = factorize(gram + sp.eye_array(len(y)) / (10 * _DEPENDENT))
        except SolveError:
            raise InputError("the rows of J are linearly dependent; drop those that follow from the others") from None
        for _ in range(_POWER_STEPS):
            y = lu.solve(y / np.linalg.norm(y))
        if not np.linalg.norm(y) < _DEPENDENT:
            rows = numbers[np.abs(y) > 0.01 * np.abs(y).max()]
            listed = ", ".join(map(str, rows[:_NAMED])) + (", …" if len(rows) > _NAMED else "")
            raise InputError(f"the rows of J are linearly dependent: a combination of rows {listed} vanishes; drop one")


def _redundant_rows(J: Matrix) -> tuple[Array, Matrix]:
    """One row of each group that shares no state with the others and sums to zero, and the members of those groups."""
    count, group = connected_components(sp.csr_matrix(abs(J) @ abs(J).T), directed=False)
    members = sp.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(count, len(group)))
    closed = abs(members @ J).sum(axis=1) <= _SUM_TO_ZERO * (members @ abs(J)).sum(axis=1)
    return np.unique(group, return_index=True)[1][closed], members[closed]
