"""Many trajectories side by side, each with steps of its own, for figures of a few digits.

The steps are those of ROS34PW2 (Rang and Angermann, 2005), which is L-stable and of order 3 whatever stands in for the
Jacobian. So one linearisation at the origin serves all columns, and on steps that are powers of two, a few
factorisations of it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from ...numerics.linalg.pencil import Pencil
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.memo import memoised
from ...numerics.runtime.threads import Team
from ...solver.hjb.equation import Equation
from .radau import Solver

Inputs: TypeAlias = Callable[[Array, Array, Array], Array]  # from the numbers of some columns, their times and states

_GAMMA = 0.43586652150845900
_ALPHA = np.array(
    [[0, 0, 0, 0], [0.87173304301691801, 0, 0, 0], [0.84457060015369423, -0.11299064236484185, 0, 0], [0, 0, 1, 0]]
)
_COUPLING = _GAMMA * np.eye(4) + [
    [0, 0, 0, 0],
    [-0.87173304301691801, 0, 0, 0],
    [-0.90338057013044082, 0.054180672388095326, 0, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
]
_SOLUTION = _ALPHA[-1] + _COUPLING[-1]
_WEIGHTS = np.array([_SOLUTION, _SOLUTION - [0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2]])
# In the variables that need no product with the Jacobian (Hairer and Wanner, 1996, section IV.7).
_INVERSE = np.linalg.inv(_COUPLING)
_ARGUMENTS, _MEMORY, _RESULTS, _TIMES = _ALPHA @ _INVERSE, -_INVERSE, _WEIGHTS @ _INVERSE, _ALPHA.sum(axis=1)

SMALL = 48  # states; up to here each column can afford a dense inverse of its own
_PATIENCE = 100  # attempts, after which a column of a small system gets one
_HALVED_FROM = 2**18  # entries; from here two threads share a step, and more would each read the factors for too few
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.125, 4.0
_ROUGHEST = 0.03  # of the present size of a state: its error late in a decay, where that adds little to the cost
_MOST_FINER = 1000  # the cost may ask for so much more accuracy than the state; if it asks for more, it is rounding
_ROUNDING = 1e-9  # of the largest state: no smaller one is followed


class Ensemble:
    """`X`, `t` and `cost` have a column or an entry for each trajectory, in the units of the equation's model.

    `loop` is the linearisation at the origin under the feedback `gain`. A nonlinear term that stays stiff keeps the
    steps short. In a small system, a column that has taken many attempts therefore gets its own Jacobian.
    Steps are powers of two times `unit`, and `peaks` has the largest size of each group of coupled states so far.
    """

    def __init__(
        self, equation: Equation, loop: Pencil, gain: Array, X: Array, rtol: float, first: float, unit: float = 1.0
    ) -> None:
        self.equation, self.loop, self.gain, self.rtol, self.unit = equation, loop, gain, rtol, unit
        self.is_small = len(X) <= SMALL
        self.model = equation.model.explicit if self.is_small else equation.model
        self.X, self.peaks = X.copy(), equation.model.group_maxima(np.abs(X))
        self.t, self.cost, self.attempts = np.zeros((3, X.shape[1]))
        self.lengths = np.full(X.shape[1], first)

    def attempt(self, columns: Array, inputs: Inputs, longest: Array | float) -> Array:
        """One step of each of these columns, no longer than `longest`. Returns those that took it."""
        h = np.minimum(self.lengths[columns], longest)
        h = self.unit * 2.0 ** np.floor(np.log2(h / self.unit) + _ROUNDING)
        solvers = {} if self.is_small else self._solvers(np.unique(h))
        if len(h) < 2 or len(h) * len(self.X) < _HALVED_FROM:
            return columns[self._step(columns, h, inputs, solvers)]
        good = np.empty(len(h), bool)

        def step(half: Array) -> None:
            with np.errstate(all="ignore"):  # a thread does not inherit this, and a step that overflows is rejected
                good[half] = self._step(columns[half], h[half], inputs, solvers)

        Team().run(step, np.array_split(np.argsort(h, kind="stable"), 2))  # steps of one length share their solves
        return columns[good]

    def _step(self, columns: Array, h: Array, inputs: Inputs, solvers: dict[float, Solver]) -> Array:
        """Whether each column took its step."""
        X, t = self.X.take(columns, axis=1), self.t[columns]
        stages, costs, solve = np.empty((4, X.size)), np.empty((4, len(h))), None
        for i in range(4):
            Y = X + (_ARGUMENTS[i, :i] @ stages[:i]).reshape(X.shape) if i else X
            U = inputs(columns, t + _TIMES[i] * h, Y)
            forces, costs[i] = self.model.forces(Y, U), self.equation.running_cost(Y, U)
            if i:
                forces += self.model.mass.apply((_MEMORY[i, :i] @ stages[:i]).reshape(X.shape)) / h
            solve = solve or self._solver(columns, h, X, U, solvers)
            stages[i] = solve(forces).ravel()
        (moved, errors), (added, cost_errors) = (_RESULTS @ stages).reshape(2, *X.shape), h * (_WEIGHTS @ costs)
        moved += X
        sizes = self.equation.model.group_maxima(np.maximum(np.abs(X), np.abs(moved)))
        peaks, total = np.maximum(self.peaks[:, columns], sizes), self.cost[columns] + added
        allowed = np.minimum(self.rtol * np.sqrt(sizes) * np.sqrt(peaks), _ROUGHEST * sizes)
        allowed += _ROUNDING * sizes.max(axis=0) + np.finfo(float).tiny
        excess = np.nan_to_num((self.equation.model.group_maxima(np.abs(errors)) / allowed).max(axis=0), nan=np.inf)
        # Before it has grown, a cost is measured against what the step would add at the highest rate within it.
        scale = np.abs(total) + h * np.abs(costs).max(axis=0)
        of_cost = np.fmin(np.abs(cost_errors) / (self.rtol * scale) / 3, _MOST_FINER * excess)
        excess = np.where(np.isfinite(total), np.fmax(excess, of_cost), np.inf)
        factors = np.clip(_SAFETY * excess ** (-1 / 3), _LEAST_FACTOR, _MOST_FACTOR)
        self.lengths[columns] = h * np.where(good := excess <= 1, np.maximum(factors, 1), factors)
        self.attempts[columns] += 1
        taken = columns[good]
        self.X[:, taken], self.peaks[:, taken] = moved[:, good], peaks[:, good]
        self.t[taken], self.cost[taken] = (t + h)[good], total[good]
        return good

    def _solvers(self, lengths: Array) -> dict[float, Solver]:
        self.loop.shifts.prepare(shifts := (1 / (_GAMMA * lengths)).tolist())
        return dict(zip(lengths.tolist(), map(self.loop.solver, shifts), strict=True))

    def _solver(self, columns: Array, h: Array, X: Array, U: Array, solvers: dict[float, Solver]) -> Solver:
        """Of (E / γh - J) k = b, for each column."""
        lengths, groups = np.unique(h, return_inverse=True)
        if self.is_small:
            inverses = np.array([self._inverse(length) for length in lengths.tolist()])[groups]
            if (own := self.attempts[columns] >= _PATIENCE).any():
                jacobians = np.nan_to_num(self.model.jacobians(X[:, own], U[:, own], self.gain))
                with suppress(np.linalg.LinAlgError):
                    inverses[own] = np.linalg.inv(np.eye(len(X)) / (_GAMMA * h[own, None, None]) - jacobians)
            return lambda B: (inverses @ B.T[:, :, None])[:, :, 0].T
        if len(lengths) == 1:
            return lambda B: -solvers[h[0]](B)

        def each(B: Array) -> Array:
            for length in lengths:
                B[:, h == length] = solvers[length](np.ascontiguousarray(B[:, h == length]))
            return np.negative(B, out=B)

        return each

    @memoised
    def _inverse(self, h: float) -> Array:
        model = self.model
        return np.linalg.inv(np.eye(model.n) / (_GAMMA * h) - model.A - dense(model.B) @ self.gain)
