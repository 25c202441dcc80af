"""The innermost step of the packed back substitution: (M + shift) x = b along the smallest index.

Every 2 × 2 block of the real Schur form among the fixed indices couples several fibres, the *lanes*. A unitary
change of the lanes makes that coupling triangular, so complex arithmetic occurs here and nowhere else.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import kernel


@kernel
def solve_real(x: Array, offset: int, M: Array, starts: Array, blocks: int, shift: float) -> None:
    o = np.uint64(offset)
    for block in range(blocks):
        i = np.uint64(starts[block])
        first = x[o + i]
        if starts[block + 1] - starts[block] == 1:
            for j in range(i):
                first -= M[i, j] * x[o + j]
            x[o + i] = first / (M[i, i] + shift)
        else:
            h = i + np.uint64(1)
            second = x[o + h]
            for j in range(i):
                first -= M[i, j] * x[o + j]
                second -= M[h, j] * x[o + j]
            a, d = M[i, i] + shift, M[h, h] + shift
            inverse = 1 / (a * d - M[i, h] * M[h, i])
            x[o + i] = (d * first - M[i, h] * second) * inverse
            x[o + h] = (a * second - M[h, i] * first) * inverse


@kernel
def _reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)  # M is scaled to unit size, so this cannot overflow
    return complex(z.real * scale, -z.imag * scale)


@kernel
def _solve_complex(re: Array, im: Array, offset: int, M: Array, starts: Array, blocks: int, shift: complex) -> None:
    o = np.uint64(offset)
    for block in range(blocks):
        i = np.uint64(starts[block])
        re0, im0 = re[o + i], im[o + i]
        if starts[block + 1] - starts[block] == 1:
            for j in range(i):
                re0 -= M[i, j] * re[o + j]
                im0 -= M[i, j] * im[o + j]
            z = complex(re0, im0) * _reciprocal(M[i, i] + shift)
        else:
            h = i + np.uint64(1)
            re1, im1 = re[o + h], im[o + h]
            for j in range(i):
                re0 -= M[i, j] * re[o + j]
                im0 -= M[i, j] * im[o + j]
                re1 -= M[h, j] * re[o + j]
                im1 -= M[h, j] * im[o + j]
            a, d = M[i, i] + shift, M[h, h] + shift
            inverse = _reciprocal(a * d - M[i, h] * M[h, i])
            z = (d * complex(re0, im0) - M[i, h] * complex(re1, im1)) * inverse
            w = (a * complex(re1, im1) - M[h, i] * complex(re0, im0)) * inverse
            re[o + h], im[o + h] = w.real, w.imag
        re[o + i], im[o + i] = z.real, z.imag


@kernel
def _add_lane(re: Array, im: Array, to: int, source: int, length: int, weight: complex) -> None:
    t, s = np.uint64(to), np.uint64(source)
    for i in range(np.uint64(length)):
        a, b = re[s + i], im[s + i]
        re[t + i] += weight.real * a - weight.imag * b
        im[t + i] += weight.real * b + weight.imag * a


@kernel
def _rotate(re: Array, im: Array, here: int, total: int, length: int, modes: Array, count: int, tables: Array) -> int:
    """Apply each mode's small matrix to the lanes. They alternate between two halves; returns the one in use."""
    run = total
    for mode in range(count):
        block, width = modes[mode, 0], modes[mode, 1] + 1
        there, span, run = total - here, run, run // width
        for i in range(np.uint64(there), np.uint64(there + total)):
            re[i], im[i] = 0.0, 0.0
        for outer in range(0, total, span):
            for t in range(width):
                for s in range(width):
                    weight = tables[block, width - 1, t, s]
                    _add_lane(re, im, there + outer + t * run, here + outer + s * run, run, weight)
        here = there
    return here


@kernel
def solve_lanes(
    x: Array, lanes: Array, depth: int, lane_count: int, M: Array, starts: Array, blocks: int, shift: float,
    modes: Array, mode_count: int, triangles: Array, forward: Array, backward: Array, re: Array, im: Array,
) -> None:  # fmt: skip
    """Solve for the coupled fibres at lanes[depth]; with blocks = -1, for single entries that have no free index.

    modes[j] = (Schur block, repeats): its lanes differ in how many of the repeats fall on the block's second index.
    triangles[block] = (first eigenvalue, second eigenvalue, coupling) of the block in triangular form.
    """
    length = starts[blocks] if blocks >= 0 else 1
    total = lane_count * length
    for lane in range(lane_count):
        to, source = np.uint64(lane * length), np.uint64(lanes[depth, lane])
        for i in range(np.uint64(length)):
            re[to + i], im[to + i] = x[source + i], 0.0
    here = _rotate(re, im, np.int64(0), total, length, modes, mode_count, forward)
    for lane in range(lane_count):
        diagonal, stride, to = complex(shift, 0.0), lane_count, here + lane * length
        for mode in range(mode_count):
            block, repeats = modes[mode, 0], modes[mode, 1]
            stride //= repeats + 1
            t = lane // stride % (repeats + 1)
            diagonal += (repeats - t) * triangles[block, 0] + t * triangles[block, 1]
            if t:
                _add_lane(re, im, to, to - stride * length, length, -t * triangles[block, 2])
        if blocks >= 0:
            _solve_complex(re, im, to, M, starts, blocks, diagonal)
        else:
            z = complex(re[to], im[to]) * _reciprocal(diagonal)
            re[to], im[to] = z.real, z.imag
    here = _rotate(re, im, here, total, length, modes, mode_count, backward)
    for lane in range(lane_count):
        source, target = np.uint64(here + lane * length), np.uint64(lanes[depth, lane])
        for i in range(np.uint64(length)):
            x[target + i] = re[source + i]
