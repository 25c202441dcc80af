"""The terms of an energy at given states, from optimal trajectories and with no coefficient tensor.

The costate at time zero is the gradient, so its part of order j gives the term of degree j + 1. Only the Riccati
solution is shared with the tensor solvers, so this can judge them.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import progress
from ...plants.systems.point_series import Series
from .expansion import NOISE, Expander

# Trajectories resolve a term down to about a tenth of this share of its parts. One that is smaller counts as zero only
# if it is also that far below the trend of the lower degrees, so that it cannot matter wherever the series holds.
_NEGLIGIBLE = 1e-10
_NEGLIGIBLE_INPUT = 1e-8  # the size of an input's parts is known only roughly


@dataclass(frozen=True, eq=False)
class Reference:
    """By degree, each term's values (states,) and the part of u / a of one degree less (states, inputs).

    Errors in those are relative to `scales` and `input_scales`: to themselves or, if they cancel to zero, to the size
    of their parts. `defect` is the error of the quadratic term that the Riccati residual causes.
    """

    values: dict[int, Array]
    inputs: dict[int, Array]
    scales: dict[int, Array]
    input_scales: dict[int, Array]
    defect: Array
    resolved: bool
    steps: int
    gradients: dict[int, Array]  # kept only on request, and in the user's units

    def relative_error(self, k: int, values: Array) -> float:
        """The root-mean-square error of `values` for the term of degree k, over that of the term."""
        return relative_norm(values - self.values[k], self.scales[k])

    def batch_errors(self, k: int, values: Array, batches: Array) -> Array:
        """The same for each row of `batches`, which has the numbers of some states. The error must be finite."""
        pair = np.array([values - self.values[k], self.scales[k]])
        errors, sizes = np.linalg.norm((pair / np.abs(pair).max())[:, batches], axis=2)
        return errors / np.maximum(sizes, 1e-99)

    def gradient_error(self, k: int, gradients: Array) -> float:
        """A gradient that cancels to zero counts against the size of its term's parts, as the term does."""
        true = self.gradients[k]
        floor = self.gradients[2] * relative_norm(self.scales[k] - self.values[k], self.values[2])
        return relative_norm(gradients - true, np.hypot(true, floor))

    def input_error(self, k: int, inputs: Array) -> float:
        return relative_norm(inputs - self.inputs[k], self.input_scales[k])


def relative_norm(difference: Array, reference: Array) -> float:
    scale = max(np.abs(reference).max(initial=0), np.abs(difference).max(initial=0))
    if not np.isfinite(scale):
        return np.inf
    if not scale:
        return 0.0
    return float(np.linalg.norm(difference / scale)) / max(float(np.linalg.norm(reference / scale)), 1e-99)


def reference_terms(
    expander: Expander, X: Array, degree: int, gradients: bool = False, bends: Series | None = None
) -> Reference:
    """The terms up to `degree` at the rows of X, or along the curves that `Expander.expand` describes."""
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
            curves = {j: np.ascontiguousarray(rows[batch].T / size**j) for j, rows in ({1: X} | (bends or {})).items()}
            expansion = expander.expand(curves.pop(1), curves)
            defect[batch] = np.abs(expansion.defect) * size**2
            for j, product in expansion.products.items():
                values[j + 1][batch] = product * size ** (j + 1) / (j + 1)
                magnitudes[j + 1][batch] = expansion.magnitudes[j] * size ** (j + 1)
            for j, part in expansion.inputs.items():
                inputs[j + 1][batch] = (part * size**j).T
            for j, costate in expansion.costates.items() if gradients else ():
                gradient = quadratic.equation.factor_for_user(dynamics.mass.apply(costate, transpose=True))
                kept[j + 1][batch] = (gradient * size**j).T
            advance(len(batch))
    values[2] = quadratic.products(X.T, X.T) / 2
    scales = _scales(values, inputs, magnitudes)
    return Reference(values, inputs, *scales, defect, expander.resolved, len(expander.mesh), kept)


def _scales(
    values: dict[int, Array], inputs: dict[int, Array], magnitudes: dict[int, Array]
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Where a term's parts vanish too, the trend of the degrees before it stands in for them."""
    scales, input_scales, quadratic, growth = dict(values), dict(inputs), np.abs(values[2]), 0.0
    for k in range(3, max(values) + 1):
        trend = quadratic * (growth or 1.0) ** (k - 2)
        parts = np.maximum(magnitudes[k], trend) if growth or not magnitudes[k].any() else magnitudes[k]
        modest = np.minimum(parts, trend)
        if relative_norm(values[k], parts) <= NOISE or relative_norm(values[k], modest) <= _NEGLIGIBLE:
            scales[k] = parts
        elif quadratic.any():
            growth = max(growth, relative_norm(values[k], quadratic) ** (1 / (k - 2)))
        input_parts = inputs[2] * relative_norm(modest, quadratic)
        if relative_norm(inputs[k], input_parts) <= _NEGLIGIBLE_INPUT:
            input_scales[k] = input_parts
    return scales, input_scales
