"""Gramians to which the nonlinear terms have added their forcing, at the amplitude of typical inputs.

The Gramians treat the inputs as white noise. A nonlinear term then counts as one more input, as strong beside the real
ones as it was in the simulations, and its Jacobian as one more output. So a state that only the nonlinearity reaches,
or that acts on the outputs only through it, gets its weight.
"""

import numpy as np

from ..numerics.linalg.gramians import Gramians
from ..numerics.linalg.lowrank import principal_factor
from ..numerics.linalg.tall import inner, stacked, times
from ..numerics.runtime.checks import Array
from .energy_pair import LinearPart
from .modes import Modes

_ROUNDS = 3  # of the adjoint's forcing, each of which reaches one order further
_SAMPLES = 96
_DRAWN_SHARE = 0.5  # of the size of the simulated states, for states that other inputs of that size would reach
_ACCURACY, _NEGLIGIBLE = 1e-8, 1e-7  # of the added Gramians, and of their sources
_MOST_COLUMNS = 128


def forced_modes(linear: LinearPart, X: Array, U: Array, amplitude: float) -> Modes:
    """From the simulated states and inputs, which are the columns of X and U, and the inputs' typical size."""
    model, modes, rng = linear.future.equation.model, linear.modes, np.random.default_rng(0)
    # The white noise that stirs the system as much as these inputs do, over their amplitude.
    noise = np.linalg.norm(inner(modes.view, X)) / np.sqrt(X.shape[1]) / np.linalg.norm(modes.values) / amplitude
    chosen = rng.choice(X.shape[1], _SAMPLES)
    drawn = _DRAWN_SHARE * amplitude * noise * _draws(modes.reach, rng)
    X, U = stacked([X[:, chosen], X[:, chosen] + drawn]), np.tile(U[:, chosen], 2)
    mean = 1 / np.sqrt(X.shape[1])
    forcing = sum(model.nonlinear_forces(X, U), np.zeros(X.shape)) * (mean / amplitude)
    reach = stacked([modes.reach, _gramian(Gramians(linear.dual.loop), forcing)])
    view, adjoint = modes.view, Gramians(linear.future.loop)
    for _ in range(_ROUNDS):
        costates = noise * model.mass.solve(stacked([_draws(view, rng), _draws(view, rng)]), transpose=True)
        sources = model.adjoint(X, U, costates, rng.standard_normal((model.C.shape[0], X.shape[1]))) * mean
        view = stacked([modes.view, model.mass.apply(_gramian(adjoint, sources), transpose=True)])
    forced = Modes.of(reach, view, linear.dual.error, linear.future.error, model.scaling.states)
    known = min(len(modes.errors), len(forced.errors))  # a value that has only grown is known at least as well
    forced.errors[:known] = np.minimum(forced.errors[:known], modes.errors[:known])
    return forced


def _draws(factor: Array, rng: np.random.Generator) -> Array:
    return times(factor, rng.standard_normal((factor.shape[1], _SAMPLES)))


def _gramian(gramians: Gramians, sources: Array) -> Array:
    """Both loops are those of future energies, the dual's of the transposed system, so both take their adjoints."""
    if not sources.any():
        return sources[:, :0]
    return gramians.factor(principal_factor(sources, _NEGLIGIBLE), _ACCURACY, _MOST_COLUMNS, adjoint=True)
