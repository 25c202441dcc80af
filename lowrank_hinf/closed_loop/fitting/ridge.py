"""Kernel ridge regression on a subset of the samples as centres, which is Nyström's method.

The ridge is chosen by cross-validation. The samples of one trajectory are in one fold, as they are not independent.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.linalg.blas import dtrmm

from ...numerics.runtime.checks import Array
from ...numerics.tensors.packed import spans
from ...solver.feedback.fitted import Correction
from ...solver.feedback.matern import envelope, kernel_matrix

_RIDGES = 10.0 ** np.arange(-11, -1, 1.5)  # as shares of the samples' total weight, from interpolation to a flat fit
_ROWS = 256  # of the kernel matrix at one time, which stay in the cache
_WEIGHT_RIDGE = 1e-13  # on the kernels' own weights, which would otherwise cancel to seven digits in every call
_JITTER = 1e-10  # on the kernel matrix of the centres, so that rounding leaves it positive definite


@dataclass(frozen=True)
class RidgeConstants:
    """For one regression."""

    folds: int = 4  # of the cross-validation; each costs a factorisation for every ridge
    fade_radius: float = 0.3  # of the root-mean-square state; within that the correction fades towards the origin


RIDGE = RidgeConstants()


@dataclass(frozen=True, eq=False)
class TrainingData:
    """A row for each sample, in a random order. If the function `is_odd`, each also stands for its mirror image."""

    coordinates: Array
    targets: Array
    weights: Array
    folds: Array
    is_odd: bool

    def taking(self, rows: Array) -> "TrainingData":
        return TrainingData(
            self.coordinates[rows], self.targets[rows], self.weights[rows], self.folds[rows], self.is_odd
        )


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """A `correction` of the coordinates times `transform`, whose root-mean-square is then 1 / `width`.

    `error` is the weighted sum of squares on the folds that were left out.
    """

    error: float
    transform: Array
    width: float
    correction: Correction


def ridge_fit(data: TrainingData, metric: Array, width: float, kernels: int) -> RidgeFit:
    """Fit so many kernels of this width, beside the root-mean-square of the coordinates times `metric`."""
    size = np.sqrt(np.mean(np.sum((data.coordinates @ metric) ** 2, axis=1)))
    transform = metric / (width * size)
    Y = data.coordinates @ transform
    radius = RIDGE.fade_radius / width
    centres = _centres(Y, kernels // 2 if data.is_odd else kernels, data.is_odd)
    # In the features `kernel @ whitening`, the norm of a function in the kernel's space is that of its weights.
    root = cholesky(
        _kernel(centres, centres, data.is_odd) + _JITTER * np.eye(len(centres)), lower=True, check_finite=False
    )
    whitening = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T
    grams = _grams(data, Y, centres, whitening, radius)
    penalty = _WEIGHT_RIDGE * data.weights.sum() * (whitening.T @ whitening)
    ridges = _RIDGES * data.weights.sum()
    errors = [_left_out_error(grams, penalty, ridge) for ridge in ridges]
    weights = whitening @ _solution(grams.sum(axis=0), penalty, ridges[np.argmin(errors)])
    if data.is_odd:
        centres = np.vstack([centres, -centres])
        weights = np.vstack([weights, -weights])
    return RidgeFit(min(errors), transform, width, Correction(centres, weights, radius))


def _kernel(Y: Array, centres: Array, is_odd: bool) -> Array:
    """Give the kernel between each row of Y and each centre, less that with its mirror image for an odd function."""
    columns = centres.T.copy()
    values = kernel_matrix(columns, Y)
    return values - kernel_matrix(-columns, Y) if is_odd else values


def _grams(data: TrainingData, Y: Array, centres: Array, whitening: Array, radius: float) -> Array:
    """Give, for each fold, the weighted Gram matrix of the features and the targets side by side."""
    size = len(centres) + data.targets.shape[1]
    grams = np.zeros((RIDGE.folds, size, size))
    for fold, gram in enumerate(grams):
        in_fold = np.flatnonzero(data.folds == fold)
        for start, stop in spans(len(in_fold), _ROWS):
            rows = in_fold[start:stop]
            features = dtrmm(1.0, whitening, _kernel(Y[rows], centres, data.is_odd).T, trans_a=1, overwrite_b=1).T
            fading = envelope((Y[rows] ** 2).sum(axis=1) / radius**2)
            both = np.hstack([fading[:, None] * features, data.targets[rows]])
            both *= np.sqrt(data.weights[rows])[:, None]
            gram += both.T @ both
    return grams


def _solution(gram: Array, penalty: Array, ridge: float) -> Array:
    """Solve the normal equations, with a ridge beside the fixed `penalty`."""
    count = len(penalty)
    factor = cho_factor(gram[:count, :count] + penalty + ridge * np.eye(count), check_finite=False)
    return cho_solve(factor, gram[:count, count:], check_finite=False)


def _left_out_error(grams: Array, penalty: Array, ridge: float) -> float:
    """Add up the squared errors on each fold of the fit to the other folds."""
    total = grams.sum(axis=0)
    error = 0.0
    for gram in grams:
        weights = _solution(total - gram, penalty, ridge)
        miss = np.vstack([weights, -np.eye(weights.shape[1])])  # takes the features and the targets to the errors
        error += np.vdot(miss, gram @ miss)
    return float(error)


def _centres(Y: Array, count: int, is_odd: bool) -> Array:
    """Choose half from the first rows, where samples are dense, and then each time the farthest from all before it."""
    squares = (Y * Y).sum(axis=1)

    def squared_distances(rows: list[int]) -> Array:
        products = Y[rows] @ Y.T
        return (squares[rows, None] - 2 * (np.abs(products) if is_odd else products)).min(axis=0) + squares

    chosen = list(range(min(len(Y), count // 2)))
    nearest = squared_distances(chosen)
    while len(chosen) < min(len(Y), count):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, squared_distances(chosen[-1:]))
    return Y[chosen]
