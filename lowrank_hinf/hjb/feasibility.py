"""The smallest gamma for which an energy exists."""

import numpy as np
import scipy.linalg

from ..errors import InfeasibleError
from ..linalg.failures import NoStabilisingSolution
from ..linalg.riccati import is_low_rank, require_dense_riccati, solve_riccati
from ..linalg.sylvester import balancing
from ..runtime.checks import Array, dense
from ..systems.dynamics import Dynamics
from ..systems.system import PolynomialSystem, dynamics_of
from .equation import Equation, checked_kind
from .quadratic import solve_quadratic


def smallest_gamma(system: PolynomialSystem, kind: str = "future") -> float:
    """The limit that gamma must exceed for the Riccati equation of this energy to have its solution.

    For stable A it is ``(1 + 1/g²)^(-1/2)``, with g the H∞ norm of the linearised system, for every kind. For unstable
    A it is 1. Raises `InfeasibleError` if no gamma will do.
    """
    dynamics, kind = dynamics_of(system), checked_kind(kind)
    try:
        gain = _peak_gain(*_dense_realisation(dynamics))
    except NoStabilisingSolution:
        try:
            solve_quadratic(Equation(system, kind, 1.0), 1e-10)
        except InfeasibleError as error:
            raise InfeasibleError(f"no gamma is feasible: {error}") from None
        return 1.0
    return float(gain / np.hypot(1.0, gain))


def _dense_realisation(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """(A, B, C) with the system's transfer function: a balanced truncation at rounding level for a large system."""
    A, B, C, mass = dynamics.A, dynamics.B, dynamics.C, dynamics.mass
    if not is_low_rank(A, mass.E, B.shape[1], C.shape[0]):
        require_dense_riccati(dynamics.n)
        A = mass.solve(dense(A))
        d = balancing(A)
        A = A * d / d[:, None]
        values = np.linalg.eigvals(A)
        if values.real.max() >= -1e-14 * np.abs(A).max():
            raise NoStabilisingSolution("unstable")
        return A, mass.solve(dense(B)) / d[:, None], dense(C) * d
    observed = solve_riccati(A, mass, B, C, 0.0, 1e-13).Z
    reached = solve_riccati(A.T, mass.transposed(), C.T, B.T, 0.0, 1e-13).Z
    left, values, right = np.linalg.svd(observed.T @ mass.apply(reached), full_matrices=False)
    keep = values > 1e-10 * values.max(initial=0)
    W, V = observed @ (left[:, keep] / np.sqrt(values[keep])), reached @ (right[keep].T / np.sqrt(values[keep]))
    return W.T @ (A @ V), (B.T @ W).T, C @ V


def _peak_gain(A: Array, B: Array, C: Array) -> float:
    """The H∞ norm, by the level-set method of Bruinsma and Steinbuch (1990)."""
    if not (A.size and B.any() and C.any()):
        return 0.0
    T, U = scipy.linalg.schur(A, output="complex")
    into, out_of, poles = U.conj().T @ B, C @ U, np.diagonal(T)

    def gain(frequency: float) -> float:
        return float(
            np.linalg.norm(out_of @ scipy.linalg.solve_triangular(1j * frequency * np.eye(len(T)) - T, into), 2)
        )

    resonances = np.abs(poles)[np.argsort(np.abs(poles.real / np.abs(poles)))[:10]]
    peak = max(map(gain, [0.0, *resonances, *np.geomspace(np.abs(poles).min(), np.abs(poles).max(), 7) * 1.1]))
    ratio = np.linalg.norm(C) / np.linalg.norm(B)
    while peak > 0:
        level = peak * (1 + 1e-11)
        values = np.linalg.eigvals(np.block([[A, B @ B.T * ratio / level], [-C.T @ C / (ratio * level), -A.T]]))
        crossings = np.unique(np.abs(values[np.abs(values.real) <= 1e-4 * np.abs(values)].imag))
        peak = max([peak, *map(gain, (crossings[1:] + crossings[:-1]) / 2)])
        if peak <= level:
            break
    return peak
