"""The sampled loop, linearised at the origin. No trial is long enough to show that it is stable, so its poles do.

The plant is the full one, or for a large one a balanced truncation that keeps every mode which does not decay.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ...numerics.linalg.exponential import flow_integrals
from ...numerics.linalg.failures import format_mode, states_in
from ...numerics.runtime.checks import EPS, Array, dense
from ...plants.systems.dynamics import Dynamics
from ...solver.hjb.equation import Equation
from ...solver.hjb.game_limit import linear_part
from ...solver.hjb.surrogate import Surrogate
from ..common.rest import REST
from .filter import Filter

_DIFFERENCE = 1e-6  # of a typical size, for the central differences of a controller's step
_LASTING = 1e3 * EPS  # of the fastest rate; a mode that decays more slowly cannot be told from one that does not
_MOST_CYCLES = 5000  # of a mode until it is at rest, as a simulation of the law gives up at about that many


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """The plant x⁺ = flow x + hold u with the samples y = C x + D u₋, where u₋ is the input that was held before.

    Its states are the coordinates of the `plant`, and its inputs are in the user's units.
    """

    plant: Surrogate
    period: float
    flow: Array
    hold: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, equation: Equation, measurement_model: Dynamics, period: float) -> "LinearLoop":
        plant = linear_part(equation, measurement_model.C)
        model = plant.equation.model
        units = equation.model.scaling.inputs.times(np.ones(model.B.shape[1]))
        flow, integral, _ = flow_integrals(model.A, period)
        C = dense(measurement_model.C @ plant.V)
        D = np.zeros((len(C), len(units))) if measurement_model.D is None else measurement_model.D / units
        return cls(plant, period, flow, hold=integral @ model.B / units, C=C, D=D)

    def growth_rate(self, controller: Filter) -> float:
        """Give the largest real part of a pole of the loop with this controller, once its covariance has settled."""
        rest, moving = controller.at_rest
        n, m = self.hold.shape
        # There is one column for each state of the loop: the plant's, the held input, and the controller's memory.
        x, held, memory = np.split(np.eye(n + m + len(moving)), [n, n + m])
        y = self.C @ x + self.D @ held
        steps = _DIFFERENCE / np.maximum(np.abs(y / controller.sensor_sizes[:, None]).max(axis=0), 1.0)

        def stepped(sign: float) -> Array:
            moved = np.tile(rest[:, None], len(steps))
            moved[moving] += sign * steps * memory
            following, u, _ = controller.step(moved, sign * steps * y, np.zeros((controller.references, len(steps))))
            return np.vstack([u, following[moving]])

        with np.errstate(all="ignore"):
            derivatives = (stepped(1.0) - stepped(-1.0)) / (2 * steps)
            loop = np.vstack([self.flow @ x + self.hold @ derivatives[:m], derivatives])
            if not np.isfinite(loop).all():
                return np.inf
            return float(np.log(np.abs(np.linalg.eigvals(loop)).max()) / self.period)

    @property
    def lasting_modes(self) -> Array:
        """Unit columns that span the right and the left vectors of the modes which do not decay, on the full model.

        A filter needs these modes, even if no state of interest excites them.
        """
        A = self.plant.equation.model.A
        margin = _LASTING * np.abs(A).max()
        blocks = []
        for matrix, lifted in ((A, self.plant.states), (A.T, self.plant.costates)):
            _, vectors, count = scipy.linalg.schur(matrix, sort=lambda real, _: real > -margin)
            blocks.append(np.linalg.qr(lifted(vectors[:, :count]))[0])
        return np.hstack(blocks)

    def require_settling(self, gain: Array, X: Array) -> None:
        """Refuse a mode that the linear feedback leaves ringing for longer than a simulation can follow.

        The columns of X are the initial states, and the `gain` is that on the full model.
        """
        small = self.plant.equation.model
        full = self.plant.full.model
        poles, vectors = np.linalg.eig(small.A + small.B @ (gain @ self.plant.V))
        amplitudes = np.abs(np.linalg.lstsq(vectors, self.plant.coordinates(X), rcond=None)[0])
        shapes = np.abs(self.plant.states(vectors.real) + 1j * self.plant.states(vectors.imag))
        sizes = full.group_maxima(shapes)
        peaks = np.maximum(full.group_maxima(np.abs(X)), sizes @ amplitudes)
        for j in np.flatnonzero((poles.real < 0) & (poles.imag > 0)):
            share = (np.outer(sizes[:, j], amplitudes[j]) / np.where(peaks > 0, peaks, 1.0)).max()
            cycles = np.log(max(share / REST.share, 1.0)) * poles[j].imag / (-2 * np.pi * poles[j].real)
            if cycles > _MOST_CYCLES:
                raise SolveError(
                    f"the law leaves the mode at {format_mode(poles[j])}{states_in(shapes[:, j])} ringing for "
                    f"{cycles:.0f} cycles, which is too long for our trials; weigh that mode in the cost, so that the "
                    "law damps it"
                )
