"""The manifold of the leading modes, from the future energy W and the dual V* of the past energy V.

With the balanced vectors U and L, it is x = U z + φ(z), with the test space Ψ = L + ∂ℓ/∂z and Lᵀφ = 0 = Uᵀℓ. Both
gradients lie in the test space: p = ∇V(x) = Ψ a and w = ∇W(x) = Ψ b. Since x = ∇V*(p), no inverse of Y is needed. Off
the kept modes, the coefficient of the monomial z^J then solves, with means over J,

    (mean(σ) - mean(1/σ) W₂Y) ℓ_J = (terms of lower order),

which is regular as long as every kept σ exceeds every dropped one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..numerics.linalg.tall import inner, stacked
from ..numerics.runtime.checks import Array
from ..numerics.tensors.indexing import sorted_indices
from ..numerics.tensors.polynomial_map import PolynomialMap, product
from ..numerics.tensors.substitution import gradient_along
from ..numerics.tensors.symmetric import SymmetricTensor, parts
from .modes import Modes

Coefficients: TypeAlias = Mapping[int, SymmetricTensor]


@dataclass(frozen=True, eq=False)
class Manifold:
    """`x` has its values in the columns of `states`, and `p`, `w` and `ell` = L z + ℓ(z) in those of `costates`.

    `pairing` is costatesᵀ states, and `test` is L.
    """

    states: Array
    costates: Array
    pairing: Array
    test: Array
    x: PolynomialMap
    p: PolynomialMap
    w: PolynomialMap
    ell: PolynomialMap


class _HigherTerms:
    """The gradient of an energy's terms above degree 2. Its values lie in the columns of `factors`."""

    def __init__(self, energy: Coefficients) -> None:
        found = [parts(w) for k, w in energy.items() if k > 2 and w.rank]
        self.factors = list({id(factor): factor for _, factor in found}.values())
        self.cores = [[core for core, own in found if own is factor] for factor in self.factors]

    def along(self, argument: PolynomialMap, pairing: Array, degree: int) -> PolynomialMap:
        """`pairing` has the factors, transposed, times the argument's basis as its last rows."""
        total, start = PolynomialMap(argument.size, {}), len(pairing) - sum(f.shape[1] for f in self.factors)
        for factor, cores in zip(self.factors, self.cores, strict=True):
            rows = slice(start, start := start + factor.shape[1])
            projected, embedding = argument @ pairing[rows].T, np.eye(len(pairing))[rows] / 2
            for core in cores:
                total += gradient_along(core, projected, range(degree, degree + 1)) @ embedding
        return total


def balanced_manifold(modes: Modes, count: int, future: Coefficients, dual: Coefficients) -> Manifold:
    """To one degree less than the energies."""
    of_W, of_dual = _HigherTerms(future), _HigherTerms(dual)
    states, costates = stacked([modes.reach, *of_dual.factors]), stacked([modes.view, *of_W.factors])
    pairing, sigma = inner(costates, states), modes.values[:count]
    U, L = (np.eye(size, count) / np.sqrt(sigma) for size in pairing.shape[::-1])
    to_z, to_a = pairing.T @ L, pairing @ U  # values times these are Lᵀx and Uᵀp
    # The same for Y p and W₂ x, on the dropped modes alone.
    Y, W2 = _on_dropped(pairing, count, modes.reach.shape[1]), _on_dropped(pairing.T, count, modes.view.shape[1])
    x, ell = PolynomialMap.linear(U), PolynomialMap.linear(L)
    a, b = PolynomialMap.linear(np.diag(1 / sigma)), PolynomialMap.linear(np.diag(sigma))
    p, w, psi = a @ L.T, b @ L.T, PolynomialMap(count, {})
    for k in range(2, max(future)):
        X, P = of_dual.along(p, pairing.T, k), of_W.along(x, pairing, k)
        a, b = a - X @ (to_z / sigma), b + P @ to_a
        p_off, w_off = (product("qi,i->q", psi, series, [k]) for series in (a, b))
        if count < len(states):
            X = X - X @ to_z @ U.T
            right = P - P @ to_a @ L.T + (X + p_off @ Y) @ W2 - w_off
            if right.parts:
                indices = sorted_indices(count, k)
                high, low = sigma[indices].mean(axis=1)[:, None], (1 / sigma)[indices].mean(axis=1)[:, None]
                part = _solved(right.parts[k], high, low, modes.values, count, pairing)
                p_off = p_off + PolynomialMap(count, {k: low * part})
                w_off = w_off + PolynomialMap(count, {k: high * part})
                ell += PolynomialMap(count, {k: part / k})
                psi += ell.only([k] if k < max(future) - 1 else []).jacobian()
            x += X + p_off @ Y
        p, w = p + a.only([k]) @ L.T + p_off, w + b.only([k]) @ L.T + w_off
    return Manifold(states, costates, pairing, modes.bases(count)[1], x, p, w, ell)


def _on_dropped(pairing: Array, count: int, rank: int) -> Array:
    out = np.zeros_like(pairing)
    out[:, count:rank] = pairing[:, count:rank]
    return out


def _solved(right: Array, high: Array, low: Array, values: Array, count: int, pairing: Array) -> Array:
    """By Woodbury's formula, in which no dropped singular value divides."""
    dropped, sigma = slice(count, len(values)), values[count:]
    out = right.copy()
    out[:, dropped] += (right @ pairing[:, dropped]) * low * sigma / (high - low * sigma**2)
    return out / high
