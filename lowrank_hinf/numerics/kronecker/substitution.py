"""Compiled back substitution for L_k(M) x = b, with x packed and M block lower triangular.

Take the entries in which the Schur block at i occurs r times and all other indices lie below i. They form packed
tensors of order k - r, which solve the same kind of equation with a shift, once the contraction of the entries with
r - 1 occurrences with the block's rows of M is subtracted. The kernel walks this tree depth first.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import ZERO, helper, lean_kernel
from ..runtime.simd import WIDTH, load, plus_product, store
from ..tensors.contraction import add_contraction
from .fibres import solve_lanes, solve_real


def scratch(order: int, n: int, most_lanes: int) -> list[Array]:
    """One thread's working arrays."""
    by_depth = [np.zeros((order + 1, width), np.int64) for width in (4, most_lanes, 2, 6)]
    return [*by_depth, np.zeros(order + 1), np.empty(4 * most_lanes * (n + WIDTH))]


@helper
def _offset(counts: Array, order: int, i: int, repeats: int, seconds: int) -> int:
    """Where the entries start whose `repeats` largest indices are i or, `seconds` of them, i + 1."""
    offset = 0
    for j in range(repeats):
        offset += counts[order - j, i + 1 if j < seconds else i]
    return offset


@helper
def _subtract_slabs(
    x: Array, to: int, gap: int, M: Array, i: int, j: int, slabs: Array, start: int, length: int
) -> None:
    """Up to four slabs from j on, times their entries in row i of M and, with a `gap` to its place, in row i + 1."""
    j1, j2, j3 = j + (j + 1 < i), j + 2 * (j + 2 < i), j + 3 * (j + 3 < i)
    s0, s1, s2, s3 = slabs[j] + start, slabs[j1] + start, slabs[j2] + start, slabs[j3] + start
    for second in range(1 + (gap > 0)):
        row, at = i + second, to + second * gap
        w0, w1, w2, w3 = -M[row, j], -M[row, j1] * (j1 > j), -M[row, j2] * (j2 > j), -M[row, j3] * (j3 > j)
        for s in range(0, length, WIDTH):
            left = length - s
            total = plus_product(load(x, at + s, left), w0, load(x, s0 + s, left))
            total = plus_product(plus_product(total, w1, load(x, s1 + s, left)), w2, load(x, s2 + s, left))
            store(x, at + s, left, plus_product(total, w3, load(x, s3 + s, left)))


@helper
def _update_slabs(
    x: Array, M: Array, counts: Array, order: int, i: int, end: int, done: int, first: int, last: int, stack: Array
) -> None:
    """Update the entries (..., c, i) for first <= c < last."""
    gap, pair = counts[order, i + 1] - counts[order, i], end - i == 2
    for c in range(first, last):
        start, length = counts[order - 1, c], counts[order - 2, c + 1]
        to = counts[order, i] + start
        if c >= done:
            second = -1.0 if pair else 0.0
            add_contraction(x, to, gap, -1.0, second, x, counts[order, c], order - 1, ZERO, c + 1, M, i, counts, stack)
        for j in range(done if done > c else c + 1, i, 4):
            _subtract_slabs(x, to, gap if pair else 0, M, i, j, counts[order], start, length)


@lean_kernel
def substitute(
    x: Array, M: Array, starts: Array, counts: Array, order: int, top: int, repeats: int, first: int, last: int,
    done: int, done_within: int, panels: Array, edges: Array, triangles: Array, forward: Array, backward: Array,
    stack: Array, lanes: Array, modes: Array, frames: Array, shifts: Array, z: Array,
) -> None:  # fmt: skip
    """Solve for the entries in which block `top` occurs `repeats` times, with the next block in first..last.

    The tensor below index `done` is accounted for, and within the slabs of `top` their part below `done_within`.
    For repeats > 1 the call with first = 0 updates all the entries. From `stack` on the arguments are `scratch`.
    """
    if repeats == 1:
        _update_slabs(x, M, counts, order, starts[top], starts[top + 1], done, starts[first], starts[last], stack)
    # A frame: order left, lanes, modes, the next child's block and repeats, and the block at which children end.
    frames[0, 0], frames[0, 1], frames[0, 3], frames[0, 4], frames[0, 5] = order, 1, top, repeats, top + 1
    depth = 0
    while depth >= 0:
        q, lane_count, mode_count = frames[depth, 0], frames[depth, 1], frames[depth, 2]
        block, r = frames[depth, 3], frames[depth, 4]
        if block >= frames[depth, 5]:
            depth -= 1
            continue
        if r == q or depth == 0:
            frames[depth, 3], frames[depth, 4] = block + 1, 1
        else:
            frames[depth, 4] = r + 1
        if block == 0 and r < q:
            continue  # no index lies below the first block
        i = starts[block]
        pair = starts[block + 1] - i == 2
        width = r + 1 if pair else 1
        for t in range(width):
            offset = _offset(counts, q, i, r, t)
            for lane in range(lane_count):
                lanes[depth + 1, lane * width + t] = lanes[depth, lane] + offset
        if i and (depth or (r > 1 and first == 0)):
            for t in range(r if pair else 1):
                offset, w0, w1 = _offset(counts, q, i, r - 1, t), float(t - r), -(t + 1.0) if pair else 0.0
                for lane in range(lane_count):
                    to = lanes[depth + 1, lane * width + t]
                    gap = lanes[depth + 1, lane * width + t + 1] - to if pair else 0
                    source, low = lanes[depth, lane] + offset, done_within if depth == r == 1 else 0
                    add_contraction(x, to, gap, w0, w1, x, source, q - r + 1, low, i, M, i, counts, stack)
        shift = shifts[depth]
        if pair:
            modes[mode_count, 0], modes[mode_count, 1] = block, r
            mode_count += 1
        else:
            shift += r * M[i, i]
        if q - r >= 2:
            begin, end = (first, last) if depth == 0 else (0, block)
            depth += 1
            shifts[depth] = shift
            frames[depth, 0], frames[depth, 1], frames[depth, 2] = q - r, lane_count * width, mode_count
            frames[depth, 3], frames[depth, 4], frames[depth, 5] = begin, 1, end
        elif mode_count:
            solve_lanes(
                x, lanes, depth + 1, lane_count * width, i if q > r else 0, panels, edges, shift,
                modes, mode_count, triangles, forward, backward, z,
            )  # fmt: skip
        elif q > r:
            solve_real(x, lanes[depth + 1, 0], i, panels, edges, shift)
        else:
            x[lanes[depth + 1, 0]] /= shift
