"""The stored quadratic term: W₂'s own factor or, where W₂ is of full rank, the part of it that matters.

That part agrees with W₂ on E⁻¹B, so the linear feedback is exact at every state. It also agrees on the leading
directions of the trajectories, and its error at a state is the square of the distance from those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.tall import column_norms, stacked
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.progress import progress
from ...numerics.tensors.symmetric import SymmetricTensor, gram_tensor
from ..hjb.quadratic import Quadratic
from .error_estimate import ErrorEstimator

_SAMPLES = 48, 128, 384  # of the states, for each try
_FIRST_SHARE, _GAIN = 0.1, 10  # of the root of the goal, for the directions that are kept, and from one try to the next
_MARGIN = 2  # the search for a rank is not to find this term near the goal
_MOST_DIRECTIONS = 600


class QuadraticTerm(NamedTuple):
    """`error` is that which its truncation causes."""

    tensor: SymmetricTensor
    error: float


def quadratic_term(
    quadratic: Quadratic, gramians: Gramians, states: Callable[[int], Array], estimator: ErrorEstimator, goal: float
) -> QuadraticTerm:
    """``states(count)`` gives rows like those of interest."""
    if not quadratic.is_implicit:
        return QuadraticTerm(gram_tensor(quadratic.factor.Z, quadratic.factor.signs), 0.0)
    loop, B = quadratic.loop, dense(quadratic.equation.dynamics.B)
    impulses = quadratic.equation.dynamics.mass.solve(B)
    with progress("quadratic term"):
        for level, count in enumerate(_SAMPLES):
            threshold = _FIRST_SHARE * np.sqrt(goal) / _GAIN**level
            X = principal_factor(unit_norm(states(count).T), threshold, _MOST_DIRECTIONS)
            trajectories = gramians.factor(
                stacked([unit_norm(loop.mass(X)), unit_norm(B)]), threshold, _MOST_DIRECTIONS
            )
            S = stacked([impulses, principal_factor([X, unit_norm(trajectories)], threshold, _MOST_DIRECTIONS)])
            factor = quadratic.factor_on(S / np.maximum(column_norms(S), 1e-300))
            tensor = gram_tensor(factor.Z, factor.signs)
            if (error := estimator.term_error(2, tensor(estimator.X) / 2)) <= goal / _MARGIN:
                break
    return QuadraticTerm(tensor, error)
