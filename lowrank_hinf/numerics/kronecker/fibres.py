"""The innermost step of the packed back substitution: (M + shift) x = b along the smallest index.

Every 2 × 2 block of the real Schur form among the fixed indices couples several fibres, the *lanes*. A unitary
change of the lanes makes that coupling triangular, so complex arithmetic occurs here and nowhere else.

M comes in `panels` of up to eight rows, which split no 2 × 2 block: panels[p, j] is minus the column j of the rows from
edges[p] on. A fibre's finished entries update a whole panel at once, so only a few scalar steps wait for each other.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import ZERO, helper
from ..runtime.simd import WIDTH, load, plus_product, store, zeros


def panels_of(M: Array, starts: Array) -> tuple[Array, Array]:
    """The panels and their edges, for the diagonal blocks at `starts`."""
    edges = [0]
    while edges[-1] < len(M):
        edges.append(starts[np.searchsorted(starts, edges[-1] + WIDTH, side="right") - 1])
    panels = np.zeros((len(edges) - 1, len(M) + 1, WIDTH))
    for panel, low, high in zip(panels, edges, edges[1:], strict=False):
        panel[:high, : high - low] = -M[low:high, :high].T
    return panels, np.array(edges, np.int64)


@helper
def _update(x: Array, first: int, second: int, panels: Array, p: int, low: int, rows: int) -> None:
    """Bring in the entries before `low`, for the fibre at `first` and, unless it is the same, that at `second`."""
    a, b, c, d, at, j = zeros(), zeros(), zeros(), zeros(), p * panels.shape[1] * WIDTH, low % 2
    if j:
        a, b = plus_product(a, x[first], load(panels, at, WIDTH)), plus_product(b, x[second], load(panels, at, WIDTH))
    while j < low:
        even, odd = load(panels, at + j * WIDTH, WIDTH), load(panels, at + (j + 1) * WIDTH, WIDTH)
        a, c = plus_product(a, x[np.uint64(first + j)], even), plus_product(c, x[np.uint64(first + j + 1)], odd)
        b, d = plus_product(b, x[np.uint64(second + j)], even), plus_product(d, x[np.uint64(second + j + 1)], odd)
        j += 2
    a, b = plus_product(a, 1.0, load(x, first + low, rows)), plus_product(b, 1.0, load(x, second + low, rows))
    store(x, first + low, rows, plus_product(a, 1.0, c))
    if second != first:
        store(x, second + low, rows, plus_product(b, 1.0, d))


@helper
def solve_real(x: Array, offset: int, length: int, panels: Array, edges: Array, shift: float) -> None:
    p, one = ZERO, np.uint64(1)
    while edges[p] < length:
        low = edges[p]
        rows = (edges[p + 1] if edges[p + 1] < length else length) - low
        _update(x, offset, offset, panels, p, low, rows)
        P, o, c, i = np.uint64(p), np.uint64(offset + low), np.uint64(low), np.uint64(0)
        while i < rows:
            h, first, a, j = i + one, x[o + i], shift - panels[P, c + i, i], np.uint64(0)
            if panels[P, c + h, i] == 0:
                while j < i:
                    first += panels[P, c + j, i] * x[o + j]
                    j += one
                x[o + i], i = first * (1 / a), h
            else:
                second, d, upper, lower = (
                    x[o + h],
                    shift - panels[P, c + h, h],
                    panels[P, c + h, i],
                    panels[P, c + i, h],
                )
                while j < i:
                    first += panels[P, c + j, i] * x[o + j]
                    second += panels[P, c + j, h] * x[o + j]
                    j += one
                inverse = 1 / (a * d - upper * lower)
                x[o + i], x[o + h] = (d * first + upper * second) * inverse, (a * second + lower * first) * inverse
                i = h + one
        p += 1


@helper
def _solve_complex(
    z: Array, offset: int, apart: int, length: int, panels: Array, edges: Array, real: float, imag: float
) -> None:
    """For the shift real + i imag, with imaginary parts `apart` further on. M has unit size: nothing overflows."""
    p, one = ZERO, np.uint64(1)
    while edges[p] < length:
        low = edges[p]
        rows = (edges[p + 1] if edges[p + 1] < length else length) - low
        _update(z, offset, offset + apart, panels, p, low, rows)
        P, c, i = np.uint64(p), np.uint64(low), np.uint64(0)
        re, im = np.uint64(offset + low), np.uint64(offset + apart + low)
        while i < rows:
            upper, j = panels[P, c + i + one, i], np.uint64(0)
            h = i + one if upper != 0 else i  # a real pole is solved for twice
            re0, im0, re1, im1 = z[re + i], z[im + i], z[re + h], z[im + h]
            while j < i:
                first, second, of_re, of_im = panels[P, c + j, i], panels[P, c + j, h], z[re + j], z[im + j]
                re0, im0, re1, im1 = (
                    re0 + first * of_re,
                    im0 + first * of_im,
                    re1 + second * of_re,
                    im1 + second * of_im,
                )
                j += one
            a, d, lower = real - panels[P, c + i, i], real - panels[P, c + h, h], panels[P, c + i, h] * (h > i)
            det_re, det_im = a * d - imag * imag - upper * lower, (a + d) * imag
            scale = 1 / (det_re * det_re + det_im * det_im)
            det_re, det_im = det_re * scale, det_im * scale
            u_re, u_im = d * re0 - imag * im0 + upper * re1, d * im0 + imag * re0 + upper * im1
            w_re, w_im = a * re1 - imag * im1 + lower * re0, a * im1 + imag * re1 + lower * im0
            z[re + i], z[im + i] = u_re * det_re + u_im * det_im, u_im * det_re - u_re * det_im
            z[re + h], z[im + h] = w_re * det_re + w_im * det_im, w_im * det_re - w_re * det_im
            i = h + one
        p += 1


@helper
def _add_lane(z: Array, to: int, source: int, apart: int, length: int, real: float, imag: float, kept: int) -> None:
    """Whole vectors only. With `kept` = 0 the target counts as ZERO, and with `WIDTH` as itself."""
    for i in range(0, length, WIDTH):
        a, b = load(z, source + i, WIDTH), load(z, source + apart + i, WIDTH)
        store(z, to + i, WIDTH, plus_product(plus_product(load(z, to + i, kept), real, a), -imag, b))
        store(z, to + apart + i, WIDTH, plus_product(plus_product(load(z, to + apart + i, kept), real, b), imag, a))


@helper
def _rotate(z: Array, here: int, entries: int, modes: Array, count: int, tables: Array, halved: int) -> int:
    """Apply each mode's small matrix to the lanes. They alternate between two halves; returns the one in use."""
    run = entries
    for mode in range(count):
        block, width, table = modes[mode, 0], modes[mode, 1] + 1, modes[mode, 1] * (mode != halved)
        there, span, run, outer = entries - here, run, run // width, 0
        while outer < entries:
            for t in range(width):
                for s in range(table + 1):
                    weight, to, source = tables[block, table, t, s], there + outer + t * run, here + outer + s * run
                    _add_lane(z, to, source, 2 * entries, run, weight.real, weight.imag, WIDTH if s else 0)
            outer += span
        here = there
    return here


@helper
def solve_lanes(
    x: Array, lanes: Array, depth: int, lane_count: int, length: int, panels: Array, edges: Array, shift: float,
    modes: Array, mode_count: int, triangles: Array, forward: Array, backward: Array, z: Array,
) -> None:  # fmt: skip
    """Solve for the coupled fibres at lanes[depth]; with `length` = 0, for single entries that have no free index.

    modes[j] = (Schur block, repeats): its lanes differ in how many of the repeats fall on the block's second index.
    triangles[block] = (first eigenvalue, second eigenvalue, coupling) of the block in triangular form. `z` is scratch
    space, for two halves of real parts and then two of imaginary parts.
    """
    count = length if length else 1
    padded = (count + WIDTH - 1) // WIDTH * WIDTH
    entries = lane_count * padded
    apart = 2 * entries
    for lane in range(lane_count):
        for i in range(0, count, WIDTH):
            store(z, lane * padded + i, WIDTH, load(x, lanes[depth, lane] + i, count - i))
            store(z, apart + lane * padded + i, WIDTH, zeros())
    here, halved = _rotate(z, ZERO, entries, modes, mode_count, forward, mode_count), mode_count
    for mode in range(mode_count):  # the second lanes of one such mode follow from its first, as the result is real
        if modes[mode, 1] == 1 and backward[modes[mode, 0], 0, 0, 0] != 0:
            halved = mode
    for lane in range(lane_count):
        real, imag, stride, to, needed = shift, 0.0, lane_count, here + lane * padded, True
        for mode in range(mode_count):
            block, repeats = modes[mode, 0], modes[mode, 1]
            stride //= repeats + 1
            t, first, second = lane // stride % (repeats + 1), triangles[block, 0], triangles[block, 1]
            real += (repeats - t) * first.real + t * second.real
            imag += (repeats - t) * first.imag + t * second.imag
            if t and mode == halved:
                needed = False
            elif t and needed:
                coupling, source = triangles[block, 2], to - stride * padded
                _add_lane(z, to, source, apart, padded, -t * coupling.real, -t * coupling.imag, ZERO + WIDTH)
        if needed and length:
            _solve_complex(z, to, apart, length, panels, edges, real, imag)
        elif needed:
            re, im, scale = z[to], z[to + apart], 1 / (real * real + imag * imag)
            z[to], z[to + apart] = (re * real + im * imag) * scale, (im * real - re * imag) * scale
    here = _rotate(z, here, entries, modes, mode_count, backward, halved)
    for lane in range(lane_count):
        for i in range(0, count, WIDTH):
            store(x, lanes[depth, lane] + i, count - i, load(z, here + lane * padded + i, WIDTH))
