"""From a user's system to a generalised plant, both at its full size and projected to a small one."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.linalg.mass import MassMatrix
from ...numerics.linalg.tall import inner
from ...numerics.runtime.checks import Array, Matrix, MatrixLike, dense, integer
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.protocol import Terms
from ...plants.systems.scaling import ONE, UNSCALED, scaled
from ...plants.systems.system import System, checked_system, dynamics_of
from ...solver.hjb.equation import Equation
from ...solver.hjb.game_limit import linear_part
from ...solver.hjb.running_cost import RunningCost, checked_disturbances
from ...solver.hjb.surrogate import ModelSystem
from ..common.detectability import require_detectable
from ..simulation.sampled import Sensors
from .assumptions import SHIFT_THE_WEIGHT, explain_regulator, require_noisy_measurements, require_weighted_controls
from .plant import GeneralisedPlant

_MOST_NOISE = 1e50  # and its inverse the least, as the synthesis takes its fourth power


@dataclass(frozen=True, eq=False)
class Wiring:
    """How a controller is joined to the user's `system`: by its `sensors`, and the inputs that are no `disturbances`.

    If the plant `is_given` it is the system itself, as for `hinfsyn`. Otherwise noise and the effort are added to it.
    """

    system: System
    disturbances: tuple[int, ...]
    sensors: Sensors
    is_given: bool

    @classmethod
    def of_sensors(
        cls, system: System, disturbances: ArrayLike | None, sensors: MatrixLike | None, noise: ArrayLike
    ) -> "Wiring":
        """Check the arguments of `hinf_controller`."""
        listed = checked_disturbances(disturbances, checked_system(system).inputs)
        sensing = Sensors.checked(system, sensors, noise)
        if system.D is not None:
            raise InputError(
                "the system has a feedthrough D, which hinf_controller does not take; hinfsyn does, for a plant that "
                "has its own weights and noise"
            )
        if not sensing.noise.all():
            raise InputError(
                "noise must be positive: with a perfect sensor the best gain is infinite; give a small one"
            )
        is_in_range = (sensing.noise > 1 / _MOST_NOISE) & (sensing.noise < _MOST_NOISE)
        if not is_in_range.all():
            raise InputError(f"noise must lie between {1 / _MOST_NOISE:g} and {_MOST_NOISE:g}, not be {noise!r}")
        return cls(system, listed, sensing, is_given=False)

    @classmethod
    def of_partition(cls, system: System, measurements: int, controls: int) -> "Wiring":
        """Check the arguments of `hinfsyn`."""
        measurements = integer("measurements", measurements, 1)
        controls = integer("controls", controls, 1)
        if measurements >= system.outputs:
            raise InputError(
                f"measurements={measurements} leaves none of the plant's {system.outputs} output(s) as z, whose gain "
                "is to be small; put z first, and the measurements last"
            )
        if controls >= system.inputs:
            raise InputError(
                f"controls={controls} leaves none of the plant's {system.inputs} input(s) as w, the disturbances and "
                "references; put w first, and the controls last"
            )
        sensors = Sensors(None, np.zeros(measurements), first_output=system.outputs - measurements)
        return cls(system, tuple(range(system.inputs - controls)), sensors, is_given=True)

    @property
    def controls(self) -> Array:
        """Which inputs are controls."""
        return ~np.isin(np.arange(self.system.inputs), self.disturbances)

    def equation(self, gamma: float) -> Equation:
        """Give the game on the system's outputs and inputs, or without disturbances its regulator."""
        return _game(self.system, self.disturbances, gamma)

    def sensor_matrix(self) -> Matrix:
        """Give the linear part of the sensors, for the user's states."""
        if self.sensors.matrix is not None:
            return self.sensors.matrix
        model = dynamics_of(self.system)
        return scaled(ONE, model.C[self.sensors.first_output :], model.scaling.states.inverse)

    def feedthrough(self) -> Array:
        """Give D_yu, from the controls to the sensors."""
        if self.sensors.matrix is not None or self.system.D is None:
            return np.zeros((len(self.sensors.noise), self.controls.sum()))
        return self.system.D[self.sensors.first_output :, self.controls]


@dataclass(frozen=True, eq=False)
class HinfProblem:
    """The `full` plant with its `mass`, and a `small` one with the same response.

    `basis` takes the small state to the user's. The measurements of both are `merging` times the user's sensors.
    """

    full: GeneralisedPlant
    mass: MassMatrix
    small: GeneralisedPlant
    basis: Array
    merging: Array

    @classmethod
    def of(cls, wiring: Wiring) -> "HinfProblem":
        return _as_given(wiring) if wiring.is_given else _with_noise_and_effort(wiring)


def _with_noise_and_effort(wiring: Wiring) -> HinfProblem:
    """Without disturbances among the inputs, w adds to u. More sensors than the small plant has states are merged."""
    equation = wiring.equation(1.0)
    model = equation.model
    B = _for_user_inputs(model, model.B)
    Bu = B[:, wiring.controls]
    Bw = B[:, ~wiring.controls] if wiring.disturbances else B
    S = sp.diags_array(1 / wiring.sensors.noise) @ wiring.sensors.measurement_model(equation).C
    projected, V, W = _projection(equation, S)
    seen = dense(S @ V)
    # As the noise is white, orthonormal mixtures of the sensors have white noise too.
    mixtures, small_S = np.linalg.qr(seen) if len(seen) > V.shape[1] else (np.eye(len(seen)), seen)
    require_detectable(replace(projected, C=small_S), V)
    return HinfProblem(
        full=GeneralisedPlant.with_noise_and_effort(model.A, Bw, Bu, model.C, (S.T @ mixtures).T),
        mass=model.mass,
        small=GeneralisedPlant.with_noise_and_effort(projected.A, W.T @ Bw, W.T @ Bu, projected.C, small_S),
        basis=model.scaling.states.times(V),
        merging=mixtures.T / wiring.sensors.noise,
    )


def _as_given(wiring: Wiring) -> HinfProblem:
    model = dynamics_of(wiring.system)
    model.taylor(1)  # refuses a plant that has no linearisation at the origin
    disturbances = len(wiring.disturbances)
    outputs = wiring.sensors.first_output
    D = np.zeros((wiring.system.outputs, wiring.system.inputs)) if model.D is None else _for_user_inputs(model, model.D)
    Bw, Bu = np.hsplit(_for_user_inputs(model, model.B), [disturbances])
    Dzw, Dzu = np.hsplit(D[:outputs], [disturbances])
    Dyw, Dyu = np.hsplit(D[outputs:], [disturbances])
    full = GeneralisedPlant(model.A, Bw, Bu, model.C[:outputs], dense(model.C[outputs:]), Dzw, Dzu, Dyw, Dyu)
    require_weighted_controls(Dzu, first_input=disturbances)
    require_noisy_measurements(Dyw, first_output=outputs)
    # The projection counts each control by its weight, and each measurement by its noise.
    B = np.hstack([Bw, Bu / np.linalg.norm(Dzu, axis=0)])
    S = full.Cy / np.linalg.norm(Dyw, axis=1, keepdims=True)
    linear = ModelSystem(replace(model, B=B, C=full.Cz, D=None, terms=Terms(), scaling=UNSCALED))
    projected, V, W = _projection(_game(linear, wiring.disturbances, 1.0), S)
    small_Cy = full.Cy @ V
    require_detectable(replace(projected, C=small_Cy), V, f"add or move a sensor, or, {SHIFT_THE_WEIGHT}")
    of_z = np.hstack([dense(full.Cz @ V), Dzw, Dzu])
    if len(of_z) > of_z.shape[1]:  # only the norm of z counts
        of_z = np.linalg.qr(of_z).R
    small_Cz, small_Dzw, small_Dzu = np.hsplit(of_z, [V.shape[1], V.shape[1] + disturbances])
    small = GeneralisedPlant(
        projected.A, inner(W, Bw), inner(W, Bu), small_Cz, small_Cy, small_Dzw, small_Dzu, Dyw, Dyu
    )
    return HinfProblem(full, model.mass, small, model.scaling.states.times(V), merging=np.eye(len(Dyw)))


def _game(system: System, disturbances: tuple[int, ...], gamma: float) -> Equation:
    cost = RunningCost.checked(system, disturbances=disturbances, gamma=gamma if disturbances else None)
    return Equation.of_regulator(system, cost)


def _projection(equation: Equation, sensors: Matrix) -> tuple[Dynamics, Array, Array]:
    """Give a small model with the same response from all inputs to the outputs and the sensors, and its V and W."""
    surrogate = linear_part(equation, sensors, explain_regulator)
    assert surrogate.V is not None and surrogate.W is not None
    return surrogate.equation.model, surrogate.V, surrogate.W


def _for_user_inputs(model: Dynamics, matrix: Matrix) -> Array:
    """Give the model's B or D for inputs in the user's units."""
    return model.scaling.inputs.over(dense(matrix).T).T
