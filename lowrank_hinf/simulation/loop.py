"""A system under feedback and under inputs in time: its rate, its Jacobian and its running cost."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..energy.controller import Controller
from ..energy.function import Energy
from ..errors import InputError
from ..hjb.equation import Equation
from ..linalg.pencil import Pencil
from ..runtime.checks import Array, dense, real_number
from ..systems.system import PolynomialSystem, dynamics_of
from .rate_table import RateTable
from .signals import Signal, signal_at

Feedback: TypeAlias = Callable[[Array], ArrayLike]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_DIFFERENCES_UP_TO, _DIFFERENCE = 500, 1e-7  # states for which a feedback is differenced, and the relative step


class Loop:
    """States and inputs are columns."""

    def __init__(
        self,
        system: PolynomialSystem,
        controller: Feedback | None,
        signal: Signal | None,
        eta: float | None,
        cost: Energy | None,
    ) -> None:
        self.dynamics, self.controller, self.signal = dynamics_of(system), controller, signal
        self._table = RateTable.of(self.dynamics)
        if isinstance(controller, Energy) or not (controller is None or callable(controller)):
            raise InputError("controller must be a function from state to input, such as energy.controller()")
        if not (cost is None or isinstance(cost, Energy)):
            raise InputError(f"cost must be the result of a solve, whose cost is then integrated, not {cost!r}")
        self.equation = Equation(system, "future", 1.0)
        # energy.feedback knows its equation too
        for name, owner in (("controller", getattr(controller, "__self__", controller)), ("cost", cost)):
            if isinstance(owner, Controller | Energy):
                self.equation = _moved(owner._equation, system, f"{name} is {owner!r}")
        if eta is not None:
            if self.equation.kind == "regulator":
                raise InputError("eta has no part in a regulator's cost; leave it out")
            self.equation = replace(self.equation, eta=real_number("eta", eta))

    def inputs(self, times: Array, X: Array) -> Array:
        U = self._feedback(X)
        return U if self.signal is None else U + signal_at(self.signal, times, len(U))

    def _feedback(self, X: Array) -> Array:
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
        U = self.inputs(np.array([t]), X)
        if self._table is not None:
            return self._table(x, U[:, 0])
        return self.dynamics.mass.solve(self.dynamics.f(X) + self.dynamics.g(X, U))[:, 0]

    def linearised(self, t: float, x: Array) -> Pencil:
        X = x[:, None]
        pencil = self.dynamics.pencil((self._table or self.dynamics).jacobian(x, self.inputs(np.array([t]), X)[:, 0]))
        if self.controller is not None and hasattr(self.controller, "jacobian"):
            gain = np.reshape(self.controller.jacobian(x), (-1, len(x)))
        elif self.controller is not None and len(x) <= _DIFFERENCES_UP_TO:
            step = _DIFFERENCE * (np.abs(x).max() or 1.0)
            gain = (self._feedback(X + step * np.eye(len(x))) - self._feedback(X)) / step
        else:  # Newton's method still converges without the feedback's part, on shorter steps
            return pencil
        return pencil.with_feedback(dense(self.dynamics.g_matrix(x)), gain.T)

    def cost(self, interpolant: Callable[[Array], Array], start: float, end: float) -> float:
        times = start + (end - start) * (_NODES + 1) / 2
        X = interpolant(times)
        return float((end - start) / 2 * _WEIGHTS @ self.equation.running_cost(X, self.inputs(times, X)))

    def response_to(self, peaks: Array, duration: float) -> float:
        """About how large the state gets under inputs of these sizes."""
        forcing = dense(self.dynamics.B @ (peaks * np.array([np.ones(len(peaks)), (-1.0) ** np.arange(len(peaks))])).T)
        return float(np.abs(self.dynamics.pencil().solver(np.e / duration)(forcing)).max())


def _moved(equation: Equation, system: PolynomialSystem, what: str) -> Equation:
    """The same cost on the system that is simulated."""
    if equation.is_dual:
        raise InputError(f"{what}, which has no state feedback, as it comes from costates; use past_energy")
    if (equation.system.n, equation.system.inputs) != (system.n, system.inputs):
        raise InputError(f"{what}, but the system has {system.n} states and {system.inputs} inputs")
    return replace(equation, system=system)
