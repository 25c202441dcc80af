"""One sample of the controller: an extended Kalman filter, and a state feedback on its estimate.

The filter's model has coordinates z and inputs v that are of size 1 on typical trajectories. With set points it also
estimates constant biases, as many as it has measurements. Then it has no steady error on any plant on which it settles
(Pannocchia and Rawlings, 2003), and as it knows the input that was applied, nothing winds up at a limit.

An *estimate* is the coordinates above the biases. A matrix that varies is one column, with its rows in turn.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...numerics.linalg.exponential import doubled, flow_integrals
from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.dynamics import Dynamics
from ...solver.feedback.law import Law
from ...solver.hjb.limits import Limits
from .measurements import Measurements, observable_biases
from .target import DIFFERENCE, Target

# A saved controller is run by this code again, so none of these is for tuning.
_ABSURD = 1e8  # times its typical size; a sample is then skipped, and an estimate starts again
_LINEARISATIONS = 3  # of nonlinear sensors in one update, which are Gauss–Newton steps that each square the error
_DOUBLINGS = 30  # so that the covariance at rest is that after a billion samples


class ProcessNoise(NamedTuple):
    """The variance that noise adds in a unit of time: `process` to each coordinate, and `drift` to each bias.

    `bias` is the first variance of a bias. Where the `inputs` act, the noise is so many times stronger, which recovers
    some of the margins that state feedback has (Doyle and Stein, 1979).
    """

    process: float
    drift: float = 0.0
    bias: float = 0.0
    inputs: float = 0.0


class _Layout(NamedTuple):
    """The rows of the memory that hold each of its parts."""

    estimate: slice
    covariance: slice
    held_input: slice
    target: slice


@dataclass(frozen=True, eq=False)
class Filter:
    """The outputs of `model` are the sensors, which have these `variances` and typical `sensor_sizes`.

    The `law` of z gives `law_sizes` times v, and the user's input is `input_sizes` times v. `limits` are those of v.
    """

    model: Dynamics
    law: Law
    law_sizes: Array
    input_sizes: Array
    limits: Limits
    sensor_sizes: Array
    variances: Array
    period: float
    substeps: int
    noise: ProcessNoise
    track: tuple[int, ...] = ()

    @property
    def sensors(self) -> int:
        return len(self.variances)

    @property
    def references(self) -> int:
        return len(self.track)

    @cached_property
    def initial(self) -> Array:
        """The memory before the first sample."""
        memory = np.zeros(self._layout.target.stop)
        variances = np.append(np.ones(self.model.n), np.full(self._biases.shape[1], self.noise.bias))
        memory[self._layout.covariance] = np.diag(variances).ravel()
        return memory

    @cached_property
    def at_rest(self) -> tuple[Array, Array]:
        """The memory after many samples of zero, and the places in it of all but the covariance."""
        memory = self.initial.copy()
        memory[self._layout.covariance] = self._settled_covariance().ravel()
        return memory, np.delete(np.arange(len(memory)), self._layout.covariance)

    @cached_property
    def target(self) -> Target:
        return Target(self._imbalance, self.model, self._biases.shape[1], len(self.track), self.limits)

    def step(self, memory: Array, y: Array, reference: Array, ops: Operations = NUMPY) -> tuple[Array, Array, Array]:
        """Update the estimate with the samples y, apply the law to it, and predict the next one."""
        order = self.model.n
        prior, covariance, held_input, target = (memory[rows, :] for rows in self._layout)
        estimate, covariance = self._updated(prior, covariance, held_input, y, ops)
        if self.track:
            target = self.target.improved(target, ops.joined([estimate[order:, :], reference]), ops)
            feedback = self._feedback(estimate[:order, :] - target[:order, :], ops)
            wanted = feedback + ops.clip(target[order:, :], *self.target.limits)
        else:
            wanted = self._feedback(estimate, ops)
        v = ops.clip(ops.where_below(wanted, np.inf, wanted, 0.0), *self.limits)
        predicted, covariance = self._predicted(estimate, covariance, v, ops)
        return ops.joined([predicted, covariance, v, target]), v * self.input_sizes[:, None], estimate[:order, :]

    def flow(self, Z: Array, V: Array) -> Array:
        """Give the coordinates after one period, without biases."""
        estimates = np.vstack([Z, np.zeros((self._biases.shape[1], Z.shape[1]))])
        for _ in range(self.substeps):
            estimates = self._advanced(estimates, V, NUMPY)
        return estimates[: self.model.n]

    def _feedback(self, Z: Array, ops: Operations) -> Array:
        return self.law(Z, ops) / self.law_sizes[:, None]

    def _updated(self, prior: Array, P: Array, held_input: Array, y: Array, ops: Operations) -> tuple[Array, Array]:
        """Nonlinear sensors are linearised again at each result, or a first large error would be taken for certain."""
        measured = self._measurements.from_samples(y, ops)
        estimate = prior
        for _ in range(_LINEARISATIONS if self.model.terms.H else 1):
            estimate, posterior = self._corrected(prior, P, estimate, held_input, measured, ops)
        return estimate, posterior

    def _corrected(
        self, prior: Array, P: Array, point: Array, held_input: Array, measured: Array, ops: Operations
    ) -> tuple[Array, Array]:
        """Apply Kalman's update, linearised at `point`, for one measurement after the other.

        That needs no inverse, and skips any measurement that is missing.
        """
        if self.model.terms.H:
            expected, jacobian = ops.differenced(self._expected, point, held_input, DIFFERENCE)
        else:
            expected = self._expected(point, held_input, ops)
            jacobian = ops.constant(self._measurement_matrix.reshape(-1, 1))
        size = len(prior)
        estimate = prior
        for i, variance in enumerate(self._measurements.variances):
            row = jacobian[i * size : (i + 1) * size, :]
            cross_covariance = ops.matmul(P, row, size)
            innovation = (
                measured[i] - expected[i] - (0.0 if estimate is point else ops.column_sums(row * (estimate - point)))
            )
            largest = _ABSURD * self._measurements.sizes[i]
            weight = ops.where_below(innovation, largest, 1 / (ops.column_sums(row * cross_covariance) + variance), 0.0)
            estimate = estimate + cross_covariance * (weight * ops.where_below(innovation, largest, innovation, 0.0))
            P = P - ops.matmul(cross_covariance, cross_covariance, 1) * weight
        return estimate, P

    def _predicted(self, estimate: Array, P: Array, v: Array, ops: Operations) -> tuple[Array, Array]:
        """Advance the estimate and its covariance by one period. Either starts again if it has become absurd."""
        size = self._size
        estimate, transition = ops.differenced(self._advanced, estimate, v, DIFFERENCE, self.substeps)
        P = ops.matmul(ops.matmul(transition, P, size), transition, size, transposed=True)
        transposed = np.arange(size**2).reshape(size, size).T.ravel()
        P = (P + P[transposed]) / 2 + self._process_covariance
        estimate = ops.where_below(ops.column_sums(estimate * estimate), _ABSURD**2, estimate, 0.0)
        P = ops.where_below(ops.column_sums(P * P), _ABSURD**2, P, self.initial[self._layout.covariance, None])
        return estimate, P

    def _advanced(self, estimates: Array, V: Array, ops: Operations) -> Array:
        """Take one exponential Runge–Kutta step of order 2 (Cox and Matthews, 2002)."""
        linear, first_weight, second_weight = self._exponentials
        Z = estimates[: self.model.n, :]
        V = self._with_loads(estimates, V, ops)
        moved = ops.product(linear, ops.joined([Z, V]))
        if self.model.terms.F or self.model.terms.G:
            first, *others = self.model.nonlinear_forces(Z, V, ops)
            forces = sum(others, first)
            moved = moved + ops.product(first_weight, forces)
            moved = moved + ops.product(second_weight, sum(self.model.nonlinear_forces(moved, V, ops), -forces))
        return ops.joined([moved, estimates[self.model.n :, :]]) if self.track else moved

    def _with_loads(self, estimates: Array, V: Array, ops: Operations) -> Array:
        """Add the biases on the inputs."""
        return V + ops.product(self._biases[: len(V)], estimates[self.model.n :, :]) if self.track else V

    def _expected(self, estimates: Array, V: Array, ops: Operations) -> Array:
        """Give the measurements that these estimates and inputs would cause."""
        linear = ops.product(self._measurement_matrix, estimates) + ops.product(self._measurements.D, V)
        return sum((term(estimates[: self.model.n, :], ops) for term in self.model.terms.H), linear)

    def _imbalance(self, point: Array, given: Array, ops: Operations) -> Array:
        """Give the rate above the errors of the tracked sensors.

        `point` is a state above an input, and `given` the biases above the set points.
        """
        order = self.model.n
        biases = self._biases.shape[1]
        estimates = ops.joined([point[:order, :], given[:biases, :]])
        V = point[order:, :]
        tracked = self._expected(estimates, V, ops)[self._measurements.tracked]
        errors = (tracked - given[biases:, :]) / self.sensor_sizes[list(self.track), None]
        return ops.joined([self.model.forces(point[:order, :], self._with_loads(estimates, V, ops), ops), errors])

    def _settled_covariance(self) -> Array:
        """Solve the filter's Riccati equation at rest. Each doubling step gives it after twice as many samples."""
        size = self._size
        no_input = np.zeros((len(self.input_sizes), 1))
        _, transition = NUMPY.differenced(self._advanced, np.zeros((size, 1)), no_input, DIFFERENCE, self.substeps)
        C = self._measurement_matrix
        first = self.initial[self._layout.covariance].reshape(size, size)
        # Any number of samples takes the covariance P to  added + F (I + P information)⁻¹ P Fᵀ.
        F = transition.reshape(size, size)
        added = self._process_covariance.reshape(size, size)
        information = C.T / self._measurements.variances @ C
        covariance = first
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(_DOUBLINGS):
                latest = added + F @ np.linalg.solve(np.eye(size) + first @ information, first) @ F.T
                if not np.abs(latest).max() < _ABSURD / size:  # the filter would start again
                    break
                covariance = latest
                F, added, negated = doubled(F, added, -information)
                information = -negated
        return covariance

    @cached_property
    def _measurements(self) -> Measurements:
        return Measurements.of(self.model, self.variances, self.sensor_sizes, self.track)

    @cached_property
    def _biases(self) -> Array:
        return observable_biases(self.model, self._measurements)

    @property
    def _size(self) -> int:
        """That of an estimate."""
        return self.model.n + self._biases.shape[1]

    @cached_property
    def _layout(self) -> _Layout:
        m = len(self.input_sizes)
        lengths = [self._size, self._size**2, m, self.model.n + m if self.track else 0]
        return _Layout(*(slice(start, stop) for start, stop in pairwise(np.cumsum([0, *lengths]).tolist())))

    @cached_property
    def _measurement_matrix(self) -> Array:
        """It takes an estimate to the linear part of the measurements."""
        C = self._measurements.C
        return np.hstack([C, np.hstack([self._measurements.D, np.eye(len(C))]) @ self._biases])

    @cached_property
    def _process_covariance(self) -> Array:
        """What the noise adds to the covariance in one period."""
        B = self.model.B / (np.linalg.norm(self.model.B, 2) or 1.0)
        of_states = self.noise.process * (np.eye(self.model.n) + self.noise.inputs * B @ B.T)
        return self.period * block_diag(of_states, self.noise.drift * np.eye(self._biases.shape[1])).reshape(-1, 1)

    @cached_property
    def _exponentials(self) -> tuple[Array, Array, Array]:
        """For a step h: exp(hA) beside h φ₁(hA) B; h φ₁(hA); and h φ₂(hA)."""
        h = self.period / self.substeps
        flow, first, second = flow_integrals(self.model.A, h)
        return np.hstack([flow, first @ self.model.B]), first, second / h
