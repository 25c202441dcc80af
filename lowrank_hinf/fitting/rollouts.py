"""The work on the full model: the cost of some laws from each state, and the optimal trajectory from there."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..energy.function import Energy
from ..errors import SolveError, muted_warnings
from ..feedback.law import Law
from ..optimal.formulations import Formulation, formulation_of
from ..optimal.search import OutOfReach, search
from ..optimal.solve import searching
from ..optimal.starts import ROUGH, ClosedLoopRun, respond
from ..optimal.trajectory import Samples
from ..runtime.checks import Array
from ..runtime.executors import AnyExecutor, completed, executor_failure
from ..runtime.progress import progress
from ..runtime.threads import one_thread
from ..tensors.packed import spans
from .snapshots import Snapshots

_STATES_A_JOB = 4  # they share factorisations; fixed, so that a result does not depend on the executor
_ACCURACY = 0.02  # of tol, for an optimal cost, which then errs by far less
_STRAYED, _OUTSIDE = 0.1, 1.2  # of the optimal trajectory's largest state
_SEARCHED_FIRST, _SEARCHED_EVERY = 6, 16  # states: from the others, the law's own trajectory is the only first guess


@dataclass(frozen=True, eq=False)
class Rollout:
    """`cost` is infinite if the law does not bring the state to rest. Without a `snapshots`, `reason` says why.

    `detours` are states, in the user's units, that the law passes and the optimal trajectory does not.
    """

    state: Array
    cost: float
    snapshots: Snapshots | None = None
    disagreed: bool = False
    detours: tuple[Array, ...] = ()
    reason: str = ""

    @property
    def excess(self) -> float:
        """The share by which the cost is above the optimal one."""
        assert self.snapshots is not None
        return excess(self.cost, self.snapshots.value)


def excess(cost: float, optimal: float) -> float:
    return 0.0 if cost <= optimal else (cost - optimal) / abs(optimal) if optimal else np.inf


class _Effort(NamedTuple):
    """As for `search`."""

    thorough: bool
    verify: bool


class RolloutRunner:
    """Runs rollouts, in this process or on an executor. `count` is the number of optimal trajectories so far."""

    def __init__(
        self, energy: Energy, limits: tuple[Array, Array] | None, tol: float, executor: "AnyExecutor | None"
    ) -> None:
        self.energy, self.limits, self.tol, self.executor = energy.truncate(2), limits, _ACCURACY * tol, executor
        self.count, self._disagreed = 0, False

    def solved(self, X: Array, law: Law | None, validating: bool) -> list[Rollout]:
        """Once two first guesses have led to different optima, all guesses are tried from every state."""
        numbers = range(self.count, self.count + len(X))
        thorough = [self._disagreed or j < _SEARCHED_FIRST or not j % _SEARCHED_EVERY for j in numbers]
        rollouts = self._run(
            X, law, [_Effort(each, validating) for each in thorough], "validation" if validating else "trajectories"
        )
        self.count += len(X)
        self._disagreed |= any(rollout.disagreed for rollout in rollouts)
        return rollouts

    def costs(self, X: Array, law: Law, label: str) -> list[float]:
        return [rollout.cost for rollout in self._run(X, law, [None] * len(X), label)]

    def unreturned(self, X: Array, law: Law) -> Array:
        """The rows that the law does not bring to rest, by rough simulations."""
        return X[[rollout.cost == np.inf for rollout in self._run(X, law, [None] * len(X), "trying all states", ROUGH)]]

    def _run(
        self, X: Array, law: Law | None, efforts: Sequence[_Effort | None], label: str, tol: float | None = None
    ) -> list[Rollout]:
        jobs = {
            start: (_Job(self.energy, self.limits, tol or self.tol, law, X[start:stop], efforts[start:stop]),)
            for start, stop in spans(len(X), _STATES_A_JOB)
        }
        found = {}
        with progress(label, len(X)) as advance, closing(self._finished(jobs)) as finished:
            for start, rollouts in finished:
                found[start] = rollouts
                advance(len(rollouts))
        return [rollout for start in jobs for rollout in found[start]]

    def _finished(self, jobs: Mapping[int, tuple["_Job"]]) -> Generator[tuple[int, list[Rollout]], None, None]:
        if self.executor is None:
            yield from ((start, job.run(shared=False)) for start, (job,) in jobs.items())
            return
        with closing(completed(self.executor, _Job.run, jobs)) as outcomes:
            for start, outcome in outcomes:
                if isinstance(outcome, Exception):
                    cause = executor_failure(outcome)
                    raise SolveError(f"{cause}; fit again, with fewer workers or none") if cause else outcome
                yield start, outcome


@dataclass(frozen=True, eq=False)
class _Job:
    """At a state without an effort, no optimum is sought."""

    energy: Energy
    limits: tuple[Array, Array] | None
    tol: float
    law: Law | None
    X: Array
    efforts: Sequence[_Effort | None]

    def run(self, shared: bool = True) -> list[Rollout]:
        """With `shared`, on one thread."""
        with one_thread() if shared else nullcontext(), muted_warnings(), searching("trajectory"):
            kind = formulation_of(self.energy, self.limits)
            return [self._rollout(kind, x, effort) for x, effort in zip(self.X, self.efforts, strict=True)]

    def _rollout(self, kind: Formulation, x: Array, effort: _Effort | None) -> Rollout:
        response = respond(kind.problem(x), self.law, self.tol) if self.law else None
        cost = response.cost if response else np.inf
        cost = cost if abs(cost) > kind.rounding(kind.problem(x)) else 0.0
        if effort is None:
            return Rollout(x, cost)
        try:
            found = search(kind, x, self.tol, response.path() if response else None, *effort)
        except OutOfReach as failure:
            return Rollout(x, cost, reason=str(failure))
        problem, path = found.optimum.problem, found.optimum.path
        samples = Samples.of(problem, path)
        detours = tuple(kind.equation.arguments(X[None])[0] for X in _detours(response, samples)) if response else ()
        return Rollout(x, cost, Snapshots.of(problem, samples, kind.value(problem, path)), found.disagreed, detours)


def _detours(response: ClosedLoopRun, optimal: Samples) -> Iterator[Array]:
    """Where the law first strays from the optimal trajectory, and where it is furthest from it without running away."""
    size, steps = np.abs(optimal.X).max(), response.steps
    places = np.minimum(np.searchsorted(optimal.times, [step.end for step in steps]), len(optimal.times) - 1)
    gaps = np.array([np.abs(step.x - optimal.X[:, j]).max() for step, j in zip(steps, places, strict=True)])
    gaps[np.logical_or.accumulate([np.abs(step.x).max() > _OUTSIDE * size for step in steps])] = 0
    if (strayed := gaps > _STRAYED * size).any():
        yield from (steps[j].x for j in sorted({int(strayed.argmax()), int(gaps.argmax())}))
