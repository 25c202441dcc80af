"""The k-way Bartels–Stewart solver on packed symmetric tensors."""

from collections.abc import Callable
from math import prod

import numpy as np

from ..runtime.checks import Array
from ..runtime.progress import progress
from ..runtime.threads import Team
from ..tensors.indexing import count_table, sorted_indices, unfold
from ..tensors.packed import PackedCore, spans
from .substitution import substitute, update_slabs

_STEP = 2**15  # entries between two checks on the slab before, and on Ctrl-C


def solve_packed(M: Array, rhs: PackedCore) -> PackedCore:
    """Solve L_k(M) x = rhs in place, for Mᵀ in real Schur form and a Kronecker sum that is not singular."""
    scale = 2.0 ** -np.frexp(np.abs(M).max())[1]
    solver = _Substitution(np.ascontiguousarray(M * scale), rhs)
    with progress(f"degree {rhs.degree}: solve", rhs.data.size) as advance:
        solver.run(advance)
    np.multiply(rhs.data, scale, out=rhs.data)
    return rhs


class _Substitution:
    """Slabs are solved by a pipeline of threads: each follows the slab before it, a step behind."""

    def __init__(self, M: Array, rhs: PackedCore) -> None:
        self.M, self.x, self.order = M, rhs.data, rhs.degree
        self.counts = count_table(rhs.size, rhs.degree)
        self.starts = np.append(np.flatnonzero(np.append(True, np.diagonal(M, 1) == 0)), len(M))
        self.rotations = _block_rotations(M, self.starts, self.order)
        pairs = min(int((np.diff(self.starts) == 2).sum()), self.order)
        self.most_lanes = prod((self.order + j) // pairs + 1 for j in range(pairs))
        self.threaded = self.x.size > 2**17
        self.reached = [0] * (len(self.starts) - 1)

    def run(self, advance: Callable[[float], object]) -> None:
        # A panel of slabs receives the finished part of the tensor through one matrix product. Unfolding that part
        # costs less for wide panels, and the updates within a panel more; 2 √n slabs balance the two.
        for first, last in spans(len(self.reached), int(2 * len(self.reached) / np.sqrt(len(self.M)))):
            self._update_panel(self.starts[first], self.starts[last])
            team = Team(self.threaded)
            team.run(lambda top, t=team, f=first: self._solve_block(top, f, t, advance), range(first, last))  # type: ignore[misc]

    def _update_panel(self, low: int, high: int) -> None:
        def update(span: tuple[int, int]) -> None:
            indices = sorted_indices(len(self.M), self.order - 1, *span)
            product = self.M[low:high, :low] @ unfold(self.x[None], self.counts, indices, low)[0].T
            self.x[self.counts[self.order, low:high, None] + np.arange(*span)] -= product

        if low:
            Team(self.threaded).run(update, spans(self.counts[self.order - 1, low], 2**17 // low))

    def _solve_block(self, top: int, panel: int, team: Team, advance: Callable[[float], object]) -> None:
        i, end = self.starts[top], self.starts[top + 1]
        for repeats in range(1, self.order + 1):
            for first, last in self._steps(top, self.order - repeats):
                needed = last if repeats == 1 else top
                team.wait_until(lambda n=needed: top == panel or self.reached[top - 1] >= n)  # type: ignore[misc]
                if repeats == 1:
                    slabs = self.starts[panel], self.starts[first], self.starts[last]
                    update_slabs(self.x, self.M, self.counts, self.order, i, end - i == 2, *slabs)
                substitute(
                    self.x, self.M, self.starts, self.counts, self.order, top, repeats, first, last,
                    *self.rotations, self.most_lanes,
                )  # fmt: skip
                if repeats == 1:
                    self.reached[top] = last
                    team.announce()
        self.reached[top] = top + 1
        team.announce()
        advance(self.counts[self.order, end] - self.counts[self.order, i])

    def _steps(self, top: int, order: int) -> list[tuple[int, int]]:
        """Ranges of the blocks below `top`, of about `_STEP` entries each."""
        if order < 2 or self.counts[order, self.starts[top]] <= _STEP:
            return [(0, top)]
        cuts = np.flatnonzero(np.diff(self.counts[order, self.starts[:top]] // _STEP)) + 1
        edges = [0, *cuts.tolist(), top]
        return list(zip(edges[:-1], edges[1:], strict=True))


def _block_rotations(M: Array, starts: Array, order: int) -> tuple[Array, Array, Array]:
    """For each 2 × 2 block D = U R Uᴴ with R lower triangular: R's entries, and how Uᴴ and U act on the lanes."""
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
