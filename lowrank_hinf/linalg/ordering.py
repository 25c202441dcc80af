"""The pattern of a sparse matrix: how narrow a band it has, what its factors will cost, and an order of elimination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..runtime.checks import Array, Matrix

WIDEST_BAND = 16  # up to this half-width a band solver beats a general sparse one
# The squared bandwidth over n is at most 4 on a plane mesh, and grows as n^(1/3) on a solid one. Only there does
# nested dissection gain on minimum degree: twice at 14,000 states, and more beyond.
_SOLID_FROM = 7


@dataclass(frozen=True, eq=False)
class Pattern:
    """`width` is the half-width of the band once each state i has moved to band_place[i]."""

    graph: Matrix
    symmetric: bool
    width: int
    band_place: Array | slice

    @classmethod
    def of(cls, A: Matrix, E: Matrix) -> "Pattern":
        pattern = sp.csr_array(abs(A) + abs(E))
        pattern.data[:] = 1
        entries = pattern.tocoo()
        place: Array | slice = slice(None)
        width = np.abs(entries.row - entries.col).max(initial=0)
        if width > WIDEST_BAND:
            place = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(pattern + pattern.T), symmetric_mode=True))
            width = np.abs(place[entries.row] - place[entries.col]).max(initial=0)
        return cls(pattern, (pattern != pattern.T).nnz == 0, int(width), place)

    @property
    def banded(self) -> bool:
        return self.width <= WIDEST_BAND

    @property
    def factor_entries(self) -> float:
        """The entries of L and U, within a factor of about two on meshes. The bandwidth stands for the separator."""
        n = self.graph.shape[0]
        if self.banded:
            return n * (3.0 * self.width + 1)
        return min(n * n, 2.0 * n * self.width, 14.0 * self.width**2 + 0.5 * self.graph.nnz * np.log2(self.width))

    @cached_property
    def dissection(self) -> Array | None:
        """A nested-dissection order, where that pays and the optional pymetis is installed."""
        if not self.symmetric or self.width**2 < _SOLID_FROM * self.graph.shape[0]:
            return None
        try:
            from pymetis import CSRAdjacency, nested_dissection
        except ImportError:
            return None
        edges = sp.csr_array(sp.triu(self.graph, 1) + sp.tril(self.graph, -1))
        return np.asarray(nested_dissection(CSRAdjacency(edges.indptr, edges.indices))[0])
