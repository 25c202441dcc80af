"""The figures of a law on the full model, and the surrogate that saves most of the work of finding them."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...solver.feedback.fitted import FittedLaw
from ...solver.feedback.law import Law
from ...solver.hjb.surrogate import Surrogate
from ..common.pod import REDUCED_FROM, Pod
from ..common.responses import costs_under
from ..common.state_sets import key
from ..optimal.formulations import Departure
from ..optimal.starts import ROUGH
from .rollouts import COST_SHARE, Rollout, RolloutRunner, excess, resolved

_RUNS = 24  # initial states from which the first snapshots are taken
_FIRST_ACCURACY, _GAIN, _MOST_ENRICHMENTS = 0.07, 4, 2  # times the root of tol; and for each enrichment
_AGREEMENT, _FEW = 0.2, 0.1  # of tol, between the two models; and the share of the states that may miss that
_HOPELESS = 1e4  # times the least cost: a law that costs more has failed
_LARGE, _COARSER = 10_000, 5  # states from which simulations are that much coarser, which halves the time of a fit
_CLOSE = 20 * ROUGH  # a law whose median excess is higher needs no more than a rough simulation


@dataclass(frozen=True, eq=False)
class Validation:
    """At the rows of X, on the full model: the law's costs, and the least that are known, or NaN."""

    X: Array
    costs: Array
    least: Array
    rollouts: list[Rollout]  # on the surrogate

    @property
    def excesses(self) -> Array:
        reached = ~np.isnan(self.least)
        return np.array(list(map(excess, self.costs[reached], self.least[reached])))


class Models:
    """The `full` problem and the `small` one of its `surrogate`, which may be the same. States are the user's rows.

    `lost` has those from which the full model has no trajectory that was found, and `reason` says why for the first.
    """

    def __init__(self, full: Departure, runner: RolloutRunner, typical: Array, rng: np.random.Generator) -> None:
        self.full, self.runner, self.tol = full, runner, runner.tol
        self.lost: dict[int, Array] = {}
        self._rtol = COST_SHARE * self.tol * (_COARSER if full.equation.model.n > _LARGE else 1)
        self.reason, self._pod, self._enrichments = "", Pod(full, rng), 0
        self.surrogate, self.small = Surrogate(full.equation, full.equation), full
        if full.equation.model.dimension >= REDUCED_FROM:
            self._pod.add_states(X := self._columns(typical))
            self._pod.add_linear_runs(X[:, :_RUNS])
            self.surrogate, self.small = self._pod.surrogate(_FIRST_ACCURACY * np.sqrt(self.tol))

    @property
    def is_reduced(self) -> bool:
        return self.small is not self.full

    def enrich(self) -> None:
        """With the snapshots of the validation so far. The last resort is the full model."""
        self._enrichments += 1
        self.surrogate, self.small = Surrogate(self.full.equation, self.full.equation), self.full
        if self._enrichments <= _MOST_ENRICHMENTS:
            accuracy = _FIRST_ACCURACY * np.sqrt(self.tol) / _GAIN**self._enrichments
            self.surrogate, self.small = self._pod.surrogate(accuracy)

    def coordinates(self, X: Array) -> Array:
        return self.surrogate.coordinates(self._columns(X))

    def lifted(self, law: FittedLaw) -> FittedLaw:
        return FittedLaw(self.full.linear_law, self.surrogate.gradients(law.basis), law.correction)

    def solved(self, X: Array, law: Law | None, verify: bool = False) -> list[Rollout]:
        """On the surrogate."""
        rollouts = self.runner.solved(self.small, self.coordinates(X), law, verify)
        if not self.is_reduced:
            self._note(X, rollouts)
        return rollouts

    def validated(self, X: Array, law: FittedLaw) -> Validation | None:
        """None if the surrogate is not good enough.

        The least cost is what the surrogate's optimal inputs cost on the full model, where that is what the surrogate
        predicts. Elsewhere it is sought on the full model.
        """
        rollouts = self.solved(X, law, verify=not self.is_reduced)
        costs, least = np.array([[rollout.cost, rollout.optimal] for rollout in rollouts]).T
        if self.is_reduced:
            columns, lifted, rtol, reached = self._columns(X), self.lifted(law), self._rtol, ~np.isnan(least)
            predicted, schedules = least.copy(), [rollout.schedule for rollout in rollouts if rollout.schedule]
            least[reached] = self._pod.run(lifted, columns[:, reached], rtol, schedules)
            least = np.where(predicted == 0, 0.0, least)
            doubtful = ~(np.abs(least - predicted) <= _AGREEMENT * self.tol * np.abs(predicted))
            if (doubtful & reached).sum() > _FEW * len(X) or not reached.any():
                return None
            least[doubtful] = [rollout.optimal for rollout in self._on_full(X[doubtful], lifted)]
            costs = resolved(self.full, columns, costs_under(self.full, lifted, columns, rtol))
        return Validation(X, costs, least, rollouts)

    def costs(self, law: Law, validation: Validation) -> Array:
        """Of another law of the full model, at the states of a validation that have a trajectory."""
        reached = ~np.isnan(validation.least)
        X, least = self._columns(validation.X[reached]), validation.least[reached]
        costs = costs_under(self.full, law, X, ROUGH, most=np.where(least > 0, _HOPELESS * least, np.inf))
        if (kept := costs < np.inf).any() and np.median(list(map(excess, costs[kept], least[kept]))) < _CLOSE:
            costs[kept] = costs_under(self.full, law, X[:, kept], self._rtol)
        return resolved(self.full, X, costs)

    def unreturned(self, X: Array, law: Law) -> Array:
        """The rows that a law of the full model does not bring to rest, by rough simulations."""
        return X[costs_under(self.full, law, self._columns(X), ROUGH) == np.inf]

    def reachable(self, X: Array) -> tuple[Array, list[Rollout]]:
        """Those rows that have an optimal trajectory, and the rollouts that the surrogate has for them."""
        X = X[[key(x) not in self.lost for x in X]]
        rollouts = self.solved(X, None)
        if self.is_reduced:
            self._on_full(X[[rollout.snapshots is None for rollout in rollouts]], None)
        return X[[key(x) not in self.lost for x in X]], rollouts

    def _on_full(self, X: Array, law: Law | None) -> list[Rollout]:
        self._note(X, rollouts := self.runner.solved(self.full, self._columns(X), law))
        return rollouts

    def _note(self, X: Array, rollouts: list[Rollout]) -> None:
        for x, rollout in zip(X, rollouts, strict=True):
            if rollout.snapshots is None:
                self.lost[key(x)], self.reason = x, self.reason or rollout.reason

    def _columns(self, X: Array) -> Array:
        return np.ascontiguousarray(self.full.equation.solved_at(X).T)
