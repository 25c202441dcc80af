"""A law from optimal trajectories: the linear feedback, plus a regression of the optimal offsets from it.

The width of the kernel and the metric of its coordinates are chosen by the cross-validated error of smaller fits.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.runtime.checks import Array
from ...solver.feedback.fitted import Correction, FittedLaw
from ...solver.feedback.law import Law
from .coordinates import balanced_basis
from .ridge import RIDGE, RidgeFit, TrainingData, ridge_fit
from .snapshots import Snapshots


@dataclass(frozen=True)
class KernelConstants:
    """Widths are beside the root-mean-square of the coordinates."""

    kernels: int = 800  # of the law, which sets the time of a call
    tuning_kernels: int = 300  # of the fits that only compare widths and metrics
    tuning_samples: int = 4000  # for those fits
    first_width: float = 1.0  # from which the search starts
    width_range: float = 16  # the factor by which the width may be above or below 1
    metric_steps: int = 3  # each of which stretches the metric once more
    least_stretch: float = 1e-3  # of a direction beside the most important one, so that none is lost for good
    least_gain: float = 0.02  # the share of the error that a choice must remove to be taken


KERNEL = KernelConstants()


def fitted_law(
    linear: Law, trajectories: list[Snapshots], is_odd: bool, rng: np.random.Generator, like: FittedLaw | None = None
) -> FittedLaw:
    """Fit a correction to the `linear` feedback. If the optimal one `is_odd`, so is the result.

    It keeps the coordinates and the width of the law that it is `like`. Choosing those takes most of the time.
    """
    equation = linear.equation
    if not trajectories:
        nothing = Correction(np.zeros((1, 1)), np.zeros((1, equation.system.inputs)), 1.0)
        return FittedLaw(equation, linear.gain, np.zeros((linear.n, 1)), nothing)
    basis = (
        like.basis if like else equation.model.mass.through_consistent(balanced_basis(trajectories, linear.gain, rng))
    )
    scaling = equation.input_scaling
    data = _training_data(trajectories, basis, scaling, is_odd, rng)
    if like:
        metric = np.eye(basis.shape[1])
        width = RIDGE.fade_radius / like.correction.radius
    else:
        tuned = _tuned(data.taking(np.arange(min(len(data.weights), KERNEL.tuning_samples))))
        metric = tuned.transform
        width = tuned.width
    fit = ridge_fit(data, metric, width, KERNEL.kernels)
    weights = fit.correction.weights if scaling is None else fit.correction.weights @ scaling.T
    return FittedLaw(equation, linear.gain, basis @ fit.transform, replace(fit.correction, weights=weights))


def _training_data(
    trajectories: list[Snapshots], basis: Array, input_scaling: Array | None, is_odd: bool, rng: np.random.Generator
) -> TrainingData:
    """Give all samples, with inputs whose weight is the identity, in a random order that favours emphasised ones."""
    offsets = np.vstack([each.offsets for each in trajectories])
    counts = [len(each.weights) for each in trajectories]
    data = TrainingData(
        coordinates=np.vstack([each.coordinates(basis) for each in trajectories]),
        targets=offsets if input_scaling is None else np.linalg.solve(input_scaling, offsets.T).T,
        weights=np.concatenate([each.emphasis * each.weights for each in trajectories]),
        folds=np.repeat(np.arange(len(trajectories)) % RIDGE.folds, counts),
        is_odd=is_odd,
    )
    emphases = np.repeat([each.emphasis for each in trajectories], counts)
    return data.taking(np.argsort(rng.exponential(size=len(offsets)) / emphases))


def _tuned(data: TrainingData) -> RidgeFit:
    """Choose the width, then the metric, and then the width again."""
    first = ridge_fit(data, np.eye(data.coordinates.shape[1]), KERNEL.first_width, KERNEL.tuning_kernels)
    best = _with_best_width(data, first)
    for _ in range(KERNEL.metric_steps):
        stretched = _stretched(data, best)
        if stretched is None or not _is_better(stretched, best):
            break
        best = stretched
    return _with_best_width(data, best)


def _stretched(data: TrainingData, fit: RidgeFit) -> RidgeFit | None:
    """Fit again in a metric that is stretched along the directions in which this fit changes most, if it changes.

    Those are the eigenvectors of the mean outer product of its gradients.
    """
    jacobians = fit.correction.jacobians((data.coordinates @ fit.transform).T) * np.sqrt(data.weights)[:, None, None]
    gradients = jacobians.reshape(-1, jacobians.shape[2]) @ fit.transform.T
    squares, directions = np.linalg.eigh(gradients.T @ gradients)
    if not squares[-1] > 0:
        return None
    stretches = np.maximum(squares / squares[-1], KERNEL.least_stretch**2) ** 0.5
    trials = [ridge_fit(data, directions * stretches**power, fit.width, KERNEL.tuning_kernels) for power in (0.5, 1)]
    return min(trials, key=lambda trial: trial.error)


def _with_best_width(data: TrainingData, first: RidgeFit) -> RidgeFit:
    """Double the width for as long as that pays, or else halve it."""
    best = first
    for factor in (2.0, 0.5):
        while 1 / KERNEL.width_range <= factor * best.width <= KERNEL.width_range:
            trial = ridge_fit(data, best.transform, factor * best.width, KERNEL.tuning_kernels)
            if not _is_better(trial, best):
                break
            best = trial
        if best is not first:
            break
    return best


def _is_better(trial: RidgeFit, best: RidgeFit) -> bool:
    return trial.error < (1 - KERNEL.least_gain) * best.error
