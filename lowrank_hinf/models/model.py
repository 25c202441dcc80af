"""What a model function returns."""

from dataclasses import dataclass, field

from ..runtime.checks import Array
from ..systems.system import PolynomialSystem


@dataclass(frozen=True, eq=False)
class Model:
    """A system, a typical initial state `x0`, and `nodes`, the coordinates of the states (or their numbers)."""

    system: PolynomialSystem
    x0: Array = field(repr=False)
    nodes: Array = field(repr=False)
