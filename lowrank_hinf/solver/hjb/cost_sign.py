"""Whether an equation's cost rules out a negative energy."""

import numpy as np

from ...numerics.runtime.checks import Array, dense
from ...plants.systems.terms import state_map
from .equation import Equation

_KRYLOV = 60  # vectors: all that a small model has, and enough to find a large one's negative weights
_ROUNDING = 1e-10  # of the largest eigenvalue


def is_never_negative(equation: Equation) -> bool:
    """False also where that cannot be told, as for a polynomial cost that is no sum of even powers.

    A future energy is a least cost that is never negative, or a largest one that is at least that of no input.
    """
    if not equation.has_weights:
        return equation.direction > 0 or equation.eta >= 0
    weights, model = equation.weights, equation.model
    terms = (state_map(term, model.n, k) for k, term in weights.q.items())
    if any((dense(term.L) < 0).any() or any(power % 2 for power in term.powers) for term in terms if not term.is_zero):
        return False
    if weights.N is not None and (weights.r or (equation.b and model.terms.H)):
        return False
    return (weights.Q is None and weights.N is None) or _is_semidefinite(equation)


def _is_semidefinite(equation: Equation) -> bool:
    """Of the cost's quadratic form in x and u, on a Krylov space."""
    model, n, controls = equation.model, equation.model.n, equation.players > 0  # a disturbance only raises the value

    def slope(z: Array) -> Array:
        x, u, cross, R = z[:n], z[n:] * controls, equation.cross, equation.input_weight
        of_x = equation.state_weight(x[:, None])[:, 0]
        of_u = u if R is None else R @ u
        of_x, of_u = (of_x, of_u) if cross is None else (of_x + cross @ u, of_u + x @ cross)
        return np.append(of_x, of_u * controls)

    size = n + model.B.shape[1]
    basis, images = np.zeros((2, min(size, _KRYLOV), size))
    rng = np.random.default_rng(0)
    for k in range(len(basis)):
        noise = rng.standard_normal(size) / size**0.5
        vector = images[k - 1] + _ROUNDING**0.5 * (np.linalg.norm(images[k - 1]) or 1.0) * noise  # it never runs out
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        basis[k] = vector / np.linalg.norm(vector)
        images[k] = slope(basis[k])
    values = np.linalg.eigvalsh(basis @ images.T)
    return bool(values[0] >= -_ROUNDING * values[-1])
