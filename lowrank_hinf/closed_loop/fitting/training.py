"""The rounds of a fit: the law is screened on many states, and trajectories are added where it does worst."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import annotate
from ...solver.feedback.fitted import FittedLaw
from ...solver.feedback.law import Law
from ..common.responses import costs_under
from ..common.state_sets import SCREENED, StateSets, key
from ..optimal.starts import ROUGH
from .regression import fitted, has_odd_feedback
from .report import WORST_SHARE, Excess
from .rollouts import Rollout, screened
from .snapshots import Snapshots, least_known
from .validation import Models, Validation

_FIRST, _WORST, _FAILED, _NOVEL, _DETOURED = 24, 16, 8, 12, 6  # states: to start with, and of each sort in a round
_EARLY_SHARE = 5  # fewer by that factor are screened while the law still misses tol on those
_MOST_ROUNDS, _MOST_STALLS = 14, 4  # the second are rounds in a row that do not lower the mean or the failures
_MARGIN, _OUTLIERS = 0.5, 0.005  # of tol, as the validation set is only a sample; and the share that may miss the worst
_EMPHASISED_FROM, _MOST_EMPHASIS = 2, 40  # the first is a multiple of tol
_RETUNED = 1.6  # times as many trajectories as when the regression was last tuned
_MOST_SOUGHT = 16  # of the drawn states that the law loses, for which an optimal trajectory is sought


class Trials(NamedTuple):
    """Of so many states that did not shape a law, it `returned` so many to rest.

    `failures` are the states outside the validation set that it loses, although they have an optimal trajectory.
    """

    states: int
    returned: int
    failures: int


class Training:
    """Once it has `run`, `validation` is that of the law that it returned."""

    validation: Validation

    def __init__(self, models: Models, sets: StateSets, rng: np.random.Generator) -> None:
        self.models, self.sets, self.tol, self.rng = models, sets, models.tol, rng
        self._is_odd, self._tuned_on = has_odd_feedback(models.full.equation, models.full.limits), 0
        self._trajectories: dict[int, Snapshots] = {}
        self._solved: dict[int, bool] = {}  # whether the surrogate has a trajectory
        self._extremes = sets.extremes()

    def run(self) -> tuple[FittedLaw, Trials]:
        """The law of the full model."""
        models, law, count = self.models, self._first_law(), SCREENED // _EARLY_SHARE
        turn, stalls, least, best = 0, 0, (np.inf, np.inf), law
        while True:
            turn += 1
            annotate(f"round {turn}")
            X = self.sets.candidates(count)
            excesses, rollouts = self._screened(X, law)
            figures, is_all = Excess.of(excesses), count == SCREENED or len(X) < count / 2
            rank = figures.failures / len(X), figures.mean
            least, best, stalls = (rank, law, 0) if rank < least else (least, best, stalls + 1)
            last, is_good = turn >= _MOST_ROUNDS or stalls >= _MOST_STALLS, self._is_good(excesses)
            if is_good and count < SCREENED and not is_all:
                count, least = SCREENED, (np.inf, np.inf)
            elif last or is_good:
                law = law if is_good else best
                if (validation := models.validated(self.sets.validation_set(), law)) is None:
                    self._add(rollouts)
                    self._enrich()
                    law, least = self._fit(None), (np.inf, np.inf)
                    continue
                self.validation = validation
                if np.isnan(validation.least).all():
                    raise SolveError(
                        f"none of the states of the validation set has a trajectory; for the first, {models.reason}"
                    )
                if last or Excess.of(validation.excesses).within(self.tol):
                    trials, failed = self.tried(lifted := models.lifted(law), validation.costs)
                    if last or not trials.failures:
                        return lifted, trials
                    rollouts += failed
                rollouts += validation.rollouts if self.sets.renewed else []
            worst = sorted(
                (each for each in rollouts if each.excess > _MARGIN * self.tol), key=lambda each: -each.excess
            )
            detours = np.array([x for rollout in worst[:_DETOURED] for x in rollout.detours]).T
            self._add(rollouts + models.runner.solved(models.small, detours, law))
            law = self._fit(law)

    def tried(self, law: Law, costs: Array) -> tuple[Trials, list[Rollout]]:
        """For a law of the full model with these costs in the validation. The rollouts are where else it fails."""
        others = self.sets.others()
        unreturned = self.models.unreturned(others, law)
        failed, rollouts = self.models.reachable(unreturned[: _MOST_SOUGHT if self.sets.renewed else None])
        count = len(self.validation.X) * self.sets.independent + len(others) * self.sets.renewed
        returned = (costs < np.inf).sum() * self.sets.independent + (len(others) - len(unreturned)) * self.sets.renewed
        return Trials(count, int(returned), len(failed)), rollouts

    def visited(self) -> Array:
        """The states of the optimal trajectories, as columns in the user's units."""
        Z = np.hstack([each.directions @ each.places.T for each in self._trajectories.values()])
        return self.models.full.equation.model.scaling.states.times(self.models.surrogate.states(Z))

    def _first_law(self) -> FittedLaw:
        X = self.sets.first(_FIRST)
        self._add(self._rollouts(X, None), emphasised=False)
        while not self._trajectories and self.models.is_reduced:
            self._enrich()
            self._add(self._rollouts(X, None), emphasised=False)
        if not self._trajectories:
            raise SolveError(f"none of the first {len(X)} states has a trajectory; for the first, {self.models.reason}")
        return self._fit(None)

    def _screened(self, X: Array, law: FittedLaw) -> tuple[Array, list[Rollout]]:
        """The excess at the rows that may have a trajectory, and rollouts where it is highest or least known."""
        X = X[[self._solved.get(key(x), True) for x in X]]
        excesses = screened(self.models.small, law, Z := self.models.coordinates(X), self.tol)
        (failed,), (finite,) = np.nonzero(excesses == np.inf), np.nonzero(excesses < np.inf)
        failed = failed[np.argsort(self.models.small.cost_to_go.sizes(Z[:, failed]))]  # the likeliest to have one
        picked = {*failed[:_FAILED], *finite[np.argsort(-excesses[finite])][:_WORST]}
        if (
            len(new := np.flatnonzero([key(x) not in self._solved for x in X])) > _NOVEL
            and law.correction.weights.any()
        ):
            known = list(self._trajectories.values())
            new = new[least_known(Z[:, new].T @ law.basis, known, law.basis, self._is_odd, _NOVEL)]
        rows = sorted(picked | set(new[:_NOVEL]))
        rollouts = self._rollouts(X[rows], law)
        excesses[failed], excesses[rows] = np.nan, [rollout.excess for rollout in rollouts]
        lost = self._lost_extremes(law)
        return np.append(excesses[~np.isnan(excesses)], [np.inf] * len(lost)), rollouts + lost

    def _lost_extremes(self, law: FittedLaw) -> list[Rollout]:
        """The last failures lie in the tails, which a sample of the screening's size hardly reaches."""
        if not len(self._extremes):
            return []
        Z = self.models.coordinates(self._extremes)
        (failed,) = np.nonzero(costs_under(self.models.small, law, Z, ROUGH) == np.inf)
        failed = failed[np.unique(np.linspace(0, len(failed) - 1, min(len(failed), _FAILED)).astype(int))]
        lost = []
        for row in failed:
            (rollout,) = self.models.runner.solved(self.models.small, Z[:, [row]], law)
            if rollout.snapshots is None:  # nor would the larger ones have a trajectory, and each search is long
                self._extremes = self._extremes[:row]
                break
            lost.append(rollout)
        return [rollout for rollout in lost if rollout.cost == np.inf]

    def _is_good(self, excesses: Array) -> bool:
        figures, outliers = Excess.of(excesses), (excesses > _MARGIN * WORST_SHARE * self.tol).sum()
        return not figures.failures and figures.mean <= _MARGIN * self.tol and outliers <= _OUTLIERS * len(excesses)

    def _rollouts(self, X: Array, law: Law | None) -> list[Rollout]:
        rollouts = self.models.solved(X, law)
        self._solved |= {key(x): rollout.snapshots is not None for x, rollout in zip(X, rollouts, strict=True)}
        return rollouts

    def _add(self, rollouts: list[Rollout], emphasised: bool = True) -> None:
        """A trajectory weighs more the more the law lost on it, as where a small error tips a state over an edge."""
        for rollout in rollouts:
            if rollout.snapshots is not None:
                emphasis = (
                    np.clip(rollout.excess / (_EMPHASISED_FROM * self.tol), 1, _MOST_EMPHASIS) if emphasised else 1
                )
                self._trajectories[key(rollout.state)] = replace(rollout.snapshots, emphasis=float(emphasis))

    def _enrich(self) -> None:
        old, self._solved = self.models.surrogate, {}
        self.models.enrich()
        self._trajectories = {name: each.moved(old, self.models.surrogate) for name, each in self._trajectories.items()}

    def _fit(self, before: FittedLaw | None) -> FittedLaw:
        trajectories = [each for each in self._trajectories.values() if each.value]
        if before is None or len(trajectories) >= _RETUNED * self._tuned_on:
            before, self._tuned_on = None, len(trajectories)
        return fitted(self.models.small.linear_law, trajectories, self._is_odd, self.rng, before)
