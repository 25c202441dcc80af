"""The rounds of a fit: the law is screened on many states, and trajectories are added where it does worst."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import annotate
from ...solver.feedback.fitted import FittedLaw
from ...solver.feedback.law import Law
from ..common.excess import Excess
from ..common.responses import costs_under
from ..common.single_run import ROUGH
from ..common.state_sets import TRIAL_SIZE, StateSets, state_key
from ..optimal.formulations import InitialValueFormulation
from .exploration import least_known
from .model_pair import ModelPair, Validation
from .regression import fitted_law
from .report import WORST_SHARE, meets_tol
from .rollouts import Rollout, estimated_excesses
from .snapshots import Snapshots
from .symmetry import has_odd_feedback


@dataclass(frozen=True)
class TrainingConstants:
    """Which states get an optimal trajectory in a round, and when the rounds end."""

    first_states: int = 24  # before there is a law
    worst_states: int = 16  # in a round, with the highest estimated excess
    lost_states: int = 8  # in a round, among those that the law loses; the search from such a state is slow
    new_states: int = 12  # in a round, where the samples say least
    detoured_states: int = 6  # in a round, whose detours get a trajectory too
    early_screening: int = 200  # states, for as long as the law misses tol even on so few
    most_rounds: int = 14  # after which the best law so far is validated
    most_stalls: int = 4  # rounds in a row that lower neither the failures nor the mean, to the same end
    margin: float = 0.5  # of tol, which the screening aims at, as the validation set is only a sample
    outliers: float = 0.005  # the share of the screened states that may miss the aim for the worst one
    emphasised_from: float = 2  # times tol; a trajectory on which the law had a higher excess weighs more in proportion
    most_emphasis: float = 40  # which is also that of a state that the law lost
    retuned_from: float = 1.6  # times as many trajectories as when the kernel was last chosen
    most_sought: int = 16  # of the drawn states that the law loses, for which an optimal trajectory is sought


TRAINING = TrainingConstants()


class RestTrials(NamedTuple):
    """Of so many `states` that did not shape a law, it `returned` so many to rest.

    `failures` counts the states outside the validation set that it loses, although they have an optimal trajectory.
    """

    states: int
    returned: int
    failures: int


class TrainedLaw(NamedTuple):
    """A law of the full model, with what was measured of it."""

    law: FittedLaw
    validation: Validation
    trials: RestTrials


class _BestSoFar:
    """The `law` with the fewest failures in its screening, and among those with the least mean."""

    def __init__(self, law: FittedLaw) -> None:
        self.law = law
        self.stalls = 0
        self.forget_figures()

    def forget_figures(self) -> None:
        """Later screenings are not comparable with the earlier ones."""
        self._rank = np.inf, np.inf

    def offer(self, law: FittedLaw, figures: Excess, screened: int) -> None:
        rank = figures.failures / screened, figures.mean
        if rank < self._rank:
            self._rank = rank
            self.law = law
            self.stalls = 0
        else:
            self.stalls += 1


class Training:
    """Its laws and its trajectories are those of the surrogate."""

    def __init__(self, models: ModelPair, sets: StateSets, rng: np.random.Generator) -> None:
        self._models = models
        self._sets = sets
        self._tol = models.tol
        self._rng = rng
        self._is_odd = has_odd_feedback(models.full)
        self._trajectories: dict[int, Snapshots] = {}
        self._has_trajectory: dict[int, bool] = {}  # for each state from which one was sought
        self._tuned_on = 0  # the number of trajectories when the kernel was last chosen
        self._extremes = sets.extremes()

    def run(self) -> TrainedLaw:
        """Go on until a law passes its screening, its validation and its trials, or no longer improves."""
        law = self._first_law()
        best = _BestSoFar(law)
        count = TRAINING.early_screening
        round_number = 0
        while True:
            round_number += 1
            annotate(f"round {round_number}")
            X = self._sets.candidates(count)
            excesses, rollouts = self._screened(X, law)
            best.offer(law, Excess.of(excesses), len(X))
            is_good = self._is_good(excesses)
            is_last = round_number >= TRAINING.most_rounds or best.stalls >= TRAINING.most_stalls
            has_more_states = count < TRIAL_SIZE and len(X) >= count / 2
            if is_good and has_more_states:
                count = TRIAL_SIZE
                best.forget_figures()
            elif is_good or is_last:
                law = law if is_good else best.law
                validation = self._models.validated(self._sets.validation_set(), law)
                if validation is None:
                    law = self._on_finer_surrogate(rollouts)
                    best.forget_figures()
                    continue
                trained, lessons = self._judged(law, validation, is_last)
                if trained is not None:
                    return trained
                rollouts += lessons
            law = self._improved(law, rollouts)

    def tried(self, law: Law, validation: Validation, costs: Array) -> tuple[RestTrials, list[Rollout]]:
        """Try a law of the full model, which has these costs in the validation, on the other states.

        The rollouts are from states where it fails.
        """
        sets = self._sets
        others = sets.others()
        lost = self._models.lost_by(law, others)
        failed, rollouts = self._models.reachable_among(lost[: TRAINING.most_sought] if sets.renewed else lost)
        states = 0
        returned = 0
        if sets.independent:
            states += len(validation.X)
            returned += int((costs < np.inf).sum())
        if sets.renewed:  # given states have shaped the law
            states += len(others)
            returned += len(others) - len(lost)
        return RestTrials(states, returned, failures=len(failed)), rollouts

    def visited(self) -> Array:
        """Give the states of the optimal trajectories, as columns in the user's units."""
        Z = np.hstack([each.states for each in self._trajectories.values()])
        return self._models.full.equation.model.scaling.states.times(self._models.reduced.surrogate.states(Z))

    def _first_law(self) -> FittedLaw:
        X = self._sets.first(TRAINING.first_states)
        self._add(self._rollouts(X, None), emphasised=False)
        while not self._trajectories and self._models.reduced.is_reduced:
            self._enrich()
            self._add(self._rollouts(X, None), emphasised=False)
        if not self._trajectories:
            raise SolveError(
                f"none of the first {len(X)} states has a trajectory; for the first, {self._models.reason}"
            )
        return self._fit(None)

    def _judged(self, law: FittedLaw, validation: Validation, is_last: bool) -> tuple[TrainedLaw | None, list[Rollout]]:
        """Give the result if the law passes or is the last one, and else the rollouts to learn from."""
        if not validation.reachable.any():
            raise SolveError(
                f"none of the states of the validation set has a trajectory; for the first, {self._models.reason}"
            )
        lessons: list[Rollout] = []
        if is_last or meets_tol(Excess.of(validation.excesses), self._tol):
            lifted = self._models.lifted(law)
            trials, lessons = self.tried(lifted, validation, validation.costs)
            if is_last or not trials.failures:
                return TrainedLaw(lifted, validation, trials), []
        return None, lessons + (validation.rollouts if self._sets.renewed else [])

    def _improved(self, law: FittedLaw, rollouts: list[Rollout]) -> FittedLaw:
        """Fit again with these trajectories, and with others from the law's detours on the worst of them."""
        missed = [rollout for rollout in rollouts if rollout.excess > TRAINING.margin * self._tol]
        worst = sorted(missed, key=lambda rollout: -rollout.excess)[: TRAINING.detoured_states]
        detours = np.array([x for rollout in worst for x in rollout.detours]).T
        self._add(rollouts + self._models.runner.rollouts(self._models.reduced.regulation, detours, law))
        return self._fit(law)

    def _on_finer_surrogate(self, rollouts: list[Rollout]) -> FittedLaw:
        self._add(rollouts)
        self._enrich()
        return self._fit(None)

    def _screened(self, X: Array, law: FittedLaw) -> tuple[Array, list[Rollout]]:
        """Give the excess at the rows that may have a trajectory, and rollouts where it is highest or least known."""
        X = X[[self._has_trajectory.get(state_key(x), True) for x in X]]
        Z = self._models.coordinates(X)
        excesses = estimated_excesses(InitialValueFormulation(self._models.reduced.regulation), law, Z, self._tol)
        rows = sorted({*self._worst_rows(Z, excesses), *self._new_rows(X, Z, law)})
        rollouts = self._rollouts(X[rows], law)
        excesses[excesses == np.inf] = np.nan  # a lost state is no failure until it is known to have a trajectory
        excesses[rows] = [rollout.excess for rollout in rollouts]
        lost_extremes = self._lost_extremes(law)
        return np.append(excesses[~np.isnan(excesses)], [np.inf] * len(lost_extremes)), rollouts + lost_extremes

    def _worst_rows(self, Z: Array, excesses: Array) -> Array:
        """Choose the highest excesses, and the smallest of the lost states, which most likely have a trajectory."""
        lost = np.flatnonzero(excesses == np.inf)
        held = np.flatnonzero(excesses < np.inf)
        smallest_lost = lost[np.argsort(self._models.reduced.regulation.cost_to_go.sizes(Z[:, lost]))]
        worst_held = held[np.argsort(-excesses[held])]
        return np.append(smallest_lost[: TRAINING.lost_states], worst_held[: TRAINING.worst_states])

    def _new_rows(self, X: Array, Z: Array, law: FittedLaw) -> Array:
        """Choose among the states that have no trajectory yet."""
        new = np.flatnonzero([state_key(x) not in self._has_trajectory for x in X])
        if len(new) <= TRAINING.new_states or not law.correction.weights.any():
            return new[: TRAINING.new_states]
        known = list(self._trajectories.values())
        return new[least_known(Z[:, new].T @ law.basis, known, law.basis, self._is_odd, TRAINING.new_states)]

    def _lost_extremes(self, law: FittedLaw) -> list[Rollout]:
        """Try the law on the largest draws. Its last failures lie in the tails, which a screening hardly reaches."""
        if not len(self._extremes):
            return []
        regulation = self._models.reduced.regulation
        Z = self._models.coordinates(self._extremes)
        lost = np.flatnonzero(costs_under(regulation, law, Z, ROUGH) == np.inf)
        evenly = np.linspace(0, len(lost) - 1, min(len(lost), TRAINING.lost_states))
        rollouts = []
        for row in lost[np.unique(evenly.astype(int))]:
            (rollout,) = self._models.runner.rollouts(regulation, Z[:, [row]], law)
            if rollout.snapshots is None:  # nor would the larger ones have a trajectory, and each search is long
                self._extremes = self._extremes[:row]
                break
            rollouts.append(rollout)
        return [rollout for rollout in rollouts if rollout.cost == np.inf]

    def _is_good(self, excesses: Array) -> bool:
        """Tell whether a screening promises that the validation will pass."""
        figures = Excess.of(excesses)
        outliers = (excesses > TRAINING.margin * WORST_SHARE * self._tol).sum()
        has_few_outliers = outliers <= TRAINING.outliers * len(excesses)
        return not figures.failures and figures.mean <= TRAINING.margin * self._tol and has_few_outliers

    def _rollouts(self, X: Array, law: Law | None) -> list[Rollout]:
        rollouts = self._models.rollouts(X, law)
        for x, rollout in zip(X, rollouts, strict=True):
            self._has_trajectory[state_key(x)] = rollout.snapshots is not None
        return rollouts

    def _add(self, rollouts: list[Rollout], emphasised: bool = True) -> None:
        """A trajectory weighs more the more the law lost on it, as where a small error tips a state over an edge."""
        for rollout in rollouts:
            if rollout.snapshots is None:
                continue
            emphasis = rollout.excess / (TRAINING.emphasised_from * self._tol) if emphasised else 1.0
            emphasis = float(np.clip(emphasis, 1, TRAINING.most_emphasis))
            self._trajectories[state_key(rollout.state)] = replace(rollout.snapshots, emphasis=emphasis)

    def _enrich(self) -> None:
        old = self._models.reduced.surrogate
        self._models.enrich()
        new = self._models.reduced.surrogate
        self._has_trajectory = {}
        self._trajectories = {key: each.moved(old, new) for key, each in self._trajectories.items()}

    def _fit(self, before: FittedLaw | None) -> FittedLaw:
        """Keep the kernel of the law `before`, unless there are many more trajectories now."""
        trajectories = [each for each in self._trajectories.values() if each.value]
        if before is None or len(trajectories) >= TRAINING.retuned_from * self._tuned_on:
            before = None
            self._tuned_on = len(trajectories)
        return fitted_law(self._models.reduced.regulation.linear_law, trajectories, self._is_odd, self._rng, before)
