"""What a model function returns."""

from dataclasses import dataclass, field

from ..runtime.checks import Array
from ..systems.polynomial_system import PolynomialSystem


@dataclass(frozen=True, eq=False)
class Model:
    """What a model function returns.

    Parameters
    ----------
    system : PolynomialSystem
    x0 : (n,) array, a typical initial state
    nodes : array, the coordinates of the states or their numbers
    """

    system: PolynomialSystem
    x0: Array = field(repr=False)
    nodes: Array = field(repr=False)
