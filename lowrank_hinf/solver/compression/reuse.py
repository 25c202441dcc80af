"""What one compressed solve leaves for the next, on the same system and for another eta."""

from dataclasses import dataclass

from ..hjb.equation import Equation
from .one_space import OneSpace
from .workspace import Route


@dataclass
class Reuse:
    """The `route` holds the two spaces and their factorisations. `rank` is that of the latest result.

    `source` is the eta of the solve that the latest one has built on, if it did.
    """

    route: OneSpace | None = None
    rank: int | None = None
    source: float | None = None
    _degree: int = 0

    def taken(self, equation: Equation, degree: int) -> OneSpace | None:
        """The route, if it can serve this solve. It is handed back only by one that succeeds."""
        route = self.route
        self.route = None
        if degree != self._degree:
            self.rank = None
        self._degree = degree
        if route is None or route.equation.model is not equation.model:
            self.source = None
            return None
        self.source = route.equation.eta
        return route

    def discard_source(self) -> None:
        """Note that the solve has gone on without the route that it took."""
        self.source = None

    def keep(self, route: Route, rank: int) -> None:
        """Remember a solve that has met its tolerance. Only a route that projects first can serve another."""
        self.route = route if isinstance(route, OneSpace) else None
        self.rank = rank
