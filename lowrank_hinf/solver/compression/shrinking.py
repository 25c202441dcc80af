"""A last rounding of trains and of sparse cores, for the states of interest alone.

The recursion needs each core along whole trajectories and along B, the user only at the states. In coordinates scaled
for those, the ranks of a train fall severalfold at the same error, and most monomials of a sparse core can go.
"""

import numpy as np
import scipy.linalg

from ...numerics.linalg.lowrank import unit_norm
from ...numerics.runtime.checks import Array
from ...numerics.tensors.sparse_core import SparseCore
from ...numerics.tensors.symmetric import Core
from ...numerics.tensors.train import rounded
from ...numerics.tensors.train_core import TrainCore
from ..hjb.subspace import Subspace
from ..trajectories.reference import relative_norm
from .basis import whitening
from .search import Attempt, measured
from .workspace import Workspace

_BATCHES, _BATCH = 20, 24  # of samples; the worst batch counts, as the tails are heavy
_SHARES = 1, 0.1  # of the goal that shrinking may add to the error: a second, cautious try if the first costs too much
_GROWTH = 1.5  # the error may end this far above the goal, but never above tol
_OTHER_DIRECTIONS = 0.1  # their weight beside the states', which keeps the feedback
_FEEDBACK_SLACK = 5
_TIMES = 6  # at which the feedback is kept along each trajectory
_FREE = 1e-3  # of the allowed change: a rounding that costs no accuracy, and makes the trials cheap
_TRIALS = 3.0 ** np.arange(1, -7, -1)  # roundings, as multiples of the allowed change
_PRUNED_SHARE = 0.3  # of the allowed change, for a sparse core, whose size grows only slowly with its accuracy
_PRUNED_BATCHES = 10  # of the samples, as each costs a pass through all monomials
_HALVINGS = 10  # of the number of its monomials, at most


def shrunk(workspace: Workspace, attempt: Attempt) -> Attempt:
    """The smaller cores, measured anew; or `attempt` itself, if they would cost too much of its accuracy."""
    space, goal = attempt.space, workspace.goal
    assert space is not None
    factor, reach = space.factor(workspace.quadratic), (workspace.equation.dynamics.B.T @ space.W).T
    samples = sample_batches(workspace, factor)
    on_the_way = _along_trajectories(samples[0], workspace.equation.direction * space.closed)

    def smallest(core: Core, allowed: float) -> Core:
        if isinstance(core, SparseCore):
            return _pruned(core, samples, on_the_way, reach, _PRUNED_SHARE * allowed)
        return _coarsest(core, samples, on_the_way, reach, allowed) if isinstance(core, TrainCore) else core

    for share in _SHARES:
        smaller = {k: smallest(core, share * goal) for k, core in attempt.cores.items()}
        candidate = measured(workspace, attempt.setting, space, smaller, workspace.degree)
        if candidate.error <= allowed_error(workspace, attempt):
            return candidate
    return attempt


def capped(workspace: Workspace, attempt: Attempt, most: int) -> Attempt:
    """With no train rank above `most`."""
    space, cores = attempt.space, dict(attempt.cores)
    large = {k: core for k, core in cores.items() if isinstance(core, TrainCore) and max(core.ranks) > most}
    if space is None or not large:
        return attempt
    samples = sample_batches(workspace, space.factor(workspace.quadratic))
    right, left = _whitening(samples, _along_trajectories(samples[0], workspace.equation.direction * space.closed))
    for k, core in large.items():
        cores[k] = TrainCore(rounded(core.transformed(right).train, 0.0, most), core.tol).transformed(left.T)
    return measured(workspace, attempt.setting, space, cores, workspace.degree)


def white_coordinates(workspace: Workspace, space: Subspace, weight: float) -> tuple[Array, Array]:
    """As `whitening`, for the states and, with this weight, their trajectories. Rounding there weighs what matters."""
    states = sample_batches(workspace, space.factor(workspace.quadratic)).reshape(-1, space.size)
    return whitening(np.hstack([unit_norm(states.T), weight * unit_norm(workspace.basis.trajectories(space))]))


def allowed_error(workspace: Workspace, attempt: Attempt) -> float:
    """For a smaller form of this attempt. One that has missed `tol` need not be kept to the last digit."""
    missed = attempt.error > workspace.tol
    return _GROWTH * attempt.error if missed else max(min(_GROWTH * workspace.goal, workspace.tol), attempt.error)


def sample_batches(workspace: Workspace, factor: Array) -> Array:
    """States of interest, as (batch, state, coordinate). Of a family, the measuring ones stay unseen."""
    if not workspace.estimator.draws:
        return workspace.estimator.X[None] @ factor
    spread = workspace.basis.start(factor).T
    return np.random.default_rng(0).standard_normal((_BATCHES, _BATCH, len(spread))) @ spread


def _along_trajectories(Z: Array, closed: Array) -> Array:
    """The rows of Z, and where the linear closed loop takes them over its range of time scales."""
    rates = np.abs(np.linalg.eigvals(closed))
    times = np.geomspace(1 / rates.max(), 1 / rates.min(), _TIMES)
    return np.vstack([Z, *(Z @ scipy.linalg.expm(t * closed).T for t in times)])


def _whitening(samples: Array, on_the_way: Array) -> tuple[Array, Array]:
    size = samples.shape[-1]
    others = (_OTHER_DIRECTIONS * unit_norm(columns) for columns in (on_the_way.T, np.eye(size)))
    return whitening(np.hstack([unit_norm(samples.reshape(-1, size).T), *others]))


class _Original:
    """A core's values on batches of `samples`, and its feedback at the states `on_the_way`, to compare others with."""

    def __init__(self, core: Core, samples: Array, on_the_way: Array, reach: Array) -> None:
        self._samples = samples
        self._on_the_way = on_the_way
        self._reach = reach
        self._values = self._values_of(core)
        self._inputs = self._inputs_of(core)

    def is_kept_by(self, smaller: Core, allowed: float) -> bool:
        """Tell whether no batch changes by more than `allowed`, and the feedback by little more.

        The feedback is judged at the starts alone too, as the later states could hide an error there.
        """
        change = max(map(relative_norm, self._values_of(smaller) - self._values, self._values))
        if not change <= allowed:
            return False
        misses = self._inputs_of(smaller) - self._inputs
        starts = slice(self._samples.shape[1])
        feedback = max(relative_norm(misses[starts], self._inputs[starts]), relative_norm(misses, self._inputs))
        return feedback <= _FEEDBACK_SLACK * allowed

    def _values_of(self, core: Core) -> Array:
        return core.values(self._samples.reshape(-1, core.size)).reshape(len(self._samples), -1)

    def _inputs_of(self, core: Core) -> Array:
        return core.gradients(self._on_the_way) @ self._reach


def _coarsest(core: TrainCore, samples: Array, on_the_way: Array, reach: Array, allowed: float) -> TrainCore:
    """Give the coarsest rounding of a train that keeps its values and its feedback."""
    original = _Original(core, samples, on_the_way, reach)
    right, left = _whitening(samples, on_the_way)
    scaled = rounded(core.transformed(right).train, _FREE * allowed)
    for tol in allowed * _TRIALS:
        smaller = TrainCore(rounded(scaled, tol), min(tol, core.tol)).transformed(left.T)
        if original.is_kept_by(smaller, allowed):
            return smaller
    return core


def _pruned(core: SparseCore, samples: Array, on_the_way: Array, reach: Array, allowed: float) -> SparseCore:
    """Drop the less important half of the monomials, for as long as that keeps the values and the feedback."""
    samples = samples[:_PRUNED_BATCHES]
    original = _Original(core, samples, on_the_way, reach)
    sizes = np.sqrt(np.mean(samples**2, axis=(0, 1)) + np.mean(on_the_way**2, axis=0))
    importance = np.abs(core.coefficients)
    for variables in core.indices.T:
        importance *= (sizes / sizes.max())[variables]
    order = np.argsort(-importance, kind="stable")
    for _ in range(_HALVINGS):
        kept = np.sort(order[: (len(order) + 1) // 2])
        smaller = SparseCore(core.indices[kept], core.coefficients[kept], core.size)
        if not original.is_kept_by(smaller, allowed):
            break
        core = smaller
        order = np.searchsorted(kept, order[: len(kept)])
    return core
