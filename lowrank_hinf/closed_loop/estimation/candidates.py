"""The filters that there are to choose from: on which basis, of which order, and with which noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.square_root import HankelFactors
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.memo import memoised
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.protocol import Terms
from ...solver.feedback.law import Law
from ...solver.hjb.surrogate import Surrogate, galerkin_tests
from ..common.pod import ReducedProblem
from ..common.regulation import Regulation
from .filter import Filter, ProcessNoise
from .refusals import require_short_period

Basis = Literal["POD", "balanced"]

_MOST_SUBSTEPS = 64  # of the filter's prediction over one period, each of which costs as much as the first


@dataclass(frozen=True)
class FilterConstants:
    """What all candidates have in common."""

    most_order: int = 48  # a step takes the cube of it
    faintest: float = 1e-3  # of the largest direction, input or reading; the size that every other has at least
    terms_accuracy: float = 0.01  # of the cubature of the filter's model, whose errors the measurements correct
    estimate_spread: float = 0.3  # how far an estimate may be off, beside a typical state; the cubature must hold there
    left_out_weight: float = 10  # times the variance of what the basis leaves out of a reading, as that is not white
    step_error: float = 0.01  # of a prediction over one period, and the share of the snapshots that may have more
    first_bias: float = 0.01  # the variance of a bias at the start; with more, the initial state is taken for one
    states_weight: float = 0.3  # of the states themselves in a balanced basis, beside the sensors and the feedback


FILTERS = FilterConstants()


class Choice(NamedTuple):
    """Over the horizon, noise adds the variance `process` to a coordinate, and `bias` times that to a bias.

    `inputs` is as for `ProcessNoise`. A `linear` filter has the linear feedback too. The defaults start the tuning.
    """

    order: int
    basis: Basis = "POD"
    process: float = 1e-2
    bias: float = 1e2
    inputs: float = 1e2
    linear: bool = False


class _Projection(NamedTuple):
    """A filter's `model`, and its basis V on the full one. `left_out` is the variance it misses of each reading."""

    model: Dynamics
    V: Array
    left_out: Array
    substeps: int = 1


def with_sensors(surrogate: Surrogate, measurement_model: Dynamics) -> Dynamics:
    """Give the surrogate's model, with the outputs that the `measurement_model` has on the full one."""
    if surrogate.V is None:
        return measurement_model
    model = surrogate.equation.model
    terms = model.terms if measurement_model.terms.H else model.terms._replace(H=())
    return replace(model, C=dense(measurement_model.C @ surrogate.V), D=measurement_model.D, terms=terms)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The filters for the `law` of the `full` problem. They are projections of the accurate `reduced` one.

    X and U are snapshots of the law's closed loop on that, and `measurement_model` is that with the sensors.
    """

    full: Regulation
    law: Law
    reduced: ReducedProblem
    measurement_model: Dynamics
    X: Array
    U: Array
    noise: Array
    period: float
    horizon: float
    track: tuple[int, ...]

    @property
    def highest_order(self) -> int:
        return self.covariance_factor.shape[1]

    @cached_property
    def covariance_factor(self) -> Array:
        """That of the states, with orthogonal columns of falling size. Directions outside the snapshots are faint."""
        linear = self.reduced.regulation.linear
        model = linear.dynamics
        snapshots = self.X / np.sqrt(self.X.shape[1])
        can_take_all = model.n <= 4 * FILTERS.most_order
        others = np.eye(model.n) if can_take_all else linear.slow_response(dense(model.B))
        others = linear.at_origin.projected(others / np.linalg.norm(others, 2))
        faint = FILTERS.faintest * np.linalg.norm(snapshots, 2) * others
        return principal_factor([snapshots, faint], FILTERS.faintest / 10, min(FILTERS.most_order, model.dimension))

    @cached_property
    def input_sizes(self) -> Array:
        """Those of typical inputs, in the model's units."""
        sizes = np.sqrt((self.U**2).mean(axis=1))
        return np.maximum(sizes, FILTERS.faintest * sizes.max() or 1.0)

    @cached_property
    def sensor_sizes(self) -> Array:
        """Those of typical readings."""
        of_snapshots = np.sqrt((self.measurement_model.outputs(self.X, None) ** 2).mean(axis=1))
        of_linear_part = np.linalg.norm(self.measurement_model.C @ self.covariance_factor, axis=1)
        sizes = np.maximum(of_snapshots, of_linear_part)
        return np.where(sizes > 0, sizes, np.where(self.noise > 0, self.noise, 1.0))

    def filter(self, choice: Choice) -> Filter:
        projection = self._projection(choice.order, choice.basis)
        floor = (FILTERS.faintest * self.sensor_sizes) ** 2
        variances = self.noise**2 + FILTERS.left_out_weight * projection.left_out + floor
        drift = choice.bias * choice.process
        noise = ProcessNoise(
            process=choice.process / self.horizon,
            drift=drift / self.horizon,
            bias=min(drift, FILTERS.first_bias),
            inputs=choice.inputs,
        )
        if choice.linear:
            linear = projection._replace(model=replace(projection.model, terms=Terms()), substeps=1)
            return self._filter(linear, self.full.linear_law, variances, noise, track=())
        return self._filter(projection, self.law, variances, noise, self.track)

    def require_feasible(self) -> None:
        """Refuse a period that is too long, and sensors that cannot be tracked."""
        projection = self._projection(self.highest_order, "POD")
        gain = self.law.gain @ projection.V / self.input_sizes[:, None]
        require_short_period(projection.model.A, projection.model.B, gain, self.period)
        if self.track:
            _ = self.filter(Choice(self.highest_order)).target

    def basis(self, choice: Choice) -> Array:
        """Give the matrix that takes the filter's coordinates to the user's state."""
        return self.full.equation.model.scaling.states.times(self._projection(choice.order, choice.basis).V)

    def _filter(
        self, projection: _Projection, law: Law, variances: Array, noise: ProcessNoise, track: tuple[int, ...]
    ) -> Filter:
        is_control = self.full.equation.players[:, None] > 0
        limits = self.full.limits or (-np.inf, np.inf)
        lower, upper = (np.where(is_control, limit / self.input_sizes[:, None], 0.0) for limit in limits)
        return Filter(
            model=projection.model,
            law=law.restricted(projection.V),
            law_sizes=self.input_sizes,
            input_sizes=self.full.equation.model.scaling.inputs.times(self.input_sizes),
            limits=(lower, upper),
            sensor_sizes=self.sensor_sizes,
            variances=variances,
            period=self.period,
            substeps=projection.substeps,
            noise=noise,
            track=track,
        )

    @memoised
    def _projection(self, order: int, basis: Basis) -> _Projection:
        equation = self.reduced.regulation.equation
        if basis == "POD":
            V = self.covariance_factor[:, :order]
            W = galerkin_tests(equation.model.mass, V)
        else:
            V, W = (vectors[:, :order] for vectors in self._balanced_bases)
        Z = W.T @ equation.model.mass.apply(self.X)
        rng = np.random.default_rng(0)

        def draw(count: int) -> Array:
            picked = Z[:, rng.integers(Z.shape[1], size=count)]
            return picked + FILTERS.estimate_spread * rng.standard_normal((len(Z), count))

        model = with_sensors(Surrogate.of(equation, V, W, draw, FILTERS.terms_accuracy, rng), self.measurement_model)
        left_out = ((self.measurement_model.outputs(self.X, None) - model.outputs(Z, None)) ** 2).mean(axis=1)
        projection = _Projection(
            _with_scaled_inputs(model, self.input_sizes), self.reduced.surrogate.states(V), left_out
        )
        predictor = self._filter(projection, self.law, left_out, ProcessNoise(0), track=())
        return projection._replace(substeps=_fewest_substeps(predictor, Z, self.U / self.input_sizes[:, None]))

    @cached_property
    def _balanced_bases(self) -> tuple[Array, Array]:
        """V and W, which balance the states against what the sensors and the feedback see of them over time.

        The coordinates are not scaled to balance, but keep their unit covariance.
        """
        F = self.covariance_factor
        linear = self.reduced.regulation.linear
        seen_by_sensors = dense(self.measurement_model.C @ F) / self.sensor_sizes[:, None]
        seen_by_feedback = linear.gain @ F / self.input_sizes[:, None]
        duals = np.linalg.pinv(F).T
        outputs = [
            duals @ principal_factor(unit_norm(seen.T), FILTERS.faintest)
            for seen in (seen_by_sensors, seen_by_feedback)
        ]
        outputs.append(FILTERS.states_weight * F / np.linalg.norm(F.T @ F))
        gramians = Gramians(linear.at_origin)
        observed = gramians.factor(np.hstack(outputs), FILTERS.faintest / 10, 2 * FILTERS.most_order, adjoint=True)
        values, left, right = HankelFactors.of(observed.T @ linear.dynamics.mass.apply(F), least=0.0)
        return F @ right[:, : len(values)], observed @ left[:, : len(values)] / values


def _with_scaled_inputs(model: Dynamics, sizes: Array) -> Dynamics:
    """Give the model whose inputs are those of this one over their sizes."""
    G = tuple((j, term.projected(sizes[j] * np.eye(model.n), None)) for j, term in model.terms.G)
    D = None if model.D is None else model.D * sizes
    return replace(model, B=model.B * sizes, D=D, terms=model.terms._replace(G=G))


def _fewest_substeps(predictor: Filter, Z: Array, V: Array) -> int:
    """Double the substeps until they predict nearly all snapshots as twice as many do."""
    coarse = predictor.flow(Z, V)
    while predictor.substeps < _MOST_SUBSTEPS:
        finer = replace(predictor, substeps=2 * predictor.substeps)
        fine = finer.flow(Z, V)
        is_accurate = np.linalg.norm(fine - coarse, axis=0) <= FILTERS.step_error * np.linalg.norm(Z, axis=0)
        if is_accurate.mean() >= 1 - FILTERS.step_error:
            break
        predictor = finer
        coarse = fine
    return predictor.substeps
