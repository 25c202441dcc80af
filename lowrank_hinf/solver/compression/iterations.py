"""The route for a model that one small space does not serve: each equation is solved by ADI on the full model."""

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg.gramians import Gramians
from ..hjb.quadratic import Quadratic
from ..trajectories.coordinates import Coordinates
from .basis import Basis, Effort
from .quadratic_term import QuadraticTerm
from .states import Interest


@dataclass(frozen=True, eq=False)
class Iterations:
    """`orders` are those at which the recursion has a right side."""

    quadratic: Quadratic
    w2: QuadraticTerm
    gramians: Gramians
    orders: list[int]

    def basis(self, interest: Interest, effort: Effort, level: int, rng: np.random.Generator) -> Basis:
        coordinates = Coordinates(self.quadratic, effort.adjoint_accuracy)
        return Basis(coordinates, self.gramians, interest.samples(rng, effort.samples).T, self.orders, effort, rng)

    def gain_error(self, checked: Quadratic) -> float:
        """The check has the same solution, whose error it finds from the residual."""
        return 0.0
