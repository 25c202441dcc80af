"""The H∞ norm of a small system."""

import numpy as np
import scipy.linalg

from ..runtime.checks import Array
from .sylvester import balancing

_LEVEL_STEP = 1e-11  # the relative accuracy of the norm
_ON_AXIS = 1e-4  # generous, as an eigenvalue that is wrongly taken for a crossing only costs an evaluation


def stable_norm(A: Array, B: Array, C: Array, D: Array | None = None, most: float = np.inf) -> float:
    """The H∞ norm of a system in any units, which is infinite unless that is stable. `most` is as for `peak_gain`."""
    if not (np.isfinite(A).all() and np.linalg.eigvals(A).real.max(initial=-1) < 0):
        return np.inf
    d = balancing(A) if A.size else np.zeros(0)
    return peak_gain(A * d / d[:, None], B / d[:, None], C * d, D, most)


def peak_gain(A: Array, B: Array, C: Array, D: Array | None, most: float = np.inf) -> float:
    """The H∞ norm, by the level-set method of Bruinsma and Steinbuch (1990); or the first gain above the `most`."""
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    at_infinity = float(np.linalg.norm(D, 2))
    if not (A.size and B.any() and C.any()):
        return at_infinity
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    into, out_of, poles = U.conj().T @ B, C @ U, np.diagonal(T)

    def gain(frequency: float) -> float:
        response = scipy.linalg.solve_triangular(1j * frequency * np.eye(len(T)) - T, into)
        return float(np.linalg.norm(out_of @ response + D, 2))

    resonances = np.abs(poles)[np.argsort(np.abs(poles.real / np.abs(poles)))[:10]]
    frequencies = [0.0, *resonances, *np.geomspace(np.abs(poles).min(), np.abs(poles).max(), 7) * 1.1]
    peak, ratio = max(at_infinity, *map(gain, frequencies)), np.linalg.norm(C) / np.linalg.norm(B)
    while 0 < peak <= most:
        level, cross = peak * (1 + _LEVEL_STEP), D.T @ C
        inverse = np.linalg.inv(level**2 * np.eye(B.shape[1]) - D.T @ D)
        shifted, of_output = A + B @ inverse @ cross, C.T @ C + cross.T @ inverse @ cross
        hamiltonian = np.block(
            [[shifted, B @ inverse @ B.T * ratio * level], [-of_output / (ratio * level), -shifted.T]]
        )
        values = np.linalg.eigvals(hamiltonian)
        crossings = np.unique(np.abs(values[np.abs(values.real) <= _ON_AXIS * np.abs(values)].imag))
        peak = max([peak, *map(gain, (crossings[1:] + crossings[:-1]) / 2)])
        if peak <= level:
            break
    return peak
