"""What every feedback law offers, and the clipped law."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations
from ..hjb.equation import Equation


class Law(ABC):
    """A state feedback in the units of the equation's model, which also says what cost it was made for."""

    degree: int | None = None  # of a series

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    @abstractmethod
    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        """The input at each column."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """At one state."""

    def restricted(self, V: Array) -> "InCoordinates":
        """z -> law(V z). An override multiplies V in, so that the size of the state no longer counts."""
        return partial(_lifted, self, V)

    @cached_property
    def gain(self) -> Array:
        """The Jacobian at the origin."""
        return self.jacobian(np.zeros(self.equation.model.n))


InCoordinates: TypeAlias = Callable[[Array, Operations], Array]


def _lifted(law: Law, V: Array, Z: Array, ops: Operations) -> Array:
    return law(ops.product(V, Z), ops)


class Clipped(Law):
    """A multiple of another law, within limits that are two columns."""

    def __init__(self, law: Law, limits: tuple[Array, Array] | None, multiple: float = 1.0) -> None:
        super().__init__(law.equation)
        self.law, self.limits, self.multiple, self.degree = law, limits, multiple, law.degree

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        U = self.law(X, ops) if self.multiple == 1 else self.multiple * self.law(X, ops)
        return U if self.limits is None else ops.clip(U, *self.limits)

    def jacobian(self, x: Array) -> Array:
        free = self.limits is None or self(x[:, None]) == self.multiple * self.law(x[:, None])
        return self.multiple * free * self.law.jacobian(x)
