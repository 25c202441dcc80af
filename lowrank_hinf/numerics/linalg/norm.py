"""The H∞ norm of a small system, by the level-set method of Bruinsma and Steinbuch (1990).

An orthogonal decomposition errs by a share of the whole matrix, which swamps poles that are far slower than the
fastest, such as those of a nearly integrating weight. Elimination errs by a share of each entry. So slow eigenvalues
come from the inverse, and the response at low frequencies from a direct solve.
"""

import numpy as np
import scipy.linalg

from ..runtime.checks import EPS, Array
from .sylvester import balancing

_LEVEL_STEP = 1e-11  # the relative accuracy of the norm
_ABOVE_FEEDTHROUGH = 1e-7  # the same for a norm that is that of D, as the Hamiltonian of a nearer level is singular
_ON_AXIS = 1e-4  # generous, as an eigenvalue that is wrongly taken for a crossing only costs an evaluation
_SLOW = 1e-5  # of the matrix; rounding moves a double eigenvalue by 1e-8 of it, which is a thousandth of this
_RESONANCES = 10  # of the least damping, at which the first level is taken
_SLOWEST_POLES = 4  # at whose frequencies the effect of rounding is looked at, as it falls quickly above them
_SPREAD = 7  # further frequencies for that, between the slowest pole and the fastest


def stable_norm(A: Array, B: Array, C: Array, D: Array | None = None, most: float = np.inf) -> float:
    """Give the H∞ norm of a system in any units. It is infinite unless that is stable. `most` is as for `peak_gain`."""
    if not np.isfinite(A).all():
        return np.inf
    d = balancing(A) if A.size else np.zeros(0)
    A = A * d / d[:, None]
    if _eigenvalues(A).real.max(initial=-1) >= 0:
        return np.inf
    return peak_gain(A, B / d[:, None], C * d, D, most)


def peak_gain(A: Array, B: Array, C: Array, D: Array | None, most: float = np.inf) -> float:
    """Give the H∞ norm of a stable system, or the first gain above the `most` that is found."""
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    at_infinity = float(np.linalg.norm(D, 2))
    if not (A.size and B.any() and C.any()):
        return at_infinity
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    into = U.conj().T @ B
    out_of = C @ U
    identity = np.eye(len(A))
    slow = _SLOW * np.abs(A).max()

    def gain(frequency: float) -> float:
        if frequency < slow:
            response = C @ np.linalg.solve(1j * frequency * identity - A, B)
        else:
            response = out_of @ scipy.linalg.solve_triangular(1j * frequency * identity - T, into)
        return float(np.linalg.norm(response + D, 2))

    poles = _with_slow_ones(A, np.diagonal(T))
    sizes = np.abs(poles)
    resonances = sizes[np.argsort(np.abs(poles.real) / sizes)[:_RESONANCES]]
    frequencies = [0.0, *resonances, *np.geomspace(sizes.min(), sizes.max(), _SPREAD) * 1.1]
    peak = max(at_infinity, *map(gain, frequencies))
    while 0 < peak <= most:
        level = max(peak * (1 + _LEVEL_STEP), at_infinity * (1 + _ABOVE_FEEDTHROUGH))
        crossings = _crossings(A, B, C, D, level)
        peak = max([peak, *map(gain, (crossings[1:] + crossings[:-1]) / 2)])
        if peak <= level:
            break
    return peak


def gain_within_rounding(A: Array, B: Array, C: Array, D: Array) -> float:
    """Give the highest gain that rounding each entry of a stable system could cause, at its lowest frequencies.

    It is far above the gain there if slow poles cancel, as those of a nearly integrating weight do in a closed loop.
    """
    highest = 0.0
    for frequency in [0.0, *np.sort(np.abs(_eigenvalues(A)))[:_SLOWEST_POLES]]:
        shifted = 1j * frequency * np.eye(len(A)) - A
        states = np.linalg.solve(shifted, B)
        adjoints = np.linalg.solve(shifted.T, C.T).T
        rounding = EPS * np.abs(adjoints) @ np.abs(shifted) @ np.abs(states)
        highest = max(highest, float(np.linalg.norm(C @ states + D, 2) + np.linalg.norm(rounding, 2)))
    return highest


def _crossings(A: Array, B: Array, C: Array, D: Array, level: float) -> Array:
    """Give the frequencies at which a singular value has this level, as the Hamiltonian's imaginary eigenvalues."""
    inverse = np.linalg.inv(level**2 * np.eye(B.shape[1]) - D.T @ D)
    cross = D.T @ C
    shifted = A + B @ inverse @ cross
    of_output = C.T @ C + cross.T @ inverse @ cross
    scale = np.linalg.norm(C) / np.linalg.norm(B) * level
    values = _eigenvalues(np.block([[shifted, B @ inverse @ B.T * scale], [-of_output / scale, -shifted.T]]))
    return np.unique(np.abs(values[np.abs(values.real) <= _ON_AXIS * np.abs(values)].imag))


def _eigenvalues(M: Array) -> Array:
    return _with_slow_ones(M, np.linalg.eigvals(M))


def _with_slow_ones(M: Array, values: Array) -> Array:
    """Replace the slow ones among the eigenvalues of M by those that its inverse gives, where they are the better."""
    sizes = np.abs(values)
    if sizes.min(initial=np.inf) >= _SLOW * sizes.max(initial=0):
        return values
    try:
        inverses = np.linalg.eigvals(np.linalg.inv(M))
    except np.linalg.LinAlgError:
        return np.append(values, 0.0)
    inverses = inverses[np.argsort(-np.abs(inverses))]
    count = int((sizes**2 * np.abs(inverses[0]) < sizes.max()).sum())  # below the geometric mean of both ends
    return np.append(1 / inverses[:count], values[np.argsort(sizes)[count:]])
