"""Memory and work of a compressed solve, estimated from sizes and sparsity alone."""

from dataclasses import dataclass

import numpy as np

from ...numerics.kronecker.sparse import INNER_STEPS, KEPT_DIRECTIONS
from ...numerics.linalg.factorization import has_few_entries
from ...numerics.linalg.gramians import SCHUR_ARRAYS
from ...numerics.linalg.shifts import MEMORY_SHARE, TYPICAL_FACTORS
from ...numerics.linalg.solve_plan import FEWEST_FACTORS
from ...numerics.runtime.checks import Array, is_sparse
from ...numerics.runtime.memory import available
from ...numerics.tensors.monomials import place_counts, weight_counts
from ...plants.systems.dynamics import Dynamics
from ..hjb.solve_quadratic import needs_dense_riccati
from ..hjb.work import dense_riccati_cost, nonzero_degrees
from ..trajectories.expansion import BATCH_BYTES
from .one_space import dissipates

TYPICAL_RANK = 32  # what `plan` assumes; the true rank is known only once the error is measured
_VECTORS, _VECTORS_A_DEGREE = 500, 250  # of length n at the peak, as measured on the heat and Allen–Cahn models
_WORKING_BYTES = 2**23  # strips, tiles and small matrices
_SHARE_IN_ONE_SPACE = 0.45  # of those vectors
_FACTORS_IN_ONE_SPACE = 3
_TYPICAL_DENSE_FACTORS = 50  # a full A is small, and all its complex factors fit
_BATCH_VECTORS, _SCHUR_BYTES = 1200, 2**24
_FLOPS_A_STATE = 3e6
_SWEEP_FLOPS = 4e4  # for each place of a fibre: all sweeps of a sparse Kronecker sum, in the time of flops
_PAIR_FLOPS = 600  # the same for a pair of monomials in a product
_PLACE_BYTES = 35  # for each place of a fibre: the sweeps' tables, and a gradient
_TABLE_BYTES = 45  # for each monomial of any degree, with its fibres


def setup_cost(dynamics: Dynamics, degree: int) -> tuple[float, float]:
    """The least bytes, and the flops, of the Riccati equation, the basis and the error check."""
    n = dynamics.n
    higher = min(4, len(nonzero_degrees(dynamics, degree)) - 1)
    vectors: float = _VECTORS + _VECTORS_A_DEGREE * higher
    if higher and dissipates(dynamics):
        vectors *= _SHARE_IN_ONE_SPACE
    nbytes = _WORKING_BYTES + 8.0 * n * vectors + dynamics.solves.nbytes
    if not needs_dense_riccati(dynamics):
        return nbytes, _FLOPS_A_STATE * n
    return nbytes + dense_riccati_cost(n)[0], _FLOPS_A_STATE * n + 2 * dense_riccati_cost(n)[1]


def optional_bytes(dynamics: Dynamics, degree: int, needed: float) -> float:
    """What is taken for speed alone, from the memory that is left beside the `needed` bytes.

    That is more factorisations, wider batches of trajectories, and the Schur form of a small model that oscillates.
    """
    n = dynamics.n
    factors = TYPICAL_FACTORS if has_few_entries(dynamics.A) else _TYPICAL_DENSE_FACTORS
    if len(nonzero_degrees(dynamics, degree)) > 1 and dissipates(dynamics):
        factors = _FACTORS_IN_ONE_SPACE
    wanted = (factors - FEWEST_FACTORS) * dynamics.solves.factor_bytes + min(BATCH_BYTES, 8 * n * _BATCH_VECTORS)
    wanted += min(_SCHUR_BYTES, 8 * SCHUR_ARRAYS * n * n / 2)
    return float(np.clip(MEMORY_SHARE * (available() - needed), 0, wanted))


def train_bytes(size: int, rank: int, degree: int) -> float:
    """The peak for trains of ranks up to `rank`, which the gradient's sweep and the sums before rounding set."""
    return 8.0 * rank**2 * size * (10 * size + 12 * degree)


def train_flops(size: int, rank: int, degree: int) -> float:
    return 2000.0 * degree**2 * size * rank**3


@dataclass(frozen=True)
class SparseCost:
    """Of one attempt with sparse cores. `monomials` is the size of the largest."""

    nbytes: float
    flops: float
    monomials: float


def sparse_cost(dynamics: Dynamics, degree: int, weights: Array, level: int) -> SparseCost:
    """For the monomials up to this level, in variables of these weights."""
    n, inputs = dynamics.B.shape
    size = len(weights)
    degrees = nonzero_degrees(dynamics, degree)[1:]
    if not (degrees and size):
        return SparseCost(0.0, 0.0, 0.0)
    counts = weight_counts(weights, level, degree)
    monomials = counts.sum(axis=1)
    places = place_counts(weights, counts)
    top = degrees[-1]

    def pairs(part: int, k: int) -> float:
        return float(counts[part] @ counts[k - part].cumsum()[::-1])

    terms = dynamics.taylor(degree - 1)
    nbytes = 8 * 8 * n * size + _TABLE_BYTES * monomials.sum() + _PLACE_BYTES * places[top - 1]
    nbytes += 8 * monomials[top] * (INNER_STEPS + 3 * KEPT_DIRECTIONS + 3 * inputs + degree)
    flops = 0.0
    for term in terms.every():
        nbytes += 16 * size * monomials[term.degree] + 16 * size * min(term.L.shape[1] * len(term.factors), 2**19)
        work = term.L.nnz * len(term.factors) * 4 if is_sparse(term.L) else 0
        flops += 4 * (n * size + work) * monomials[term.degree]
    for k in degrees:
        drift = sum(pairs(p, k) for p in {term.degree for term in terms.F} if p < k)
        of_inputs = sum(pairs(i - 1, k) for i in degrees if k + 2 - i in degrees and 2 * i <= k + 2)
        flops += _SWEEP_FLOPS * places[k - 1] + _PAIR_FLOPS * (drift + of_inputs)
    return SparseCost(float(nbytes), float(flops), float(monomials[top]))
