"""The full model, on which a law's figures are measured, and the surrogate that saves most of the work of a fit."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...solver.feedback.fitted import FittedLaw
from ...solver.feedback.law import Law
from ..common.excess import excesses
from ..common.pod import Pod, ReducedProblem, is_worth_reducing
from ..common.regulation import Regulation
from ..common.responses import costs_under
from ..common.single_run import ROUGH
from ..common.state_sets import state_key
from .rollouts import ROLLOUTS, Rollout, RolloutRunner


@dataclass(frozen=True)
class SurrogateConstants:
    """How accurate the surrogate must be, and how accurately costs on the full model are simulated."""

    runs: int = 24  # of the full model, from which the first snapshots are taken
    first_accuracy: float = 0.07  # of its states, times the root of tol, as a cost errs by about their square
    enrichment_gain: float = 4  # the factor by which each enrichment raises that accuracy
    most_enrichments: int = 2  # after which the full model is used
    agreement: float = 0.2  # of tol, between the optimal costs on the two models
    most_disagreeing: float = 0.1  # the share of the states that may miss that, and are then solved on the full model
    hopeless: float = 1e4  # times the least cost; a law that costs more has failed
    large_from: int = 10_000  # states, from which the simulations on the full model are most of the time of a fit
    coarser_if_large: float = 5  # times their tolerance, which halves that time
    far_from_optimal: float = 0.2  # a law with a higher median excess needs no more than a rough simulation


SURROGATE = SurrogateConstants()


@dataclass(frozen=True, eq=False)
class Validation:
    """At the rows of X, on the full model: the law's `costs`, and the `least_costs` that are known, or NaN.

    The `rollouts` are those on the surrogate.
    """

    X: Array
    costs: Array
    least_costs: Array
    rollouts: list[Rollout]

    @property
    def reachable(self) -> Array:
        """Which of the states have an optimal trajectory."""
        return ~np.isnan(self.least_costs)

    @property
    def excesses(self) -> Array:
        """At those states."""
        return excesses(self.costs[self.reachable], self.least_costs[self.reachable])


class ModelPair:
    """The `full` problem, and the `reduced` one on its surrogate, which may be the same. States are the user's rows.

    `unreachable` has the states from which no trajectory of the full model was found, and `reason` says why for the
    first of them.
    """

    def __init__(self, full: Regulation, runner: RolloutRunner, typical: Array, rng: np.random.Generator) -> None:
        self.full = full
        self.runner = runner
        self.tol = runner.tol
        self.unreachable: dict[int, Array] = {}
        self.reason = ""
        self.reduced = ReducedProblem.whole(full)
        is_large = full.equation.model.n > SURROGATE.large_from
        self._rtol = ROLLOUTS.cost_share * self.tol * (SURROGATE.coarser_if_large if is_large else 1)
        self._pod = Pod(full, rng)
        self._enrichments = 0
        if is_worth_reducing(full):
            X = full.columns(typical)
            self._pod.add_states(X)
            self._pod.add_linear_runs(X[:, : SURROGATE.runs])
            self.reduced = self._pod.reduced(self._accuracy)

    def enrich(self) -> None:
        """Build a finer surrogate, with the snapshots of the validations so far. The last resort is the full model."""
        self._enrichments += 1
        self.reduced = ReducedProblem.whole(self.full)
        if self._enrichments <= SURROGATE.most_enrichments:
            self.reduced = self._pod.reduced(self._accuracy)

    def coordinates(self, X: Array) -> Array:
        """Give the states as columns of the surrogate."""
        return self.reduced.surrogate.coordinates(self.full.columns(X))

    def lifted(self, law: FittedLaw) -> FittedLaw:
        """Give a law of the surrogate as one of the full model, whose own linear feedback it then corrects."""
        basis = self.reduced.surrogate.gradients(law.basis)
        return FittedLaw(self.full.equation, self.full.linear_law.gain, basis, law.correction)

    def rollouts(self, X: Array, law: Law | None, verify: bool = False) -> list[Rollout]:
        """Give those on the surrogate."""
        rollouts = self.runner.rollouts(self.reduced.regulation, self.coordinates(X), law, verify)
        if not self.reduced.is_reduced:
            self._note_unreachable(X, rollouts)
        return rollouts

    def validated(self, X: Array, law: FittedLaw) -> Validation | None:
        """Measure a law of the surrogate on the full model. Give None if the surrogate is not good enough."""
        rollouts = self.rollouts(X, law, verify=not self.reduced.is_reduced)
        if not self.reduced.is_reduced:
            costs = np.array([rollout.cost for rollout in rollouts])
            return Validation(X, costs, np.array([rollout.optimal_cost for rollout in rollouts]), rollouts)
        lifted = self.lifted(law)
        least_costs = self._least_costs(X, lifted, rollouts)
        if least_costs is None:
            return None
        columns = self.full.columns(X)
        costs = self.full.without_rounding(columns, costs_under(self.full, lifted, columns, self._rtol))
        return Validation(X, costs, least_costs, rollouts)

    def rival_costs(self, law: Law, validation: Validation) -> Array:
        """Give the costs of another law of the full model, at the states of a validation that have a trajectory."""
        X = self.full.columns(validation.X[validation.reachable])
        least = validation.least_costs[validation.reachable]
        most = np.where(least > 0, SURROGATE.hopeless * least, np.inf)
        costs = costs_under(self.full, law, X, ROUGH, most_cost=most)
        at_rest = costs < np.inf
        if at_rest.any() and np.median(excesses(costs[at_rest], least[at_rest])) < SURROGATE.far_from_optimal:
            costs[at_rest] = costs_under(self.full, law, X[:, at_rest], self._rtol)
        return self.full.without_rounding(X, costs)

    def lost_by(self, law: Law, X: Array) -> Array:
        """Give the rows that a law of the full model does not bring to rest, by rough simulations."""
        return X[costs_under(self.full, law, self.full.columns(X), ROUGH) == np.inf]

    def reachable_among(self, X: Array) -> tuple[Array, list[Rollout]]:
        """Give those rows that have an optimal trajectory, and the rollouts that the surrogate has for them."""
        X = self._without_unreachable(X)
        rollouts = self.rollouts(X, None)
        if self.reduced.is_reduced:
            self._full_rollouts(X[[rollout.snapshots is None for rollout in rollouts]], None)
        return self._without_unreachable(X), rollouts

    @property
    def _accuracy(self) -> float:
        return SURROGATE.first_accuracy * np.sqrt(self.tol) / SURROGATE.enrichment_gain**self._enrichments

    def _least_costs(self, X: Array, lifted: FittedLaw, rollouts: list[Rollout]) -> Array | None:
        """Give what the surrogate's optimal inputs cost on the full model, where that is what the surrogate predicts.

        Elsewhere the optimum is sought on the full model, unless that is so for too many states.
        """
        predicted = np.array([rollout.optimal_cost for rollout in rollouts])
        reachable = ~np.isnan(predicted)
        feedforwards = [rollout.feedforward for rollout in rollouts if rollout.feedforward]
        costs = predicted.copy()
        costs[reachable] = self._pod.add_runs(lifted, self.full.columns(X)[:, reachable], self._rtol, feedforwards)
        costs[predicted == 0] = 0.0
        agrees = np.abs(costs - predicted) <= SURROGATE.agreement * self.tol * np.abs(predicted)
        if not reachable.any() or (reachable & ~agrees).sum() > SURROGATE.most_disagreeing * len(X):
            return None
        costs[~agrees] = [rollout.optimal_cost for rollout in self._full_rollouts(X[~agrees], lifted)]
        return costs

    def _full_rollouts(self, X: Array, law: Law | None) -> list[Rollout]:
        rollouts = self.runner.rollouts(self.full, self.full.columns(X), law)
        self._note_unreachable(X, rollouts)
        return rollouts

    def _note_unreachable(self, X: Array, rollouts: list[Rollout]) -> None:
        for x, rollout in zip(X, rollouts, strict=True):
            if rollout.snapshots is None:
                self.unreachable[state_key(x)] = x
                self.reason = self.reason or rollout.reason

    def _without_unreachable(self, X: Array) -> Array:
        return X[[state_key(x) not in self.unreachable for x in X]]
