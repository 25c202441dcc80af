"""What the design of a filter rests on: a surrogate, the law's trajectories on it, and the trials that they set up."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError, TooLargeError
from ...numerics.runtime.checks import Array
from ...solver.feedback.law import Clipped, Law
from ..common.pod import Pod, ReducedProblem, is_worth_reducing
from ..common.regulation import Regulation
from ..common.responses import costs_under, responses
from ..common.single_run import ROUGH, Response
from ..common.state_sets import StateSets
from ..simulation.sampled import Sensors
from .candidates import Candidates, with_sensors
from .linear_loop import LinearLoop
from .trials import MOST_SAMPLES, Trial


@dataclass(frozen=True)
class DesignConstants:
    """The size of the trials, and how they are set up."""

    states: int = 128  # from which the law is run on the surrogate
    full_runs: int = 32  # of those, on the full model, whose snapshots give the surrogate
    most_directions: int = 2048  # the states of a trial times the highest order, as each costs a step of the model
    accuracy: float = 1e-3  # of the surrogate's states, which is well beyond that of any filter
    rtol_share: float = 0.02  # of tol, for the simulations
    snapshots: int = 8  # from each run of the law
    faded: float = 0.02  # of its peak, where a run of the law counts as over
    horizon_quantile: float = 0.95  # of the times by which those runs are over, so that one slow run does not count
    horizon_margin: float = 1.25  # times that quantile, as a filter is slower than the law
    fewest_samples: int = 10  # over the horizon
    gain_error: float = 0.1  # of the actuators in the tuning; on an exact model a filter that ignores its sensors wins


DESIGN = DesignConstants()


class Design:
    """The `candidates` for the `law` of the `full` problem, and the `trial` on the surrogate that they are tuned by.

    That is from states which the law holds, at the costs `law_costs`. `reduced_law` is the law there, with its limits.
    """

    def __init__(
        self,
        full: Regulation,
        law: Law,
        sensors: Sensors,
        period: float,
        track: tuple[int, ...],
        sets: StateSets,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        self._full = full
        self._law = law
        self._rng = rng
        self._measurement_model = sensors.measurement_model(full.equation)
        X = full.columns(sets.candidates(DESIGN.states))
        linear_loop = LinearLoop.of(full.equation, self._measurement_model, period)
        linear_loop.require_settling(law.gain, X)
        self.reduced = self._reduced(X, linear_loop)
        V = self.reduced.surrogate.V
        self.reduced_law = Clipped(law if V is None else law.restricted(V), full.limits)
        Z = self.reduced.surrogate.coordinates(X)
        rtol = DESIGN.rtol_share * tol
        runs = responses(self.reduced.regulation, self.reduced_law, Z, rtol)
        costs = np.array([run.cost for run in runs])
        held = np.flatnonzero(costs < np.inf)
        if not len(held):
            raise SolveError(
                f"the law brings none of {len(costs)} states to rest, even with the whole state known; use smaller "
                "states, wider limits or fit_controller"
            )
        self.candidates = self._candidates([runs[k] for k in held], sensors.noise, period, track)
        tried = held[: DESIGN.most_directions // self.candidates.highest_order]
        self.law_costs = costs[tried]
        self.trial = Trial(
            regulation=self.reduced.regulation,
            measurement_model=self.candidates.measurement_model,
            linear_loop=linear_loop,
            X=Z[:, tried],
            typical=np.linalg.norm(self.candidates.covariance_factor, axis=1),
            input_units=full.equation.model.scaling.inputs.times(np.ones(full.equation.system.inputs)),
            noise=sensors.noise,
            period=period,
            horizon=self.candidates.horizon,
            rtol=rtol,
            seed=self._seed(),
            gain_error=DESIGN.gain_error,
        )

    def on_full(self, X: Array) -> tuple[Trial, Array]:
        """Give the trial on the full model from the user's rows, and the law's costs there."""
        trial = replace(
            self.trial,
            regulation=self._full,
            measurement_model=self._measurement_model,
            X=self._full.columns(X),
            typical=np.linalg.norm(self.reduced.surrogate.states(self.candidates.covariance_factor), axis=1),
            seed=self._seed(),
            gain_error=0.0,
        )
        return trial, costs_under(self._full, self._law, trial.X, trial.rtol)

    def visited(self) -> Array:
        """Give the snapshots, as columns in the user's units."""
        return self._full.equation.model.scaling.states.times(self.reduced.surrogate.states(self.candidates.X))

    def _reduced(self, X: Array, linear_loop: LinearLoop) -> ReducedProblem:
        if not is_worth_reducing(self._full):
            return ReducedProblem.whole(self._full)
        pod = Pod(self._full, self._rng, required=linear_loop.lasting_modes)
        pod.add_states(X)
        pod.add_runs(self._law, X[:, : DESIGN.full_runs], ROUGH)
        return pod.reduced(DESIGN.accuracy)

    def _candidates(self, runs: list[Response], noise: Array, period: float, track: tuple[int, ...]) -> Candidates:
        """Take the snapshots and the horizon from runs of the law that came to rest."""
        paths = [run.states(run.times) for run in runs]
        durations = [_time_to_fade(run.times, path) for run, path in zip(runs, paths, strict=True)]
        typical_duration = float(np.quantile(durations, DESIGN.horizon_quantile))
        horizon = max(DESIGN.horizon_margin * typical_duration, DESIGN.fewest_samples * period)
        snapshots = np.hstack([_evenly_along(path) for path in paths])
        candidates = Candidates(
            full=self._full,
            law=self._law,
            reduced=self.reduced,
            measurement_model=with_sensors(self.reduced.surrogate, self._measurement_model),
            X=snapshots,
            U=self.reduced_law(snapshots),
            noise=noise,
            period=period,
            horizon=horizon,
            track=track,
        )
        candidates.require_feasible()
        if horizon > MOST_SAMPLES * period:
            raise TooLargeError(
                f"the plant takes {horizon:.3g} to settle, which is {horizon / period:.1e} samples of "
                f"period={period:g}, too many for trials; use a longer period"
            )
        return candidates

    def _seed(self) -> int:
        return int(self._rng.integers(2**62))


def _evenly_along(X: Array) -> Array:
    """Give snapshots of a run at equal distances along it."""
    covered = np.append(0, np.cumsum(np.linalg.norm(np.diff(X), axis=0)))
    return X[:, np.searchsorted(covered, np.linspace(0, covered[-1], DESIGN.snapshots, endpoint=False))]


def _time_to_fade(times: Array, X: Array) -> float:
    sizes = np.linalg.norm(X, axis=0)
    last_large = np.flatnonzero(sizes >= DESIGN.faded * sizes.max())[-1]
    return float(times[min(last_large + 1, len(times) - 1)])
