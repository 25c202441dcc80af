"""A problem on a few directions of its state, with its terms at a few points: cheap to solve, and to be checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.definite import is_inner_product
from ...numerics.linalg.mass import MassMatrix
from ...numerics.linalg.tall import applied, inner, times
from ...numerics.runtime.checks import Array, Matrix, dense
from ...plants.systems.cubature import Draw, cubature
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.polynomial_term import PolynomialTerm
from ...plants.systems.protocol import Term, Terms
from ...plants.systems.system import System
from .equation import Equation
from .running_cost import NO_COST, RunningCost

_POINTS_A_STATE = 3  # a term with no more points than that is projected whole
_MOST_POINTS = 2000  # of one for which there is no cubature; with more, little is gained


class Incompressible(SolveError):
    """A model has no surrogate that is much smaller."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The `equation` of the coordinates z, for the states x = V z of the `full` one, tested with W, where WᵀE V = I.

    All is in the units of the full equation's model. Without V the surrogate is that equation itself.
    """

    full: Equation
    equation: Equation
    V: Array | None = None
    W: Array | None = None

    @classmethod
    def of(
        cls, full: Equation, V: Array, W: Array, draw: Draw, accuracy: float, rng: np.random.Generator
    ) -> "Surrogate":
        """The terms have this relative `accuracy` at coordinates like the columns of ``draw(count)``."""
        order = V.shape[1]

        def projected(term: Term, left: Array | None) -> Term:
            few = term if term.points <= _POINTS_A_STATE * order else cubature(term, V, left, draw, accuracy, rng)
            if few is None and term.points > _MOST_POINTS:
                raise Incompressible("its nonlinear terms vary too much from point to point")
            return (few or term).projected(None if left is None else left.T, V)

        def of_cost(terms: dict[int, PolynomialTerm], left: Array | None) -> dict[int, PolynomialTerm]:
            return {k: cast(PolynomialTerm, projected(term, left)) for k, term in terms.items()}

        model, cost, (F, G, H) = full.model, full.cost, full.model.terms
        F, G = tuple(projected(f, W) for f in F), tuple((j, projected(g, W)) for j, g in G)
        terms, C, D = Terms(F, G, tuple(projected(h, None) for h in H)), dense(applied(model.C, V)), model.D
        if not H and len(C) > order:  # only the norm of the outputs counts
            C, D = np.hsplit(np.linalg.qr(np.hstack([C] if D is None else [C, D]), mode="r"), [order])
        linear = inner(W, applied(model.A, V)), (model.B.T @ W).T, C
        system = ModelSystem(Dynamics(*linear, MassMatrix(None), terms, None if model.D is None else D))
        Q, N = None if cost.Q is None else inner(V, applied(cost.Q, V)), None if cost.N is None else inner(V, cost.N)
        weights = RunningCost(
            Q,
            cost.R,
            N,
            {},
            {},
            of_cost(cost.state_fields, V),
            of_cost(cost.weight_maps, None),
            cost.disturbances,
            cost.gamma,
        )
        return cls(full, replace(full, system=system, weights=NO_COST if full.weights is NO_COST else weights), V, W)

    @property
    def order(self) -> int:
        return self.equation.model.n

    @cached_property
    def encoder(self) -> Array | None:
        """The matrix whose transpose takes a state to its coordinates."""
        mass = self.full.model.mass
        return None if self.W is None else mass.through_consistent(mass.apply(self.W, transpose=True))

    def coordinates(self, X: Array) -> Array:
        return X if self.encoder is None else inner(self.encoder, X)

    def states(self, Z: Array) -> Array:
        return Z if self.V is None else times(self.V, Z)

    def costates(self, M: Array) -> Array:
        return M if self.W is None else times(self.W, M)

    def gradients(self, G: Array) -> Array:
        """From those of functions of the coordinates."""
        return G if self.encoder is None else times(self.encoder, G)

    def restricted(self, G: Array) -> Array:
        """From the gradients of functions of the state to those in the coordinates."""
        return G if self.V is None else inner(self.V, G)


def galerkin_tests(mass: MassMatrix, V: Array) -> Array:
    """The W for V. It spans the same space where E is an inner product, which keeps a dissipative model stable."""
    gram = inner(V, mass.apply(V))
    if is_inner_product(gram):
        return times(V, np.linalg.inv(gram))
    return times(mass.solve(V, transpose=True), np.linalg.inv(inner(V)))


class ModelSystem(System):
    """A model as a system. Its units are those to compute in, whatever the cost."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics.A, dynamics.B, dynamics.C, D=dynamics.D)
        self._field, self._others = dynamics, dynamics.terms

    def _scaled(self, Q: Matrix | None, R: Array | None) -> Dynamics:
        return self._field
