"""Kronecker sums in tensor-train form, by doubling.

For stable M the solution of L_k(M) x = b is -∫ exp(tM)^⊗k b dt. Quadrature gives the integral x_h over a short step,
and x_2h = x_h + exp(hM)^⊗k x_h doubles it. Only matrices act on modes, so non-normal and oscillating M need no care.
"""

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ..runtime.checks import Array
from ..runtime.progress import progress
from ..tensors.train import Train, add, rounded, with_modes


def stable_sign(eigenvalues: Array) -> float:
    """The sign that puts all eigenvalues in the open left half-plane, or 0 if neither does."""
    return 1.0 if eigenvalues.real.max() < 0 else -1.0 if eigenvalues.real.min() > 0 else 0.0


def solve_train(M: Array, rhs: Train, tol: float, most: int | None = None) -> Train:
    """Solve L_k(M) x = rhs, rounding to `tol`, for M with all eigenvalues on one side of the imaginary axis."""
    eigenvalues, order = np.linalg.eigvals(M), len(rhs)
    sign = stable_sign(eigenvalues)
    if not sign:
        raise SolveError("in train form a Kronecker sum needs all eigenvalues on one side of the imaginary axis")
    M, rates = sign * M, -(sign * eigenvalues).real
    # Gauss's rule with p nodes errs by about (step * k |M| / 4)^2p / (2p)!, which these settings keep below tol.
    count = 3 if tol > 1e-4 else 4 if tol > 3e-7 else 5 if tol > 1e-9 else 7
    step = 1.5 / (order * np.linalg.norm(M, 2))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x: Train = []
    for node, weight in zip(nodes, weights, strict=True):
        part = with_modes(rhs, scipy.linalg.expm(M * step * (node + 1) / 2))
        part[0] = part[0] * (-sign * weight * step / 2)
        x = rounded(add([x, part]), tol, most) if x else part
    S = scipy.linalg.expm(M * step)
    with progress(f"degree {order}: solve", np.log2(np.log(1 / tol) / (order * rates.min() * step)) + 2) as advance:
        for _ in range(100):
            if np.linalg.norm(S, 2) < tol ** (1 / order):
                return x
            x, S = rounded(add([x, with_modes(x, S)]), tol, most), S @ S
            advance(1)
    raise SolveError("the Kronecker sum is singular to working precision: an eigenvalue lies almost at zero")
