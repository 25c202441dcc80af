"""The steps of a whole trajectory, linearised about it and solved in order: for a correction of x, or of μ.

With J the Jacobian of f + g u under the feedback, in the direction of the steps, these are
E δx' = J δx + residual  from δx = 0 at the start, and  - Eᵀδμ' = Jᵀδμ + residual  from δμ = 0 at the end.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np

from ...numerics.linalg.dense_chain import DenseChain
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.tall import column_norms
from ...numerics.runtime.checks import Array, dense
from ...plants.systems.dynamics import Dynamics
from ...solver.trajectories.stepping import Stepper
from .mesh import BACKWARD, FORWARD, NODES, Mesh

EXACT_UP_TO = 40  # states; up to here, dense factors of all steps take less time than the Python around sparse solves
_STRETCH = 1e-4  # of a state, for a difference along it
_DRIFT = 1.0  # steps share a Jacobian while the integral of its deviation over them stays below this


class Linearisation:
    """For a system under the feedback u = `gain` x, in the `direction` of time in which that is stable."""

    def __init__(self, dynamics: Dynamics, gain: Array, direction: float) -> None:
        self.dynamics, self.gain, self.direction = dynamics, gain, direction
        self.is_exact = dynamics.n <= EXACT_UP_TO
        self._latest: _Pencils | None = None

    def feedback(self, X: Array, gains: Array | None) -> Array:
        """At each column, with `gains` in the place of the constant one if they are given."""
        return self.gain @ X if gains is None else np.einsum("smn,ns->ms", gains, X)

    def through_feedback(self, V: Array, gains: Array | None) -> Array:
        """The transpose of `feedback`."""
        return self.gain.T @ V if gains is None else np.einsum("smn,ms->ns", gains, V)

    def about(self, mesh: Mesh, X: Array, U: Array, free: Array | None, gains: Array | None) -> "Linearised":
        """The feedback acts only on the inputs that are `free` of their limits, by default all."""
        gains = self.gain if gains is None else gains
        gains = gains if free is None else free.T[:, :, None] * gains
        if self.is_exact:
            return _Exact(self, mesh, X, U, gains)
        before, self._latest = self._latest, _Pencils(self, mesh, X, U, gains)
        if before and self.origin.shifts.family.costly:  # its factors are most of the memory
            before.release(self.origin, keeping=self._latest.shifts_of(self.origin))
        return self._latest

    @cached_property
    def origin(self) -> Pencil:
        return self.pencil(None, np.zeros(len(self.gain)), self.gain)

    def slow_solver(self, R: Array) -> Array:
        """With the closed loop at the origin, shifted by its slowest rate."""
        return self.origin.solver(self.origin.shifts.near(self.origin.slowest_rate).real)(R)

    def pencil(self, x: Array | None, u: Array, gain: Array) -> Pencil:
        """At one state, or at zero, with this feedback."""
        dynamics = self.dynamics
        A, B = (dynamics.A, dynamics.B) if x is None else (dynamics.jacobian(x, u), dynamics.input_matrix(x))
        pencil, gain = dynamics.pencil(A if self.direction > 0 else -A), self.direction * gain.T
        return pencil.with_feedback(dense(B), np.ascontiguousarray(gain)) if gain.any() else pencil


class _Exact:
    """For a small system: each step's matrix has the Jacobian of each node."""

    is_exact = True

    def __init__(self, of: Linearisation, mesh: Mesh, X: Array, U: Array, gains: Array) -> None:
        n, self.mesh, self.inverse_mass = len(X), mesh, of.dynamics.inverse_mass
        rates = of.dynamics.explicit.jacobians(X, U, gains).reshape(len(mesh), NODES, n, n)
        rates *= of.direction * mesh.lengths[:, None, None, None]
        self.chain = DenseChain(rates, FORWARD.matrix, FORWARD.inflow, FORWARD.at_end)

    def solve(self, residual: Array, backwards: bool) -> Array:
        mesh = self.mesh
        if backwards:
            return self.inverse_mass.T @ self.chain.solve(residual * mesh.weights, True) * (mesh.spans / mesh.weights)
        return np.ascontiguousarray(self.chain.solve(self.inverse_mass @ residual * mesh.spans, False))


class _Pencils:
    """For any other: runs of steps share one sparse pencil, and the nearly linear ones that at the origin."""

    is_exact = False

    def __init__(self, of: Linearisation, mesh: Mesh, X: Array, U: Array, gains: Array) -> None:
        dynamics, self.runs = of.dynamics, []
        self._steppers: dict[bool, list[Stepper]] = {}
        means, inputs = mesh.by_step(X) @ FORWARD.weights, mesh.by_step(U) @ FORWARD.weights
        if gains.ndim > 2:
            gains = np.tensordot(FORWARD.weights, gains.reshape(-1, NODES, *of.gain.shape), (0, 1))
        gains = np.broadcast_to(gains, (len(mesh), *of.gain.shape))
        # What the nonlinear terms add to the Jacobian along the state and the input, and what a limit takes from it.
        forces, further = (dynamics.nonlinear_forces(size * means, size * inputs) for size in (1, 1 + _STRETCH))
        taken = dynamics.B @ (of.feedback(means, gains) - of.gain @ means)
        added = sum(((after - before) / _STRETCH for before, after in zip(forces, further, strict=True)), taken)
        rates = column_norms(added) / np.maximum(column_norms(dynamics.mass.apply(means)), np.finfo(float).tiny)
        for steps, is_linear in _runs(mesh.lengths, rates):
            x, u = (values[:, steps].mean(axis=1) for values in (means, inputs))
            pencil = of.origin if is_linear else of.pencil(x, u, gains[steps].mean(axis=0))
            self.runs.append((steps, float(mesh.lengths[steps.start]), pencil))

    def solve(self, residual: Array, backwards: bool) -> Array:
        if backwards not in self._steppers:
            self._steppers[backwards] = [Stepper(P.T if backwards else P, NODES, backwards) for *_, P in self.runs]
        runs = list(zip(self.runs, self._steppers[backwards], strict=True))
        rule = BACKWARD if backwards else FORWARD
        stages, x = rule.decoupled(residual), np.zeros(len(residual))
        for (steps, h, _), stepper in runs[::-1] if backwards else runs:
            x = stepper.sweep(h, x, stages[steps])
        return rule.coupled(stages)

    def shifts_of(self, pencil: Pencil) -> set[complex]:
        return {shift for _, h, own in self.runs if own is pencil for shift in FORWARD.shifts(h)}

    def release(self, origin: Pencil, keeping: set[complex]) -> None:
        """All its factors, but for those of the origin at these shifts."""
        origin.shifts.release(keeping)
        self._steppers = {}
        for *_, pencil in self.runs:
            if pencil is not origin:
                pencil.release()


Linearised: TypeAlias = _Exact | _Pencils  # if it `is_exact`, one solve is a step of Newton's method


def _runs(lengths: Array, rates: Array) -> list[tuple[slice, bool]]:
    """Runs of steps of one length, and whether the Jacobian at the origin serves for each."""
    order = np.argsort(rates)
    linear = np.zeros(len(rates), bool)
    linear[order] = np.cumsum((rates * lengths)[order]) <= _DRIFT
    runs, start = [], 0
    for k in range(1, len(rates) + 1):
        alike = k < len(rates) and lengths[k] == lengths[start] and linear[k] == linear[start]
        if not (alike and (linear[k] or np.ptp(rates[start : k + 1]) * lengths[start : k + 1].sum() <= 4 * _DRIFT)):
            runs.append((slice(start, k), bool(linear[start])))
            start = k
    return runs
