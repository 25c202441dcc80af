"""The smallest gamma for which an energy exists."""

from typing import Literal

import numpy as np
import scipy.linalg

from ..errors import InfeasibleError
from ..linalg.failures import NoStabilisingSolution
from ..linalg.riccati import DENSE_UP_TO, in_standard_form, is_low_rank, require_dense_riccati, solve_riccati
from ..linalg.sylvester import balancing
from ..runtime.checks import Array, Matrix
from ..systems.dynamics import Dynamics
from ..systems.system import System, dynamics_of
from .equation import Equation
from .kinds import checked_kind
from .solve_quadratic import solve_quadratic

_LEVEL_STEP = 1e-11  # the relative accuracy of the norm
_ON_AXIS = 1e-4  # generous, as an eigenvalue that is wrongly taken for a crossing only costs an evaluation


def smallest_gamma(system: System, kind: Literal["future", "past", "dual"] = "future") -> float:
    """The limit that gamma must exceed for the Riccati equation of this energy to have its solution.

    For stable A it is ``(1 + 1/g²)^(-1/2)``, with g the H∞ norm of the linearised system, for every kind. For unstable
    A it is 1. It is one equation's limit, and below the least gamma that an H∞ controller can reach.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    kind : "future", "past" or "dual"

    Returns
    -------
    float
        `InfeasibleError` is raised if no gamma will do.
    """
    dynamics = dynamics_of(system)
    dynamics.taylor(1)  # refuses a plant that has no series
    checked_kind(kind)
    try:
        gain = _peak_gain(*_dense_realisation(dynamics), dynamics.D)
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
    if not is_low_rank(A, mass.E, B.shape[1], 0 if dynamics.n > DENSE_UP_TO else C.shape[0]):
        require_dense_riccati(dynamics.n)
        with in_standard_form(A, mass, B, C) as (A, B, C):
            d = balancing(A)
            A = A * d / d[:, None]
            if np.linalg.eigvals(A).real.max() >= -1e-14 * np.abs(A).max():
                raise NoStabilisingSolution("unstable")
            return A, B / d[:, None], C * d
    reached = solve_riccati(A.T, mass.transposed(), C.T, B.T, 0.0, 1e-13).Z
    if C.shape[0] > reached.shape[1] + B.shape[1]:  # the outputs have the same norm in a basis of those that occur
        U = np.linalg.qr(C @ reached if dynamics.D is None else np.hstack([dynamics.D, C @ reached]))[0]
        A, B, seen = _truncated(dynamics, (C.T @ U).T, reached)
        return A, B, U @ seen
    return _truncated(dynamics, C, reached)


def _truncated(dynamics: Dynamics, C: Matrix, reached: Array) -> tuple[Array, Array, Array]:
    A, B, mass = dynamics.A, dynamics.B, dynamics.mass
    observed = solve_riccati(A, mass, B, C, 0.0, 1e-13).Z
    left, values, right = np.linalg.svd(observed.T @ mass.apply(reached), full_matrices=False)
    keep = values > 1e-10 * values.max(initial=0)
    W, V = observed @ (left[:, keep] / np.sqrt(values[keep])), reached @ (right[keep].T / np.sqrt(values[keep]))
    return W.T @ (A @ V), (B.T @ W).T, C @ V


def _peak_gain(A: Array, B: Array, C: Array, D: Array | None) -> float:
    """The H∞ norm, by the level-set method of Bruinsma and Steinbuch (1990)."""
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    at_infinity = float(np.linalg.norm(D, 2))
    if not (A.size and B.any() and C.any()):
        return at_infinity
    T, U = scipy.linalg.schur(A, output="complex")
    into, out_of, poles = U.conj().T @ B, C @ U, np.diagonal(T)

    def gain(frequency: float) -> float:
        response = scipy.linalg.solve_triangular(1j * frequency * np.eye(len(T)) - T, into)
        return float(np.linalg.norm(out_of @ response + D, 2))

    resonances = np.abs(poles)[np.argsort(np.abs(poles.real / np.abs(poles)))[:10]]
    frequencies = [0.0, *resonances, *np.geomspace(np.abs(poles).min(), np.abs(poles).max(), 7) * 1.1]
    peak, ratio = max(at_infinity, *map(gain, frequencies)), np.linalg.norm(C) / np.linalg.norm(B)
    while peak > 0:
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
