"""Closed-loop trials of a sampled controller, from many states at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import progress
from ...plants.systems.dynamics import Dynamics
from ...solver.feedback.sampled import Recurrence
from ..optimal.formulations import Departure
from ..simulation.ensemble import Ensemble
from .filter import Filter
from .linear_loop import LinearLoop

_SETTLED = 0.05  # of the size of the initial state, or of a typical one if that is larger
_GRACE = 2.5  # times the horizon, by which a run must have settled
_ASTRAY, _DEARER = 1e3, 1e4  # times that size, and times the highest cost of the law: the run has failed
MOST_SAMPLES = 10**5  # over a horizon
_SHORTEST = 2.0**-20  # of a period
_SET_POINT, _LOAD, _OFFSET = 0.3, 0.1, 0.2  # in a trial of tracking: the largest, beside typical readings and inputs


@dataclass(frozen=True, eq=False)
class Trial:
    """Runs from the columns of X on the model of `plant`, whose sensors are the outputs of `gauge`.

    `typical` is a state's size by entry, the user's inputs are `input_units` times the model's, and `most` is the
    highest cost of the law. The noise is the same for every controller. A run ends at the `horizon` if it has settled,
    and the quadratic term stands for the rest. It may take longer if the `loop` has a slow pole, for as long as it
    gets nearer to rest.
    """

    plant: Departure
    gauge: Dynamics
    loop: LinearLoop
    X: Array
    typical: Array
    input_units: Array
    noise: Array
    period: float
    horizon: float
    most: float
    rtol: float
    seed: int
    gain_error: float = 0.0  # each run's inputs are off by a random share up to this

    def costs(self, controller: Recurrence) -> Array:
        """Infinite for a failure, and for every state if the linearised loop is not stable."""
        count = self.X.shape[1]
        costs = np.full(count, np.inf)
        rate = self.loop.growth_rate(controller) if isinstance(controller, Filter) else -np.finfo(float).tiny
        if not rate < 0:
            return costs
        slowest = -np.log(_SETTLED) / max(-rate, 1 / (MOST_SAMPLES * self.period))
        duration = _GRACE * max(self.horizon, slowest)
        # The largest sizes over stretches of time, each of which is longer than the last.
        stretch_end = _GRACE * self.horizon
        before = np.full(count, np.inf)
        latest = np.zeros(count)
        references = np.zeros((controller.references, count))
        for k, running, loops, left, _ in self._samples(controller, duration, references, 0.0):
            if k * self.period < self.horizon:
                continue
            if len(done := running[left <= _SETTLED]):
                costs[done] = loops.cost[done] + self.plant.cost_to_go.values(loops.X[:, done])
                loops.cost[done] = np.inf  # which ends the run
            latest[running] = np.maximum(latest[running], left)
            if k * self.period >= stretch_end:
                loops.cost[latest >= before] = np.inf
                before, latest = latest, np.zeros(count)
                stretch_end *= _GRACE
        return costs

    def tracking_errors(self, controller: Filter) -> Array:
        """The root-mean-square error late in each run, beside typical readings, under random set points and loads.

        Constant offsets of the sensors stand for a plant that differs from the model.
        """
        rng, count, track = np.random.default_rng(self.seed), self.X.shape[1], list(controller.track)
        references = _SET_POINT * controller.readings[track, None] * rng.uniform(-1, 1, (len(track), count))
        loads = _LOAD * controller.sizes[:, None] * rng.uniform(-1, 1, (len(controller.sizes), count))
        offsets = _OFFSET * controller.readings[:, None] * rng.uniform(-1, 1, (controller.sensors, count))
        squares, counts = np.zeros((2, count))
        for k, running, loops, _, y in self._samples(controller, _GRACE * self.horizon, references, loads, offsets):
            loops.cost[:] = 0
            if k * self.period >= (_GRACE - 1) * self.horizon:
                misses = (y[track] - references[:, running]) / controller.readings[track, None]
                squares[running], counts[running] = squares[running] + (misses**2).mean(axis=0), counts[running] + 1
        return np.where((counts == counts.max()) & (counts > 0), np.sqrt(squares / np.maximum(counts, 1)), np.inf)

    def _samples(
        self,
        controller: Recurrence,
        duration: float,
        references: Array,
        loads: Array | float,
        offsets: Array | None = None,
    ) -> Iterator[tuple[int, Array, Ensemble, Array, Array]]:
        """At each: its number, the runs that go on, all runs, and the size and the true readings of the first."""
        equation, period, count = self.plant.equation, self.period, self.X.shape[1]
        model, rng, units = equation.model, np.random.default_rng(self.seed), self.input_units[:, None]
        loops = Ensemble(equation, model.pencil(), np.zeros(model.B.shape[::-1]), self.X, self.rtol, period, period)
        scales = np.maximum(loops.peaks, model.group_maxima(self.typical[:, None]))
        memory = np.tile(controller.initial[:, None], count)
        U = np.zeros((len(units), count))
        running = np.arange(count)
        units = units / (1 + self.gain_error * rng.uniform(-1, 1, U.shape))
        total, loads = int(duration / period) + 1, loads + U
        with progress("trial", total) as advance:
            for k in range(total):
                left = (model.group_maxima(np.abs(X := loops.X[:, running])) / scales[:, running]).max(axis=0)
                noise = self.noise[:, None] * rng.standard_normal((len(self.noise), count))
                y = self.gauge.outputs(X, U[:, running])
                y = y if offsets is None else y + offsets[:, running]
                yield k, running, loops, left, y
                going = (left < _ASTRAY) & (loops.cost[running] < _DEARER * self.most)
                if not len(running := running[going]):
                    return
                memory[:, running], u, _ = controller.step(
                    memory[:, running], y[:, going] + noise[:, running], references[:, running]
                )
                U[:, running] = (u + loads[:, running]) / units[:, running]
                loops.t[:], loops.attempts[:], waiting = 0, 0, running
                while len(waiting):
                    loops.attempt(waiting, lambda columns, *_: U[:, columns], period - loops.t[waiting])
                    loops.X[:, waiting[stuck := loops.lengths[waiting] < _SHORTEST * period]] = np.inf
                    waiting = waiting[~stuck & (loops.t[waiting] < (1 - _SHORTEST / 4) * period)]
                advance(1)
