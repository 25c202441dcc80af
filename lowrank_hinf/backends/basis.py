"""One basis for all modes, by balancing where the states go against what the higher terms are sensitive to.

A term of degree 3 or more is an integral of a polynomial φ along closed-loop trajectories. Projecting changes it, to
first order, by the integral of ∇φ · (error in the trajectory): the output error of a linear system whose inputs are
the initial states and whose outputs are the gradients of φ. Balanced truncation keeps exactly that error small. It does
not depend on the coordinates, so positions and velocities may mix, and it keeps the closed loop stable.

The inputs are the states of interest, B (for the feedback) and, for the higher degrees, samples of the nonlinear terms.
Each of their Gramians is scaled to unit trace.
"""

import numpy as np

from ..equations.adi import gramian_factor
from ..equations.lowrank import principal_factor
from ..equations.pencil import Pencil
from ..hjb.quadratic import Quadratic
from ..hjb.series import forcing
from ..hjb.subspace import Subspace
from ..runtime.checks import Array, dense
from ..tensors.packed import spans
from .states import unit_norm

_FEW_INPUTS = 16
_STEPS = 250
_SEEN = 0.1  # the weight of the trajectories themselves as outputs, for what a few samples of ∇φ miss


class Basis:
    """Pairs of trial and test vectors, in order of their Hankel singular values `weights`.

    The Gramians are found to a relative `accuracy`, with at most `most` columns and `samples` random samples, and
    `depth` rounds follow the nonlinear terms. `orders` are those at which the recursion has a right side.
    """

    def __init__(
        self, quadratic: Quadratic, states: Array, orders: list[int], rng: np.random.Generator,
        accuracy: float, depth: int, most: int, samples: int,
    ) -> None:  # fmt: skip
        self.quadratic, self.orders, self.rng = quadratic, orders, rng
        self.accuracy, self.most, self.samples = accuracy, most, samples
        loop, B = quadratic.loop, quadratic.equation.dynamics.B
        self.start = principal_factor(unit_norm(states.T), accuracy / 10, max(most, samples))
        paths = self._gramian(loop, loop.mass(self.start))
        inputs = [paths]
        if quadratic.equation.a:
            few = B.shape[1] <= _FEW_INPUTS
            inputs.append(self._gramian(loop, dense(B) if few else B @ (B.T @ quadratic.costates(self._draw(paths)))))
        pushes, pulls = self._nonlinear(paths, None)
        seen = principal_factor(np.hstack(inputs), np.sqrt(accuracy) / 10, most)
        outputs = [self._gramian(loop.T, np.hstack([unit_norm(pulls), _SEEN * unit_norm(loop.T.mass(seen))]))]
        for level in range(depth):
            inputs.append(self._gramian(loop, pushes))
            pushes, pulls = self._nonlinear(np.hstack([paths, inputs[-1] / 3]) if level else paths, outputs[-1])
            outputs.append(self._gramian(loop.T, pulls))
        del pushes, pulls, paths, seen
        self._primal, self._dual = np.hstack(inputs), np.hstack(outputs)
        del inputs, outputs
        left, values, right = np.linalg.svd(self._dual.T @ loop.mass(self._primal), full_matrices=False)
        self.weights = values[values > 1e-13 * values.max(initial=0)]
        roots = np.sqrt(self.weights)
        self._left, self._right = left[:, : self.size] / roots, right[: self.size].T / roots

    @property
    def size(self) -> int:
        return len(self.weights)

    def subspace(self, rank: int) -> Subspace:
        V, W = self._primal @ self._right[:, :rank], self._dual @ self._left[:, :rank]
        return Subspace.project(self.quadratic, V, W @ np.linalg.inv(self.quadratic.loop.mass(V).T @ W))

    def scaled(self, space: Subspace) -> Subspace:
        """Coordinates in which the trajectories have entries of size 1, so that rounding weighs what matters."""
        return space.changed(*whitening(self.quadratic.loop.T.mass(space.W).T @ self._primal))

    def _gramian(self, pencil: Pencil, forcing: Array) -> Array:
        return unit_norm(gramian_factor(pencil, np.ascontiguousarray(forcing), self.accuracy, self.most, _STEPS))

    def _draw(self, factor: Array, count: int | None = None) -> Array:
        return factor @ self.rng.standard_normal((factor.shape[1], count or self.samples))

    def _nonlinear(self, states: Array, costates: Array | None) -> tuple[Array, Array]:
        """Samples of what the nonlinear terms add to the state equation, and of the gradients of φ.

        The costate in φ is the quadratic term's or, for the higher degrees, a draw from `costates`.
        """
        quadratic = self.quadratic
        pushes, pulls = np.zeros((2, len(states), self.samples))
        for order in self.orders:
            push, pull = np.empty_like(pushes), np.empty_like(pulls)
            for start, stop in spans(self.samples, 2**20 // len(states) + 3):
                x = self._draw(states, stop - start)
                mu = quadratic.costates(x) if costates is None else self._draw(costates, stop - start)
                r, q, _ = forcing(quadratic.equation, {1: x}, {1: mu}, order)
                push[:, start:stop] = r
                pull[:, start:stop] = q + quadratic.Z @ (quadratic.dual.T @ r) if costates is None else q
            pushes += unit_norm(push)
            pulls += unit_norm(pull)
        return pushes, pulls


def whitening(samples: Array) -> tuple[Array, Array]:
    """(right, left) with leftᵀ right = I, for coordinates z = right z' in which the columns of `samples` are white."""
    rotation, spread, _ = np.linalg.svd(samples)
    spread = np.maximum(np.pad(spread, (0, len(samples) - len(spread))), 1e-5 * spread[0])
    return rotation * spread, rotation / spread
