"""What a model function returns."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..numerics.runtime.checks import Array
from ..plants.systems.system import System

S = TypeVar("S", bound=System, covariant=True)


@dataclass(frozen=True, eq=False)
class Model(Generic[S]):
    """What a model function returns.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    x0 : (n,) array, a typical initial state
    nodes : array, the coordinates of the states or their numbers
    """

    system: S
    x0: Array = field(repr=False)
    nodes: Array = field(repr=False)
