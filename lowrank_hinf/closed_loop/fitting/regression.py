"""Kernel ridge regression of the optimal offsets, on a subset of the samples as centres (Nyström's method).

The width, the metric and the ridge are chosen by cross-validation on trajectories that are left out whole.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.linalg.blas import dtrmm

from ...numerics.runtime.checks import Array
from ...numerics.tensors.packed import spans
from ...solver.feedback.fitted import Correction, FittedLaw
from ...solver.feedback.law import Law
from ...solver.feedback.matern import envelope, kernel_matrix
from ...solver.hjb.equation import Equation
from .snapshots import Snapshots, balanced_basis

_FOLDS, _RIDGES = 4, 10.0 ** np.arange(-11, -1, 1.5)  # the ridges are shares of the samples' total weight
_TUNING_CENTRES, _CENTRES = 300, 800  # the second sets the time of a call of the law
_TUNING_SAMPLES, _ROWS = 4000, 256  # the rows of the kernel matrix that stay in the cache
_WEIGHT_RIDGE = 1e-13  # on the kernels' own weights, which would otherwise cancel to seven digits in every call
_JITTER = 1e-10  # on the kernel matrix of the centres
_RADIUS = 0.3  # of the root-mean-square state: the correction fades within that of the origin
_FIRST_WIDTH, _WIDER, _WIDTHS = 1.0, 2.0, (1 / 16, 16)  # in the same unit
_METRIC_STEPS, _LEAST_STRETCH = 3, 1e-3
_PROBED_SIZES = 8.0 ** np.arange(-4, 5)  # of the states at which the terms are tried for symmetry
_GAIN = 0.98  # a choice must lower the error to this share


@dataclass(frozen=True, eq=False)
class _Data:
    """A row for each sample."""

    Y: Array
    targets: Array
    weights: Array
    folds: Array
    is_odd: bool

    def taking(self, rows: Array) -> "_Data":
        return _Data(self.Y[rows], self.targets[rows], self.weights[rows], self.folds[rows], self.is_odd)


@dataclass(frozen=True, eq=False)
class _Fit:
    """`correction` takes the coordinates Y `transform`, whose root-mean-square is 1 / `width`."""

    error: float
    transform: Array
    width: float
    correction: Correction


def fitted(
    linear: Law, trajectories: list[Snapshots], is_odd: bool, rng: np.random.Generator, like: FittedLaw | None = None
) -> FittedLaw:
    """If the optimal feedback `is_odd`, each sample also stands for its mirror image.

    It keeps the coordinates and the width of the law that it is `like`. Choosing those takes most of the time.
    """
    equation = linear.equation
    if not trajectories:
        nothing = Correction(np.zeros((1, 1)), np.zeros((1, equation.system.inputs)), 1.0)
        return FittedLaw(linear, np.zeros((equation.system.n, 1)), nothing)
    basis = (
        like.basis if like else equation.model.mass.through_consistent(balanced_basis(trajectories, linear.gain, rng))
    )
    S = equation.input_scaling
    offsets, counts = np.vstack([each.offsets for each in trajectories]), [len(each.weights) for each in trajectories]
    data = _Data(
        np.vstack([each.coordinates(basis) for each in trajectories]),
        offsets if S is None else np.linalg.solve(S, offsets.T).T,
        np.concatenate([each.emphasis * each.weights for each in trajectories]),
        np.repeat(np.arange(len(trajectories)) % _FOLDS, counts),
        is_odd,
    )
    emphases = np.repeat([each.emphasis for each in trajectories], counts)
    data = data.taking(np.argsort(rng.exponential(size=len(offsets)) / emphases))
    if like:
        transform, width = np.eye(basis.shape[1]), _RADIUS / like.correction.radius
    else:
        tuned = _tuned(data.taking(np.arange(min(len(offsets), _TUNING_SAMPLES))))
        transform, width = tuned.transform, tuned.width
    best = _solved(data, transform, width, _CENTRES // (1 + is_odd))
    weights = best.correction.weights if S is None else best.correction.weights @ S.T
    return FittedLaw(linear, basis @ best.transform, replace(best.correction, weights=weights))


def has_odd_feedback(equation: Equation, limits: tuple[Array, Array] | None) -> bool:
    """Whether (x, u) -> (-x, -u) maps trajectories to others of the same cost."""
    (F, G, H), cost = equation.model.terms, equation.cost
    odd, even = [*F, *(H if equation.b else ()), *cost.state_fields.values()], [term for _, term in G]
    X = np.random.default_rng(0).standard_normal((equation.system.n, len(_PROBED_SIZES))) * _PROBED_SIZES
    signed = [(-1, term) for term in odd] + [(1, term) for term in (*even, *cost.weight_maps.values())]
    with np.errstate(all="ignore"):
        mirrored = all(np.allclose(term(-X), sign * term(X), 1e-10, 0, equal_nan=True) for sign, term in signed)
    return mirrored and (limits is None or np.array_equal(-limits[0], limits[1]))


def _tuned(data: _Data) -> _Fit:
    """The metric is stretched along the directions in which the fit so far changes most."""
    count = _TUNING_CENTRES // (1 + data.is_odd)
    best = _best_width(data, _solved(data, np.eye(data.Y.shape[1]), _FIRST_WIDTH, count), count)
    for _ in range(_METRIC_STEPS):
        rows = best.correction.jacobians((data.Y @ best.transform).T) * np.sqrt(data.weights)[:, None, None]
        rows = rows.reshape(-1, rows.shape[2]) @ best.transform.T
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        if not squares[-1] > 0:
            break
        stretches = np.maximum(squares / squares[-1], _LEAST_STRETCH**2) ** 0.5
        trials = [_solved(data, vectors * stretches**power, best.width, count) for power in (0.5, 1)]
        if (trial := min(trials, key=lambda fit: fit.error)).error >= _GAIN * best.error:
            break
        best = trial
    return _best_width(data, best, count)


def _best_width(data: _Data, best: _Fit, count: int) -> _Fit:
    first = best
    for factor in (_WIDER, 1 / _WIDER):
        while _WIDTHS[0] <= factor * best.width <= _WIDTHS[1]:
            if (trial := _solved(data, best.transform, factor * best.width, count)).error >= _GAIN * best.error:
                break
            best = trial
        if best is not first:
            break
    return best


def _solved(data: _Data, transform: Array, width: float, count: int) -> _Fit:
    """With the best ridge."""
    transform = transform / (width * np.sqrt(np.mean(np.sum((data.Y @ transform) ** 2, axis=1))))
    Y, radius, m = data.Y @ transform, _RADIUS / width, data.targets.shape[1]
    centres = _spread(Y, count, data.is_odd)

    def kernel(Z: Array) -> Array:
        values = kernel_matrix(columns := centres.T.copy(), Z)
        return values - kernel_matrix(-columns, Z) if data.is_odd else values

    root = cholesky(kernel(centres) + _JITTER * np.eye(len(centres)), lower=True, check_finite=False)
    whitening = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T
    grams = np.zeros((_FOLDS, len(root) + m, len(root) + m))  # of the features and the targets, side by side
    for fold, gram in enumerate(grams):
        rows = np.flatnonzero(data.folds == fold)
        for part in (rows[start:stop] for start, stop in spans(len(rows), _ROWS)):
            features = dtrmm(1.0, whitening, kernel(Y[part]).T, trans_a=1, overwrite_b=1).T
            both = np.hstack([envelope((Y[part] ** 2).sum(axis=1) / radius**2)[:, None] * features, data.targets[part]])
            both *= np.sqrt(data.weights[part])[:, None]
            gram += both.T @ both
    total, ridges = grams.sum(axis=0), _RIDGES * data.weights.sum()
    of_weights = _WEIGHT_RIDGE * data.weights.sum() * (whitening.T @ whitening)

    def solution(gram: Array, ridge: float) -> Array:
        factor = cho_factor(gram[:-m, :-m] + of_weights + ridge * np.eye(len(root)), check_finite=False)
        return cho_solve(factor, gram[:-m, -m:], check_finite=False)

    def left_out(ridge: float) -> float:
        misses = (np.vstack([solution(total - gram, ridge), -np.eye(m)]) for gram in grams)
        return float(sum(np.vdot(miss, gram @ miss) for miss, gram in zip(misses, grams, strict=True)))

    errors = [left_out(ridge) for ridge in ridges]
    weights = whitening @ solution(total, ridges[np.argmin(errors)])
    if data.is_odd:
        centres, weights = np.vstack([centres, -centres]), np.vstack([weights, -weights])
    return _Fit(min(errors), transform, width, Correction(centres, weights, radius))


def _spread(Y: Array, count: int, is_odd: bool) -> Array:
    """Rows that are in a random order: the first ones, and then each time the farthest from all that were taken."""
    taken, squares = list(range(min(len(Y), count // 2))), (Y * Y).sum(axis=1)

    def squared_distances(rows: list[int]) -> Array:
        products = Y[rows] @ Y.T
        return (squares[rows, None] - 2 * (np.abs(products) if is_odd else products)).min(axis=0) + squares

    nearest = squared_distances(taken)
    while len(taken) < min(len(Y), count):
        taken.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, squared_distances(taken[-1:]))
    return Y[taken]
