"""The rounds of a fit: the law is tried on new states, and trajectories are added where it does worst."""

from dataclasses import replace

import numpy as np

from ..energy.polynomial import equation_of
from ..errors import SolveError
from ..feedback.controller import law_of
from ..feedback.fitted import FittedLaw
from ..feedback.law import Clipped, Law
from ..hjb.limits import limit_columns
from ..runtime.checks import Array
from ..runtime.threads import own_threads
from .regression import fitted, has_odd_feedback
from .report import Excess
from .rollouts import Rollout, RolloutRunner
from .snapshots import Snapshots, least_known
from .state_sets import StateSets

_FIRST, _PROBES, _NOVEL, _DETOURED = 16, 20, 24, 6  # states: to start with, and of each sort in a round
_CHOICE = 24  # candidates for each novel state
_MOST_ROUNDS, _MOST_STALLS = 12, 4  # the second are rounds in a row that miss tol and do not lower the median
_MARGIN, _EARLY_ROUNDS = 0.25, 6  # those aim at this share of tol, as the validation set's worst is only a sample
_COVERED = range(2, 7)  # states; there all early rounds are run, as they are cheap and find thin strips of high cost
_EMPHASISED_FROM, _MOST_EMPHASIS = 2, 40  # the first is a multiple of tol


class Training:
    """`lost` has the user's states that have no trajectory, and `reason` says why for the first.

    `failed` has those that have one and do not validate, but that the last law does not bring to rest.
    """

    def __init__(self, runner: RolloutRunner, sets: StateSets, tol: float, rng: np.random.Generator) -> None:
        self.runner, self.sets, self.tol, self.rng, self.equation = runner, sets, tol, rng, equation_of(runner.energy)
        self.linear, self._is_odd = law_of(runner.energy.controller()), has_odd_feedback(self.equation, runner.limits)
        self.lost: dict[bytes, Array] = {}
        self.reason = ""
        self.failed: list[Rollout] = []
        self._trajectories: dict[bytes, Snapshots] = {}
        self._tried: set[bytes] = set()

    def limited(self, law: Law) -> Law:
        return Clipped(law, limit_columns(self.equation, self.runner.limits))

    def run(self) -> tuple[FittedLaw, list[Rollout]]:
        """The law, and the rollouts on the validation set."""
        self._add(self._solved(self.sets.probes(_FIRST), None), emphasised=False)
        if not self._trajectories:
            raise SolveError(
                f"none of the first {len(self.lost)} states has a trajectory; for the first, {self.reason}"
            )
        law, least, stalls = self._fit(), np.inf, 0
        for turn in range(1, _MOST_ROUNDS + 1):
            self._add(novel := self._solved(self._novel(law), law, are_users=False))
            law, early = self._fit() if novel else law, turn < _EARLY_ROUNDS
            rollouts, aim = self._solved(self.sets.probes(_PROBES), law), _MARGIN * self.tol if early else self.tol
            figures, exploring = _figures(rollouts), early and novel and self.equation.model.dimension in _COVERED
            stalled = figures.median >= least and not figures.within(self.tol)
            least, stalls = min(least, figures.median), stalls + 1 if stalled else 0
            last = turn == _MOST_ROUNDS or stalls >= _MOST_STALLS
            if last or (figures.within(aim) and not exploring):
                validation = self._solved(self.sets.validation_set(), law, validating=True)
                if last or _figures(validation).within(self.tol):
                    self.failed = self._solved(self._unreturned(law), law)
                    self.failed = [rollout for rollout in self.failed if rollout.cost == np.inf]
                    if last or not self.failed:
                        break
                    rollouts += self.failed
                rollouts += validation if self.sets.renewed else []
            worst = sorted(
                (rollout for rollout in rollouts + novel if rollout.excess > aim), key=lambda rollout: -rollout.excess
            )
            detours = [x for rollout in worst[:_DETOURED] for x in rollout.detours]
            self._add(rollouts + self._solved(np.array(detours), law, are_users=False))
            law = self._fit()
        if not validation:
            raise SolveError(f"none of the states of the validation set has a trajectory; for the first, {self.reason}")
        return law, validation

    def visited(self) -> Array:
        """The states of the optimal trajectories, as columns in the user's units."""
        X = np.hstack([each.directions @ each.places.T for each in self._trajectories.values()])
        return self.equation.model.scaling.states.times(X)

    def _unreturned(self, law: Law) -> Array:
        """Among the user's states outside the validation set that are not known to have no trajectory."""
        X = self.sets.others()
        return self.runner.unreturned(X[[x.tobytes() not in self.lost for x in X]], self.limited(law))

    def failures_of(self, law: Law) -> int:
        """At those states, for a law other than the fitted one."""
        return sum(rollout.cost == np.inf for rollout in self._solved(self._unreturned(law), law))

    def _solved(self, X: Array, law: Law | None, validating: bool = False, are_users: bool = True) -> list[Rollout]:
        """The rollouts that have an optimal trajectory."""
        X = np.array([x for x in X if x.tobytes() not in self.lost])
        rollouts = self.runner.solved(X, law and self.limited(law), validating)
        self._tried |= {x.tobytes() for x in X}
        for rollout in rollouts:
            if rollout.snapshots is None and are_users:
                self.lost[rollout.state.tobytes()], self.reason = rollout.state, self.reason or rollout.reason
        return [rollout for rollout in rollouts if rollout.snapshots is not None]

    def _add(self, rollouts: list[Rollout], emphasised: bool = True) -> None:
        """A trajectory weighs more the more the law lost on it, as where a small error tips a state over an edge."""
        for rollout in rollouts:
            assert rollout.snapshots is not None
            emphasis = np.clip(rollout.excess / (_EMPHASISED_FROM * self.tol), 1, _MOST_EMPHASIS) if emphasised else 1.0
            self._trajectories[rollout.state.tobytes()] = replace(rollout.snapshots, emphasis=float(emphasis))

    def _fit(self) -> FittedLaw:
        with own_threads():
            return fitted(
                self.linear, [each for each in self._trajectories.values() if each.value], self._is_odd, self.rng
            )

    def _novel(self, law: FittedLaw) -> Array:
        X = np.array([x for x in self.sets.candidates(_CHOICE * _NOVEL) if x.tobytes() not in self._tried])
        if len(X) <= _NOVEL or not law.correction.weights.any():
            return X[:_NOVEL]
        with own_threads():
            Y = self.equation.solved_at(X) @ law.basis
            return X[least_known(Y, list(self._trajectories.values()), law.basis, self._is_odd, _NOVEL)]


def _figures(rollouts: list[Rollout]) -> Excess:
    return Excess.of(np.array([rollout.excess for rollout in rollouts]))
