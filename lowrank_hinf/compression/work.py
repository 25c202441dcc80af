"""Memory and work of a compressed solve, estimated from sizes and sparsity alone."""

import numpy as np

from ..hjb.solve_quadratic import needs_dense_riccati
from ..hjb.work import dense_riccati_cost, nonzero_degrees
from ..linalg.factorization import is_sparse
from ..linalg.gramians import SCHUR_ARRAYS
from ..linalg.shifts import MEMORY_SHARE, TYPICAL_FACTORS
from ..linalg.solve_plan import FEWEST_FACTORS
from ..runtime.memory import available
from ..systems.dynamics import Dynamics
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
    factors = TYPICAL_FACTORS if is_sparse(dynamics.A) else _TYPICAL_DENSE_FACTORS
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
