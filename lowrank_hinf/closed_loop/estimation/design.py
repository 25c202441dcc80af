"""What the design of a filter rests on: a surrogate, the law's trajectories on it, and the trials that they set up."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...errors import SolveError, TooLargeError
from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.protocol import Terms
from ...solver.feedback.law import Clipped, Law
from ...solver.feedback.sampled import Recurrence
from ...solver.hjb.surrogate import Surrogate
from ..common.pod import REDUCED_FROM, Pod
from ..common.responses import costs_under, responses
from ..common.state_sets import StateSets
from ..fitting.report import Excess
from ..optimal.formulations import Departure
from ..optimal.starts import ROUGH
from ..simulation.sampled import Sensors
from .candidates import Candidates, Choice, gauged
from .linear_loop import LinearLoop
from .result import meets
from .trials import MOST_SAMPLES, Trial
from .tuning import Job, Tuner, excesses

_STATES, _RUNS = 128, 32  # of the trials, and among them of the runs of the full model for the surrogate
_DIRECTIONS = 2048  # states of a trial times the highest order, as each direction costs a step of the model
_ACCURACY, _RTOL_SHARE = 1e-3, 0.02  # of the surrogate's states; and of tol, for the simulations
_FADED, _SNAPSHOTS = 0.02, 8  # of its peak, where a run of the law counts as over; and the snapshots from each
_SLOWEST_SHARE, _MARGIN = 0.95, 1.25  # the horizon is so much longer than that share of those runs
_GAIN_ERROR = 0.1  # of the actuators in the tuning; on an exact model, a filter that ignores its sensors would win
_FEWEST_SAMPLES = 10  # over the horizon


class _OnSurrogate(Law):
    def __init__(self, law: Law, surrogate: Surrogate) -> None:
        super().__init__(surrogate.equation)
        assert surrogate.V is not None
        self.law, self.V, self._restricted = law, surrogate.V, law.restricted(surrogate.V)

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        return self._restricted(X, ops)

    def jacobian(self, x: Array) -> Array:
        return self.law.jacobian(self.V @ x) @ self.V


@dataclass(frozen=True, eq=False)
class _WholeState:
    """The law at each sample of the state itself, as a `Recurrence`."""

    law: Law
    units: Array
    sensors: int
    references: int = 0

    @property
    def initial(self) -> Array:
        return np.zeros(0)

    def step(self, memory: Array, y: Array, reference: Array, ops: Operations = NUMPY) -> tuple[Array, Array, Array]:
        return memory, self.law(y, ops) * self.units[:, None], y


class Design:
    """`trial` is on the surrogate, from states that the law holds, and `baseline` has the law's costs there."""

    def __init__(
        self,
        full: Departure,
        law: Law,
        sensors: Sensors,
        period: float,
        track: tuple[int, ...],
        sets: StateSets,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        X = np.ascontiguousarray(full.equation.solved_at(sets.candidates(_STATES)).T)
        self.full, self.law, self.sensors, self.rng = full, law, sensors, rng
        loop = LinearLoop.of(full.equation, sensors.gauge(full.equation), period)
        loop.require_settling(law.gain, X)
        self.surrogate, small = Surrogate(full.equation, full.equation), full
        if full.equation.model.dimension >= REDUCED_FROM:
            (pod := Pod(full, rng, loop.lasting_modes)).add_states(X)
            pod.run(law, X[:, :_RUNS], ROUGH)
            self.surrogate, small = pod.surrogate(_ACCURACY)
        self._law = Clipped(law if small is full else _OnSurrogate(law, self.surrogate), full.limits)
        Z, rtol = self.surrogate.coordinates(X), _RTOL_SHARE * tol
        runs = responses(small, self._law, Z, rtol)
        costs = np.array([run.cost for run in runs])
        if not (held := costs < np.inf).any():
            raise SolveError(
                f"the law brings none of {len(costs)} states to rest, even with the whole state known; use smaller "
                "states, wider limits or fit_controller"
            )
        paths, durations = zip(
            *(_spread(run.times, run.states(run.times)) for run in runs if run.cost < np.inf), strict=True
        )
        horizon = max(_MARGIN * float(np.quantile(durations, _SLOWEST_SHARE)), _FEWEST_SAMPLES * period)
        snapshots, gauge = np.hstack(paths), gauged(self.surrogate, sensors.gauge(full.equation))
        inputs, noise = self._law(snapshots), sensors.noise
        self.candidates = Candidates(
            full, law, self.surrogate, small, gauge, snapshots, inputs, noise, period, horizon, track
        )
        self.candidates.require_feasible()
        if horizon > MOST_SAMPLES * period:
            raise TooLargeError(
                f"the plant takes {horizon:.3g} to settle, which is {horizon / period:.1e} samples of "
                f"period={period:g}, too many for trials; use a longer period"
            )
        units = full.equation.model.scaling.inputs.times(np.ones(len(inputs)))
        typical, most = np.linalg.norm(self.candidates.factor, axis=1), np.abs(costs[held]).max() or np.inf
        tried = np.flatnonzero(held)[: _DIRECTIONS // self.candidates.top]
        self.trial = Trial(
            small,
            gauge,
            loop,
            Z[:, tried],
            typical,
            units,
            noise,
            period,
            horizon,
            most,
            rtol,
            self._seed(),
            _GAIN_ERROR,
        )
        self.baseline = costs[tried]

    def on_full(self, X: Array) -> tuple[Trial, Array]:
        """For the user's rows: the trial on the full model, and the law's costs."""
        columns, gauge = np.ascontiguousarray(self.full.equation.solved_at(X).T), self.sensors.gauge(self.full.equation)
        typical = np.linalg.norm(self.surrogate.states(self.candidates.factor), axis=1)
        trial = replace(
            self.trial, plant=self.full, gauge=gauge, X=columns, typical=typical, seed=self._seed(), gain_error=0.0
        )
        return trial, costs_under(self.full, self.law, columns, trial.rtol)

    def visited(self) -> Array:
        """The snapshots, in the user's units."""
        return self.full.equation.model.scaling.states.times(self.surrogate.states(self.candidates.X))

    def cause(
        self, tuner: Tuner, choice: Choice, order: int | None, on_full: Trial, baseline: Array, tol: float
    ) -> str:
        """Of a miss in that trial. It takes away one handicap after the other, on the surrogate.

        `order` is the one that the user gave.
        """
        Z = self.surrogate.coordinates(on_full.X)
        trial = replace(self.trial, X=Z, seed=on_full.seed, gain_error=0.0)

        def is_met(trial: Trial, controller: Recurrence) -> bool:
            return meets(Excess.of(excesses(Job(trial, controller).run(), baseline)[baseline < np.inf]), tol)

        whole = replace(trial.gauge, C=sp.eye_array(len(Z), format="csr"), D=None, terms=Terms())
        known = replace(trial, gauge=whole, noise=np.zeros(len(Z)))
        if not is_met(known, _WholeState(self._law, trial.input_units, len(Z))):
            return "period"
        if is_met(trial, self.candidates.filter(choice._replace(order=self.candidates.top))):
            return "order"
        if trial.noise.any():
            silence = np.zeros(len(trial.noise))
            quiet = replace(self.candidates, noise=silence)
            tuned = Tuner(quiet, replace(self.trial, noise=silence), self.baseline, tol, tuner.executor).best(order)
            if is_met(replace(trial, noise=silence), quiet.filter(tuned)):
                return "noise"
        return "sensors"

    def _seed(self) -> int:
        return int(self.rng.integers(2**62))


def _spread(times: Array, X: Array) -> tuple[Array, float]:
    """Snapshots of a run at equal distances along it, and the time by which it has faded."""
    sizes = np.linalg.norm(X, axis=0)
    covered = np.append(0, np.cumsum(np.linalg.norm(np.diff(X), axis=0)))
    picked = np.searchsorted(covered, np.linspace(0, covered[-1], _SNAPSHOTS, endpoint=False))
    return X[:, picked], float(times[min(np.flatnonzero(sizes >= _FADED * sizes.max())[-1] + 1, len(times) - 1)])
