"""When a state has come to rest: so near the origin that the linear feedback and the quadratic term hold from there."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...plants.systems.dynamics import Dynamics
from .regulation import Regulation

_ROUNDING = 1e-9  # of the largest state; a smaller one cannot be seen to decay


@dataclass(frozen=True)
class RestConstants:
    """The thresholds that tell rest from a run that is lost."""

    share: float = 1e-3  # of its peak, to which each state must decay, as the cost need not see every state
    contraction: float = 0.03  # the largest effect of the nonlinear terms at rest, beside that of the linear ones
    iterations: int = 3  # that measure this effect; the first two only remove what does not feed back
    least_decay: float = 0.01  # over a window of steps; a run that decays by less cycles, or rests elsewhere
    blow_up_growth: float = 10  # a state that is this many times its first size may be blowing up
    collapsed_step: float = 1e-4  # and it is, if its step has also fallen to this share of the longest one


REST = RestConstants()


def peaks_of(model: Dynamics, X: Array) -> Array:
    """Give the largest size of each group of coupled states over one trajectory, as a column."""
    return model.group_maxima(np.abs(X).max(axis=1, keepdims=True))


def remaining_share(model: Dynamics, X: Array, peaks: Array) -> Array:
    """Give, for each column, the largest share that any group of coupled states has left of its `peaks`."""
    sizes = model.group_maxima(np.abs(X))
    return (sizes / np.maximum(peaks, _ROUNDING * peaks.max(axis=0))).max(axis=0)


def is_nearly_linear(regulation: Regulation, X: Array) -> Array:
    """Tell, for each column, whether the nonlinear terms and the limits only perturb the linear closed loop.

    That loop's response to them moves the state, which changes them in turn. The rate at which this iteration
    contracts depends neither on the units, nor on how large any state is that the terms do not involve.
    """
    model = regulation.equation.model
    linear = regulation.linear
    moved = X
    changes = []
    for _ in range(REST.iterations):
        wanted = linear.gain @ moved
        U = regulation.clipped(wanted)
        remainder = sum(model.nonlinear_forces(moved, U), model.B @ (U - wanted))
        following = X - linear.direction * linear.slow_response(remainder)
        change = np.abs(following - moved)
        changes.append(np.where(change <= _ROUNDING * np.abs(X), 0, change).max(axis=0))
        moved = following
    contracts = changes[-1] <= REST.contraction * changes[-2]
    return np.asarray(contracts & np.isfinite(changes[-2]))


class RestMonitor:
    """Follows `count` closed loops, each until it is at rest, blows up, cycles or stays elsewhere.

    Over each `window` of steps, or of all steps so far if those are more, a state or its quadratic energy must fall.
    The state may grow for long on its way to rest, but near the origin that energy only falls.
    """

    def __init__(self, regulation: Regulation, count: int, window: float) -> None:
        self._regulation = regulation
        self._steps = np.zeros(count)
        self._window_ends = np.full(count, window)
        # The rows are the largest state, the largest remaining share and the largest energy within a window.
        self._earlier_maxima = np.full((3, count), np.inf)
        self._maxima = np.zeros((3, count))
        self._times = np.zeros(count)
        self._longest_steps = np.zeros(count)
        self._first_sizes = np.zeros(count)

    def judged(self, runs: Array, t: Array, X: Array, peaks: Array) -> tuple[Array, Array]:
        """Take the times and states after a step of these runs. Tell which have come to rest, and which never will."""
        remaining = remaining_share(self._regulation.equation.model, X, peaks)
        at_rest = remaining <= REST.share / 2
        if at_rest.any():
            at_rest[at_rest] = is_nearly_linear(self._regulation, X[:, at_rest])
        self._steps[runs] += 1
        lost = self._has_stalled(runs, t, X, remaining) | self._is_blowing_up(runs, t, peaks.max(axis=0))
        return at_rest, lost & ~at_rest

    def _has_stalled(self, runs: Array, t: Array, X: Array, remaining: Array) -> Array:
        """Tell which runs have ended a window in which nothing fell."""
        sizes = [np.abs(X).max(axis=0), remaining, self._regulation.cost_to_go.sizes(X)]
        self._maxima[:, runs] = np.maximum(self._maxima[:, runs], sizes)
        has_had_time = t * self._regulation.linear.slowest_rate >= 1
        ends_window = (self._steps[runs] >= self._window_ends[runs]) & has_had_time
        stalled = np.zeros(len(runs), bool)
        due = runs[ends_window]
        if len(due):
            has_not_fallen = self._maxima[:, due] >= (1 - REST.least_decay) * self._earlier_maxima[:, due]
            stalled[ends_window] = has_not_fallen.all(axis=0)
            self._earlier_maxima[:, due] = self._maxima[:, due]
            self._maxima[:, due] = 0
            self._window_ends[due] = 2 * self._steps[due]
        return stalled

    def _is_blowing_up(self, runs: Array, t: Array, sizes: Array) -> Array:
        """Tell which runs have grown while their steps collapsed."""
        lengths = t - self._times[runs]
        self._times[runs] = t
        self._longest_steps[runs] = np.maximum(self._longest_steps[runs], lengths)
        self._first_sizes[runs] = np.where(self._steps[runs] == 1, sizes, self._first_sizes[runs])
        has_collapsed = lengths < REST.collapsed_step * self._longest_steps[runs]
        has_grown = sizes > REST.blow_up_growth * self._first_sizes[runs]
        return has_collapsed & has_grown
