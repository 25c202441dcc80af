"""The work at each state: the cost of a law from there, and the optimal trajectory or an estimate of its cost.

States are columns, in the units of the model that they belong to, which is a surrogate or the full one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import muted_warnings
from ...numerics.runtime.checks import Array
from ...numerics.runtime.executors import AnyExecutor, gathered
from ...numerics.tensors.packed import spans
from ...solver.energy.function import Energy
from ...solver.feedback.fitted import FittedLaw
from ...solver.feedback.law import Clipped, Law
from ..common.responses import Schedule, costs_under, interpolated, responses
from ..optimal.descent import expected_gain
from ..optimal.formulations import Departure
from ..optimal.search import OutOfReach, search
from ..optimal.solve import searching
from ..optimal.starts import ROUGH, Response
from ..optimal.sweeps import Path, swept_backwards
from ..optimal.trajectory import Samples
from .snapshots import Snapshots

_STATES_A_JOB = 4  # they share factorisations; fixed, so that a result does not depend on the executor
COST_SHARE, _TRAINING_SHARE = 0.02, 0.1  # of tol: for a cost that is reported or optimal, and for a law's in training
_FINEST_SCREEN = 1e-4  # the tolerance of its simulations; the estimates err by far less than that
_STRAYED, _OUTSIDE = 0.1, 1.2  # of the optimal trajectory's largest state
_SEARCHED_FIRST, _SEARCHED_EVERY = 6, 16  # states: from the others, the law's own trajectory is the only first guess


@dataclass(frozen=True, eq=False)
class Rollout:
    """`cost` is infinite if the law does not bring the state to rest. Without a `snapshots`, `reason` says why.

    `detours` are states that the law passes and the optimal trajectory does not. With the `schedule` added to it, the
    law follows that trajectory.
    """

    state: Array
    cost: float
    snapshots: Snapshots | None = None
    disagreed: bool = False
    detours: tuple[Array, ...] = ()
    reason: str = ""
    schedule: Schedule | None = None

    @property
    def optimal(self) -> float:
        """NaN if no trajectory was found."""
        return np.nan if self.snapshots is None else self.snapshots.value

    @property
    def excess(self) -> float:
        """The share by which the cost is above the optimal one."""
        return np.nan if self.snapshots is None else excess(self.cost, self.optimal)


def excess(cost: float, optimal: float) -> float:
    return 0.0 if cost <= optimal else (cost - optimal) / abs(optimal) if optimal else np.inf


def resolved(kind: Departure, X: Array, costs: Array) -> Array:
    """With zero for a cost that is rounding, as at a state that it does not see."""
    return np.where(np.abs(costs) > [kind.rounding(kind.problem_at(x)) for x in X.T], costs, 0.0)


def screened(kind: Departure, law: FittedLaw, X: Array, tol: float) -> Array:
    """An estimate of the excess at each state, from the gradient of the cost in the inputs along the law's trajectory.

    That takes one sweep, where the optimum takes ten. On a large model it is zero, unless the law fails.
    """
    if not kind.linear.is_exact:
        return np.where(costs_under(kind, law, X, ROUGH) < np.inf, 0.0, np.inf)
    estimates = np.full(X.shape[1], np.inf)
    runs = responses(kind, law, X, float(np.clip(tol / 2, _FINEST_SCREEN, ROUGH)))
    for column in np.flatnonzero(np.isfinite(costs := resolved(kind, X, np.array([run.cost for run in runs])))):
        problem, (mesh, states) = kind.problem_at(X[:, column]), runs[column].on_mesh()
        gains = law.jacobians(states)
        path = Path(mesh, law(states) - kind.linear.feedback(states, gains), states, 0 * states, gains=gains)
        swept = swept_backwards(problem, path, 0.0) if costs[column] else None
        estimates[column] = expected_gain(problem, swept) / abs(costs[column]) if swept else 0.0
    return estimates


class _Effort(NamedTuple):
    """As for `search`."""

    thorough: bool
    verify: bool


class RolloutRunner:
    """Runs rollouts, in this process or on an executor. `count` is the number of optimal trajectories so far."""

    def __init__(self, tol: float, executor: "AnyExecutor | None") -> None:
        self.tol, self.executor, self.count, self._disagreed = tol, executor, 0, False

    def solved(self, kind: Departure, X: Array, law: Law | None, verify: bool = False) -> list[Rollout]:
        """Once two first guesses have led to different optima, all guesses are tried from every state."""
        if not X.size:
            return []
        numbers = range(self.count, self.count + X.shape[1])
        efforts = [_Effort(self._disagreed or j < _SEARCHED_FIRST or not j % _SEARCHED_EVERY, verify) for j in numbers]
        runs = (
            responses(kind, law, X, (COST_SHARE if verify else _TRAINING_SHARE) * self.tol)
            if law
            else [None] * len(numbers)
        )
        shared = kind.energy, kind.limits, COST_SHARE * self.tol, law
        jobs = [_Job(*shared, X[:, a:b], runs[a:b], efforts[a:b]) for a, b in spans(len(runs), _STATES_A_JOB)]
        rollouts = [rollout for part in gathered(self.executor, _Job.run, jobs, "trajectories") for rollout in part]
        self.count += len(rollouts)
        self._disagreed |= any(rollout.disagreed for rollout in rollouts)
        return rollouts


@dataclass(frozen=True, eq=False)
class _Job:
    energy: Energy
    limits: tuple[Array, Array] | None
    tol: float
    law: Law | None
    X: Array
    runs: Sequence[Response | None]
    efforts: Sequence[_Effort]

    def run(self) -> list[Rollout]:
        with muted_warnings(), searching("trajectory"):
            kind = Departure(self.energy, self.limits)
            return [self._rollout(kind, *each) for each in zip(self.X.T, self.runs, self.efforts, strict=True)]

    def _rollout(self, kind: Departure, x: Array, run: Response | None, effort: _Effort) -> Rollout:
        cost = float(resolved(kind, x[:, None], np.array([run.cost if run else np.inf]))[0])
        guess = run.path(kind.problem_at(x), Clipped(self.law, self.limits)) if run and self.law else None
        try:
            found = search(kind, kind.equation.arguments(x[None])[0], self.tol, guess, *effort)
        except OutOfReach as failure:
            return Rollout(x, cost, reason=str(failure))
        problem, path = found.optimum.problem, found.optimum.path
        samples = Samples.of(problem, path)
        snapshots = Snapshots.of(problem, samples, kind.value(problem, path))
        if not (run and self.law):
            return Rollout(x, cost, snapshots, found.disagreed)
        schedule = samples.times, samples.wanted - self.law(samples.X)
        return Rollout(x, cost, snapshots, found.disagreed, tuple(_detours(run, samples)), schedule=schedule)


def _detours(run: Response, optimal: Samples) -> Iterator[Array]:
    """Where the law first strays from the optimal trajectory, and where it is furthest from it without running away."""
    size, X = np.abs(optimal.X).max(), run.states(run.times)
    gaps = np.abs(X - interpolated(optimal.times, optimal.X, run.times)).max(axis=0)
    gaps[np.logical_or.accumulate(np.abs(X).max(axis=0) > _OUTSIDE * size)] = 0
    if (strayed := gaps > _STRAYED * size).any():
        yield from (X[:, j] for j in sorted({int(strayed.argmax()), int(gaps.argmax())}))
