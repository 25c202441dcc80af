"""The pattern of a sparse matrix: how narrow a band it has, what its factors will cost, and an order of elimination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..runtime.checks import Array, Sparse
from .banded import entries_of
from .sparse_lu import minimum_degree

WIDEST_BAND = 16  # up to this half-width a band solver beats a general sparse one
# The squared bandwidth over n is at most 4 on a plane mesh, and grows as n^(1/3) on a solid one. Only there does
# nested dissection gain on minimum degree: twice at 14,000 states, and more beyond.
_SOLID_FROM = 7
_HUB_FROM = 10  # times the root of n: the entries from which a row counts as dense, as in approximate minimum degree


@dataclass(frozen=True, eq=False)
class Pattern:
    """`width` is the half-width of the band once each state i has moved to band_place[i].

    The last rows of a saddle-point matrix belong to its `multipliers`.
    """

    matrices: tuple[Sparse, Sparse, Sparse | None]
    width: int
    band_place: Array | slice

    @classmethod
    def of(cls, A: Sparse, E: Sparse, J: Sparse | None = None) -> "Pattern":
        given = cls((A, E, J), 0, slice(None))
        parts = [entries_of(M) for M in ((A, E) if J is None else (given.graph,))]
        rows, columns = (np.concatenate([part[k] for part in parts]) for k in range(2))
        place: Array | slice = slice(None)
        if (width := np.abs(rows - columns).max(initial=0)) > WIDEST_BAND:
            place = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(given.graph + given.graph.T), symmetric_mode=True))
            width = np.abs(place[rows] - place[columns]).max(initial=0)
        return cls((A, E, J), int(width), place)

    @cached_property
    def graph(self) -> Sparse:
        A, E, J = self.matrices
        graph = sp.csr_array(abs(A) + abs(E))
        if J is not None:
            graph = sp.block_array([[graph + graph.T, abs(J).T], [abs(J), None]], format="csr")
        graph.data[:] = 1
        return graph

    @cached_property
    def symmetric(self) -> bool:
        return (self.graph != self.graph.T).nnz == 0

    @cached_property
    def hubs(self) -> Array:
        """Whether each row is dense. A few of those hide the mesh, and make its orderings take quadratic time."""
        return np.diff(self.graph.indptr) > _HUB_FROM * np.sqrt(self.graph.shape[0])

    @cached_property
    def mesh(self) -> "Pattern | None":
        """The pattern without its dense rows and their columns, if it has both those and others."""
        if not self.hubs.any() or self.hubs.all():
            return None
        rest = self.graph[~self.hubs][:, ~self.hubs]
        return Pattern.of(rest, rest)

    @property
    def multipliers(self) -> int:
        return 0 if self.matrices[2] is None else self.matrices[2].shape[0]

    @property
    def banded(self) -> bool:
        return self.width <= WIDEST_BAND and not self.multipliers

    @property
    def solid(self) -> bool:
        return self.width**2 >= _SOLID_FROM * self.graph.shape[0] and not self.hubs.any()

    @property
    def factor_entries(self) -> float:
        """The entries of L and U, within a factor of about two on meshes. The bandwidth stands for the separator."""
        n = self.graph.shape[0]
        if self.banded:
            return n * (3.0 * self.width + 1)
        if self.mesh:
            return min(n * n, self.mesh.factor_entries + 2.0 * n * self.hubs.sum())
        return min(n * n, 2.0 * n * self.width, 14.0 * self.width**2 + 0.5 * self.graph.nnz * np.log2(self.width + 1))

    @cached_property
    def order(self) -> Array | None:
        """That of elimination, or None to leave it to SuperLU.

        A multiplier has no diagonal entry, so it waits until half of its states have gone and left it one.
        """
        if not self.multipliers:
            return self._fill_reducing if self.mesh and self.symmetric else self.dissection
        place = np.argsort(self._fill_reducing).astype(float)
        rows = self.graph[-self.multipliers :]
        coupled = place[rows.indices]
        coupled = coupled[np.lexsort((coupled, np.repeat(np.arange(self.multipliers), np.diff(rows.indptr))))]
        middle = coupled[(rows.indptr[:-1] + rows.indptr[1:]) // 2]
        place[-self.multipliers :] = np.maximum(place[-self.multipliers :], middle + 0.5)
        return np.argsort(place, kind="stable")

    @property
    def _fill_reducing(self) -> Array:
        if self.mesh:
            return np.append(np.flatnonzero(~self.hubs)[self.mesh._fill_reducing], np.flatnonzero(self.hubs))
        return minimum_degree(self.graph) if self.dissection is None else self.dissection

    @cached_property
    def dissection(self) -> Array | None:
        """A nested-dissection order, where that pays and the optional pymetis is installed."""
        if not self.symmetric or not self.solid:
            return None
        try:
            from pymetis import CSRAdjacency, nested_dissection
        except ImportError:
            return None
        edges = sp.csr_array(sp.triu(self.graph, 1) + sp.tril(self.graph, -1))
        return np.asarray(nested_dissection(CSRAdjacency(edges.indptr, edges.indices))[0])
