"""The terms of an energy at given states, from optimal trajectories and with no coefficient tensor.

The costate at time zero is the gradient, so its part of order j gives the term of degree j + 1. Nothing here shares
code with the tensor solvers, so it can judge them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import Array
from ..runtime.progress import progress
from .expansion import NOISE, Expander
from .stepping import squares


@dataclass(frozen=True, eq=False)
class Reference:
    """By degree, each term's values (states,) and the part of gᵀE⁻ᵀ∇V of one degree less (states, inputs).

    `defect` is the error of the quadratic term that the Riccati residual causes. `magnitudes` are the sizes that the
    terms would have if nothing cancelled, by which a term that is truly zero can be told from a wrong one.
    """

    values: dict[int, Array]
    inputs: dict[int, Array]
    magnitudes: dict[int, Array]
    defect: Array
    resolved: bool
    steps: int
    gradients: dict[int, Array]  # kept only on request

    def relative_error(self, k: int, values: Array, states: Any = slice(None)) -> float:
        """The root-mean-square error of `values` for the term of degree k, over that of the term."""
        scale = self.magnitudes[k] if self.vanishes(k) else self.values[k]
        return relative_norm((values - self.values[k])[states], scale[states])

    def vanishes(self, k: int) -> bool:
        return relative_norm(self.values[k], self.magnitudes[k]) <= NOISE


def relative_norm(difference: Array, reference: Array) -> float:
    scale = max(np.abs(reference).max(initial=0), np.abs(difference).max(initial=0))
    if not np.isfinite(scale):
        return np.inf
    if not scale:
        return 0.0
    return float(np.linalg.norm(difference / scale)) / max(float(np.linalg.norm(reference / scale)), 1e-99)


def reference_terms(expander: Expander, X: Array, degree: int, gradients: bool = False) -> Reference:
    """The terms up to `degree` at the rows of X."""
    quadratic = expander.coordinates.quadratic
    dynamics = quadratic.equation.dynamics
    values = {k: np.zeros(len(X)) for k in range(2, degree + 1)}
    inputs = {k: np.zeros((len(X), dynamics.B.shape[1])) for k in values}
    magnitudes = {k: np.zeros(len(X)) for k in values}
    kept = {k: np.zeros(X.shape) for k in values} if gradients else {}
    defect, sizes = np.zeros(len(X)), np.abs(X).max(axis=1, initial=0)
    waiting = np.flatnonzero(sizes)
    with progress("trajectories", len(waiting)) as advance:
        while len(waiting):
            batch, waiting = np.split(waiting, [expander.batch_size(len(waiting))])
            size = sizes[batch]
            expansion = expander.expand(np.ascontiguousarray(X[batch].T / size))
            defect[batch] = np.abs(expansion.defect) * size**2
            for j, product in expansion.products.items():
                values[j + 1][batch] = product * size ** (j + 1) / (j + 1)
                magnitudes[j + 1][batch] = expansion.magnitudes[j] * size ** (j + 1)
            for j, part in expansion.inputs.items():
                inputs[j + 1][batch] = (part * size**j).T
            for j, costate in expansion.costates.items() if gradients else ():
                kept[j + 1][batch] = (dynamics.mass.apply(costate, transpose=True) * size**j).T
            advance(len(batch))
    values[2] = squares(quadratic.Z.T @ X.T) / 2
    _floor_magnitudes(values, magnitudes)
    return Reference(values, inputs, magnitudes, defect, expander.resolved, len(expander.mesh), kept)


def _floor_magnitudes(values: dict[int, Array], magnitudes: dict[int, Array]) -> None:
    """Where a term's parts vanish too, its scale is the trend of the degrees before it."""
    quadratic, growth = float(np.linalg.norm(values[2])), None
    for k in range(3, max(values) + 1):
        if growth is not None or not magnitudes[k].any():
            magnitudes[k] = np.maximum(magnitudes[k], values[2] * (growth or 1.0) ** (k - 2))
        if quadratic and relative_norm(values[k], magnitudes[k]) > NOISE:
            growth = (float(np.linalg.norm(values[k])) / quadratic) ** (1 / (k - 2))
