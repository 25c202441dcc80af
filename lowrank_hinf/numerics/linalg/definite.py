"""Small matrices that may be positive definite."""

import numpy as np

from ..runtime.checks import EPS, Array

_SYMMETRIC = 1e-8  # of a projected matrix, which rounding alone leaves far closer to symmetric


def is_inner_product(gram: Array) -> bool:
    return bool(np.abs(gram - gram.T).max() <= _SYMMETRIC * np.abs(gram).max() and np.linalg.eigvalsh(gram)[0] > 0)


def inverse_root(R: Array) -> Array | None:
    """An S with Sᵀ R S = I, if R is positive definite."""
    sizes = np.sqrt(np.abs(np.diagonal(R)))
    values, vectors = np.linalg.eigh(R / np.outer(sizes, sizes) if sizes.all() else 0 * R)
    return vectors / np.sqrt(values) / sizes[:, None] if values[0] > 10 * len(R) * EPS else None
