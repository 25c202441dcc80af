"""What every feedback law offers, and the clipped law."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations
from ..hjb.equation import Equation
from ..hjb.limits import Limits


class Law(ABC):
    """A state feedback in the units of the equation's model. The equation says what cost it was made for.

    Its argument has `n` entries. That is the size of the model, unless the law is `restricted` to a subspace.
    """

    degree: int | None = None  # of a series

    def __init__(self, equation: Equation, n: int) -> None:
        self.equation = equation
        self.n = n

    @abstractmethod
    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        """Give the input at each column."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """Give the derivative of the input at one state."""

    def restricted(self, V: Array) -> "Law":
        """Give the law z -> law(V z), with its own Jacobian and gain.

        An override multiplies V in, so that the size of the state no longer counts.
        """
        return _Composed(self, V)

    @cached_property
    def gain(self) -> Array:
        """The Jacobian at the origin."""
        return self.jacobian(np.zeros(self.n))


class _Composed(Law):
    """The law z -> law(V z), which forms the whole state in each call."""

    def __init__(self, law: Law, V: Array) -> None:
        super().__init__(law.equation, V.shape[1])
        self.law = law
        self.V = V
        self.degree = law.degree

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        return self.law(ops.product(self.V, X), ops)

    def jacobian(self, x: Array) -> Array:
        return self.law.jacobian(self.V @ x) @ self.V


class Clipped(Law):
    """A multiple of another law, within limits that are two columns."""

    def __init__(self, law: Law, limits: Limits | None, multiple: float = 1.0) -> None:
        super().__init__(law.equation, law.n)
        self.law = law
        self.limits = limits
        self.multiple = multiple
        self.degree = law.degree

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        U = self.law(X, ops) if self.multiple == 1 else self.multiple * self.law(X, ops)
        return U if self.limits is None else ops.clip(U, *self.limits)

    def jacobian(self, x: Array) -> Array:
        free = self.limits is None or self(x[:, None]) == self.multiple * self.law(x[:, None])
        return self.multiple * free * self.law.jacobian(x)

    def restricted(self, V: Array) -> Law:
        return Clipped(self.law.restricted(V), self.limits, self.multiple)
