"""The balancing transformation Φ(z) = x(T(z)), put together from the manifold and the normal form on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import SolveError
from ..numerics.runtime.checks import EPS, Array
from ..numerics.tensors.polynomial_map import PolynomialMap
from ..numerics.tensors.substitution import potential
from ..plants.systems.scaling import Scaling
from .manifold import Coefficients, Manifold, balanced_manifold
from .modes import Modes
from .normal_form import normal_form

_NEWTON_STEPS = 50
_SETTLED = 1e-9  # Newton's method has converged one step after a relative correction this small


@dataclass(frozen=True, eq=False)
class Embedding:
    """y -> basis x(y), which testᵀ takes back to y."""

    basis: Array
    x: PolynomialMap
    test: Array

    @classmethod
    def of(cls, manifold: Manifold, scales: Array) -> "Embedding":
        """In the coordinates y that are the manifold's own over `scales`."""
        x, basis = manifold.x.scaled(scales), manifold.states
        used = np.any([part.any(axis=0) for part in x.parts.values()], axis=0)
        x, basis = x.mapped(lambda part: part[:, used]), basis[:, used]
        coefficients = np.vstack(list(x.parts.values()))
        if len(coefficients) < basis.shape[1]:  # one column for each monomial is less
            edges = np.cumsum([len(part) for part in x.parts.values()])[:-1]
            units = np.split(np.eye(len(coefficients)), edges)
            x, basis = PolynomialMap(x.size, dict(zip(x.parts, units, strict=True))), basis @ coefficients.T
        return cls(basis, x, manifold.test / scales)

    def for_user(self, scaling: Scaling) -> "Embedding":
        return Embedding(scaling.states.times(self.basis), self.x, scaling.states.over(self.test))


@dataclass(frozen=True, eq=False)
class Transformation:
    """`sigma_squared` has the coefficients of σ_i² in its row i."""

    embedding: Embedding
    T: PolynomialMap
    sigma_squared: Array

    @property
    def order(self) -> int:
        return self.sigma_squared.shape[1]

    def curves(self, of: PolynomialMap, Z: Array) -> dict[int, Array]:
        """By power of t, a map on the manifold at T(t z), for each row z."""
        return of.along(self.T.along({1: Z}, self.order), self.order)

    def states(self, Z: Array) -> Array:
        return np.sum(list(self.curves(self.embedding.x, Z).values()), axis=0) @ self.embedding.basis.T

    def coordinates(self, X: Array) -> Array:
        Y = X @ self.embedding.test
        Z, pending = Y.copy(), np.arange(len(Y))
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                slopes = self._slopes(Z[pending])
                if not (np.isfinite(slopes).all() and np.linalg.slogdet(slopes)[0].all()):
                    break
                steps = np.linalg.solve(slopes, (self.T(Z[pending]) - Y[pending])[:, :, None])[:, :, 0]
                Z[pending] -= steps
                pending = pending[~(np.abs(steps).max(axis=1) <= (_SETTLED + EPS) * np.abs(Z[pending]).max(axis=1))]
                if not len(pending):
                    return Z
        raise SolveError(
            f"state {pending[0]} is too far from the origin for the series, which cannot be inverted there; use a "
            "smaller state, or fewer modes"
        )

    @cached_property
    def _slopes(self) -> PolynomialMap:
        return self.T.jacobian()


def transformation(
    modes: Modes, count: int, future: Coefficients, dual: Coefficients
) -> tuple[Transformation, Manifold]:
    manifold, sigma = balanced_manifold(modes, count, future, dual), modes.values[:count]
    roots = np.sqrt(sigma)  # from input-normal coordinates to balanced ones
    x, degrees = (manifold.x @ manifold.pairing.T).scaled(roots), range(3, max(future) + 1)
    restricted = [
        {k: potential(x, gradient, k) for k in degrees}
        for gradient in (manifold.p.scaled(roots), manifold.w.scaled(roots))
    ]
    return Transformation(Embedding.of(manifold, roots), *normal_form(sigma**2, *restricted)), manifold
