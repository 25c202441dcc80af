"""The filters that there are to choose from: on which basis, of which order, and with which noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.memo import memoised
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.protocol import Terms
from ...solver.feedback.law import InCoordinates, Law
from ...solver.hjb.surrogate import Surrogate, galerkin_tests
from ..optimal.formulations import Departure
from .filter import Filter, Tuning
from .refusals import require_short_period

MOST_ORDER = 48  # a step takes the cube of it
_FAINTEST = 1e-3  # of the largest direction of the snapshots: the weight of all others, and of a sensor's own size
_TERMS_ACCURACY, _SPREAD = 0.01, 0.3  # of the cubature; and how far an estimate may be off, beside a typical state
_LEFT_OUT = 10  # times the variance of the part of a reading that the basis leaves out, as that is not white
_STEP_ERROR, _MOST_SUBSTEPS = 0.01, 64  # of a state, over one period
_FIRST_BIAS = 0.01  # its variance; with more, the filter takes the initial state for a bias
_STATES_WEIGHT = 0.3  # of the states themselves, beside the sensors and the feedback, in a balanced basis

Basis = Literal["POD", "balanced"]


class Choice(NamedTuple):
    """Over the horizon, noise adds the variance `process` to a coordinate, and `bias` times that to a bias.

    `inputs` is as for `Tuning`. A `linear` filter has the linear feedback too.
    """

    order: int
    basis: Basis = "POD"
    process: float = 1e-2
    bias: float = 1e2
    inputs: float = 1e2
    linear: bool = False


@dataclass(frozen=True, eq=False)
class Scaled:
    """A law in coordinates, whose inputs are divided by these columns."""

    law: InCoordinates
    sizes: Array

    def __call__(self, Z: Array, ops: Operations = NUMPY) -> Array:
        return self.law(Z, ops) / self.sizes


def gauged(surrogate: Surrogate, gauge: Dynamics) -> Dynamics:
    """The surrogate's model, with the outputs that `gauge` has on the full one."""
    if surrogate.V is None:
        return gauge
    model, (F, G, H) = surrogate.equation.model, surrogate.equation.model.terms
    return replace(model, C=dense(gauge.C @ surrogate.V), D=gauge.D, terms=Terms(F, G, H if gauge.terms.H else ()))


@dataclass(frozen=True, eq=False)
class Candidates:
    """For the `law` of the `full` problem. They are projections of an accurate `surrogate`, whose problem is `small`.

    X and U are snapshots of the law's closed loop on that, and `gauge` has its sensors.
    """

    full: Departure
    law: Law
    surrogate: Surrogate
    small: Departure
    gauge: Dynamics
    X: Array
    U: Array
    noise: Array
    period: float
    horizon: float
    track: tuple[int, ...]

    @property
    def top(self) -> int:
        """The highest order."""
        return self.factor.shape[1]

    @cached_property
    def factor(self) -> Array:
        """Of the covariance of the states, with orthogonal columns of falling size."""
        loop, snapshots = self.small.linear.origin, self.X / np.sqrt(self.X.shape[1])
        model = self.small.equation.model
        others = np.eye(model.n) if model.n <= 4 * MOST_ORDER else self.small.linear.slow_solver(dense(model.B))
        others = _FAINTEST * np.linalg.norm(snapshots, 2) * loop.projected(others / np.linalg.norm(others, 2))
        return principal_factor([snapshots, others], _FAINTEST / 10, min(MOST_ORDER, model.dimension))

    @cached_property
    def sizes(self) -> Array:
        """Of typical inputs, in the model's units."""
        sizes = np.sqrt((self.U**2).mean(axis=1))
        return np.maximum(sizes, _FAINTEST * sizes.max() or 1.0)

    @cached_property
    def readings(self) -> Array:
        """The typical size of each sensor's."""
        linear = np.linalg.norm(self.gauge.C @ self.factor, axis=1)
        sizes = np.maximum(np.sqrt((self.gauge.outputs(self.X, None) ** 2).mean(axis=1)), linear)
        return np.where(sizes > 0, sizes, np.where(self.noise > 0, self.noise, 1.0))

    def filter(self, choice: Choice) -> Filter:
        model, V, left_out, substeps = self._projection(choice.order, choice.basis)
        law, substeps = (self.full.linear_law, 1) if choice.linear else (self.law, substeps)
        model = replace(model, terms=Terms()) if choice.linear else model
        variances = self.noise**2 + _LEFT_OUT * left_out + (_FAINTEST * self.readings) ** 2
        drift = choice.bias * choice.process
        tuning = Tuning(choice.process / self.horizon, drift / self.horizon, min(drift, _FIRST_BIAS), choice.inputs)
        return self._filter(model, law, V, variances, substeps, tuning, () if choice.linear else self.track)

    def require_feasible(self) -> None:
        """Refuses a period that is too long, and sensors that cannot be tracked."""
        model, V, *_ = self._projection(self.top, "POD")
        require_short_period(model.A, model.B, self.law.gain @ V / self.sizes[:, None], self.period)
        if self.track:
            _ = self.filter(Choice(self.top)).target

    def basis(self, choice: Choice) -> Array:
        """From the filter's coordinates to the user's state."""
        return self.full.equation.model.scaling.states.times(self._projection(choice.order, choice.basis)[1])

    def _filter(
        self,
        model: Dynamics,
        law: Law,
        V: Array,
        variances: Array,
        substeps: int,
        tuning: Tuning,
        track: tuple[int, ...],
    ) -> Filter:
        sizes = self.sizes[:, None]
        controls = self.full.equation.players[:, None] > 0
        lower, upper = (np.where(controls, limit / sizes, 0.0) for limit in self.full.limits or (-np.inf, np.inf))
        given = self.full.equation.model.scaling.inputs.times(self.sizes)
        small = Scaled(law.restricted(V), sizes)
        return Filter(
            model, small, given, (lower, upper), self.readings, variances, self.period, substeps, tuning, track
        )

    @memoised
    def _projection(self, order: int, basis: Basis) -> tuple[Dynamics, Array, Array, int]:
        """The model, its basis on the full one, the variance that it leaves out of each reading, and its substeps."""
        equation, rng = self.small.equation, np.random.default_rng(0)
        V = self.factor[:, :order]
        V, W = (V, galerkin_tests(equation.model.mass, V)) if basis == "POD" else (M[:, :order] for M in self._balanced)
        Z = W.T @ equation.model.mass.apply(self.X)

        def draw(count: int) -> Array:
            return Z[:, rng.integers(Z.shape[1], size=count)] + _SPREAD * rng.standard_normal((len(Z), count))

        model = gauged(Surrogate.of(equation, V, W, draw, _TERMS_ACCURACY, rng), self.gauge)
        left_out = ((self.gauge.outputs(self.X, None) - model.outputs(Z, None)) ** 2).mean(axis=1)
        (F, G, H), sizes = model.terms, self.sizes
        terms = Terms(F, tuple((j, g.projected(sizes[j] * np.eye(len(Z)), None)) for j, g in G), H)
        model = replace(model, B=model.B * sizes, D=None if model.D is None else model.D * sizes, terms=terms)
        V = self.surrogate.states(V)
        return (
            model,
            V,
            left_out,
            _substeps(self._filter(model, self.law, V, left_out, 1, Tuning(0), ()), Z, self.U / sizes[:, None]),
        )

    @cached_property
    def _balanced(self) -> tuple[Array, Array]:
        """The states against what the sensors and the feedback see of them over time. The coordinates stay white."""
        F, linear, mass = self.factor, self.small.linear, self.small.equation.model.mass
        seen = dense(self.gauge.C @ F) / self.readings[:, None], linear.gain @ F / self.sizes[:, None]
        duals = np.linalg.pinv(F).T
        rows = [duals @ principal_factor(unit_norm(block.T), _FAINTEST) for block in seen]
        rows.append(_STATES_WEIGHT * F / np.linalg.norm(F.T @ F))
        observed = Gramians(linear.origin).factor(np.hstack(rows), _FAINTEST / 10, 2 * MOST_ORDER, adjoint=True)
        left, values, right = np.linalg.svd(observed.T @ mass.apply(F), full_matrices=False)
        return F @ right.T, observed @ left / values


def _substeps(one: Filter, Z: Array, V: Array) -> int:
    """The fewest that predict nearly all snapshots as twice as many do."""
    coarse = one.flow(Z, V)
    while one.substeps < _MOST_SUBSTEPS:
        fine = (finer := replace(one, substeps=2 * one.substeps)).flow(Z, V)
        if (np.linalg.norm(fine - coarse, axis=0) <= _STEP_ERROR * np.linalg.norm(Z, axis=0)).mean() >= 1 - _STEP_ERROR:
            break
        one, coarse = finer, fine
    return one.substeps
