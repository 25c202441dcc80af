"""One basis for all modes, by balancing where the states go against what the higher terms are sensitive to.

A term of degree 3 or more is an integral of a polynomial φ along closed-loop trajectories. Projecting changes it, to
first order, by the integral of ∇φ · (error in the trajectory): the output error of a linear system whose inputs are
the initial states and whose outputs are the gradients of φ. Balanced truncation keeps exactly that error small. It does
not depend on the coordinates, so positions and velocities may mix, and it keeps the closed loop stable.

The inputs are the states of interest, B (for the feedback) and, for the higher degrees, samples of the nonlinear terms.
Each of their Gramians is scaled to unit trace.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg.gramians import TRUNCATION, Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.square_root import HankelFactors
from ...numerics.linalg.tall import inner, stacked, times
from ...numerics.runtime.checks import Array, dense
from ...numerics.tensors.packed import spans
from ..hjb.subspace import Subspace
from ..trajectories.coordinates import Coordinates
from ..trajectories.series import forcing

KEPT_SHARE = 0.01  # of the accuracy: weak directions cost little to keep, and let the rank grow without a new basis
_FEW_INPUTS = 16  # more are replaced by samples of the feedback
_TRAJECTORY_WEIGHT = 0.1  # of the trajectories themselves as outputs, for what a few samples of ∇φ miss
_FORCED_WEIGHT = 1 / 3  # of the forced responses beside the free ones, as arguments of the nonlinear terms
_SMALLEST_WEIGHT = 1e-13  # a smaller Hankel singular value is rounding
_SAMPLE_ENTRIES = 2**22  # of the samples that are evaluated at one time
_FLATTEST = 1e-5  # whitening stretches no direction more than this, against the widest


@dataclass(frozen=True, eq=False)
class Effort:
    """The Gramians' relative accuracies on either side, the `most` columns of each, and the `samples` that drive it.

    `depth` rounds follow the nonlinear terms. `reachable` is the factor of B's Gramian, if that is known already.
    """

    accuracy: float
    adjoint_accuracy: float
    most: int
    samples: int
    depth: int
    reachable: Array | None = None


class Basis:
    """Pairs of trial and test vectors, in order of their Hankel singular values `weights`.

    It is found in some `coordinates`, where the `gramians` are those of the closed loop, and the columns of `states`
    are initial states. `orders` are those at which the recursion has a right side.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        gramians: Gramians,
        states: Array,
        orders: list[int],
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self.coordinates = coordinates
        self.quadratic = coordinates.quadratic
        self.gramians = gramians
        self.orders = orders
        self.effort = effort
        self.rng = rng
        most = max(effort.most, effort.samples)
        self._start = principal_factor(unit_norm(states), TRUNCATION * effort.accuracy, most)
        self._controllable, self._observable = self._gramian_factors()
        hankel = np.hstack([inner(self._observable, coordinates.loop.mass(part)) for part in self._controllable])
        balancing = HankelFactors.of(hankel, _SMALLEST_WEIGHT)
        self.weights = balancing.values
        self._left = balancing.tests
        self._right = balancing.trials

    @property
    def size(self) -> int:
        return len(self.weights)

    def subspace(self, rank: int) -> Subspace:
        loop = self.coordinates.loop
        V, W = times(self._controllable, self._right[:, :rank]), times(self._observable, self._left[:, :rank])
        V, W = map(loop.projected, (V, W))  # small weights magnify rounding off a constraint
        W = times(W, np.linalg.inv(inner(W, loop.mass(V)).T))
        return Subspace.project(self.quadratic, self.coordinates.states(V), self.coordinates.corrections(W))

    def start(self, factor: Array) -> Array:
        """A factor of the covariance of the initial states, in the coordinates factorᵀ x."""
        return inner(self.coordinates.covectors(factor), self._start)

    def trajectories(self, space: Subspace) -> Array:
        """A factor of their Gramian, in the coordinates of the subspace."""
        return inner(self.coordinates.covectors(space.factor(self.quadratic)), self._controllable)

    def _gramian_factors(self) -> tuple[list[Array], list[Array]]:
        """Blocks of the factors of the controllability and the observability Gramian."""
        quadratic, effort = self.quadratic, self.effort
        loop, B = self.coordinates.loop, self.coordinates.B
        free = self._gramian(loop.mass(self._start))
        controllable = [free]
        if quadratic.equation.a and B.shape[1] > _FEW_INPUTS:
            controllable.append(self._gramian(B @ inner(quadratic.gain, self.coordinates.states(self._draw(free)))))
        elif quadratic.equation.a:
            controllable.append(self._gramian(dense(B)) if effort.reachable is None else effort.reachable)
        drift, gradients = self._nonlinear([free], None)
        trajectories = loop.T.mass(principal_factor(controllable, TRUNCATION * np.sqrt(effort.accuracy), effort.most))
        gradients = stacked([unit_norm(gradients), _TRAJECTORY_WEIGHT * unit_norm(trajectories)])
        del trajectories
        observable = [self._gramian(gradients, adjoint=True)]
        for level in range(effort.depth):
            controllable.append(self._gramian(drift))
            arguments = [free, _FORCED_WEIGHT * controllable[-1]] if level else [free]
            drift, gradients = self._nonlinear(arguments, observable[-1])
            observable.append(self._gramian(gradients, adjoint=True))
        return controllable, observable

    def _gramian(self, sources: Array, adjoint: bool = False) -> Array:
        accuracy = self.effort.adjoint_accuracy if adjoint else self.effort.accuracy
        return unit_norm(self.gramians.factor(sources, accuracy, self.effort.most, adjoint, KEPT_SHARE))

    def _draw(self, factor: Array | list[Array], count: int | None = None) -> Array:
        width = sum(block.shape[1] for block in factor) if isinstance(factor, list) else factor.shape[1]
        return times(factor, self.rng.standard_normal((width, count or self.effort.samples)))

    def _nonlinear(self, states: list[Array], costates: Array | None) -> tuple[Array, Array]:
        """Samples of what the nonlinear terms add to the state equation, and of the gradients of φ.

        The costate in φ is the quadratic term's or, for the higher degrees, a draw from the factor `costates`.
        """
        coordinates, equation, samples = self.coordinates, self.quadratic.equation, self.effort.samples
        drift, gradients = (np.zeros((coordinates.loop.n, samples)) for _ in range(2))
        for order in self.orders:
            r, q = np.empty_like(drift), np.empty_like(gradients)
            for start, stop in spans(samples, max(8, _SAMPLE_ENTRIES // equation.dynamics.n)):
                z = self._draw(states, stop - start)
                if costates is None:
                    mu = coordinates.costates(z)
                else:
                    mu = coordinates.corrections(self._draw(costates, stop - start))
                pushes, pulls, _ = forcing(equation, {1: coordinates.states(z)}, {1: mu}, order)
                r[:, start:stop] = coordinates.state_forcing(pushes)
                is_quadratic = costates is None
                q[:, start:stop] = (
                    coordinates.costate_forcing(pushes, pulls) if is_quadratic else coordinates.covectors(pulls)
                )
            drift += unit_norm(r)
            gradients += unit_norm(q)
        return drift, gradients


def whitening(samples: Array) -> tuple[Array, Array]:
    """(right, left) with leftᵀ right = I, for coordinates z = right z' in which the columns of `samples` are white."""
    rotation, spread, _ = np.linalg.svd(samples)
    spread = np.maximum(np.pad(spread, (0, len(samples) - len(spread))), _FLATTEST * spread[0])
    return rotation * spread, rotation / spread
