"""Simulation of a system, under state feedback and under inputs in time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array, one_state, real_array
from ...numerics.runtime.memory import require
from ...numerics.runtime.threads import blas_for
from ...plants.systems.system import System, is_truncated, warn_of_dropped_terms
from ...solver.energy.function import Energy
from .loop import Feedback, Loop, cost_equation
from .radau import STAGES, Step
from .run import Method, Options, Run
from .sampled import SampledController
from .sampled_loop import Reference, SampledLoop
from .signals import ScannedSignal, Signal, checked_span

COST_NODES, COST_WEIGHTS = np.polynomial.legendre.leggauss(STAGES + 1)  # exact for a quadratic cost on a step
_ROWS_A_CHECK = 100  # of the memory at hand


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A trajectory. `states`, `outputs` and `inputs` have one row for each time in `t`.

    `running_cost` is the cost accumulated up to each time, and `cost` the total: infinite if the trajectory blew up.
    One that leaves the domain of the plant counts as blown up too, and `message` tells which it was.

    Under a sampled controller, `measurements` and `estimates` of the state have a row for each of the `sample_times`.
    """

    t: Array
    states: Array
    outputs: Array
    inputs: Array
    running_cost: Array
    cost: float
    blew_up: bool
    message: str
    sample_times: Array | None = None
    measurements: Array | None = None
    estimates: Array | None = None

    def __repr__(self) -> str:
        return f"<simulation at {len(self.t)} times: {self.message}, cost {self.cost:.6g}>"


def simulate(
    system: System,
    x0: ArrayLike,
    t_span: ArrayLike,
    controller: Feedback | SampledController | None = None,
    *,
    t_eval: ArrayLike | None = None,
    eta: float | None = None,
    method: Method = "Radau",
    rtol: float = 1e-8,
    atol: float | None = None,
    bound: float | None = None,
    inputs: Signal | None = None,
    cost: Energy | None = None,
    seed: int = 0,
    reference: Reference = None,
) -> Simulation:
    """Integrate ``E x' = f(x) + g(x) u`` with ``u = controller(x) + inputs(t)``. Either may be absent.

    The cost is ``½ ∫ |y|² + |u|²/eta dt``, which the future energy predicts. With the controller of a past energy it
    is that energy's cost, and `t_span` should run backwards. With a regulator's controller it is the regulator's.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    x0 : (n,) array
        One that breaks the system's constraint jumps onto it at the start.
    t_span : (start, end)
    controller : function, optional
        From a state to the input. If it has a ``jacobian`` method, the implicit integrators use it.
        Or the result of `output_feedback`, which gets a noisy sample each period, and whose input is held.
    t_eval : times to report; by default, every step, or every sample and the end
    eta : the weight in the cost; by default the controller's own, or 1
    method : "Radau", "BDF", "RK23", "RK45" or "DOP853"
        "Radau" is of order 9, and keeps a large model sparse. The others are SciPy's. Above 500 states, where BDF
        would need a dense Jacobian, Radau takes its place.
    rtol, atol : the integrator's tolerances
        By default `atol` is rtol / 100 times the size of each state, as x0 and the linear response suggest it. While
        the nonlinear terms dominate, it falls with the state.
    bound : an entry of the state beyond this is a blow-up
        By default it is 1e6 times that size, or times the size from which the nonlinear terms dominate, if larger.
    inputs : function from time to (m,), optional
        The integrator restarts at its jumps. A pulse that is shorter than 1/4000 of `t_span` may be missed.
    cost : Energy, optional
        Integrate its cost, whatever the controller is.
    seed : int
        Of the noise on the samples.
    reference : the set points of the tracked sensors, or a function from time to those

    Returns
    -------
    Simulation

    Raises
    ------
    SolveError
        If the run would take more than about a million steps, as a stiff model does with an explicit method.
    InputError
        If the controller or the inputs give NaN.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> controller = lh.future_energy(system, degree=4, eta=1.0).controller()
    >>> print(f"{lh.simulate(system, 0.1, (0, 20), controller).cost:.5f}")
    0.00206
    """
    equation, span = cost_equation(system, controller, eta, cost), checked_span(t_span)
    x0 = equation.solved_at(one_state("x0", x0, system.n).copy()[None])[0]
    options, times = Options.checked("method", method, rtol, atol, bound), _checked_times(t_eval, span)
    signal = None if inputs is None else ScannedSignal(inputs, span, system.inputs)
    if isinstance(controller, SampledController):
        sampled = SampledLoop(equation, controller, signal, span, seed, reference)
        with blas_for(system.n), np.errstate(all="ignore"):
            found = _recorded(
                Run(sampled, x0, span, options), np.unique([*sampled.times, span[1]]) if times is None else times
            )
        rows = np.array(sampled.measurements), np.array(sampled.estimates)
        return replace(found, sample_times=sampled.times[: len(rows[0])], measurements=rows[0], estimates=rows[1])
    if reference is not None:
        raise InputError("a reference needs a controller from output_feedback, made with track=")
    loop = Loop(equation, controller, signal)
    with blas_for(system.n), np.errstate(all="ignore"):
        return _recorded(Run(loop, x0, span, options), times)


def _checked_times(t_eval: ArrayLike | None, span: Array) -> Array | None:
    if t_eval is None:
        return None
    times = real_array("t_eval", t_eval)
    if times.ndim != 1 or (np.diff([span[0], *times, span[1]]) * (span[1] - span[0]) < 0).any():
        raise InputError("t_eval must be a list of times within t_span, in its order")
    return times


def _recorded(run: Run, t_eval: Array | None) -> Simulation:
    loop, direction, total = run.loop, np.sign(run.span[1] - run.span[0]), 0.0
    rows = [(run.t, run.x0, total)] if t_eval is None else []
    ordered = np.zeros(0) if t_eval is None else direction * t_eval
    system, met = loop.equation.system, [(run.t, run.x0)]
    for step in run:
        met += [(run.t, step.x)] if is_truncated(system) else []
        due = direction * ordered[len(rows) : np.searchsorted(ordered, direction * run.t, side="right")]
        local = np.clip(due - loop.stretch.start, min(step.start, step.end), max(step.start, step.end))
        costs = total + _step_costs(loop, step, np.append(local, step.end))
        total = float(costs[-1])
        if len(due):
            rows += zip(due, step.states(local).T, costs, strict=False)
        if t_eval is None and run.t != rows[-1][0]:
            rows.append((run.t, step.x, total))
            if len(rows) % _ROWS_A_CHECK == 0:
                require(
                    step.x.nbytes * (len(rows) + 2 * _ROWS_A_CHECK), "the trajectory", "keep fewer times with t_eval"
                )
    t, costs = np.array([row[0] for row in rows]), np.array([row[2] for row in rows])
    dynamics = loop.dynamics
    X = np.array([row[1] for row in rows]).reshape(len(rows), dynamics.n).T
    U = loop.inputs_at(t, X)
    states, inputs = dynamics.scaling.states.times(X).T, dynamics.scaling.inputs.times(U).T
    if is_truncated(system):
        times, visited = (np.array(part).T for part in zip(*met, strict=True))
        applied = dynamics.scaling.inputs.times(loop.inputs_at(times, visited))
        warn_of_dropped_terms(system, dynamics.scaling.states.times(visited), applied, "simulation")
    total = np.inf if run.blew_up else total
    return Simulation(t, states, dynamics.outputs(X, U).T, inputs, costs, total, run.blew_up, run.message)


def _step_costs(loop: Loop, step: Step, ends: Array) -> Array:
    """From the start of the step to each of these times."""
    halves = (ends - step.start) / 2
    times = (step.start + np.outer(halves, COST_NODES + 1)).ravel()
    X = step.states(times)
    return halves * (
        loop.equation.running_cost(X, loop.inputs(loop.forcing(times), X)).reshape(len(ends), -1) @ COST_WEIGHTS
    )
