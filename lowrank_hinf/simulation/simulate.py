"""Simulation of a system, under state feedback and under inputs in time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.integrate
from numpy.typing import ArrayLike

from ..energy.function import Energy
from ..errors import InputError, SolveError
from ..runtime.checks import Array, one_state, real_array, real_number, tolerance
from ..runtime.memory import require
from ..runtime.progress import progress
from ..runtime.threads import blas_for
from ..systems.system import PolynomialSystem
from .integrators import implicit_integrator
from .loop import Feedback, Loop
from .signals import Signal, checked_span, sampled_signal, shortest_feature

_IMPLICIT, _EXPLICIT = ("Radau", "BDF"), ("RK23", "RK45", "DOP853")
_FEWEST_STEPS = 50  # under inputs, so that no step passes over what they do
_SUDDEN = 2  # times the shortest feature of the inputs: a step of this length still has a stage within it


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A trajectory. `states`, `outputs` and `inputs` have one row for each time in `t`.

    `running_cost` is the cost accumulated up to each time, and `cost` the total: infinite if the trajectory blew up.
    """

    t: Array
    states: Array
    outputs: Array
    inputs: Array
    running_cost: Array
    cost: float
    blew_up: bool
    message: str

    def __repr__(self) -> str:
        return f"<simulation at {len(self.t)} times: {self.message}, cost {self.cost:.6g}>"


def simulate(
    system: PolynomialSystem,
    x0: ArrayLike,
    t_span: ArrayLike,
    controller: Feedback | None = None,
    *,
    t_eval: ArrayLike | None = None,
    eta: float | None = None,
    method: Literal["Radau", "BDF", "RK23", "RK45", "DOP853"] = "Radau",
    rtol: float = 1e-8,
    atol: float | None = None,
    bound: float | None = None,
    inputs: Signal | None = None,
    cost: Energy | None = None,
) -> Simulation:
    """Integrate ``E x' = f(x) + g(x) u`` with ``u = controller(x) + inputs(t)``. Either may be absent.

    The cost is ``½ ∫ |y|² + |u|²/eta dt``, which the future energy predicts. With the controller of a past energy it
    is that energy's cost, and `t_span` should run backwards. With a regulator's controller it is the regulator's.

    Parameters
    ----------
    system : PolynomialSystem
    x0 : (n,) array
        One that breaks the system's constraint jumps onto it at the start.
    t_span : (start, end)
    controller : function, optional
        From a state to the input. If it has a ``jacobian`` method, the implicit integrators use it.
    t_eval : times to report; by default, every step
    eta : the weight in the cost; by default the controller's own, or 1
    method : "Radau", "BDF", "RK23", "RK45" or "DOP853"
    rtol, atol : the integrator's tolerances; `atol` defaults to rtol / 100 times the size of the state
        That is the largest entry of x0, or of an estimate of the response to `inputs`.
    bound : an entry of the state beyond this is a blow-up; by default 1e6 times the larger of 1 and that size
    inputs : function from time to (m,), optional
        A pulse that is shorter than a thousandth of `t_span` may be missed.
    cost : Energy, optional
        Integrate its cost, whatever the controller is.

    Returns
    -------
    Simulation
    """
    loop, span = Loop(system, controller, inputs, eta, cost), checked_span(t_span)
    x0 = loop.dynamics.mass.consistent(one_state("x0", x0, system.n).copy())
    if method not in _IMPLICIT + _EXPLICIT:
        raise InputError(f"method must be one of {_IMPLICIT + _EXPLICIT}, not {method!r}")
    rtol, size, longest = tolerance("rtol", rtol, 3e-14), float(np.abs(x0).max()), np.inf
    if inputs is not None:
        samples, duration = sampled_signal(inputs, span, system.inputs), abs(span[1] - span[0])
        size = max(size, loop.response_to(np.abs(samples).max(axis=1), duration))
        longest = min(duration / _FEWEST_STEPS, _SUDDEN * shortest_feature(samples, span))
    atol = rtol / 100 * (size or 1.0) if atol is None else real_number("atol", atol)
    bound = 1e6 * max(1.0, size) if bound is None else real_number("bound", bound)
    if atol <= 0 or bound <= 0:
        raise InputError(f"atol and bound must be positive, not {atol} and {bound}")
    arguments, options = (span[0], x0, span[1]), {"rtol": rtol, "atol": atol, "max_step": longest}
    with blas_for(system.n), np.errstate(over="ignore", invalid="ignore"):
        if method in _IMPLICIT:
            integrator = implicit_integrator(
                getattr(scipy.integrate, method), loop.rate, loop.linearised, *arguments, **options
            )
        else:
            integrator = getattr(scipy.integrate, method)(loop.rate, *arguments, **options)
        return _run(loop, integrator, _checked_times(t_eval, span), bound, size)


def _checked_times(t_eval: ArrayLike | None, span: Array) -> Array | None:
    if t_eval is None:
        return None
    times = real_array("t_eval", t_eval)
    if times.ndim != 1 or (np.diff([span[0], *times, span[1]]) * (span[1] - span[0]) < 0).any():
        raise InputError("t_eval must be a list of times within t_span, in its order")
    return times


def _run(
    loop: Loop, integrator: scipy.integrate.OdeSolver, t_eval: Array | None, bound: float, start_size: float
) -> Simulation:
    rows = [(integrator.t, integrator.y.copy(), 0.0)] if t_eval is None else []
    times = np.zeros(0) if t_eval is None else t_eval
    ordered = times * integrator.direction
    total, blew_up = 0.0, False
    with progress("simulating", abs(integrator.t_bound - integrator.t)) as advance:
        while integrator.status == "running" and not blew_up:
            failure = integrator.step()
            size = np.abs(integrator.y).max()
            # Near a blow-up in finite time the steps can fall to rounding before the state reaches the bound.
            blew_up = bool(not size <= bound or (failure and size > 10 * start_size))
            if failure and not blew_up:
                raise SolveError(
                    f"the integrator failed at t = {integrator.t:.6g}: {failure} Try another method or rtol"
                )
            if failure or not np.isfinite(size):
                break
            interpolant, before, now = integrator.dense_output(), integrator.t_old, integrator.t
            due = times[len(rows) : np.searchsorted(ordered, now * integrator.direction, side="right")]
            rows += [(t, interpolant(t), total + loop.cost(interpolant, before, t)) for t in due]
            total += loop.cost(interpolant, before, now)
            if t_eval is None:
                rows.append((now, integrator.y.copy(), total))
                if len(rows) % 100 == 0:
                    require(integrator.y.nbytes * (len(rows) + 200), "the trajectory", "keep fewer times with t_eval")
            advance(abs(now - before))
    t, costs = np.array([row[0] for row in rows]), np.array([row[2] for row in rows])
    states = np.array([row[1] for row in rows]).reshape(len(rows), loop.dynamics.n)
    message = f"blew up near t = {integrator.t:.6g}" if blew_up else f"reached t = {integrator.t:.6g}"
    inputs = loop.inputs(t, states.T).T
    outputs = loop.dynamics.outputs(states.T, inputs.T).T
    return Simulation(t, states, outputs, inputs, costs, np.inf if blew_up else total, blew_up, message)
