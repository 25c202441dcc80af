"""The terms of an energy at given states, from optimal trajectories and with no coefficient tensor.

The costate at time zero is the gradient, so its part of order j gives the term of degree j + 1. Nothing here shares
code with the tensor solvers, so it can judge them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import Array
from ..runtime.progress import progress
from .equation import nonzero_degrees
from .quadratic import Quadratic
from .stepping import squares
from .sweeps import NOISE, Expander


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


def reference_terms(quadratic: Quadratic, X: Array, degree: int, tol: float, gradients: bool = False) -> Reference:
    """The terms at the rows of X, with a time discretisation that errs by about `tol`."""
    equation = quadratic.equation
    n, m = equation.dynamics.B.shape
    degrees = nonzero_degrees(equation.dynamics, degree, equation.a, equation.b)
    values = {k: np.zeros(len(X)) for k in range(2, degree + 1)}
    inputs = {k: np.zeros((len(X), m)) for k in values}
    magnitudes = {k: np.zeros(len(X)) for k in values}
    kept = {k: np.zeros(X.shape) for k in values} if gradients else {}
    defect, sizes = np.zeros(len(X)), np.abs(X).max(axis=1, initial=0)
    waiting = np.flatnonzero(sizes)
    solver = Expander(quadratic, [k - 1 for k in degrees[1:]], tol)
    with progress("trajectories", len(waiting)) as advance:
        while len(waiting):
            batch, waiting = np.split(waiting, [solver.batch_size(len(waiting))])
            start = np.ascontiguousarray((X[batch] / sizes[batch, None]).T)
            costates, input_parts, residual = solver.expand(start)
            defect[batch] = residual * sizes[batch] ** 2
            for j, costate in costates.items():
                gradient = (equation.dynamics.mass.apply(costate, transpose=True) * sizes[batch] ** j).T
                values[j + 1][batch] = np.einsum("si,si->s", gradient, X[batch]) / (j + 1)
                inputs[j + 1][batch] = (input_parts[j] * sizes[batch] ** j).T
                magnitudes[j + 1][batch] = solver.magnitudes.get(j, 0.0) * sizes[batch] ** (j + 1)
                if gradients:
                    kept[j + 1][batch] = gradient
            advance(len(batch))
    values[2] = squares(quadratic.Z.T @ X.T) / 2
    _floor_magnitudes(values, magnitudes)
    return Reference(values, inputs, magnitudes, defect, solver.resolved, len(solver.mesh), kept)


def _floor_magnitudes(values: dict[int, Array], magnitudes: dict[int, Array]) -> None:
    """Where a term's parts vanish too, its scale is the trend of the degrees before it."""
    quadratic, growth = float(np.linalg.norm(values[2])), None
    for k in range(3, max(values) + 1):
        if growth is not None or not magnitudes[k].any():
            magnitudes[k] = np.maximum(magnitudes[k], values[2] * (growth or 1.0) ** (k - 2))
        if quadratic and relative_norm(values[k], magnitudes[k]) > NOISE:
            growth = (float(np.linalg.norm(values[k])) / quadratic) ** (1 / (k - 2))
