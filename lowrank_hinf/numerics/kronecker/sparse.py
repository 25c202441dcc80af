"""A Kronecker sum on a set of monomials, by Galerkin projection.

The equation is ∇p · A z = b, on the coefficients of the set alone. In balanced coordinates A + Aᵀ is not positive, so
the projected operator is stable too. The lower triangle of A gives the lower triangle of that operator, in the order of
the monomials. So symmetric Gauss–Seidel sweeps precondition a Krylov method, and by Eisenstat's trick (1981) no product
with the operator is needed beside them.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from ..runtime.checks import Array
from ..runtime.jit import ZERO, lean_kernel
from ..runtime.simd import total, zeros
from ..tensors.monomials import Monomials
from ..tensors.sparse_algebra import Polynomial, plus_dot

INNER_STEPS = 20  # of the Krylov method between its restarts
KEPT_DIRECTIONS = 5  # that it carries over a restart
_MOST_RESTARTS = 30
_SKEW_SHARE = 0.5  # of the skew part of A in a row; a pivot below that would let a sweep grow without bound


def solve_sparse(M: Array, rhs: Polynomial, monomials: Monomials, sizes: Array, tol: float) -> tuple[Polynomial, bool]:
    """The w with ``L_k(M) w = rhs`` on these monomials, and whether the iteration has reached `tol`.

    The residual counts each monomial at its value where the variables have these `sizes`.
    """
    sweeps = _Sweeps(M, monomials, rhs.degree)
    scales = _over_variables(np.multiply, sizes / sizes.max(), monomials, rhs.degree)
    diagonal = _over_variables(np.add, np.diagonal(M), monomials, rhs.degree)
    pivots = _over_variables(np.add, _pivots(M), monomials, rhs.degree)
    scaled_pivots = pivots / scales
    remainder = diagonal - 2 * pivots

    def preconditioned(y: Array) -> Array:
        pushed = y * scaled_pivots
        w = sweeps.solved(pivots, pushed, is_upper=True)
        pushed += remainder * w
        w += sweeps.solved(pivots, pushed, is_upper=False)
        w *= scales
        return w

    b = scales * sweeps.solved(pivots, rhs.coefficients, is_upper=False)
    size = np.abs(b).max()
    if not 0 < size < np.inf:
        return Polynomial(rhs.degree, np.zeros_like(b)), size == 0
    operator = LinearOperator((len(b), len(b)), preconditioned, dtype=float)
    y, failure = gcrotmk(
        operator, b / size, rtol=tol, atol=0.0, maxiter=_MOST_RESTARTS, m=INNER_STEPS, k=KEPT_DIRECTIONS
    )
    return Polynomial(rhs.degree, sweeps.solved(pivots, size * y * scaled_pivots, is_upper=True)), not failure


def _pivots(M: Array) -> Array:
    """The diagonal, with the sign of the stable side. It is enlarged for a variable that swings more than it decays."""
    decay = np.abs(np.diagonal(M))
    swing = _SKEW_SHARE * np.linalg.norm(M - M.T, axis=1) / 2
    return np.sign(np.trace(M)) * np.maximum(decay, swing)


def _over_variables(operation: np.ufunc, values: Array, monomials: Monomials, degree: int) -> Array:
    """For each monomial of this degree, the sum or the product of the values of its variables."""
    found = values
    for k in range(2, degree + 1):
        span = monomials.span(k)
        found = operation(values[monomials.smallest[span]], found[monomials.rest[span] - monomials.offsets[k - 1]])
    return found


class _Sweeps:
    """Solves with the two triangles of the operator.

    A monomial's equation has a term from each fibre that it lies on: that fibre of the gradient times a row of M.
    """

    def __init__(self, M: Array, monomials: Monomials, degree: int) -> None:
        starts, raised, powers = monomials.fibres(degree)
        self.M = np.ascontiguousarray(M)
        self.firsts = np.concatenate([[0], np.cumsum(np.bincount(raised))])
        self.places = np.empty(len(raised), np.int32)
        self.facts = np.empty((len(raised), 3), np.uint16)
        self.gradient = np.zeros(len(raised))
        _sort_places(starts, raised, powers, self.firsts[:-1].copy(), self.places, self.facts)

    def solved(self, pivots: Array, b: Array, is_upper: bool) -> Array:
        w = np.empty(len(b))
        _sweep(self.M, self.firsts, self.places, self.facts, pivots, b, is_upper, self.gradient, w)
        return w


@lean_kernel
def _sort_places(starts: Array, raised: Array, powers: Array, free: Array, places: Array, facts: Array) -> None:
    """The places of the fibres by their monomials. Their facts are the variable, the fibre's length, and the power."""
    for fibre in range(len(starts) - 1):
        length = starts[fibre + 1] - starts[fibre]
        for variable in range(length):
            place = starts[fibre] + variable
            to = free[raised[place]]
            free[raised[place]] += 1
            places[to] = place
            facts[to, 0] = variable
            facts[to, 1] = length
            facts[to, 2] = powers[place]


@lean_kernel
def _sweep(
    M: Array, firsts: Array, places: Array, facts: Array,
    pivots: Array, b: Array, is_upper: bool, gradient: Array, w: Array,
) -> None:  # fmt: skip
    size = len(M)
    for step in range(len(b)):
        monomial = len(b) - 1 - step if is_upper else step
        first = np.uint64(firsts[monomial])
        last = np.uint64(firsts[monomial + 1])
        inverse = 1 / pivots[monomial]
        known = zeros()
        for entry in range(first, last):
            variable = facts[entry, 0] + ZERO
            start = variable + 1 if is_upper else 0
            length = (facts[entry, 1] + ZERO if is_upper else variable) - start
            known = plus_dot(known, M, variable * size + start, gradient, places[entry] - variable + start, length)
        w[monomial] = found = (b[monomial] - total(known)) * inverse
        for entry in range(first, last):
            gradient[np.uint64(places[entry])] = facts[entry, 2] * found
