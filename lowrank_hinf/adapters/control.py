"""python-control: systems from a `StateSpace` or an `nlsys`, and systems and controllers as `nlsys` objects."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ..closed_loop.robust.result import HinfController, design_of
from ..closed_loop.simulation.sampled import SampledController, Sensors, parts_of
from ..errors import InputError
from ..numerics.runtime.checks import Array, MatrixLike
from ..numerics.runtime.extras import import_extra
from ..plants.recording.record import recorded, tracer_for
from ..plants.recording.recorder import Node
from ..plants.systems.nonlinear_system import NonlinearSystem, of_parts
from ..plants.systems.plant_parts import plant_parts
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.system import System, dynamics_of
from ..plants.systems.terms import GivenTerms
from ..solver.feedback.controller import Controller
from .requirements import require_continuous

if TYPE_CHECKING:
    from control import NonlinearIOSystem, StateSpace

__all__ = ["controller_to_nlsys", "from_nlsys", "from_state_space", "system_to_nlsys", "to_state_space"]

_control = import_extra("control", "control")


def from_state_space(
    model: "StateSpace", F: GivenTerms = None, G: GivenTerms = None, H: GivenTerms = None
) -> PolynomialSystem:
    """A system with the linear part of a continuous-time `StateSpace`, and these polynomial terms.

    Parameters
    ----------
    model : control.StateSpace
    F, G, H : as for `PolynomialSystem`

    Returns
    -------
    PolynomialSystem
    """
    if not isinstance(model, _control.StateSpace):
        raise InputError(f"model must be a control.StateSpace, not {type(model).__name__}; convert it with control.ss")
    require_continuous(model.isdtime(strict=True))
    return PolynomialSystem(model.A, model.B, model.C, F, None, G, H, model.D)


def from_nlsys(model: "NonlinearIOSystem") -> NonlinearSystem:
    """The plant of a continuous-time `nlsys`, with its present parameters.

    Its functions are recorded as in `NonlinearSystem.from_function`. They must not depend on time.

    Parameters
    ----------
    model : control.NonlinearIOSystem

    Returns
    -------
    NonlinearSystem
    """
    if not isinstance(model, _control.NonlinearIOSystem):
        raise InputError(f"model must be what control.nlsys returns, not {type(model).__name__}")
    require_continuous(model.isdtime(strict=True))
    if isinstance(model, _control.StateSpace):
        return NonlinearSystem(model.A, model.B, model.C, D=model.D)
    if isinstance(model, _control.InterconnectedSystem):
        raise InputError(
            "an interconnection finds its signals by iterating, which cannot be recorded; write it as one nlsys"
        )
    if not (model.nstates and model.ninputs):
        raise InputError("the nlsys must have states and inputs; give their numbers as states= and inputs=")
    n, m = model.nstates, model.ninputs
    tracer = tracer_for(n, m, 1)
    parameters = dict(model.params)

    def record_of(name: str, function: Callable[..., object]) -> list[Node]:
        found = recorded(tracer, name, lambda x, u, t: function(t[0], x, u, dict(parameters)), "xut")
        if any(node.inputs & tracer.inputs[-1].inputs for node in found):
            raise InputError(f"{name} depends on time; make what varies an input")
        return found

    rate = record_of("the update function", model.updfcn)
    output = None if model.outfcn is None else record_of("the output function", model.outfcn)
    return of_parts(NonlinearSystem, plant_parts(tracer, n, m, rate, output))


def system_to_nlsys(
    system: System, name: str | None = None, *, sensors: MatrixLike | None = None
) -> "NonlinearIOSystem":
    """An `nlsys` with the inputs u[j], and as outputs the y[i] and then the states x[i], for a controller.

    A start off the system's constraint stands for the state on it, as in `simulate`, and the outputs are of that.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    name : str, optional
    sensors : (p, n) matrix, optional
        Adds the outputs sensor[i], for a controller that was made with these sensors.

    Returns
    -------
    control.NonlinearIOSystem
    """
    dynamics = dynamics_of(system)
    scales, mass = dynamics.scaling.states, dynamics.mass
    read = Sensors.checked(system, sensors, 0.0).matrix
    read = np.zeros((0, system.n)) if read is None else read
    # A state of python-control cannot jump onto a constraint, so its part off that fades at the model's own pace.
    fading = 0.0 if system.J is None else dynamics.pencil().rate_scale

    def columns(x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The state on the constraint, its part off that, and the input."""
        X = scales.over(np.asarray(x, float).reshape(-1, 1))
        kept = mass.consistent(X)
        return kept, X - kept, np.asarray(u, float).reshape(-1, 1)

    def rate(t: float, x: Array, u: Array, params: object) -> Array:
        X, off, U = columns(x, u)
        return scales.times(dynamics.rate(X, U) - fading * off)[:, 0]

    def output(t: float, x: Array, u: Array, params: object) -> Array:
        X, _, U = columns(x, u)
        state = scales.times(X)
        return np.concatenate([dynamics.outputs(X, U), state, read @ state])[:, 0]

    outputs = _signals("y", system.outputs) + _signals("x", system.n) + _signals("sensor", read.shape[0])
    return _control.nlsys(
        rate, output, inputs=_signals("u", system.inputs), outputs=outputs, states=system.n, name=name, dt=0
    )


def controller_to_nlsys(
    controller: Controller | SampledController | HinfController, name: str | None = None
) -> "NonlinearIOSystem":
    """A static `nlsys` from the x[i] to the u[j], which `control.interconnect` joins to the system by these names.

    A sampled controller becomes a discrete one with its period. Its inputs are the outputs y[i], or the sensor[i]
    if it was made with sensors of its own, and then the set points r[k] if it tracks any. Its state is
    zero before the first sample.

    Parameters
    ----------
    controller : from `Energy.controller`, `fit_controller`, `output_feedback`, `hinf_controller` or `hinfsyn`
    name : str, optional

    Returns
    -------
    control.NonlinearIOSystem
    """
    if isinstance(controller, HinfController):
        return to_state_space(controller, name)
    if isinstance(controller, SampledController):
        return _discrete(controller, name)
    if not isinstance(controller, Controller):
        raise InputError(
            "controller must come from energy.controller(), fit_controller or output_feedback, not be a "
            f"{type(controller).__name__}"
        )
    inputs, outputs = _signals("x", controller.n), _signals("u", controller.inputs)
    return _control.nlsys(None, lambda t, x, u, params: controller(u), inputs=inputs, outputs=outputs, name=name, dt=0)


def to_state_space(controller: HinfController, name: str | None = None) -> "StateSpace":
    """A `StateSpace` from the outputs y[i] to the controls u[j], numbered as in the system.

    If it was made with sensors of its own, its inputs are named sensor[i], and `system_to_nlsys` can give those.
    The controller's sign is its own: close the loop with ``control.feedback(plant, K, sign=1)``, or that of a
    generalised plant with ``plant.lft(K)``.

    Parameters
    ----------
    controller : from `hinf_controller` or `hinfsyn`
    name : str, optional

    Returns
    -------
    control.StateSpace
    """
    if not isinstance(controller, HinfController):
        raise InputError(
            f"controller must come from hinf_controller or hinfsyn, not be a {type(controller).__name__}; see "
            "controller_to_nlsys"
        )
    outputs = [f"u[{j}]" for j in range(controller.system.inputs) if j not in controller.disturbances]
    return _control.ss(
        controller.A,
        controller.B,
        controller.C,
        controller.D,
        inputs=_measured(controller.system, design_of(controller).wiring.sensors),
        outputs=outputs,
        name=name,
        dt=0,
    )


def _discrete(controller: SampledController, name: str | None) -> "NonlinearIOSystem":
    recurrence, _, sensors, _ = parts_of(controller)

    def stepped(x: Array, signals: Array) -> tuple[Array, ...]:
        y, reference = np.split(np.asarray(signals, float).reshape(-1, 1), [recurrence.sensors])
        with np.errstate(all="ignore"):
            return recurrence.step((recurrence.initial + x)[:, None], y, reference)

    return _control.nlsys(
        lambda t, x, u, params: stepped(x, u)[0][:, 0] - recurrence.initial,
        lambda t, x, u, params: stepped(x, u)[1][:, 0],
        inputs=_measured(controller.system, sensors) + _signals("r", recurrence.references),
        outputs=_signals("u", controller.system.inputs),
        states=len(recurrence.initial),
        name=name,
        dt=controller.period,
    )


def _measured(system: System, sensors: Sensors) -> list[str]:
    """`control.interconnect` joins equal names, so only sensors that read the system's output have its name."""
    matrix = sensors.matrix
    is_output = matrix is None or (
        matrix.shape == system.C.shape
        and not (sp.csr_array(matrix) - sp.csr_array(system.C)).count_nonzero()
        and system.D is None
        and not dynamics_of(system).terms.H
    )
    return (
        _signals("y", system.outputs)[sensors.first_output :] if is_output else _signals("sensor", len(sensors.noise))
    )


def _signals(letter: str, count: int) -> list[str]:
    return [f"{letter}[{i}]" for i in range(count)]
