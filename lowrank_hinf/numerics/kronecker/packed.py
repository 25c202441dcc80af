"""The k-way Bartels–Stewart solver on packed symmetric tensors."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import prod

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import lean_kernel
from ..runtime.progress import progress
from ..runtime.threads import Team
from ..tensors.contraction import add_multiple
from ..tensors.indexing import count_table, sorted_indices, unfold
from ..tensors.packed import PackedCore, spans
from . import small
from .fibres import panels_of
from .substitution import scratch, substitute

_STEP = 2**15  # entries between two checks on the slab before, and on Ctrl-C
_UNFOLDED = 2**16  # entries at one time, which stay in the cache
_LONGEST_EIGENVECTOR = 4  # rounding errors grow by as much, where one lane stands for two
_PANEL_AN_ORDER = 4  # slabs; a narrower panel within a slab saves less than unfolding costs


def solve_packed(M: Array, rhs: PackedCore, by_lapack_up_to: int = small.MOST_ENTRIES) -> PackedCore:
    """Solve L_k(M) x = rhs in place, for Mᵀ in real Schur form and a Kronecker sum that is not singular."""
    scale = 2.0 ** -np.frexp(np.abs(M).max())[1]
    M = np.ascontiguousarray(M * scale)
    starts = np.append(np.flatnonzero(np.append(True, np.diagonal(M, 1) == 0)), len(M))
    if rhs.data.size <= by_lapack_up_to:
        small.solve_small(M, starts, rhs)
    else:
        with progress(f"degree {rhs.degree}: solve", rhs.data.size) as advance:
            _Substitution(M, starts, rhs).run(advance)
    np.multiply(rhs.data, scale, out=rhs.data)
    return rhs


class _Substitution:
    """Slabs are solved by a pipeline of threads: each follows the slab before it, a step behind."""

    def __init__(self, M: Array, starts: Array, rhs: PackedCore) -> None:
        self.M, self.starts, self.x, self.order = M, starts, rhs.data, rhs.degree
        self.counts = count_table(rhs.size, rhs.degree)
        self.tables = *panels_of(M, self.starts), *_block_rotations(M, self.starts, self.order)
        pairs = min(int((np.diff(self.starts) == 2).sum()), self.order)
        self.most_lanes = prod((self.order + j) // pairs + 1 for j in range(pairs))
        self.threaded = self.x.size > 2**17
        self.reached = [0] * (len(self.starts) - 1)
        # A panel of blocks receives the finished part of the tensor through one matrix product. Unfolding that part
        # costs less for wide panels, and the updates within a panel more; 2 √n slabs balance the two.
        self.panel = max(1, int(2 * len(self.reached) / np.sqrt(len(M))))

    def run(self, advance: Callable[[float], object]) -> None:
        for first, last in spans(len(self.reached), self.panel):
            team = Team(self.threaded)
            self._update_panel(self.x, self.order, self.starts[first], self.starts[last], team)
            team.run(partial(self._solve_block, panel=first, team=team, advance=advance), range(first, last))

    def _update_panel(self, x: Array, order: int, low: int, high: int, team: Team) -> None:
        """Give the slabs from `low` to `high` of the tensor that x starts with what its part below `low` adds."""

        def update(span: tuple[int, int]) -> None:
            fibres = unfold(x[None], self.counts, sorted_indices(len(self.M), order - 1, *span), low)[0]
            _subtract_rows(x, self.counts[order, low:high] + span[0], self.M[low:high, :low] @ fibres.T)

        if low:
            team.run(update, spans(self.counts[order - 1, low], _UNFOLDED // low))

    def _solve_block(self, top: int, panel: int, team: Team, advance: Callable[[float], object]) -> None:
        i, end = self.starts[top], self.starts[top + 1]
        space = scratch(self.order, len(self.M), self.most_lanes)
        for repeats in range(1, self.order + 1):
            within = 0
            for first, last in self._steps(top, self.order - repeats):
                if repeats == 1 and self._starts_a_panel(first):
                    within, high = self.starts[first], self.starts[min(top, first + self.panel)]
                    for slab in self.counts[self.order, i:end]:
                        self._update_panel(self.x[slab:], self.order - 1, within, high, Team(threaded=False))
                needed = last if repeats == 1 else top
                team.wait_until(lambda n=needed: top == panel or self.reached[top - 1] >= n)  # type: ignore[misc]
                substitute(
                    self.x, self.M, self.starts, self.counts, self.order, top, repeats, first, last,
                    self.starts[panel], within, *self.tables, *space,
                )  # fmt: skip
                if repeats == 1:
                    self.reached[top] = last
                    team.announce()
        self.reached[top] = top + 1
        team.announce()
        advance(self.counts[self.order, end] - self.counts[self.order, i])

    def _starts_a_panel(self, block: int) -> bool:
        """Within a slab, that is."""
        wide = 2 * np.sqrt(len(self.M)) >= _PANEL_AN_ORDER * (self.order - 1)
        return wide and block % self.panel == 0 and self.counts[self.order - 1, self.starts[block]] > _STEP

    def _steps(self, top: int, order: int) -> list[tuple[int, int]]:
        """Ranges of the blocks below `top`, of about `_STEP` entries each, and each within a panel."""
        if order < 2 or self.counts[order, self.starts[top]] <= _STEP:
            return [(0, top)]
        cuts = np.flatnonzero(np.diff(self.counts[order, self.starts[:top]] // _STEP)) + 1
        return list(
            pairwise(sorted({0, *cuts.tolist(), *filter(self._starts_a_panel, range(0, top, self.panel)), top}))
        )


@lean_kernel
def _subtract_rows(x: Array, places: Array, rows: Array) -> None:
    for row in range(len(rows)):
        add_multiple(x, places[row], -1.0, rows, row * rows.shape[1], rows.shape[1])


def _block_rotations(M: Array, starts: Array, order: int) -> tuple[Array, Array, Array]:
    """For each 2 × 2 block D = U R Uᴴ with R lower triangular: R's entries, and how Uᴴ and U act on the lanes.

    Two real lanes are 2 Re(v y), where y is the first rotated one and v an eigenvector. Unless v is long, that map back
    stands in the place of no repeats.
    """
    pairs = np.flatnonzero(np.diff(starts) == 2)
    count = pairs[-1] + 1 if len(pairs) else 1
    triangles = np.zeros((count, 3), complex)
    forward, backward = np.zeros((2, count, order + 1, order + 1, order + 1), complex)
    if len(pairs):
        corner = starts[pairs, None, None]
        D = M[corner + np.arange(2)[:, None], corner + np.arange(2)]
        half = (D[:, 1, 1] - D[:, 0, 0]) / 2
        vector = np.stack([D[:, 0, 1], half + np.sqrt(half**2 + D[:, 0, 1] * D[:, 1, 0] + 0j)], axis=1)
        vector /= np.linalg.norm(vector, axis=1, keepdims=True)
        U = np.stack([vector[:, ::-1].conj() * [1, -1], vector], axis=2)
        adjoint = U.conj().transpose(0, 2, 1)
        triangles[pairs] = (adjoint @ D @ U)[:, [0, 1, 1], [0, 1, 0]]
        forward[pairs], backward[pairs] = _symmetric_powers(adjoint, order), _symmetric_powers(U, order)
        first, second, coupling = triangles[pairs].T
        modest = np.abs(coupling) < _LONGEST_EIGENVECTOR * np.abs(first - second)
        slope = coupling / np.where(modest, first - second, 1.0)
        backward[pairs, 0, :2, 0] = 2 * modest[:, None] * (U[:, :, 0] + slope[:, None] * U[:, :, 1])
    return triangles, forward, backward


def _symmetric_powers(U: Array, order: int) -> Array:
    """out[:, r, t, s] is the coefficient of z^s in (U00 + U01 z)^(r - t) (U10 + U11 z)^t."""
    out = np.zeros((len(U), order + 1, order + 1, order + 1), complex)
    out[:, 0, 0, 0] = 1
    for r in range(1, order + 1):
        for t in range(r + 1):
            row, earlier = (U[:, 0], out[:, r - 1, t]) if t < r else (U[:, 1], out[:, r - 1, t - 1])
            out[:, r, t] = row[:, :1] * earlier
            out[:, r, t, 1:] += row[:, 1:] * earlier[:, :-1]
    return out
