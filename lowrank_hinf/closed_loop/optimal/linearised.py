"""The steps of a whole trajectory, linearised about it and solved in order: for a correction of x, or of μ.

With J the Jacobian of f + g u under the feedback, in the direction of the steps, these are
E δx' = J δx + residual  from δx = 0 at the start, and  - Eᵀδμ' = Jᵀδμ + residual  from δμ = 0 at the end.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ...numerics.linalg.dense_chain import DenseChain
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.tall import column_norms
from ...numerics.runtime.checks import Array
from ...solver.trajectories.stepping import Stepper
from ..common.linear_feedback import LinearFeedback
from .mesh import BACKWARD, FORWARD, NODES, Mesh

_DIFFERENCE = 1e-4  # of a state, for a derivative along it that needs few digits


@dataclass(frozen=True)
class JacobianConstants:
    """Which steps get a Jacobian of their own. A deviation from a Jacobian is measured by its integral over time."""

    exact_up_to: int = 40  # states; up to here, dense factors of all steps are faster than sparse solves in Python
    origin_deviation: float = 1.0  # over all steps that use the Jacobian at the origin, whose factors are at hand
    shared_deviation: float = 4.0  # over a run of steps that share one; it is their mean, and so may deviate more


JACOBIANS = JacobianConstants()


class Linearisation:
    """Linearises a system under a linear feedback about whole trajectories.

    Where a method takes `gains`, they have a matrix for each node, and take the place of the constant gain.
    """

    def __init__(self, loop: LinearFeedback) -> None:
        self.loop = loop
        self.gain = loop.gain
        self.direction = loop.direction
        self.is_exact = loop.dynamics.n <= JACOBIANS.exact_up_to
        self._latest: _SharedJacobians | None = None

    def feedback(self, X: Array, gains: Array | None) -> Array:
        """Give the input at each column."""
        return self.gain @ X if gains is None else np.einsum("smn,ns->ms", gains, X)

    def feedback_adjoint(self, V: Array, gains: Array | None) -> Array:
        """Apply the transpose of `feedback`."""
        return self.gain.T @ V if gains is None else np.einsum("smn,ms->ns", gains, V)

    def about(self, mesh: Mesh, X: Array, U: Array, free: Array | None, gains: Array | None) -> "Linearised":
        """Linearise about nodal values. The feedback acts only on the inputs that are `free`, by default all."""
        gains = self.gain if gains is None else gains
        if free is not None:
            gains = free.T[:, :, None] * gains
        if self.is_exact:
            return _ExactJacobians(self.loop, mesh, X, U, gains)
        earlier = self._latest
        self._latest = _SharedJacobians(self, mesh, X, U, gains)
        origin = self.loop.at_origin
        if earlier and origin.shifts.family.costly:  # its factors are most of the memory
            earlier.release(origin, keeping=self._latest.shifts_of(origin))
        return self._latest


class _ExactJacobians:
    """For a small system each node has its own Jacobian, so one solve is a step of Newton's method."""

    is_exact = True

    def __init__(self, loop: LinearFeedback, mesh: Mesh, X: Array, U: Array, gains: Array) -> None:
        n = len(X)
        self._mesh = mesh
        self._inverse_mass = loop.dynamics.inverse_mass
        rates = loop.dynamics.explicit.jacobians(X, U, gains).reshape(len(mesh), NODES, n, n)
        rates *= loop.direction * mesh.lengths[:, None, None, None]
        self._chain = DenseChain(rates, FORWARD.matrix, FORWARD.inflow, FORWARD.at_end)

    def solve(self, residual: Array, backwards: bool) -> Array:
        mesh = self._mesh
        if backwards:
            return self._inverse_mass.T @ self._chain.solve(residual * mesh.weights, True) * (mesh.spans / mesh.weights)
        return np.ascontiguousarray(self._chain.solve(self._inverse_mass @ residual * mesh.spans, False))


class _Segment(NamedTuple):
    """Consecutive `steps` of one `length`, which share a `pencil`."""

    steps: slice
    length: float
    pencil: Pencil


class _SharedJacobians:
    """For any other, segments of steps share one sparse pencil, and the nearly linear ones that at the origin."""

    is_exact = False

    def __init__(self, linear: Linearisation, mesh: Mesh, X: Array, U: Array, gains: Array) -> None:
        self._steppers: dict[bool, list[Stepper]] = {}
        self._segments = []
        states = mesh.means(X)
        inputs = mesh.means(U)
        if gains.ndim > 2:
            gains = np.tensordot(FORWARD.weights, gains.reshape(-1, NODES, *linear.gain.shape), (0, 1))
        gains = np.broadcast_to(gains, (len(mesh), *linear.gain.shape))
        for steps, is_linear in _segments(mesh.lengths, _deviations(linear, states, inputs, gains)):
            if is_linear:
                pencil = linear.loop.at_origin
            else:
                x = states[:, steps].mean(axis=1)
                u = inputs[:, steps].mean(axis=1)
                pencil = linear.loop.at(x, u, gains[steps].mean(axis=0))
            self._segments.append(_Segment(steps, float(mesh.lengths[steps.start]), pencil))

    def solve(self, residual: Array, backwards: bool) -> Array:
        if backwards not in self._steppers:
            pencils = (segment.pencil.T if backwards else segment.pencil for segment in self._segments)
            self._steppers[backwards] = [Stepper(pencil, NODES, backwards) for pencil in pencils]
        pairs = list(zip(self._segments, self._steppers[backwards], strict=True))
        rule = BACKWARD if backwards else FORWARD
        stages = rule.decoupled(residual)
        x = np.zeros(len(residual))
        for segment, stepper in reversed(pairs) if backwards else pairs:
            x = stepper.sweep(segment.length, x, stages[segment.steps])
        return rule.coupled(stages)

    def shifts_of(self, pencil: Pencil) -> set[complex]:
        """Give the shifts at which it solves with this pencil."""
        lengths = (segment.length for segment in self._segments if segment.pencil is pencil)
        return {shift for length in lengths for shift in FORWARD.shifts(length)}

    def release(self, origin: Pencil, keeping: set[complex]) -> None:
        """Free all its factors, but for those of the origin at these shifts."""
        origin.shifts.release(keeping)
        self._steppers = {}
        for segment in self._segments:
            if segment.pencil is not origin:
                segment.pencil.release()


Linearised: TypeAlias = _ExactJacobians | _SharedJacobians


def _deviations(linear: Linearisation, states: Array, inputs: Array, gains: Array) -> Array:
    """Give, for each step, the rate by which its Jacobian deviates from that at the origin, along its own state.

    The nonlinear terms add to the Jacobian, and a limit takes the feedback from it.
    """
    dynamics = linear.loop.dynamics
    forces = dynamics.nonlinear_forces(states, inputs)
    further = dynamics.nonlinear_forces((1 + _DIFFERENCE) * states, (1 + _DIFFERENCE) * inputs)
    of_terms = ((after - before) / _DIFFERENCE for before, after in zip(forces, further, strict=True))
    of_feedback = dynamics.B @ (linear.feedback(states, gains) - linear.gain @ states)
    sizes = np.maximum(column_norms(dynamics.mass.apply(states)), np.finfo(float).tiny)
    return column_norms(sum(of_terms, of_feedback)) / sizes


def _segments(lengths: Array, deviations: Array) -> list[tuple[slice, bool]]:
    """Group the steps that can share a Jacobian, and tell for each group whether that at the origin serves."""
    order = np.argsort(deviations)
    is_linear = np.zeros(len(lengths), bool)
    is_linear[order] = np.cumsum((deviations * lengths)[order]) <= JACOBIANS.origin_deviation

    def can_share(first: int, last: int) -> bool:
        if lengths[last] != lengths[first] or is_linear[last] != is_linear[first]:
            return False
        steps = slice(first, last + 1)
        return is_linear[last] or np.ptp(deviations[steps]) * lengths[steps].sum() <= JACOBIANS.shared_deviation

    segments = []
    start = 0
    for step in range(1, len(lengths) + 1):
        if step == len(lengths) or not can_share(start, step):
            segments.append((slice(start, step), bool(is_linear[start])))
            start = step
    return segments
