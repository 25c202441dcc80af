"""The flow of a small linear system over a step, and its integrals."""

import numpy as np
import scipy.linalg

from ..runtime.checks import Array


def flow_integrals(A: Array, h: float) -> tuple[Array, Array, Array]:
    """exp(hA), its integral h φ₁(hA) over the step, and the integral h² φ₂(hA) of that."""
    n = len(A)
    block = np.eye(3 * n, k=n)
    block[:n, :n] = h * A
    with np.errstate(all="ignore"):
        flow, first, second = np.hsplit(scipy.linalg.expm(block)[:n], 3)
    return flow, h * first, h * h * second
