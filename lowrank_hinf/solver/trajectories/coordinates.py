"""The coordinates in which trajectories are stepped: the model's own, or those of a subspace.

Either way the nonlinear terms are those of the full model. A state has the coordinates z. A costate is that of the
quadratic term plus a correction, which has the coordinates s.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.linalg.lowrank import unit_norm
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.tall import absolute_dots, add_times, column_dots, inner, times
from ...numerics.runtime.checks import Array, Matrix, dense
from ...plants.systems.point_series import Series
from ..hjb.quadratic import Quadratic
from ..hjb.subspace import Subspace
from .series import direct_integrands, forcing
from .space import Space


class Integrands(NamedTuple):
    """What is integrated along the first order x₁ of a trajectory, for each column, with r and q of the highest order.

    They are the equation's part of degree 2, xᵀq + μᵀr, a bound on xᵀq that ignores cancellation, and yᵀq + νᵀr for
    each column y of some other free responses, as rows.
    """

    defect: Array
    products: Array
    sizes: Array
    pairs: Array


class Coordinates:
    """The model's own. `loop` is the closed loop in them, and `B` the input matrix.

    An implicit W₂ is applied to this relative `accuracy`.
    """

    def __init__(self, quadratic: Quadratic, accuracy: float = 0.0) -> None:
        self.quadratic = quadratic
        self.accuracy = accuracy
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
        costates = self.quadratic.costates(z, self.accuracy)
        return costates if s is None else np.add(costates, s, out=costates)

    def lifted(self, z: Series, s: Series) -> tuple[Series, Series]:
        """The states and costates of the full model, by order."""
        return {j: self.states(z[j]) for j in z}, {j: self.costates(z[j], s.get(j)) for j in z}

    def defect(self, z: Array, costates: Array | None = None) -> Array:
        """The equation's part of degree 2 at each state, whose `costates` may be known."""
        costates = self.costates(z) if costates is None else costates
        return self.quadratic.equation.quadratic_residual(z, costates, column_dots)

    def integrands(self, z: Series, s: Series, order: int, responses: Array) -> Integrands:
        x, mu = self.lifted(z, s)
        r, q, _ = forcing(self.quadratic.equation, x, mu, order)
        pairs = np.zeros((0, q.shape[1]))
        if responses.size:
            pairs = inner(self.states(responses), q) + inner(self.costates(responses), r)
        products = column_dots(x[1], q) + column_dots(mu[1], r)
        return Integrands(self.defect(z[1], mu[1]), products, absolute_dots(x[1], q), pairs)

    def direct_sizes(self, z: Array, orders: list[int]) -> Array:
        """By order, the `sizes` of the integrands that the first order gives alone."""
        return direct_integrands(self.quadratic.equation, self.states(z), self.costates(z), orders)[1]

    def corrections(self, s: Array) -> Array:
        return s

    def covectors(self, G: Array) -> Array:
        """From the gradients of functions of the state to those in the coordinates."""
        return G

    def state_forcing(self, r: Array) -> Array:
        return r

    def costate_forcing(self, r: Array, q: Array) -> Array:
        """The forcing of s by the nonlinear terms r and q of the two equations. It may overwrite q."""
        return self.quadratic.costate_forcing(r, q, self.accuracy)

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
        thin = self.space.thin
        costates = times(thin[0], thin[1] @ z) if thin else times(self.space.costates, z)
        return costates if s is None else add_times(costates, self.space.W, s)

    def defect(self, z: Array, costates: Array | None = None) -> Array:
        return column_dots(z, self._residual @ z)

    def corrections(self, s: Array) -> Array:
        return times(self.space.W, s)

    def covectors(self, G: Array) -> Array:
        return inner(self.space.V, G)

    def state_forcing(self, r: Array) -> Array:
        return inner(self.space.W, r)

    def costate_forcing(self, r: Array, q: Array) -> Array:
        thin = self.space.thin
        return inner(self.space.V, q) + (thin[1].T @ inner(thin[0], r) if thin else inner(self.space.costates, r))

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


class InSpace(Coordinates):
    """Those of a `Space` as it is now, which holds the costates too. `quadratic` is its solution on the full model."""

    def __init__(self, quadratic: Quadratic, space: Space) -> None:
        small = space.solved()
        self.quadratic = quadratic
        self.loop = Pencil.of(small.closed)
        self.B = small.B
        self._V = space.V
        self._W2 = small.W2
        self._mass = space.mass

    def of(self, X: Array) -> Array:
        return inner(self._V, self._mass(X))

    def impulses(self) -> Array:
        return self.B

    def states(self, z: Array) -> Array:
        return times(self._V, z)

    def costates(self, z: Array, s: Array | None = None) -> Array:
        return times(self._V, self._W2 @ z if s is None else self._W2 @ z + s)

    def defect(self, z: Array, costates: Array | None = None) -> Array:
        """The Riccati equation holds on the space. What the space lacks shows when it grows."""
        return np.zeros(z.shape[1])

    def integrands(self, z: Series, s: Series, order: int, responses: Array) -> Integrands:
        x, mu = self.lifted(z, s)
        r, q, _ = forcing(self.quadratic.equation, x, mu, order)
        forced = self.costate_forcing(r, q)
        return Integrands(self.defect(z[1]), column_dots(z[1], forced), absolute_dots(x[1], q), responses.T @ forced)

    def corrections(self, s: Array) -> Array:
        return times(self._V, s)

    def covectors(self, G: Array) -> Array:
        return inner(self._V, G)

    def state_forcing(self, r: Array) -> Array:
        return inner(self._V, r)

    def costate_forcing(self, r: Array, q: Array) -> Array:
        return inner(self._V, q) + self._W2 @ inner(self._V, r)
