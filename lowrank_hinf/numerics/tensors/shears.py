"""An invertible change of the variables of a packed tensor, by the shears of its LU factors.

That takes about k r operations an entry. Applying the matrix mode by mode takes up to 2^k times more, as the half-done
tensors are less symmetric, but it is the more accurate: a shear's rounding grows with the degree.
"""

import numpy as np
import scipy.linalg

from ..runtime.checks import Array
from ..runtime.jit import ZERO, lean_kernel
from ..runtime.threads import Team
from .contraction import add_contraction, dot
from .indexing import count_table, packed_size, sorted_indices
from .packed import PackedCore, spans

_CHUNK = 2**15  # entries whose indices are held at one time
_THREADED = 2**18  # entries


def shear(core: PackedCore, matrix: Array) -> Array:
    """Change the core in place to z -> core(matrix[:, order] z). Returns that order, which keeps the shears small."""
    rows, L, U = scipy.linalg.lu(matrix[::-1].T, p_indices=True)
    scales = np.diagonal(U).copy()
    _apply_upper(core, (U.T / scales)[::-1, ::-1])
    _reverse(core, scales)
    _apply_upper(core, L.T)
    return np.argsort(rows)


def _reverse(core: PackedCore, scales: Array) -> None:
    """The i-th variable from the end becomes scales[i] times the variable i."""
    out, counts = np.empty_like(core.data), count_table(core.size, core.degree)

    def gather(span: tuple[int, int]) -> None:
        tails = sorted_indices(core.size, core.degree - 1, *span)
        _gather(out, core.data, tails, scales, counts)

    Team(out.size > _THREADED).run(gather, spans(packed_size(core.size, core.degree - 1), _CHUNK))
    core.data[:] = out


def _apply_upper(core: PackedCore, U: Array) -> None:
    """In place, for a unit upper triangular U: the product of its columns' shears, from the last to the first."""
    counts = count_table(core.size, core.degree)
    columns = np.ascontiguousarray(U.T)
    team = Team(core.data.size > _THREADED)
    for i in range(core.size - 1, 0, -1):

        def in_slab(top: int, i: int = i) -> None:  # a slab above i is a tensor of its own
            start, order = (0, core.degree) if top == i else (counts[core.degree, top], core.degree - 1)
            _shear(core.data, start, order, top + 1, i, columns, counts, *np.empty((2, order + 1, 4), np.int64))

        team.run(in_slab, range(core.size - 1, i - 1, -1))


@lean_kernel
def _gather(out: Array, data: Array, tails: Array, scales: Array, counts: Array) -> None:
    """For the entries (i, tails[c])."""
    last, order = len(scales) - 1, tails.shape[1] + 1
    for c in range(len(tails)):
        to, source, weight = 0, 0, 1.0
        for j in range(order - 1):
            to += counts[j + 2, tails[c, j]]
            source += counts[order - 1 - j, last - tails[c, j]]
            weight *= scales[tails[c, j]]
        for i in range(tails[c, 0] + 1):
            out[to + i] = weight * scales[i] * data[source + counts[order, last - i]]


@lean_kernel
def _shear(
    data: Array, start: int, order: int, size: int, i: int, columns: Array, counts: Array, frames: Array, stack: Array
) -> None:
    """Add columns[i, j] z_i to each z_j with j < i, in the tensor of `order` on `size` variables at `start`.

    With the indices above i fixed, the entries in which i occurs e times form a packed tensor on the lower variables.
    Pascal's triangle of contractions among these is a Taylor shift. frames[q] holds, for the tensor of order q on the
    way down, its start and its next slab; frames[e, 2] is the start of the part with e occurrences.
    """
    frames[order, 0], frames[order, 1], q = start, size - 1, order
    while 0 < q <= order:
        start, top = frames[q, 0], frames[q, 1]
        if q == 2:  # its slabs are vectors, and the commonest case by far
            for slab in range(i + 1, top + 1):
                vector = start + counts[2, slab]
                data[vector + i] += dot(columns, i * len(columns), data, vector, i)
        elif top > i and q > 2:
            frames[q, 1] = top - 1
            q -= 1
            frames[q, 0], frames[q, 1] = start + counts[q + 1, top], top
            continue
        for e in range(q + 1):
            frames[e, 2] = start
            start += counts[q - e, i]
        for first in range(q):
            for e in range(q - 1, first - 1, -1):
                to, source = frames[e + 1, 2], frames[e, 2]
                add_contraction(data, to, ZERO, 1.0, 0.0, data, source, q - e, ZERO, i, columns, i, counts, stack)
        q += 1
