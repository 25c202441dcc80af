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

_BATCHES = 20


def shrunk(search: Search, space: Subspace, cores: dict[int, TrainCore], attempt: Attempt) -> Attempt:
    """The smaller cores, measured anew; or `attempt` itself, if they would cost too much of its accuracy."""
    factor, reach = search.factor(space), (search.dynamics.B.T @ space.W).T
    if search.draws:  # many batches, spread like the states that shaped the basis: the measuring ones stay unseen
        spread = search.basis.start.T @ factor
        samples = np.random.default_rng(0).standard_normal((_BATCHES, 24, len(spread))) @ spread
    else:
        samples = search.judge.X[None] @ factor
    for allowed in (search.goal, search.goal / 10):
        smaller = {k: _smallest(core, samples, reach, allowed) for k, core in cores.items()}
        candidate = search.measure(space, smaller, search.degree)
        if candidate.error <= max(min(1.5 * search.goal, search.aim), attempt.error):
            return candidate
    return attempt


def _smallest(core: TrainCore, samples: Array, reach: Array, allowed: float) -> TrainCore:
    """The coarsest rounding that changes the values on no batch of samples by more than `allowed`."""
    Z = samples.reshape(-1, core.size)
    right, left = whitening(np.hstack([unit_norm(Z.T), 0.1 * unit_norm(np.eye(core.size))]))
    scaled = rounded(core.transformed(right).train, allowed / 1000)
    values, inputs = core.values(Z).reshape(len(samples), -1), core.gradients(samples[0]) @ reach
    for tol in allowed * 3.0 ** np.arange(1, -7, -1):
        smaller = TrainCore(rounded(scaled, tol), min(tol, core.tol)).transformed(left.T)
        change = max(map(relative_norm, smaller.values(Z).reshape(values.shape) - values, values))
        if change <= allowed and relative_norm(smaller.gradients(samples[0]) @ reach - inputs, inputs) <= 5 * allowed:
            return smaller
    return core
