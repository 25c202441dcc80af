"""An invertible change of the variables of a packed tensor, by the shears of its LU factors.

That takes about k r operations an entry. Applying the matrix mode by mode takes up to 2^k times more, as the half-done
tensors are less symmetric, but it is the more accurate: a shear's rounding grows with the degree.
"""

import numpy as np
import scipy.linalg

from ..runtime.checks import Array
from ..runtime.jit import kernel
from ..runtime.threads import Team
from .contraction import add_contraction
from .indexing import count_table, sorted_indices
from .packed import PackedCore, spans

_CHUNK = 2**15  # entries whose indices are held at one time
_THREADED = 2**18  # entries


def sheared(core: PackedCore, matrix: Array) -> PackedCore:
    """The core of z -> core(matrix z)."""
    rows, L, U = scipy.linalg.lu(matrix, p_indices=True)
    ones, backwards = np.ones(core.size), np.arange(core.size)[::-1]
    core = _renamed(core, np.argsort(rows)[::-1], ones)
    _apply_upper(core, L[::-1, ::-1])
    core = _renamed(core, backwards, np.diagonal(U).copy())
    _apply_upper(core, U / np.diagonal(U)[:, None])
    return core


def _renamed(core: PackedCore, old: Array, scales: Array) -> PackedCore:
    """A new core, in which the variable old[i] of this one is scales[i] times the variable i."""
    out, counts, old = np.empty_like(core.data), count_table(core.size, core.degree), np.ascontiguousarray(old)

    def gather(span: tuple[int, int]) -> None:
        _gather(out[slice(*span)], core.data, sorted_indices(core.size, core.degree, *span), old, scales, counts)

    Team(out.size > _THREADED).run(gather, spans(out.size, _CHUNK))
    return PackedCore(out, core.size, core.degree)


def _apply_upper(core: PackedCore, U: Array) -> None:
    """In place, for a unit upper triangular U: the product of its columns' shears, from the last to the first."""
    counts, columns, team = count_table(core.size, core.degree), np.ascontiguousarray(U.T), Team(core.data.size > _THREADED)
    for i in range(core.size - 1, 0, -1):

        def shear(top: int, i: int = i) -> None:  # a slab above i is a tensor of its own
            start, order = (0, core.degree) if top == i else (counts[core.degree, top], core.degree - 1)
            _shear(core.data, start, order, top + 1, i, columns, counts)

        team.run(shear, range(core.size - 1, i - 1, -1))


@kernel
def _gather(out: Array, data: Array, indices: Array, old: Array, scales: Array, counts: Array) -> None:
    index = np.empty(indices.shape[1], np.int64)
    for row in range(len(out)):
        weight, position = 1.0, 0
        for j in range(len(index)):
            new, place = indices[row, len(index) - 1 - j], j
            weight *= scales[new]
            while place and index[place - 1] > old[new]:
                index[place] = index[place - 1]
                place -= 1
            index[place] = old[new]
        for j in range(len(index)):
            position += counts[j + 1, index[j]]
        out[row] = weight * data[position]


@kernel
def _shear(data: Array, start: int, order: int, size: int, i: int, columns: Array, counts: Array) -> None:
    """Add columns[i, j] z_i to each z_j with j < i, in the tensor of `order` on `size` variables at `start`.

    With the indices above i fixed, the entries in which i occurs e times form a packed tensor on the lower variables.
    Pascal's triangle of contractions among these is a Taylor shift.
    """
    stack, starts = np.empty((order + 1, 4), np.int64), np.empty(order + 1, np.int64)
    frames = np.empty((order + 1, 2), np.int64)  # by the order left: where the tensor starts, and its next slab
    frames[order, 0], frames[order, 1], q = start, size - 1, order
    while 0 < q <= order:
        start, top = frames[q, 0], frames[q, 1]
        if top > i and q > 1:
            frames[q, 1] = top - 1
            q -= 1
            frames[q, 0], frames[q, 1] = start + counts[q + 1, top], top
            continue
        for e in range(q + 1):
            starts[e] = start
            start += counts[q - e, i]
        for first in range(q):
            for e in range(q - 1, first - 1, -1):
                add_contraction(data, starts[e + 1], 0, 1.0, 0.0, data, starts[e], q - e, i, columns, i, counts, stack)
        q += 1
