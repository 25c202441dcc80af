"""The two Riccati equations of H∞ control on a small plant, the limit of gamma, and the central controller.

The conditions and the controller are those of Glover and Doyle (1988), for any D_zw. The estimator's equation is that
of the state feedback for the transposed plant, so each formula is written for the state feedback alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ...numerics.linalg.failures import CONDITIONS, NoStabilisingSolution
from ...numerics.linalg.riccati_dense import solve_dense_riccati
from ...numerics.runtime.checks import EPS, Array
from ...solver.hjb.equation import GammaTooSmall
from ...solver.hjb.game_limit import Limit, confirmed, least_feasible
from .assumptions import control_failure, estimation_failure
from .plant import GeneralisedPlant, LinearSystem

_CANCELLED = 16 * EPS  # of its two parts; a smaller difference is rounding, which would move a zero off the axis
_UNRESOLVED = 1e-4  # of gamma; nearer to a pole of X than about the cube root of EPS, that has no digits left
_ILL_POSED = 1e-3  # an algebraic loop whose return difference is smaller needs a gain that is needlessly high


class Saddle(NamedTuple):
    """The solution X of a Riccati equation, and the gains from the state to the `worst` w and to the `best` u."""

    X: Array
    worst: Array
    best: Array


class Central(NamedTuple):
    """The central `controller`, whose state estimates the plant's, with X and with (I - Y X / gamma²)⁻¹ Y."""

    controller: LinearSystem
    X: Array
    coupled_Y: Array


class FullInformation:
    """The game in which u knows both x and w, for a plant with D_zu = [0; I].

    With ũ for the lower part of z, which u can set at will, the game is x' = `zero_dynamics` x + B̃_w w + B_u ũ, and its
    cost is that of ũ and of the upper part of z, C̃ x + D̃ w.
    """

    def __init__(self, plant: GeneralisedPlant, name: str) -> None:
        upper = len(plant.Dzu) - plant.Bu.shape[1]
        self._name = name
        self._Bu = plant.Bu
        self._C_upper, self._C_lower = np.vsplit(plant.Cz, [upper])
        self._D_upper, self._D_lower = np.vsplit(plant.Dzw, [upper])
        self._Bw = plant.Bw - plant.Bu @ self._D_lower
        self.zero_dynamics = plant.A - plant.Bu @ self._C_lower
        is_rounding = np.abs(self.zero_dynamics) <= _CANCELLED * (np.abs(plant.Bu) @ np.abs(self._C_lower))
        self.zero_dynamics[is_rounding] = 0.0
        disturbances = plant.Bw.shape[1]
        # The rows of zeros give every direction of w a singular value.
        _, self._direct_gains, directions = np.linalg.svd(
            np.vstack([self._D_upper, np.zeros((disturbances,) * 2)]), False
        )
        self._directions = directions.T

    @property
    def direct_gain(self) -> float:
        """The gain from w to z at infinite frequency that no u can lower."""
        return float(self._direct_gains[0])

    def without_disturbance(self) -> Array:
        """Give X for an infinite gamma, which is that of the H₂ problem."""
        return solve_dense_riccati(self.zero_dynamics, self._Bu, self._C_upper, -1.0).X

    def solved(self, gamma: float) -> Saddle:
        """Raise `GammaTooSmall` with the condition that fails, unless X exists and is semidefinite."""
        if gamma <= self.direct_gain:
            raise GammaTooSmall(
                f"the feedthrough D₁₁ passes w on to z with the gain {self.direct_gain:.7g}, which no controller lowers"
            )
        # With w = root (w̃ + cross x), the cost has the term -|w̃|², and no product of w̃ with x.
        root = self._directions / np.sqrt((gamma - self._direct_gains) * (gamma + self._direct_gains))
        cross = (self._D_upper @ root).T @ self._C_upper
        Bw = self._Bw @ root
        signs = np.append(np.ones(Bw.shape[1]), -np.ones(self._Bu.shape[1]))
        weight = np.vstack([self._C_upper, cross])
        try:
            X = solve_dense_riccati(self.zero_dynamics + Bw @ cross, np.hstack([Bw, self._Bu]), weight, signs).X
        except SolveError as failure:
            cause = failure.cause if isinstance(failure, NoStabilisingSolution) else "gain"
            condition = CONDITIONS.get(cause, CONDITIONS["gain"])
            raise GammaTooSmall(f"the Riccati equation of the {self._name} {condition}") from None
        worst = root @ (Bw.T @ X + cross)
        return Saddle(X, worst, best=-self._Bu.T @ X - self._C_lower - self._D_lower @ worst)


class Synthesis:
    """For a small `plant`, whose D_zu and D_yw have full rank. `basis` takes its state to the user's, for messages.

    It works in signals for which D_zu = [0; I] and D_yw = [0, I]: z and w are rotated, and u and y are scaled.
    """

    def __init__(self, plant: GeneralisedPlant, basis: Array) -> None:
        self.plant = plant
        self._basis = basis
        with_controls, self._to_controls = _with_unit_weight(plant)
        transposed, to_measurements = _with_unit_weight(with_controls.T)
        self._from_measurements = to_measurements.T
        self._normal = transposed.T
        self._control = FullInformation(self._normal, "state feedback")
        self._estimation = FullInformation(transposed, "estimator")

    @cached_property
    def limit(self) -> Limit:
        """The least gamma for which there is a controller, by bisection. It refuses a plant that has none."""
        X, Y = self._h2_solutions()
        coupling = float(np.sqrt(_spectral_radius(X @ Y)))
        guess = coupling + max(self._control.direct_gain, self._estimation.direct_gain)
        bisected = least_feasible(lambda gamma: self.failing_condition(gamma) is None, guess or 1.0)

        def norm_at(gamma: float) -> float:
            return self.plant.closed_loop(self.central(gamma).controller).norm()

        limit = confirmed(bisected, norm_at, idle_norm=self.plant.open_loop.norm(bisected))
        return limit if limit.doubt or not limit.value else Limit(self._extrapolated(limit.value), None)

    def failing_condition(self, gamma: float) -> str | None:
        """Say why no controller keeps the norm below gamma, if none does."""
        try:
            self._solutions(gamma)
        except GammaTooSmall as failure:
            return str(failure)
        return None

    def central(self, gamma: float) -> Central:
        """Give the central controller for the plant without its D_yu, or raise `GammaTooSmall`."""
        plant = self._normal
        control, estimation = self._solutions(gamma)
        coupling = np.eye(len(plant.A)) - estimation.X @ control.X / gamma**2
        D = self._feedthrough(gamma)
        # The controller observes the plant under its worst disturbance and its best control.
        expected = plant.Cy + plant.Dyw @ control.worst
        B = np.linalg.solve(coupling, (plant.Bu + estimation.worst.T @ plant.Dzu) @ D - estimation.best.T)
        A = plant.A + plant.Bw @ control.worst + plant.Bu @ control.best - B @ expected
        C = control.best - D @ expected
        controller = LinearSystem(A, B, self._to_controls @ C, self._to_controls @ D).after(self._from_measurements)
        return Central(controller, control.X, np.linalg.solve(coupling, estimation.X))

    def _extrapolated(self, bisected: float) -> float:
        """Where the limit is a pole of X or of Y, the Riccati solver gives up some way above it. Give that pole.

        It is the pole of the function a + b / (gamma - pole) through the gains at three values of gamma. A limit that
        the coupling condition sets is exact as it is.
        """
        X, Y = (solution.X for solution in self._solutions(bisected))
        if _spectral_radius(X @ Y) > (1 - _UNRESOLVED) * bisected**2:
            return bisected
        step = _UNRESOLVED * bisected
        try:
            first, second, third = (self._gain(bisected + multiple * step) for multiple in (1, 2, 4))
        except GammaTooSmall:
            return bisected
        nearer = first - second
        further = second - third
        # A pole at `bisected` makes the first fall twice the second, and one a step below it 1.25 times.
        if not 0 < 1.25 * further < nearer < 2 * further:
            return bisected
        pole = bisected - step * (4 * further - 2 * nearer) / (2 * nearer - further)
        return max(pole, self._control.direct_gain, self._estimation.direct_gain)

    def _gain(self, gamma: float) -> float:
        """Give a size of the coupled solutions that does not depend on the units of the states."""
        X, Y = (solution.X for solution in self._solutions(gamma))
        inverse = np.linalg.inv(np.eye(len(X)) - Y @ X / gamma**2)
        plant = self._normal
        return float(np.trace(plant.Bu.T @ X @ inverse @ plant.Bu) + np.trace(plant.Cy @ inverse @ Y @ plant.Cy.T))

    def _solutions(self, gamma: float) -> tuple[Saddle, Saddle]:
        control = self._control.solved(gamma)
        estimation = self._estimation.solved(gamma)
        radius = _spectral_radius(control.X @ estimation.X)
        if radius >= gamma**2:
            raise GammaTooSmall(
                f"the coupling condition fails, as the spectral radius of X Y is {radius / gamma**2:.3g} gamma²"
            )
        return control, estimation

    def _h2_solutions(self) -> tuple[Array, Array]:
        """Give X and Y for an infinite gamma. They exist if the plant meets the assumptions."""
        try:
            Y = self._estimation.without_disturbance()
        except SolveError:
            raise estimation_failure(self.plant.A, self._estimation.zero_dynamics, self._basis) from None
        try:
            X = self._control.without_disturbance()
        except SolveError:
            raise control_failure(self.plant.A, self._control.zero_dynamics, self._basis) from None
        return X, Y

    def _feedthrough(self, gamma: float) -> Array:
        """Give a D of the controller that keeps the gain at infinite frequency below gamma.

        That is Parrott's central one, unless its algebraic loop with D_yu is singular. Any other with that gain would
        do as well, so it is then shrunk by half of the room that gamma leaves.
        """
        plant = self._normal
        measurements, controls = plant.Dyu.shape
        upper, lower = np.vsplit(plant.Dzw, [len(plant.Dzw) - controls])
        unmeasured = plant.Dzw.shape[1] - measurements
        upper_left, upper_right = np.hsplit(upper, [unmeasured])
        lower_left, lower_right = np.hsplit(lower, [unmeasured])
        slack = gamma**2 * np.eye(len(upper)) - upper_left @ upper_left.T
        D = -lower_left @ upper_left.T @ np.linalg.solve(slack, upper_right) - lower_right
        if np.abs(1 + np.linalg.eigvals(D @ plant.Dyu)).min() > _ILL_POSED:
            return D
        room = gamma - np.linalg.norm(plant.Dzw + plant.Dzu @ D @ plant.Dyw, 2)
        return D * max(0.0, 1 - room / (2 * np.linalg.norm(D, 2)))


def _with_unit_weight(plant: GeneralisedPlant) -> tuple[GeneralisedPlant, Array]:
    """Rotate z and scale u so that D_zu = [0; I]. Give that plant, and the matrix that takes its u to the given one."""
    outputs, controls = plant.Dzu.shape
    # Householder's method keeps the digits of small rows only if the large ones come first, and the large columns.
    order = np.argsort(-np.abs(plant.Dzu).max(axis=1), kind="stable")
    Q, R, pivots = scipy.linalg.qr(plant.Dzu[order], pivoting=True)
    rotation = np.roll(Q[np.argsort(order)], -controls, axis=1).T
    to_controls = scipy.linalg.solve_triangular(R[:controls], np.eye(controls))[np.argsort(pivots)]
    normal = plant._replace(
        Bu=plant.Bu @ to_controls,
        Cz=rotation @ plant.Cz,
        Dzw=rotation @ plant.Dzw,
        Dzu=np.eye(outputs, controls, controls - outputs),
        Dyu=plant.Dyu @ to_controls,
    )
    return normal, to_controls


def _spectral_radius(M: Array) -> float:
    return float(np.abs(np.linalg.eigvals(M)).max())
