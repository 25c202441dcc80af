"""What a nonlinear term of any kind offers. Everything outside this folder sees a system through it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.runtime.checks import Array, Matrix, dense
from ...numerics.tensors.factored import FactoredMap
from ..recording.operations import NUMPY, Operations

T = TypeVar("T")


class NoSeries(InputError):
    """A system has no Taylor series at the origin, or is not at rest there."""


class Terms(NamedTuple, Generic[T]):
    """Those of f, of g and of h. A term of g comes with the input that it multiplies."""

    F: tuple[T, ...] = ()
    G: tuple[tuple[int, T], ...] = ()
    H: tuple[T, ...] = ()

    def joined(self, F: tuple[T, ...], G: tuple[tuple[int, T], ...], H: tuple[T, ...]) -> "Terms[T]":
        return Terms(self.F + F, self.G + G, self.H + H)

    def every(self) -> Iterator[T]:
        yield from (*self.F, *(term for _, term in self.G), *self.H)


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function of the state. States are columns.

    A kind of term is a dataclass with the three abstract methods. It may override the others with faster ones. Its
    fields are matrices or terms, without an underscore in their names: they are its record in files and fingerprints.
    """

    @abstractmethod
    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        """The value at each column."""

    @abstractmethod
    def jacobian(self, x: Array) -> Matrix:
        """At one state."""

    @abstractmethod
    def taylor(self, degree: int, at: Array) -> list[FactoredMap]:
        """The terms of degree 1 to `degree` of its series about a state."""

    @property
    def degree(self) -> int:
        """That of a polynomial. For any other term, one up to which the series shows its scale."""
        return 3

    def adjoint(self, X: Array, weights: Array) -> Array:
        """The transposed Jacobian at each column, times that column of `weights`."""
        return np.column_stack([self.jacobian(x).T @ w for x, w in zip(X.T, weights.T, strict=True)])

    def jacobians(self, X: Array) -> Array:
        """Of a small system, as (column, row, state)."""
        return np.array([dense(self.jacobian(x)) for x in X.T])

    def projected(self, left: Matrix | None, right: Matrix | None) -> "Term":
        """x -> left term(right x), where None is the identity. A change of units is the case of diagonal matrices."""
        return self if left is None and right is None else Projected(self, left, right)

    @property
    def points(self) -> int:
        """How many summands it has that can be evaluated apart, such as the points of a mesh."""
        return 1

    def restricted(self, points: Array, weights: Array) -> "Term":
        """The weighted sum of some of them. Only a term with several needs it, and `contributions`."""
        raise NotImplementedError

    def contributions(self, X: Array, weights: Array) -> Array:
        """What each of them adds to the product of each column of the value with that of `weights`, as rows."""
        raise NotImplementedError

    def shifted(self, x: Array, flat: bool) -> "Term":
        """δ -> term(x + δ) - term(x), and if it is to be `flat`, without its linear part."""
        value = self(x[:, None])
        return Shifted(self, x[:, None], value, self.jacobian(x) if flat else sp.csr_array((len(value), len(x))))


@dataclass(frozen=True, eq=False)
class Projected(Term):
    term: Term
    left: Matrix | None = None
    right: Matrix | None = None

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        return _times(self.left, self.term(_times(self.right, X, ops), ops), ops)

    def jacobian(self, x: Array) -> Matrix:
        inner = self.term.jacobian(_times(self.right, x))
        return _times(self.left, inner if self.right is None else inner @ self.right)

    def taylor(self, degree: int, at: Array) -> list[FactoredMap]:
        return [part.between(self.left, self.right) for part in self.term.taylor(degree, _times(self.right, at))]

    def adjoint(self, X: Array, weights: Array) -> Array:
        inner = self.term.adjoint(_times(self.right, X), weights if self.left is None else self.left.T @ weights)
        return inner if self.right is None else self.right.T @ inner


@dataclass(frozen=True, eq=False)
class Shifted(Term):
    """δ -> term(at + δ) - value - linear δ, where `at` and `value` are columns."""

    term: Term
    at: Array
    value: Array
    linear: Matrix

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        return self.term(X + self.at, ops) - self.value - ops.product(self.linear, X)

    def jacobian(self, x: Array) -> Matrix:
        return self.term.jacobian(x + self.at[:, 0]) - self.linear

    def taylor(self, degree: int, at: Array) -> list[FactoredMap]:
        linear = FactoredMap(-self.linear, (sp.eye_array(len(at), format="csr"),), (1,))
        return [*self.term.taylor(degree, at + self.at[:, 0]), linear]

    def adjoint(self, X: Array, weights: Array) -> Array:
        return self.term.adjoint(X + self.at, weights) - self.linear.T @ weights


def _times(matrix: Matrix | None, X: Array, ops: Operations = NUMPY) -> Array:
    return X if matrix is None else ops.product(matrix, X)
