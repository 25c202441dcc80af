"""A last rounding of the trains, for the states of interest alone.

The recursion needs each core along whole trajectories and along B, the user only at the states. In coordinates scaled
for those, the ranks fall severalfold at the same error.
"""

import numpy as np

from ..hjb.subspace import Subspace
from ..hjb.trajectories import relative_norm
from ..runtime.checks import Array
from ..tensors.train import rounded
from ..tensors.train_core import TrainCore
from .basis import whitening
from .search import Attempt, Search
from .states import unit_norm


def shrunk(search: Search, space: Subspace, cores: dict[int, TrainCore], attempt: Attempt) -> Attempt:
    """The smaller cores, measured anew; or `attempt` itself, if they would cost too much of its accuracy."""
    factor, reach = search.factor(space), (search.dynamics.B.T @ space.W).T
    if search.draws:  # like the states that shaped the basis, and of equal size so that no outlier speaks for all
        spread = search.basis.start.T @ factor
        draws = np.random.default_rng(0).standard_normal((64, len(spread))) @ spread
        samples = draws / np.maximum(np.linalg.norm(draws, axis=1, keepdims=True), 1e-300)
    else:
        samples = search.judge.X @ factor
    for allowed in (search.goal / 2, search.goal / 20):
        smaller = {k: _smallest(core, samples, reach, allowed) for k, core in cores.items()}
        candidate = search.measure(space, smaller, search.degree)
        if candidate.error <= max(min(1.5 * search.goal, search.aim), attempt.error):
            return candidate
    return attempt


def _smallest(core: TrainCore, samples: Array, reach: Array, allowed: float) -> TrainCore:
    right, left = whitening(np.hstack([unit_norm(samples.T), 0.1 * unit_norm(np.eye(core.size))]))
    scaled, before = rounded(core.transformed(right).train, allowed / 300), core.gradients(samples)
    for tol in allowed * 3.0 ** np.arange(1, -5, -1):
        smaller = TrainCore(rounded(scaled, tol), min(tol, core.tol)).transformed(left.T)
        change = smaller.gradients(samples) - before
        value = relative_norm((change * samples).sum(axis=1), (before * samples).sum(axis=1))
        if value <= allowed and relative_norm(change @ reach, before @ reach) <= 5 * allowed:
            return smaller
    return core
