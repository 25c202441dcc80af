"""Banded solves that follow from each other, as the steps of an implicit integrator do, in one kernel.

The Python around such a solve would take five times as long as the solve.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array
from ..runtime.jit import kernel
from .banded import BandedLU, substitute, substitute_transposed
from .pencil import SIDE_BY_SIDE_FROM, Pencil, capacitance_inverse


@dataclass(frozen=True, eq=False)
class BandedChain:
    """Step k solves (A - shifts[j] E) z_kj = inflows[j] E x_k + r_kj, and then x_{k+1} = Re Σ_j outflows[j] z_kj."""

    transposed: bool
    arrays: tuple[Array, ...]

    def run(self, x: Array, Z: Array, backwards: bool) -> Array:
        """Overwrites r with z in Z, of shape (steps, shifts, n), and returns the last x."""
        return _run_banded(x, Z, backwards, self.transposed, *self.arrays)


def banded_chain(pencil: Pencil, shifts: list[complex], inflows: Array, outflows: Array) -> BandedChain | None:
    """None unless the pencil is a narrow band, too short for threads to pay."""
    banded = (family := pencil.shifts.family).bands and pencil.n < SIDE_BY_SIDE_FROM
    factors = [lu for shift in shifts if banded and isinstance(lu := pencil.shifts.factor(shift), BandedLU)]
    if not factors:
        return None
    left, right = (np.zeros((pencil.n, 0)) if side is None else side for side in (pencil.left, pencil.right))
    responses = [lu.solve(left, pencil.transposed) if left.size else left.astype(complex) for lu in factors]
    inverses, strong = zip(*(capacitance_inverse(right, response) for response in responses), strict=True)
    if any(strong):
        return None
    corrections = np.array([inverse.T @ response.T for response, inverse in zip(responses, inverses, strict=True)])
    E = family.E if pencil.shifts.E is None or not pencil.transposed else pencil.shifts.transposes[1]
    E, place = E if isinstance(E, sp.csr_array) else sp.csr_array(E), np.arange(pencil.n)[factors[0].place]
    bands = np.array([lu.lu for lu in factors]), np.array([lu.pivots for lu in factors]), place
    coupling = E.indptr, E.indices, E.data, np.ascontiguousarray(right.T), corrections
    return BandedChain(pencil.transposed, (inflows, outflows, *bands, *coupling))


@kernel
def _run_banded(
    start: Array, Z: Array, backwards: bool, transposed: bool, inflows: Array, outflows: Array, lus: Array,
    pivots: Array, place: Array, starts: Array, indices: Array, masses: Array, rights: Array, corrections: Array,
) -> Array:  # fmt: skip
    (steps, shifts, n), width = Z.shape, lus.shape[2] // 3
    x, pushed, column = start.copy(), np.empty(n), np.empty((n, 1), Z.dtype)
    weights = np.empty(len(rights), Z.dtype)
    for step in range(steps):
        for i in range(n):
            pushed[i] = 0.0
            for entry in range(starts[i], starts[i + 1]):
                pushed[i] += masses[entry] * x[indices[entry]]
        x[:] = 0.0
        for j in range(shifts):
            z = Z[steps - 1 - step if backwards else step, j]
            for i in range(n):
                column[place[i], 0] = inflows[j] * pushed[i] + z[i]
            if transposed:
                substitute_transposed(lus[j], pivots[j], width, column)
            else:
                substitute(lus[j], pivots[j], width, column)
            for i in range(n):
                z[i] = column[place[i], 0]
            for s in range(len(rights)):
                total = 0j
                for i in range(n):
                    total += rights[s, i] * z[i]
                weights[s] = total
            for s in range(len(rights)):
                for i in range(n):
                    z[i] += weights[s] * corrections[j, s, i]
            for i in range(n):
                x[i] += (outflows[j] * z[i]).real
    return x
