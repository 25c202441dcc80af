"""Closed-loop trials of a sampled controller, from many states at once.

`simulate` runs the same loop from one state, and to a tight tolerance. A test holds the two together state by state.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import progress
from ...plants.systems.dynamics import Dynamics
from ...solver.feedback.sampled import Recurrence
from ..common.regulation import Regulation
from ..simulation.ensemble import Ensemble
from .filter import Filter
from .linear_loop import LinearLoop

MOST_SAMPLES = 10**5  # over a horizon, beyond which the trials of one design take hours
_SHORTEST_STEP = 2.0**-20  # of a period; a run that needs shorter ones is blowing up

# The trial of tracking is part of what a report means, and so is not for tuning. These are the largest of each.
_SET_POINT = 0.3  # of a typical reading
_LOAD = 0.1  # of a typical input
_OFFSET = 0.2  # of a typical reading; it is added to the sensors, and stands for a plant that differs from the model


@dataclass(frozen=True)
class TrialConstants:
    """When a run ends. The size of a state is beside that of its start, or of a typical state if that is larger."""

    settled: float = 0.05  # the size from which the quadratic term stands for the rest; noise never lets it vanish
    grace: float = 2.5  # times the horizon, by which a run must have settled or come nearer to rest
    runaway: float = 1e3  # the size at which a run has failed


TRIALS = TrialConstants()


class Sample(NamedTuple):
    """The `runs` that still go on at a `time`: their `sizes`, and their `readings` without noise.

    `loops` has all runs. Setting a cost in it to infinity ends that run.
    """

    time: float
    runs: Array
    sizes: Array
    readings: Array
    loops: Ensemble


@dataclass(frozen=True, eq=False)
class Trial:
    """Runs from the columns of X on the model of `regulation`, with the outputs of `measurement_model` as its sensors.

    `typical` is a state's size by entry, and the user's inputs are `input_units` times the model's. The `noise` is the
    same for every controller. Each run's inputs are off by a random share up to `gain_error`.
    """

    regulation: Regulation
    measurement_model: Dynamics
    linear_loop: LinearLoop
    X: Array
    typical: Array
    input_units: Array
    noise: Array
    period: float
    horizon: float
    rtol: float
    seed: int
    gain_error: float = 0.0

    def costs(self, controller: Recurrence) -> Array:
        """Give the cost of each run. It is infinite for a failure, and for all if the linearised loop is not stable.

        A run ends at the `horizon` if it has settled. Under a slow pole it may go on, for as long as it gets nearer to
        rest over stretches of time, each of which is longer than the last.
        """
        count = self.X.shape[1]
        costs = np.full(count, np.inf)
        growth = self.linear_loop.growth_rate(controller) if isinstance(controller, Filter) else -np.finfo(float).tiny
        if not growth < 0:
            return costs
        settling_time = -np.log(TRIALS.settled) / max(-growth, 1 / (MOST_SAMPLES * self.period))
        stretch_end = TRIALS.grace * self.horizon
        earlier_peaks = np.full(count, np.inf)
        peaks = np.zeros(count)
        for time, runs, sizes, _, loops in self.samples(controller, TRIALS.grace * max(self.horizon, settling_time)):
            if time < self.horizon:
                continue
            settled = runs[sizes <= TRIALS.settled]
            if len(settled):
                costs[settled] = loops.cost[settled] + self.regulation.cost_to_go.values(loops.X[:, settled])
                loops.cost[settled] = np.inf
            peaks[runs] = np.maximum(peaks[runs], sizes)
            if time >= stretch_end:
                loops.cost[peaks >= earlier_peaks] = np.inf
                earlier_peaks = peaks
                peaks = np.zeros(count)
                stretch_end *= TRIALS.grace
        return costs

    def tracking_errors(self, controller: Filter) -> Array:
        """Give the root-mean-square error over each run's last horizon, under random set points, loads and offsets.

        It is beside typical readings, and infinite for a run that fails.
        """
        rng = np.random.default_rng(self.seed)
        count = self.X.shape[1]
        track = list(controller.track)
        tracked_sizes = controller.sensor_sizes[track, None]
        references = _SET_POINT * tracked_sizes * rng.uniform(-1, 1, (len(track), count))
        loads = _LOAD * controller.input_sizes[:, None] * rng.uniform(-1, 1, (len(controller.input_sizes), count))
        offsets = _OFFSET * controller.sensor_sizes[:, None] * rng.uniform(-1, 1, (controller.sensors, count))
        squares = np.zeros(count)
        counts = np.zeros(count)
        duration = TRIALS.grace * self.horizon
        for time, runs, _, readings, loops in self.samples(controller, duration, references, loads, offsets):
            loops.cost[:] = 0  # a run that holds a set point has a cost without bound, and has not failed
            if time >= (TRIALS.grace - 1) * self.horizon:
                errors = (readings[track] - references[:, runs]) / tracked_sizes
                squares[runs] += (errors**2).mean(axis=0)
                counts[runs] += 1
        has_lasted = (counts == counts.max()) & (counts > 0)
        return np.where(has_lasted, np.sqrt(squares / np.maximum(counts, 1)), np.inf)

    def samples(
        self,
        controller: Recurrence,
        duration: float,
        references: Array | None = None,
        loads: Array | None = None,
        offsets: Array | None = None,
    ) -> Iterator[Sample]:
        """Run the closed loops, and give each sample before the controller takes it.

        The constant `references`, `loads` on the inputs and `offsets` of the sensors have a column for each run.
        """
        equation = self.regulation.equation
        model = equation.model
        count = self.X.shape[1]
        rng = np.random.default_rng(self.seed)
        U = np.zeros((len(self.input_units), count))
        references = np.zeros((controller.references, count)) if references is None else references
        loads = np.zeros(U.shape) if loads is None else loads
        units = self.input_units[:, None] / (1 + self.gain_error * rng.uniform(-1, 1, U.shape))
        no_feedback = np.zeros(model.B.shape[::-1])
        loops = Ensemble(equation, model.pencil(), no_feedback, self.X, self.rtol, first=self.period, unit=self.period)
        scales = np.maximum(loops.peaks, model.group_maxima(self.typical[:, None]))
        memory = np.tile(controller.initial[:, None], count)
        runs = np.arange(count)
        total = int(duration / self.period) + 1
        with progress("trial", total) as advance:
            for number in range(total):
                X = loops.X[:, runs]
                sizes = (model.group_maxima(np.abs(X)) / scales[:, runs]).max(axis=0)
                noise = self.noise[:, None] * rng.standard_normal((len(self.noise), count))
                readings = self.measurement_model.outputs(X, U[:, runs])
                if offsets is not None:
                    readings = readings + offsets[:, runs]
                yield Sample(number * self.period, runs, sizes, readings, loops)
                goes_on = sizes < TRIALS.runaway
                runs = runs[goes_on]
                if not len(runs):
                    return
                y = readings[:, goes_on] + noise[:, runs]
                memory[:, runs], u, _ = controller.step(memory[:, runs], y, references[:, runs])
                U[:, runs] = (u + loads[:, runs]) / units[:, runs]
                self._hold(loops, runs, U)
                advance(1)

    def _hold(self, loops: Ensemble, runs: Array, U: Array) -> None:
        """Advance these runs by one period, under the constant inputs in their columns of U."""
        loops.t[:] = 0
        loops.attempts[:] = 0
        while len(runs):
            loops.attempt(runs, lambda columns, *_: U[:, columns], self.period - loops.t[runs])
            is_stuck = loops.lengths[runs] < _SHORTEST_STEP * self.period
            loops.X[:, runs[is_stuck]] = np.inf
            has_arrived = loops.t[runs] >= (1 - _SHORTEST_STEP / 4) * self.period
            runs = runs[~is_stuck & ~has_arrived]
