"""A plant whose input a sampled controller sets at each sample, and holds until the next."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array, integer, vector
from ...numerics.runtime.memory import require
from ...solver.hjb.equation import Equation
from .loop import Loop
from .sampled import SampledController, parts_of
from .signals import ScannedSignal, Stretch

Reference: TypeAlias = ArrayLike | Callable[[float], ArrayLike] | None
_SAME_TIME = 1e-9  # of a period
_BYTES_A_SAMPLE = 1000  # of Python's objects


class SampledLoop(Loop):
    """It takes samples at `times`, and keeps the `measurements` and the `estimates` of each in the user's units."""

    def __init__(
        self,
        equation: Equation,
        controller: SampledController,
        signal: ScannedSignal | None,
        span: Array,
        seed: int,
        reference: Reference,
    ) -> None:
        super().__init__(equation, None, signal)
        recurrence, _, self._sensors, sizes = parts_of(controller)
        if span[1] < span[0]:
            raise InputError("a sampled controller runs forwards in time, so t_span must rise")
        if self._sensors.matrix is None and equation.system.outputs != controller.system.outputs:
            raise InputError(
                f"the controller is for {controller.system.outputs} outputs, but the system has "
                f"{equation.system.outputs}"
            )
        if reference is not None and not recurrence.references:
            raise InputError("a reference needs a controller that was made with track=")
        count = int((span[1] - span[0]) / controller.period + _SAME_TIME) + 1
        require(count * (_BYTES_A_SAMPLE + 32 * equation.system.n), f"a run of {count:,} samples", "shorten t_span")
        self.times = span[0] + controller.period * np.arange(count)
        self.times[-1] = span[1] if span[1] - self.times[-1] <= _SAME_TIME * controller.period else self.times[-1]
        self.input_peaks = self.input_peaks + self._scaling.inputs.over(sizes)
        self._measurement_model = self._sensors.measurement_model(equation)
        self._running, self._rng = controller.start(), np.random.default_rng(integer("seed", seed, 0))
        self._reference, self._tracked, self._margin = reference, recurrence.references, _SAME_TIME * controller.period
        self._held, self.measurements, self.estimates = [np.zeros(equation.system.inputs)], list[Array](), list[Array]()

    def stretches(self, span: Array) -> list[Stretch]:
        found = []
        for whole in super().stretches(span):
            inside = slice(*np.searchsorted(self.times, [whole.start + self._margin, whole.end - self._margin]))
            edges = [whole.start, *self.times[inside].tolist(), whole.end]
            found += [whole._replace(start=start, end=end) for start, end in pairwise(edges)]
        return found

    def arrive(self, t: float, x: Array) -> None:
        if (k := len(self.measurements)) < len(self.times) and t >= self.times[k] - self._margin:
            U = self._held[-1][:, None] + self.signal_at(self.times[k : k + 1])
            y = self._measurement_model.outputs(x[:, None], U)[:, 0]
            y += self._sensors.noise * self._rng.standard_normal(len(y))
            wanted = self._reference(float(self.times[k])) if callable(self._reference) else self._reference
            u = self._running.step(y, None if wanted is None else vector("reference", wanted, self._tracked))
            self._held.append(self._scaling.inputs.over(u))
            self.measurements.append(y)
            self.estimates.append(self._running.estimate)

    def forcing(self, times: Array) -> Array:
        return super().forcing(times) + self._held[-1][:, None]

    def inputs_at(self, times: Array, X: Array) -> Array:
        taken = np.searchsorted(self.times[: len(self.measurements)], times + self._margin, "right")
        return self.signal_at(times) + np.array(self._held)[taken].T
