"""One basis for all modes: the dominant subspace of several Gramians, each scaled to unit trace.

The term of degree k at x₀ is an integral along closed-loop trajectories, so the basis has to carry those from the
states of interest, from B (for the feedback), and from the nonlinear terms (for the higher degrees). The range of W₂
adds the directions to which the energy is most sensitive.
"""

import numpy as np

from ..equations.adi import gramian_blocks, gramian_factor
from ..equations.lowrank import principal_directions
from ..hjb.quadratic import Quadratic
from ..hjb.subspace import Subspace
from ..runtime.checks import Array, dense
from .states import unit_norm

_FEW_INPUTS = 16
_SAMPLES = 16
_STEPS = 250


class Basis:
    """Directions in order of importance, found to a relative `accuracy`; `depth` rounds follow the nonlinear terms."""

    def __init__(
        self, quadratic: Quadratic, states: Array, accuracy: float, depth: int, most: int, rng: np.random.Generator
    ) -> None:
        self.quadratic, self.accuracy, self.most = quadratic, accuracy, most
        dynamics, loop = quadratic.equation.dynamics, quadratic.loop
        E = dynamics.mass.E
        # The diagonal of a mass matrix stands in for its norm, so that a graded mesh does not distort the ranking.
        diagonal = np.ones(dynamics.n) if E is None else E.diagonal()
        self._symmetric = E is None or (diagonal.min() > 0 and abs(E - E.T).max() <= 1e-10 * diagonal.max())
        self._scale = np.sqrt(diagonal if self._symmetric else np.ones(dynamics.n))[:, None]
        start = unit_norm(states.T)
        if len(states) > 64:
            U, values = principal_directions(start, accuracy / 10, most)
            start = U * values
        latest = trajectories = self._gramian(loop.mass(start))
        factors = [trajectories]

        def samples(factor: Array) -> Array:
            return unit_norm(factor @ rng.standard_normal((factor.shape[1], _SAMPLES)))

        if quadratic.equation.a:
            B = dynamics.B
            few = B.shape[1] <= _FEW_INPUTS
            factors.append(self._gramian(dense(B) if few else B @ (B.T @ quadratic.costates(samples(trajectories)))))
        terms = [*dynamics.F.values(), *(term for _, term in dynamics.input_parts)]
        for _ in range(depth if terms else 0):
            X = samples(trajectories) + (samples(latest) / 3 if latest is not trajectories else 0)
            latest = self._gramian(sum(unit_norm(term(X)) for term in terms))
            factors.append(latest)
        if quadratic.equation.kind == "future":  # the past's W₂ is largest on the states that matter least
            factors.append(quadratic.dual[:, :most])
        stacked = np.hstack([unit_norm(self._scale * factor) for factor in factors])
        del factors, trajectories, latest
        self.U, self.weights = principal_directions(stacked, accuracy / 10, most)
        self.U /= self._scale

    @property
    def size(self) -> int:
        return len(self.weights)

    def galerkin(self, rank: int) -> Subspace:
        """Projection in the mass inner product, or in the Euclidean one if E defines none."""
        mass, V = self.quadratic.equation.dynamics.mass, np.ascontiguousarray(self.U[:, :rank])
        gram = V.T @ mass.apply(V)
        if self._symmetric and np.linalg.eigvalsh(gram)[0] > 0:
            return Subspace.project(self.quadratic, V, V @ np.linalg.inv(gram))
        return self._tested(V, mass.solve(V, transpose=True))

    def stabilised(self, rank: int) -> Subspace:
        """Projection in the inner product of an observability Gramian of the closed loop.

        That Gramian is a Lyapunov function of the projected loop too, which is therefore stable.
        """
        loop, V = self.quadratic.loop, np.ascontiguousarray(self.U[:, :rank])
        EV, W = loop.mass(V), np.zeros_like(V)
        for Z in gramian_blocks(loop.T, self._scale**2 * V, 1e-4, _STEPS):
            W += Z @ (Z.T @ EV)
        return self._tested(V, W)

    def scaled(self, space: Subspace) -> Subspace:
        """Coordinates in which a typical state has entries of size 1, so that rounding a train weighs what matters."""
        mass = self.quadratic.equation.dynamics.mass
        rotation, spread, _ = np.linalg.svd((mass.apply(space.W, transpose=True).T @ self.U) * self.weights)
        spread = np.maximum(np.pad(spread, (0, space.size - len(spread))), 1e-5 * spread[0])
        return space.changed(rotation * spread, rotation / spread)

    def _tested(self, V: Array, W: Array) -> Subspace:
        gram = self.quadratic.equation.dynamics.mass.apply(V).T @ W
        return Subspace.project(self.quadratic, V, W @ np.linalg.inv(gram))

    def _gramian(self, forcing: Array) -> Array:
        return gramian_factor(self.quadratic.loop, np.ascontiguousarray(forcing), self.accuracy, self.most, _STEPS)
