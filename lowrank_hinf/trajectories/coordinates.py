"""The coordinates in which trajectories are stepped: the model's own, or those of a subspace.

Either way the nonlinear terms are those of the full model. A state has the coordinates z. A costate is that of the
quadratic term plus a correction, which has the coordinates s.
"""

import numpy as np

from ..hjb.quadratic import Quadratic
from ..hjb.subspace import Subspace
from ..linalg.lowrank import unit_norm
from ..linalg.pencil import Pencil
from ..linalg.tall import add_times, column_dots, inner, times
from ..runtime.checks import Array, Matrix, dense


class Coordinates:
    """The model's own. `loop` is the closed loop in them, and `B` the input matrix."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic
        self.loop: Pencil = quadratic.loop
        self.B: Matrix = quadratic.equation.dynamics.B

    def of(self, X: Array) -> Array:
        return X

    def impulses(self) -> Array:
        """The states just after an impulse in each input."""
        return self.quadratic.equation.dynamics.mass.solve(dense(self.B))

    def states(self, z: Array) -> Array:
        return z

    def costates(self, z: Array, s: Array | None = None) -> Array:
        costates = self.quadratic.costates(z)
        return costates if s is None else np.add(costates, s, out=costates)

    def riccati_residual(self, z: Array, costates: Array) -> Array:
        """The equation's part of degree 2 at each state, whose costate is given."""
        return self.quadratic.equation.quadratic_residual(z, costates, column_dots)

    def corrections(self, s: Array) -> Array:
        return s

    def state_forcing(self, r: Array) -> Array:
        return r

    def costate_forcing(self, r: Array, q: Array) -> Array:
        """The forcing of s by the nonlinear terms r and q of the two equations. It may overwrite q."""
        return self.quadratic.costate_forcing(r, q)

    def observe(self, order: int, h: float, r: Array, q: Array) -> None:
        """Called with the nonlinear terms on a step of length h, for each order that a later one depends on."""

    def sampled_forcing(self) -> tuple[Array, Array] | None:
        return None


class Projection(Coordinates):
    """Those of a subspace. It keeps random combinations of the nonlinear terms, from which a larger one is built."""

    def __init__(self, quadratic: Quadratic, space: Subspace, samples: int, rng: np.random.Generator) -> None:
        self.quadratic, self.space, self.samples, self.rng = quadratic, space, samples, rng
        self.loop = Pencil.of(quadratic.equation.direction * space.closed)
        self.B = (quadratic.equation.dynamics.B.T @ space.W).T
        self._residual = quadratic.equation.quadratic_residual(space.V, space.costates, inner)
        self._sketches: dict[int, Array] = {}

    def of(self, X: Array) -> Array:
        return inner(self.space.W, self.quadratic.loop.mass(X))

    def impulses(self) -> Array:
        return self.B

    def states(self, z: Array) -> Array:
        return times(self.space.V, z)

    def costates(self, z: Array, s: Array | None = None) -> Array:
        costates = times(self.space.costates, z)
        return costates if s is None else add_times(costates, self.space.W, s)

    def riccati_residual(self, z: Array, costates: Array) -> Array:
        return column_dots(z, self._residual @ z)

    def corrections(self, s: Array) -> Array:
        return times(self.space.W, s)

    def state_forcing(self, r: Array) -> Array:
        return inner(self.space.W, r)

    def costate_forcing(self, r: Array, q: Array) -> Array:
        return inner(self.space.V, q) + inner(self.space.costates, r)

    def observe(self, order: int, h: float, r: Array, q: Array) -> None:
        if order not in self._sketches:
            self._sketches[order] = np.zeros((2, len(r), self.samples))
        weights = np.sqrt(h) * self.rng.standard_normal((r.shape[1], self.samples))
        for sketch, term in zip(self._sketches[order], (r, q), strict=True):
            add_times(sketch, term, weights)

    def sampled_forcing(self) -> tuple[Array, Array] | None:
        """Samples of what drives the higher orders of the state and of the costate, each order with equal weight."""
        if not self._sketches:
            return None
        pairs = [(unit_norm(r), unit_norm(self.quadratic.costate_forcing(r, q))) for r, q in self._sketches.values()]
        of_state, of_costate = np.sum(pairs, axis=0)
        return of_state, of_costate
