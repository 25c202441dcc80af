"""Solves with a large matrix from a solver that is only approximate, such as a multigrid cycle or a user's function.

The approximation is applied to the residual, for as long as the corrections shrink quickly. That also mends one that
adds noise. Beyond that it is the preconditioner of the generalised conjugate residual method (GCR), which may change
from step to step. Every result is judged by its residual in the matrix itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ...errors import SolveError
from ..runtime.checks import EPS, Array, Matrix
from ..runtime.jit import kernel
from .tall import applied

Map: TypeAlias = Callable[[Array], Array]

_ROUNDING = 8 * EPS  # a backward error, row by row, that no further step can be relied on to lower
_ACCEPTED = 1e-12  # the same, for an iteration that has stalled
_QUICK = 0.4  # a correction over the one before, up to which plain steps are worth their lower cost
_RESTART = 16  # steps of GCR, each of which keeps two vectors
_LEAST_GAIN = 1.5  # of the residual in so many steps, below which the iteration has stalled
_MOST_RESTARTS = 40


class NotConverged(SolveError):
    """An iterative solve has stalled."""


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix on the null space of a constraint, onto which `project` takes columns."""

    matrix: Matrix
    project: Map | None = None

    @cached_property
    def inverse_sizes(self) -> Array:
        """Of the rows, as a column."""
        sizes = np.ravel(abs(self.matrix).sum(axis=1))
        return 1 / np.where(sizes > 0, sizes, 1.0)[:, None]

    def projected(self, X: Array) -> Array:
        return X if self.project is None else self.project(X)

    def __call__(self, X: Array) -> Array:
        return self.projected(applied(self.matrix, X))

    def residual(self, R: Array, X: Array) -> Array:
        product = self(X)
        return np.subtract(R, product, out=product)

    def backward_errors(self, residual: Array, X: Array) -> Array:
        return norms(residual * self.inverse_sizes) / np.maximum(norms(X), np.finfo(float).tiny)


def norms(X: Array) -> Array:
    """Of the columns, real or complex."""
    return np.sqrt(_dots(X, X).real)


def iterated(operator: Operator, approximate: Map, R: Array, accuracy: float, guess: Array | None = None) -> Array:
    """The solution for the columns of R, to this relative accuracy or else to rounding. Raises `NotConverged`."""
    R = operator.projected(R)
    sizes = norms(R)

    def is_met(residual: Array, X: Array) -> bool:
        is_small = norms(residual) <= accuracy * sizes
        return bool(is_small.all() or (is_small | (operator.backward_errors(residual, X) <= _ROUNDING)).all())

    X = operator.projected(approximate(R)) if guess is None else guess
    previous = norms(X)
    while not is_met(residual := operator.residual(R, X), X):
        correction = operator.projected(approximate(residual))
        steps = norms(correction)
        if not (previous.any() and (steps <= _QUICK * previous).all()):
            break
        X += correction
        if accuracy and (steps * steps <= accuracy * previous * norms(X)).all():  # so small is the next correction
            return X
        previous = steps
    else:
        return X
    if not (norms(residual) <= sizes).all() and not (operator.backward_errors(residual, X) <= np.sqrt(EPS)).all():
        X[:] = 0
        residual = R.copy()
    for _ in range(_MOST_RESTARTS):
        before = norms(residual)
        _conjugate_residuals(operator, approximate, X, residual, is_met)
        residual = operator.residual(R, X)
        is_open = (norms(residual) > accuracy * sizes) & ~(operator.backward_errors(residual, X) <= _ACCEPTED)
        if np.isfinite(X).all() and not is_open.any():
            return X
        if not (_LEAST_GAIN * norms(residual) <= before)[is_open].all() or not np.isfinite(X).all():
            break
    reached = np.max(norms(residual) / np.where(sizes > 0, sizes, 1.0))
    raise NotConverged(f"it stalls at a relative residual of {reached:.0e}")


def _conjugate_residuals(
    operator: Operator, approximate: Map, X: Array, residual: Array, is_met: Callable[[Array, Array], bool]
) -> None:
    """One run of GCR between restarts, for each column on its own. It updates X and the residual."""
    earlier: list[tuple[Array, Array, Array]] = []
    ones = np.ones(X.shape[1], X.dtype)
    for _ in range(_RESTART):
        direction = operator.projected(approximate(residual))
        image = operator(direction)
        for old_direction, old_image, squares in earlier:
            overlap = _dots(old_image, image)
            _combine(direction, ones, -overlap / squares, old_direction)
            _combine(image, ones, -overlap / squares, old_image)
        squares = _dots(image, image).real
        squares[squares == 0] = np.inf
        step = _dots(image, residual) / squares
        _combine(X, ones, step, direction)
        _combine(residual, ones, -step, image)
        if is_met(residual, X):
            return
        earlier.append((direction, image, squares))


def conjugate_gradients(
    operator: Operator, R: Array, accuracy: float, most_steps: int, approximate: Map | None = None
) -> tuple[Array, int]:
    """For a real symmetric matrix: the solution to this accuracy in the norm of its energy, and the number of steps.

    The preconditioner is an `approximate` inverse, or else that of the diagonal. It raises `NotConverged` once the
    matrix shows that it is not definite. If a random right side converges far below 1/√n with a definite
    preconditioner, the matrix is definite too, since no step can shrink a part along an eigenvalue of the other sign.
    """
    if approximate is None:
        approximate = partial(np.multiply, 1 / operator.matrix.diagonal()[:, None])
    residual = np.array(operator.projected(R), order="C")
    X = np.zeros_like(residual)
    scaled = direction = operator.projected(approximate(residual))
    sizes = _dots(residual, scaled)
    signs = np.sign(sizes)
    goal = accuracy**2 * np.abs(sizes)
    for count in range(most_steps):
        if not (is_open := ~(np.abs(sizes) <= goal)).any():
            return np.add(X, scaled, out=X), count
        image = operator(direction)
        curvatures = _dots(direction, image)
        if not ((signs * curvatures > 0) & (signs * sizes > 0))[is_open].all():
            raise NotConverged("it is not definite")
        steps = sizes / np.where(is_open, curvatures, np.inf)
        _combine(X, np.ones_like(steps), steps, direction)
        _combine(residual, np.ones_like(steps), -steps, image)
        scaled = operator.projected(approximate(residual))
        before = np.where(is_open, sizes, np.inf)
        sizes = _dots(residual, scaled)
        _combine(direction, sizes / before, np.ones_like(steps), scaled)
    raise NotConverged(f"it has not converged in {most_steps} steps")


@kernel
def _dots(X: Array, Y: Array) -> Array:
    """Of each pair of columns, with X conjugated. NumPy is slow along so short a last axis."""
    totals = np.zeros(X.shape[1], X.dtype)
    for row in range(len(X)):
        for s in range(len(totals)):
            totals[s] += np.conj(X[row, s]) * Y[row, s]
    return totals


@kernel
def _combine(X: Array, of_X: Array, of_Y: Array, Y: Array) -> None:
    """Overwrites X with a combination of X and Y, whose weights are by column."""
    for row in range(len(X)):
        for s in range(X.shape[1]):
            X[row, s] = of_X[s] * X[row, s] + of_Y[s] * Y[row, s]
