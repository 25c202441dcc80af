"""Balanced truncation of a large stable pencil, to the accuracy that a norm needs."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import SolveError
from ..runtime.checks import Array
from .gramians import Gramians
from .lowrank import principal_factor, unit_norm
from .pencil import Pencil
from .tall import inner, times

_ACCURACY, _LEAST_VALUE = 2e-6, 1e-10  # of each Gramian's factor; and the Hankel singular values that are kept
_MOST_ORDER = 1000


def balanced_bases(
    loop: Pencil, inputs: Sequence[Array], outputs: Callable[[Array], Sequence[Array]]
) -> tuple[Array, Array]:
    """V and W with WᵀE V = I. Each block of the `inputs` counts alike, whatever its units, and so for the outputs.

    ``outputs(U)`` gives their transposes. They need only hold on the span of U, so that even n of them are few.
    """
    gramians = Gramians(loop)

    def factor(blocks: Sequence[Array], adjoint: bool) -> Array:
        sources = [principal_factor(unit_norm(block), _ACCURACY / 10) for block in blocks if block.any()]
        parts = [unit_norm(gramians.factor(source, _ACCURACY, _MOST_ORDER, adjoint)) for source in sources]
        return principal_factor(parts, _ACCURACY / 100, _MOST_ORDER) if parts else np.zeros((loop.n, 0))

    reached = factor(inputs, False)
    observed = factor(outputs(reached), True) if reached.size else reached
    if not gramians.converged:
        raise SolveError(
            "the plant is too lightly damped for its size: its Gramians do not converge; add damping, or use a "
            "coarser model"
        )
    if not observed.size:
        return observed, observed
    left, values, right = np.linalg.svd(inner(observed, loop.mass(reached)), full_matrices=False)
    roots = np.sqrt(values[kept := values > _LEAST_VALUE * values[0]])
    V, W = (loop.projected(times(Z, M / roots)) for Z, M in ((reached, right[kept].T), (observed, left[:, kept])))
    return V, times(W, np.linalg.inv(inner(W, loop.mass(V)).T))


def spanning_rows(weight: Callable[[Array], Array], U: Array) -> Array:
    """Columns L with L Lᵀ = |Q| on the span of U, where `weight` applies the symmetric Q (Nyström's approximation)."""
    values, vectors = np.linalg.eigh(inner(U, weighted := weight(U)))
    kept = np.abs(values) > _LEAST_VALUE * np.abs(values).max(initial=0)
    return times(weighted, vectors[:, kept] / np.sqrt(np.abs(values[kept])))
