"""A system under feedback and under inputs in time: its equations, their Jacobian and the running cost."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, LowrankHinfError, reason_for
from ...numerics.linalg.pencil import Pencil
from ...numerics.runtime.checks import Array, Matrix, dense, real_number
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.scaling import scaled
from ...plants.systems.system import System, checked_system
from ...solver.energy.function import Energy
from ...solver.energy.polynomial import equation_of
from ...solver.feedback.controller import Controller, law_of
from ...solver.feedback.law import Law
from ...solver.hjb.equation import Equation
from .radau import Solver
from .sampled import SampledController, parts_of
from .signals import ScannedSignal, Stretch

Feedback: TypeAlias = Callable[[Array], ArrayLike]
_DIFFERENCES_UP_TO, _DIFFERENCE = 500, 1e-7  # states for which a feedback is differenced, and the relative step
_INVERSES_UP_TO = 64  # states; up to here, dense inverses take less time than the Python around a sparse solve


def cost_equation(
    system: System, controller: Feedback | SampledController | None, eta: float | None, cost: Energy | None
) -> Equation:
    """The one whose running cost a simulation integrates."""
    if isinstance(controller, Energy) or not (
        controller is None or callable(controller) or isinstance(controller, SampledController)
    ):
        raise InputError(
            "controller must be a function from state to input, such as energy.controller(), or a sampled one"
        )
    if not (cost is None or isinstance(cost, Energy)):
        raise InputError(f"cost must be the result of a solve, whose cost is then integrated, not {cost!r}")
    equation = Equation(checked_system(system), "future", 1.0)
    # energy.feedback knows its equation too
    for name, owner in (("controller", getattr(controller, "__self__", controller)), ("cost", cost)):
        if isinstance(owner, SampledController):
            equation = _moved(parts_of(owner)[1], system, f"{name} is {owner!r}")
        elif isinstance(owner, Controller | Energy):
            own = equation_of(owner) if isinstance(owner, Energy) else law_of(owner).equation
            equation = _moved(own, system, f"{name} is {owner!r}")
    if eta is not None and equation.has_weights:
        raise InputError("eta has no part in a regulator's cost; leave it out")
    return equation if eta is None else replace(equation, eta=real_number("eta", eta))


class Loop:
    """States and inputs are columns, in the units of the equation's model. Times count from the start of `stretch`.

    A `Law` is in those units too, and any other controller in the user's.

    `undefined_at` is the latest of the user's states at which the controller gave no finite input, if there was one.
    """

    def __init__(self, equation: Equation, controller: Law | Feedback | None, signal: ScannedSignal | None) -> None:
        self.equation, self.dynamics, self.controller, self.signal = equation, equation.model, controller, signal
        self.stretch = Stretch(0.0, 0.0, -np.inf, np.inf)
        self.undefined_at: Array | None = None
        self._small, self._scaling = self.dynamics.n <= _INVERSES_UP_TO, self.dynamics.scaling
        m = self.dynamics.B.shape[1]
        self.input_peaks = np.zeros(m) if signal is None else self._scaling.inputs.over(signal.peaks)
        self._stepped = self.dynamics.explicit if self._small else self.dynamics
        if isinstance(controller, Controller) and law_of(controller).equation.model is self.dynamics:
            self.controller = law_of(controller)

    def stretches(self, span: Array) -> list[Stretch]:
        """Over each of them the input is smooth."""
        return [Stretch(span[0], span[1], -np.inf, np.inf)] if self.signal is None else self.signal.stretches

    def arrive(self, t: float, x: Array) -> None:
        """Called with the state at the start of each stretch, and at the end of the last."""

    def inputs_at(self, times: Array, X: Array) -> Array:
        """Those of a run that is over, at the user's times."""
        return self.inputs(self.signal_at(times), X)

    def forcing(self, times: Array) -> Array:
        """The part of the input that depends on time."""
        start, _, earliest, latest = self.stretch
        return self.signal_at(np.minimum(np.maximum(start + times, earliest), latest))

    def signal_at(self, times: Array) -> Array:
        """The same at the user's times."""
        if self.signal is None:
            return np.zeros((self.dynamics.B.shape[1], len(times)))
        return self._scaling.inputs.over(self.signal(times))

    def inputs(self, forcing: Array, X: Array) -> Array:
        return forcing if self.controller is None else forcing + self._feedback(X)

    def rates(self, forcing: Array, X: Array) -> Array:
        """x'."""
        return self._stepped.rate(X, self.inputs(forcing, X))

    def forces(self, forcing: Array, X: Array) -> Array:
        """`mass` times x', up to the force of a constraint."""
        return self._stepped.forces(X, self.inputs(forcing, X))

    def mass(self, X: Array) -> Array:
        return self._stepped.mass.apply(X)

    def admissible(self, X: Array) -> Array:
        constraint = self.dynamics.mass.constraint
        return X if constraint is None else constraint.project(X)

    def linearised(self, forcing: Array, x: Array) -> Callable[[Array], tuple[Solver, Solver]]:
        if self._small:
            jacobian, identity = self.jacobian(forcing, x), np.eye(len(x))

            def inverted(shifts: Array) -> tuple[Solver, Solver]:
                inverses = np.linalg.inv(shifts[:, None, None] * identity - jacobian)
                return lambda B: (inverses @ B.T[:, :, None])[:, :, 0].T, inverses[0].real.__matmul__

            return inverted
        pencil = self.pencil(forcing, x)

        def factorised(shifts: Array) -> tuple[Solver, Solver]:
            pencil.release()
            pencil.shifts.prepare(shift for shift in shifts.tolist() if shift.imag)
            first, *others = (pencil.solver(shift if shift.imag else shift.real) for shift in shifts.tolist())

            def each(B: Array) -> Array:
                columns = (solve(-B[:, [j]]) for j, solve in enumerate(others, 1))
                return np.hstack([first(-B[:, :1].real), *columns])

            return each, lambda B: first(-B)

        return factorised

    def jacobian(self, forcing: Array, x: Array) -> Array:
        """Of x', as a dense matrix."""
        drift, gain = self._jacobians(self._stepped, forcing, x)
        whole = dense(drift) if gain is None else dense(drift) + self._stepped.input_matrix(x) @ gain
        return self._stepped.mass.solve(whole)

    def pencil(self, forcing: Array, x: Array) -> Pencil:
        drift, gain = self._jacobians(self.dynamics, forcing, x)
        pencil = self.dynamics.pencil(drift)
        return pencil if gain is None else pencil.with_feedback(dense(self.dynamics.input_matrix(x)), gain.T)

    def require_defined(self, x: Array) -> None:
        """Call the controller once at the start, where a fault can only be its own."""
        try:
            self.inputs(np.zeros((self.dynamics.B.shape[1], 1)), x[:, None])
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, LowrankHinfError):
                raise
            raise InputError(
                f"controller failed on x0, an array of {len(x)} number(s), with {reason_for(error)}; it must take a "
                "state, and a function of time is given as inputs="
            ) from error
        self.refuse_undefined()
        if not np.isfinite(self.forces(self.forcing(np.zeros(1)), x[:, None])).all():
            raise InputError(
                "the rate of the system at the initial state overflows float64, or is not defined; use a smaller "
                "state, within the domain of the plant"
            )

    def refuse_undefined(self) -> None:
        if self.undefined_at is not None:
            state = np.array2string(self.undefined_at, precision=3, threshold=6)
            raise InputError(f"controller returned NaN or an infinite input at the state {state}; define it there")

    def _jacobians(self, dynamics: Dynamics, forcing: Array, x: Array) -> tuple[Matrix, Array | None]:
        """Of f + g u at a fixed u, and of the feedback. Without that, Newton's method converges on shorter steps."""
        X, controller, gain = x[:, None], self.controller, None
        drift = dynamics.jacobian(x, self.inputs(forcing[:, None], X)[:, 0])
        if isinstance(controller, Law):
            gain = controller.jacobian(x)
        elif (given := self._given_jacobian(x)) is not None:
            gain = scaled(self._scaling.inputs.inverse, given, self._scaling.states)
        elif controller is not None and len(x) <= _DIFFERENCES_UP_TO:
            step = _DIFFERENCE * (np.abs(x).max() or 1.0)
            gain = (self._feedback(X + step * np.eye(len(x))) - self._feedback(X)) / step
        return drift, gain if gain is not None and np.isfinite(gain).all() else None

    def _given_jacobian(self, x: Array) -> Array | None:
        """None also if a member of that name means something else, as it does in CasADi."""
        if (jacobian := getattr(self.controller, "jacobian", None)) is None:
            return None
        try:
            return np.reshape(jacobian(self._scaling.states.times(x).copy()), (self.dynamics.B.shape[1], len(x)))
        except (TypeError, ValueError, NotImplementedError):
            return None

    def _feedback(self, X: Array) -> Array:
        if isinstance(self.controller, Law):
            return self.controller(X)
        m, states = self.dynamics.B.shape[1], self._scaling.states.times(X).T
        if self.controller is None or not np.isfinite(states).all():
            return np.zeros((m, len(states)))
        if isinstance(self.controller, Controller):
            return self._scaling.inputs.over(self.controller(states).T)
        found = [np.array(self.controller(x.copy())).ravel() for x in states]
        if any(u.size != m or u.dtype.kind not in "biuf" for u in found):
            raise InputError(
                f"controller must return {m} real number(s), not {found[0]!r}; it takes a state, and a function of "
                "time is given as inputs="
            )
        U = np.array(found, float).reshape(-1, m)
        if not np.isfinite(U).all():
            self.undefined_at = states[~np.isfinite(U).all(axis=1)][0]
        return self._scaling.inputs.over(U.T)


def _moved(equation: Equation, system: System, what: str) -> Equation:
    """The same cost on the system that is simulated."""
    if equation.is_dual:
        raise InputError(f"{what}, which has no state feedback, as it comes from costates; use past_energy")
    if (equation.system.n, equation.system.inputs) != (system.n, system.inputs):
        raise InputError(f"{what}, but the system has {system.n} states and {system.inputs} inputs")
    return equation if equation.system is system else replace(equation, system=system)
