"""Packed cores turned into tensor trains.

In coordinates where the states are white, and ordered by how much the gradients point along them, a small share of
the monomials carries a term. Those make a train of low ranks.
"""

import numpy as np

from ...numerics.linalg.lowrank import unit_norm
from ...numerics.runtime.progress import progress
from ...numerics.tensors.ordered_train import ordered_train
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.shears import shear
from ...numerics.tensors.train_core import TrainCore
from .search import Outcome, measured
from .shrinking import allowed_error, shrunk, white_coordinates
from .workspace import Workspace

_TRAJECTORY_WEIGHT = 0.1  # beside the states': it keeps the feedback, at the states and on the way from them
_PROBES = 12  # gradients, which show the leading directions; the order of the others hardly matters
_ROUNDINGS = 0.03, 1e-3, 1e-6  # of the goal. A term's values err less than its coefficients, unless they cancel.
_FINEST, _COARSEST = 1e-15, 0.01


def converted(workspace: Workspace, outcome: Outcome) -> Outcome:
    """The same outcome with trains for its cores, measured anew. The packed cores are overwritten."""
    best, space = outcome.best, outcome.best.space
    packed = {k: core for k, core in best.cores.items() if isinstance(core, PackedCore)}
    if space is None or not packed:
        return outcome
    with progress("converting to trains"):
        right, left = white_coordinates(workspace, space, _TRAJECTORY_WEIGHT)
        probes = np.random.default_rng(0).standard_normal((_PROBES, space.size)) @ right.T
        gradients = packed[max(packed)].gradients(probes) @ right
        rotation = np.linalg.svd(unit_norm(gradients).T)[0]
        right, left = right @ rotation, left @ rotation
        for core in packed.values():
            order = shear(core, right)
        space = space.changed(right[:, order], left[:, order])
        for share in _ROUNDINGS:
            tol = max(_FINEST, share * min(max(workspace.goal, best.error), _COARSEST))
            trains = {k: TrainCore(ordered_train(core, tol), tol) for k, core in packed.items()}
            candidate = measured(workspace, best.setting, space, trains, workspace.degree)
            if candidate.error <= allowed_error(workspace, best):
                break
    return Outcome(shrunk(workspace, candidate), outcome.stop)
