"""The flow of a small linear system over a step, its integrals, and the same over two steps."""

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


def doubled(F: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
    """Two steps of the Riccati map X -> H + Fᵀ X (I - G X)⁻¹ F as one such step (Anderson, 1978)."""
    inverse = np.linalg.inv(np.eye(len(F)) - G @ H)
    reached = G + F @ inverse @ G @ F.T
    seen = H + F.T @ H @ inverse @ F
    return F @ inverse @ F, (reached + reached.T) / 2, (seen + seen.T) / 2
