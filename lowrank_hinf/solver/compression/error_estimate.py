"""The measured error of coefficients: their terms at some states against those from optimal trajectories."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...numerics.linalg.tall import inner, times
from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import own_threads
from ...numerics.tensors.symmetric import SymmetricTensor, parts
from ...plants.systems.point_series import Series
from ..hjb.equation import Equation
from ..hjb.input_series import InputSeries
from ..hjb.quadratic import Quadratic
from ..hjb.solve_quadratic import solve_quadratic
from ..trajectories.growth import Growth
from ..trajectories.reference import Reference, relative_norm
from ..trajectories.refinement import GAIN, GrowingRefinement, Refinement

METHOD = "measured against the terms from optimal trajectories of the full model"
FINE_RESIDUAL = 1e-13  # of a Riccati solution that serves any tolerance
FEWEST_DRAWS = 8  # with fewer, one unlucky draw decides
_DRAWS_FLOPS = 5e10  # a round of oscillating trajectories that would cost more than about a second gets fewer draws
_ROUNDING = 1e-11  # no error is resolved below this
# The later of two rounds is typically 30 times better than their difference, and has been seen to be only 3 times
# better. So an error counts as resolved once it exceeds that difference, and a tenth of the difference is added to it.
_UNCERTAINTY = 0.1
_HEADROOM = 2  # the first round errs by about its accuracy, and a third costs more than the first two together
_SHARED = 10  # times the accuracy of a round: two that happen to agree can still share an error of this size
_SHARED_AT_WORST = 1000  # the same for a term that nearly cancels, which is ruled out where rounds are cheap
_UNSETTLED = 0.3  # a term that changes by this much is not known well enough to compare any error with
_FEEDBACK_RESOLUTION = 30  # times that of the terms: the feedback's errors are larger, and only guide the search
_SINGLE_HEADROOM = 8  # of a round in a space of its own, which is to serve without a second
_DISAGREEMENT = 2.5  # times the resolution: a result that is further from a single round could be the better one
_CHEAP_GAIN = 300  # of a round that resolves errors far below tol
_BATCH = 24  # draws in a batch, such as a user would check
_BATCHES = 400  # that are put together at random from the measured draws
_QUANTILE = 0.9  # of their errors, which is that of an unlucky batch
_WORSE_DRAWS = 2.4  # over the number of draws: a few cannot tell of a rarer batch than this
_UNLUCKY = 2  # the error of that batch is at most this multiple of the reported one


@dataclass(frozen=True)
class Errors:
    """By degree, the relative root-mean-square error of the term, and of the feedback's part of one degree less.

    `resolved` is False if the trajectories could not be followed accurately enough, and their own error shows.
    """

    terms: dict[int, float]
    feedback: dict[int, float]
    resolved: bool = True

    @property
    def largest(self) -> float:
        return max(self.terms.values())


class ErrorEstimator:
    """Measures at the rows of `X`, and refines the trajectories whenever an error above `resolution` needs it.

    Those rows are the caller's states over `unit`. Get one from a `Checker`.
    """

    def __init__(self, rounds: Refinement, unit: float, resolution: float, draws: bool) -> None:
        self.rounds = rounds
        self.unit, self.resolution, self.draws = unit, resolution, draws

    @property
    def quadratic(self) -> Quadratic:
        return self.rounds.quadratic

    @property
    def X(self) -> Array:
        return self.rounds.X

    @property
    def reference(self) -> Reference:
        return self.rounds.reference

    @property
    def floor(self) -> float:
        """The error that the Riccati solution passes on. Both sides share it, so no comparison sees it."""
        return max(relative_norm(self.reference.defect, self.reference.values[2]), self.quadratic.error)

    def term_error(self, k: int, values: Array) -> float:
        """On draws it allows for other draws.

        Terms of high degree have heavy tails, so one draw can outweigh all the others, and hide their errors or
        decide the error alone. Efron's bootstrap shows how the error then varies from batch to batch. It
        leaves out the draw with the largest error, which counts in the plain error, and may be far rarer than it seems.

        Fewer draws than a batch may all miss the states at which a higher term errs, and no resampling shows that. So
        its error then grows as the uncertainty of a mean does, which makes a lucky sample about as rare.
        """
        error = self.reference.relative_error(k, values)
        if not (self.draws and 0 < error < np.inf):
            return error
        count = len(values)
        others = np.argsort(np.abs(values - self.reference.values[k]))[: max(1, count - 1)]
        batches = np.random.default_rng(0).choice(others, (_BATCHES, min(count, _BATCH)))
        errors = self.reference.batch_errors(k, values, batches)
        unlucky = float(np.quantile(errors, np.clip(1 - _WORSE_DRAWS / count, 0.5, _QUANTILE)))
        allowance = max(1.0, _BATCH / count) ** 0.5 if k > 2 else 1.0
        return allowance * max(error, unlucky / _UNLUCKY)

    def errors(self, coefficients: Mapping[int, SymmetricTensor], degree: int, sharp: bool = False) -> Errors:
        """With `sharp`, errors below the resolution are resolved too, for as long as that is cheap."""
        with own_threads():
            return self.compared(*self._evaluated(coefficients, degree), sharp)

    def compared(self, values: Series, inputs: Series | None, sharp: bool) -> Errors:
        """The errors of these terms at the rows of `self.X` and, if they are given, of these inputs."""
        with own_threads(), progress("checking the error"):
            while True:
                measured, changes = self._distances(values, inputs), self._changes(values, inputs)
                if self.rounds.count == 1 and sharp and measured[0].max() > _DISAGREEMENT * self.resolution:
                    self.rounds.refine()
                    continue
                suspect = measured[0].max() > _UNSETTLED  # as is any error in a term that cancels to noise
                cheap = (sharp or suspect) and self.rounds.is_cheap
                shared = (_SHARED_AT_WORST if cheap else _SHARED) * self.rounds.accuracy
                doubt = np.where(changes > 0, np.maximum(changes, shared), changes)
                blurred = doubt > np.clip(measured, min(_UNSETTLED, max(_ROUNDING, self.floor)), _UNSETTLED)
                unresolved = blurred & (changes > self.resolution * np.array([[1], [_FEEDBACK_RESOLUTION]]))
                if not (blurred if cheap else unresolved).any():
                    break
                is_refined = self.rounds.refine(_CHEAP_GAIN if cheap else GAIN, if_cheap=cheap)
                if not is_refined and (self.rounds.is_cheap or not cheap):
                    break
        found = measured + np.where(unresolved, changes, _UNCERTAINTY * changes)
        is_nonzero = np.array([values[k].any() for k in values])
        found = np.maximum(found + self.rounds.unseen * is_nonzero, self.floor * is_nonzero)
        terms, feedback = (dict(zip(values, row.tolist(), strict=True)) for row in found)
        return Errors(
            terms, feedback if self.quadratic.equation.a else dict.fromkeys(values, 0.0), not unresolved.any()
        )

    def _changes(self, values: Series, inputs: Series | None) -> Array:
        if self.rounds.count == 1:
            return np.zeros((2, len(values)))
        previous = self.rounds.previous
        return self._distances({k: previous.values[k] for k in values}, inputs and previous.inputs)

    def _distances(self, values: Series, inputs: Series | None) -> Array:
        """From the reference: a row for the terms and one for the feedback, with a column for each degree."""
        feedback = [
            self.reference.input_error(k, inputs[k]) if inputs and self.quadratic.equation.a else 0.0 for k in values
        ]
        return np.array([[self.term_error(k, values[k]) for k in values], feedback])

    def _evaluated(
        self, coefficients: Mapping[int, SymmetricTensor], degree: int
    ) -> tuple[dict[int, Array], dict[int, Array]]:
        """By degree, the values of the term and the part of u / a of one degree less, laid out as in `Reference`."""
        equation, columns = self.quadratic.equation, np.ascontiguousarray(self.X.T)
        values, costates = {k: np.zeros(len(self.X)) for k in range(2, degree + 1)}, {}
        for k in (k for k in values if k in coefficients and coefficients[k].rank):
            core, factor = parts(coefficients[k])
            Z = inner(columns, factor)
            gradients = core.gradients(Z) / 2
            values[k] = (gradients * Z).sum(axis=1) / k
            costates[k - 1] = equation.dynamics.mass.solve(times(factor, gradients.T), transpose=True)
        inputs = InputSeries(equation, {1: columns}, costates, degree - 1).series
        return values, {j + 1: part.T for j, part in inputs.items()}


class Checker:
    """A Riccati solution, on which it sets up error estimators."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic

    @classmethod
    def of(cls, equation: Equation) -> "Checker":
        """With a solution that is found anew, and so checks the quadratic term too."""
        return cls(solve_quadratic(equation, FINE_RESIDUAL))

    def estimator(
        self,
        X: Array,
        degree: int,
        resolution: float,
        draws: bool = False,
        most_flops: float = np.inf,
        bends: Series | None = None,
    ) -> ErrorEstimator:
        """At the rows of X or, with `bends`, along curves. It has run two rounds, whose difference verifies them.

        With `draws`, X stands for a family, and only its first rows are used if trajectories are costly.
        """
        unit = _unit_of(X)
        bends = {j: rows / unit**j for j, rows in (bends or {}).items()}
        with own_threads(), progress("checking the error"):
            rounds = Refinement(self.quadratic, X / unit, degree, resolution / _HEADROOM, most_flops, bends)
            _run_first(rounds, draws)
            rounds.refine()
        return self.adopted(ErrorEstimator(rounds, unit, resolution, draws))

    def adopted(self, estimator: ErrorEstimator) -> ErrorEstimator:
        """Balancing overrides this, to measure each state against a scale of its own."""
        return estimator


def growing_estimator(
    growth: Growth, gain_error: float, X: Array, degree: int, resolution: float, draws: bool, most_flops: float
) -> ErrorEstimator:
    """As `Checker.estimator`, but in a space that grows for these states, and solves its own Riccati equation.

    It has run one round. That shares nothing with a result, so where the two agree, each verifies the other.
    """
    unit = _unit_of(X)
    with own_threads(), progress("checking the error"):
        rounds = GrowingRefinement(growth, gain_error, X / unit, degree, resolution / _SINGLE_HEADROOM, most_flops)
        _run_first(rounds, draws)
    return ErrorEstimator(rounds, unit, resolution, draws)


def _unit_of(X: Array) -> float:
    """Every term is homogeneous, and its powers must not overflow."""
    return float(np.abs(X).max()) or 1.0


def _run_first(rounds: Refinement, draws: bool) -> None:
    if draws and rounds.oscillating:
        rounds.keep_first(max(FEWEST_DRAWS, int(len(rounds.X) * _DRAWS_FLOPS / rounds.flops)))
    rounds.refine()
