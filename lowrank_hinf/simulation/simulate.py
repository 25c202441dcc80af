"""Simulation of a system, in open loop or under state feedback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.integrate

from ..energy.controller import Controller
from ..energy.function import Energy
from ..errors import InputError, SolveError
from ..hjb.equation import Equation
from ..linalg.pencil import Pencil
from ..runtime.checks import Array, dense, one_state, real_array, real_number, tolerance
from ..runtime.memory import require
from ..runtime.progress import progress
from ..runtime.threads import blas_for
from ..systems.dynamics import Dynamics
from ..systems.system import PolynomialSystem, dynamics_of
from .integrators import implicit_integrator

_IMPLICIT, _EXPLICIT = ("Radau", "BDF"), ("RK23", "RK45", "DOP853")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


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
    x0: Any,
    t_span: Any,
    controller: Callable[[Array], Any] | None = None,
    *,
    t_eval: Any = None,
    eta: float | None = None,
    method: str = "Radau",
    rtol: float = 1e-8,
    atol: float | None = None,
    bound: float | None = None,
) -> Simulation:
    """Integrate ``E x' = f(x) + g(x) u`` with ``u = controller(x)``, or u = 0.

    The cost is ``½ ∫ |y|² + |u|²/eta dt``, which the future energy predicts. With the controller of a past energy it
    is that energy's cost, and `t_span` should run backwards.

    Parameters
    ----------
    controller : function, optional
        From a state to the input. If it has a ``jacobian`` method, the implicit integrators use it.
    t_eval : times to report; by default, every step
    eta : the weight in the cost; by default the controller's own, or 1
    method : "Radau", "BDF", "RK23", "RK45" or "DOP853"
    rtol, atol : the integrator's tolerances; `atol` defaults to rtol / 100 times the largest entry of x0
    bound : an entry of the state beyond this is a blow-up; by default 1e6 times the largest of 1 and x0's entries
    """
    loop, x0 = _Loop(system, controller, eta), one_state("x0", x0, system.n).copy()
    span = real_array("t_span", t_span)
    if span.shape != (2,) or span[0] == span[1]:
        raise InputError(f"t_span must be two different times (start, end), not {t_span!r}; t_eval takes a grid")
    if method not in _IMPLICIT + _EXPLICIT:
        raise InputError(f"method must be one of {_IMPLICIT + _EXPLICIT}, not {method!r}")
    rtol, size = tolerance("rtol", rtol, 3e-14), float(np.abs(x0).max())
    atol = rtol / 100 * (size or 1.0) if atol is None else real_number("atol", atol)
    bound = 1e6 * max(1.0, size) if bound is None else real_number("bound", bound)
    if atol <= 0 or bound <= 0:
        raise InputError(f"atol and bound must be positive, not {atol} and {bound}")
    arguments, options = (span[0], x0, span[1]), {"rtol": rtol, "atol": atol}
    with blas_for(system.n), np.errstate(over="ignore", invalid="ignore"):
        if method in _IMPLICIT:
            integrator = implicit_integrator(
                getattr(scipy.integrate, method), loop.rate, loop.linearised, *arguments, **options
            )
        else:
            integrator = getattr(scipy.integrate, method)(loop.rate, *arguments, **options)
        return _run(loop, integrator, _checked_times(t_eval, span), bound)


class _Loop:
    def __init__(self, system: PolynomialSystem, controller: Any, eta: float | None) -> None:
        self.dynamics: Dynamics = dynamics_of(system)
        if isinstance(controller, Energy) or not (controller is None or callable(controller)):
            raise InputError("controller must be a function from state to input, such as energy.controller()")
        if isinstance(controller, Controller) and (controller.n, controller.inputs) != (system.n, system.inputs):
            raise InputError(
                f"controller is {controller!r}, but the system has {system.n} states and {system.inputs} inputs"
            )
        owner = getattr(controller, "__self__", controller)  # energy.feedback knows its eta too
        kind, own = (owner.kind, owner.eta) if isinstance(owner, Controller | Energy) else ("future", 1.0)
        if kind in ("dual", "reach"):
            raise InputError(f"a {kind} energy has no state feedback, as it comes from costates; use past_energy")
        self.controller, self.equation = (
            controller,
            Equation(system, kind, own if eta is None else real_number("eta", eta)),
        )

    def inputs(self, X: Array) -> Array:
        m = self.dynamics.B.shape[1]
        if self.controller is None or not np.isfinite(X).all():
            return np.zeros((m, X.shape[1]))
        if isinstance(self.controller, Controller):
            return self.controller(X.T).T
        U = [np.asarray(self.controller(x.copy())).ravel() for x in X.T]
        if any(u.size != m or u.dtype.kind not in "biuf" for u in U):
            raise InputError(f"controller must return {m} real number(s), not {U[0]!r}")
        return np.array(U, float).reshape(-1, m).T

    def rate(self, t: float, x: Array) -> Array:
        X = x[:, None]
        return self.dynamics.mass.solve(self.dynamics.f(X) + self.dynamics.g(X, self.inputs(X)))[:, 0]

    def linearised(self, x: Array) -> Pencil:
        u = self.inputs(x[:, None])[:, 0]
        pencil = Pencil.of(self.dynamics.jacobian(x, u), self.dynamics.mass.E)
        if hasattr(self.controller, "jacobian"):
            gain = np.reshape(self.controller.jacobian(x), (len(u), len(x)))
        elif self.controller is not None and len(x) <= 500:
            step = 1e-7 * (np.abs(x).max() or 1.0)
            gain = (self.inputs(x[:, None] + step * np.eye(len(x))) - u[:, None]) / step
        else:  # Newton's method still converges without the feedback's part, on shorter steps
            return pencil
        return pencil.with_feedback(dense(self.dynamics.g_matrix(x)), gain.T)

    def cost(self, interpolant: Callable[[Array], Array], start: float, end: float) -> float:
        X = interpolant(start + (end - start) * (_NODES + 1) / 2)
        a, b = self.equation.a, self.equation.b
        density = b * (self.dynamics.h(X) ** 2).sum(axis=0) - ((self.inputs(X) ** 2).sum(axis=0) / a if a else 0)
        return float((end - start) / 4 * _WEIGHTS @ density)


def _checked_times(t_eval: Any, span: Array) -> Array | None:
    if t_eval is None:
        return None
    times = real_array("t_eval", t_eval)
    if times.ndim != 1 or (np.diff([span[0], *times, span[1]]) * (span[1] - span[0]) < 0).any():
        raise InputError("t_eval must be a list of times within t_span, in its order")
    return times


def _run(loop: _Loop, integrator: Any, t_eval: Array | None, bound: float) -> Simulation:
    rows = [(integrator.t, integrator.y.copy(), 0.0)] if t_eval is None else []
    times = np.zeros(0) if t_eval is None else t_eval
    ordered = times * integrator.direction
    total, blew_up, start_size = 0.0, False, np.abs(integrator.y).max()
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
    outputs, inputs = loop.dynamics.h(states.T).T, loop.inputs(states.T).T
    return Simulation(t, states, outputs, inputs, costs, np.inf if blew_up else total, blew_up, message)
