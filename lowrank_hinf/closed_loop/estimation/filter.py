"""One sample of the controller: an extended Kalman filter, and a state feedback on its estimate.

The filter's model has coordinates z and inputs v that are of size 1 on typical trajectories. With set points it also
estimates constant biases, as many as it has measurements. Then it has no steady error on any plant on which it settles
(Pannocchia and Rawlings, 2003), and as it knows the input that was applied, nothing winds up at a limit.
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
from ...solver.feedback.law import InCoordinates
from .target import DIFFERENCE, Target

_ABSURD = 1e8  # times its typical size: a sample is then skipped, and an estimate starts again
_MANY_SENSORS = 8  # more than that, and than twice the order, are merged into as many as the order
_LINEARISATIONS = 3  # of nonlinear sensors in one update: Gauss–Newton steps, each of which squares the error
_DOUBLINGS = 30  # so the covariance at rest is that after a billion samples
_VISIBLE = 1e-4  # the least share of a bias's effect that no state and no other bias explains


class Tuning(NamedTuple):
    """The variance that noise adds in a unit of time, to each coordinate and to each bias; and the biases' first.

    Where the `inputs` act, it adds so many times more, which recovers some of the margins that state feedback has.
    """

    process: float
    drift: float = 0.0
    bias: float = 0.0
    inputs: float = 0.0


@dataclass(frozen=True, eq=False)
class Filter:
    """The outputs of `model` are the sensors, with these `variances` and typical `readings`. u is `sizes` times v.

    `law` gives v from z, and `limits` are two columns of v.
    """

    model: Dynamics
    law: InCoordinates
    sizes: Array
    limits: tuple[Array, Array]
    readings: Array
    variances: Array
    period: float
    substeps: int
    tuning: Tuning
    track: tuple[int, ...] = ()

    @property
    def sensors(self) -> int:
        return len(self.variances)

    @property
    def references(self) -> int:
        return len(self.track)

    @cached_property
    def initial(self) -> Array:
        """The estimate, its covariance, the latest input, and the target."""
        covariance = np.diag(np.append(np.ones(self.model.n), np.full(self._biases.shape[1], self.tuning.bias)))
        target = self.model.n + len(self.sizes) if self.track else 0
        return np.concatenate([np.zeros(len(covariance)), covariance.ravel(), np.zeros(len(self.sizes) + target)])

    @cached_property
    def at_rest(self) -> tuple[Array, Array]:
        """The memory after many samples of zero, and the places in it of all but the covariance.

        The covariance solves a Riccati equation, and each doubling step gives it after twice as many samples.
        """
        size = self.model.n + self._biases.shape[1]
        origin = np.zeros((size, 1))
        no_input = np.zeros((len(self.sizes), 1))
        transition = NUMPY.differenced(self._advanced, origin, no_input, DIFFERENCE, self.substeps)[1]
        C, _, variances, _ = self._linear_part
        first = self.initial[size : size + size**2].reshape(size, size)
        F, P, G = transition.reshape(size, size), self._process_noise.reshape(size, size), C.T / variances @ C
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            covariance = first
            for _ in range(_DOUBLINGS):
                latest = P + F @ np.linalg.solve(np.eye(size) + first @ G, first) @ F.T
                if not np.abs(latest).max() < _ABSURD / size:  # the filter would start again
                    break
                covariance = latest
                F, P, G = doubled(F, P, -G)
                G = -G
        memory = self.initial.copy()
        memory[size : size + size**2] = covariance.ravel()
        return memory, np.r_[:size, size + size**2 : len(memory)]

    def step(self, memory: Array, y: Array, reference: Array, ops: Operations = NUMPY) -> tuple[Array, Array, Array]:
        order, m = self.model.n, len(self.sizes)
        size = order + self._biases.shape[1]
        end = size + size**2
        z, P, held, target = (memory[a:b, :] for a, b in pairwise([0, size, end, end + m, len(memory)]))
        z, P = self._updated(z, P, held, y, ops)
        if self.track:
            target = self.target.improved(target, ops.joined([z[order:, :], reference]), ops)
            v = self.law(z[:order, :] - target[:order, :], ops) + ops.clip(target[order:, :], *self.target.limits)
        else:
            v = self.law(z, ops)
        u = ops.clip(ops.where_below(v, np.inf, v, 0.0), *self.limits)
        predicted, transition = ops.differenced(self._advanced, z, u, DIFFERENCE, self.substeps)
        P = ops.matmul(ops.matmul(transition, P, size), transition, size, transposed=True)
        P = (P + P[np.arange(size**2).reshape(size, size).T.ravel()]) / 2 + self._process_noise
        predicted = ops.where_below(ops.column_sums(predicted * predicted), _ABSURD**2, predicted, 0.0)
        P = ops.where_below(ops.column_sums(P * P), _ABSURD**2, P, self.initial[size:end, None])
        return ops.joined([predicted, P, u, target]), u * self.sizes[:, None], z[:order, :]

    def flow(self, Z: Array, V: Array) -> Array:
        """The states after one period, without biases."""
        Z = np.vstack([Z, np.zeros((self._biases.shape[1], Z.shape[1]))])
        for _ in range(self.substeps):
            Z = self._advanced(Z, V, NUMPY)
        return Z[: self.model.n]

    @cached_property
    def target(self) -> Target:
        return Target(self._imbalance, self.model, self._biases.shape[1], self.readings[list(self.track)], self.limits)

    def _updated(self, prior: Array, P: Array, held: Array, y: Array, ops: Operations) -> tuple[Array, Array]:
        """Nonlinear sensors are linearised again at each result, or a first large error would be taken for certain."""
        (single, others, merging), z = self._rows, prior
        y = y if merging is None else ops.joined([y[single], ops.product(merging, y[others])])
        for _ in range(_LINEARISATIONS if self.model.terms.H else 1):
            z, posterior = self._corrected(prior, P, z, held, y, ops)
        return z, posterior

    def _corrected(
        self, prior: Array, P: Array, point: Array, held: Array, y: Array, ops: Operations
    ) -> tuple[Array, Array]:
        """One measurement after the other, which needs no inverse, and skips any that is missing."""
        if self.model.terms.H:
            expected, jacobian = ops.differenced(self._measured, point, held, DIFFERENCE)
        else:
            expected, jacobian = self._measured(point, held, ops), ops.constant(self._linear_part[0].reshape(-1, 1))
        (variances, readings), size, z = self._linear_part[2:], len(prior), prior
        for i in range(len(variances)):
            row = jacobian[i * size : (i + 1) * size, :]
            spread = ops.matmul(P, row, size)
            innovation = y[i] - expected[i] - (0.0 if z is point else ops.column_sums(row * (z - point)))
            weight = ops.where_below(
                innovation, _ABSURD * readings[i], 1 / (ops.column_sums(row * spread) + variances[i]), 0.0
            )
            z = z + spread * (weight * ops.where_below(innovation, _ABSURD * readings[i], innovation, 0.0))
            P = P - ops.matmul(spread, spread, 1) * weight
        return z, P

    def _advanced(self, Z: Array, V: Array, ops: Operations) -> Array:
        """One exponential Runge–Kutta step of order 2 (Cox and Matthews, 2002)."""
        (linear, first, second), z, V = self._exponentials, Z[: self.model.n, :], self._loaded(Z, V, ops)
        moved = ops.product(linear, ops.joined([z, V]))
        if forces := self.model.nonlinear_forces(z, V, ops):
            moved = moved + ops.product(first, before := sum(forces[1:], forces[0]))
            moved = moved + ops.product(second, sum(self.model.nonlinear_forces(moved, V, ops), -before))
        return ops.joined([moved, Z[self.model.n :, :]]) if self.track else moved

    def _loaded(self, Z: Array, V: Array, ops: Operations) -> Array:
        return V + ops.product(self._biases[: len(V)], Z[self.model.n :, :]) if self.track else V

    def _measured(self, Z: Array, V: Array, ops: Operations) -> Array:
        linear = ops.product(self._linear_part[0], Z) + ops.product(self._linear_part[1], V)
        return sum((term(Z[: self.model.n, :], ops) for term in self.model.terms.H), linear)

    def _imbalance(self, point: Array, held: Array, ops: Operations) -> Array:
        """For a state and an input, with the biases and the set points: the rate, and the errors of those."""
        order, count = self.model.n, self._biases.shape[1]
        Z, V = ops.joined([point[:order, :], held[:count, :]]), point[order:, :]
        places = [self._rows[0].tolist().index(i) for i in self.track]
        misses = (self._measured(Z, V, ops)[places] - held[count:, :]) / self.readings[list(self.track), None]
        return ops.joined([self.model.forces(point[:order, :], self._loaded(Z, V, ops), ops), misses])

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array | None]:
        """The sensors that are read one by one, the others, and a matrix that merges those without loss."""
        every = np.arange(self.sensors)
        others = np.setdiff1d(every, self.track)
        if self.model.terms.H or len(others) <= max(_MANY_SENSORS, 2 * self.model.n):
            return every, every[:0], None
        deviations = np.sqrt(self.variances[others])
        return (
            np.array(self.track, int),
            others,
            np.linalg.qr(self.model.C[others] / deviations[:, None])[0].T / deviations,
        )

    @cached_property
    def _measurements(self) -> tuple[Array, Array, Array, Array]:
        """After the merging: C, D, the variances and the typical readings."""
        (single, others, merging), C = self._rows, self.model.C
        D = np.zeros((len(C), len(self.sizes))) if self.model.D is None else self.model.D
        if merging is None:
            return C, D, self.variances, self.readings
        C, D = (np.vstack([M[single], merging @ M[others]]) for M in (C, D))
        readings = np.append(self.readings[single], np.linalg.norm(C[len(single) :], axis=1) + 1)
        return C, D, np.append(self.variances[single], np.ones(len(merging))), readings

    @cached_property
    def _linear_part(self) -> tuple[Array, Array, Array, Array]:
        """The same with columns for the biases in C."""
        C, D, variances, readings = self._measurements
        return np.hstack([C, np.hstack([D, np.eye(len(C))]) @ self._biases]), D, variances, readings

    @cached_property
    def _biases(self) -> Array:
        """For each, as a column, what it adds to the inputs and to the measurements. Those on inputs come first."""
        (C, D, _, readings), A, m = self._measurements, self.model.A, len(self.sizes)
        candidates, rate = np.diag(np.append(np.ones(m), readings)), np.linalg.norm(A, 2) or 1.0
        effects = np.block([[self.model.B / rate, np.zeros((len(A), len(C)))], [D / readings[:, None], np.eye(len(C))]])
        known, chosen = np.vstack([A / rate, C / readings[:, None]]), list[int]()
        tracked = np.isin(np.arange(len(C)), [self._rows[0].tolist().index(i) for i in self.track])
        for j in [*range(m), *m + np.argsort(tracked, kind="stable")] if self.track else ():
            rest = effects[:, j] - known @ np.linalg.lstsq(known, effects[:, j], rcond=None)[0]
            if len(chosen) < len(C) and np.linalg.norm(rest) > _VISIBLE * np.linalg.norm(effects[:, j]):
                known, chosen = np.column_stack([known, effects[:, j]]), [*chosen, j]
        return candidates[:, chosen]

    @cached_property
    def _process_noise(self) -> Array:
        pushed = self.model.B / (np.linalg.norm(self.model.B, 2) or 1.0)
        of_states = self.tuning.process * (np.eye(self.model.n) + self.tuning.inputs * pushed @ pushed.T)
        return self.period * block_diag(of_states, self.tuning.drift * np.eye(self._biases.shape[1])).reshape(-1, 1)

    @cached_property
    def _exponentials(self) -> tuple[Array, Array, Array]:
        """For a step h: exp(hA) beside h φ₁(hA) B; h φ₁(hA); and h φ₂(hA)."""
        flow, first, second = flow_integrals(self.model.A, h := self.period / self.substeps)
        return np.hstack([flow, first @ self.model.B]), first, second / h
