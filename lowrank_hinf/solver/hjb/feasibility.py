"""The smallest gamma for which an energy exists."""

import numpy as np

from ...errors import InfeasibleError
from ...numerics.linalg.failures import NoStabilisingSolution
from ...numerics.linalg.norm import peak_gain
from ...numerics.linalg.riccati import DENSE_UP_TO, in_standard_form, is_low_rank, require_dense_riccati, solve_riccati
from ...numerics.linalg.square_root import HankelFactors
from ...numerics.linalg.sylvester import balancing
from ...numerics.runtime.checks import Array, Matrix
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.system import System, dynamics_of
from .equation import Equation
from .kinds import checked_kind
from .solve_quadratic import solve_quadratic

_LEAST_HANKEL_VALUE = 1e-10  # of the largest; the states below it change the norm by less than its accuracy


def energy_limit(system: System, kind: str) -> float:
    """For stable A it is (1 + 1/g²)^(-1/2), with g the H∞ norm of the linearisation. For unstable A it is 1."""
    dynamics = dynamics_of(system)
    dynamics.taylor(1)  # refuses a plant that has no series
    checked_kind(kind)
    try:
        gain = peak_gain(*_dense_realisation(dynamics), dynamics.D)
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
    hankel = HankelFactors.of(observed.T @ mass.apply(reached), _LEAST_HANKEL_VALUE)
    V = reached @ hankel.trials
    W = observed @ hankel.tests
    return W.T @ (A @ V), (B.T @ W).T, C @ V
