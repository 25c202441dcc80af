"""The recorder for a function in plain NumPy, with the tickets that let an array of floats hold symbols."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from .elementary import Operand
from .recorder import Node, Recorder

_TICKET = 1.2345678912345e250  # far from any number of a model
_TICKET_SPACING = 2.0**-30  # relative, so that rounding never turns one ticket into another


class Tracer(Recorder):
    """A recorder whose values pass through a user's function.

    If it is `pointwise`, a value stands for all points, and an array beside it has an entry for each.

    A value that is turned into a float, as it is in an array from `np.zeros`, leaves a *ticket* there: a number that
    stands for it. Whatever reads a ticket redeems it for the value. One that is never redeemed has been computed with.
    """

    def __init__(self, *groups: int, points: int | None = None, node_type: type[Node]) -> None:
        self.pointwise = points is not None
        self.node_type = node_type
        self.tickets: dict[float, Node] = {}
        self._redeemed: set[float] = set()
        self._sign = 1.0
        super().__init__(*groups, points=points or 1)

    @contextmanager
    def tracing(self, sign: float) -> Iterator[None]:
        """For one call of the function, whose tickets all have this sign."""
        self.tickets = {}
        self._redeemed = set()
        self._sign = sign
        token = active.set(self)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            active.reset(token)

    @property
    def has_lost_tickets(self) -> bool:
        return bool(self.tickets.keys() - self._redeemed)

    def ticket(self, node: Node) -> float:
        number = self._sign * _TICKET * (1 + len(self.tickets) * _TICKET_SPACING)
        self.tickets[number] = self.lifted(node)
        return number

    def redeemed(self, value: object) -> object:
        """A number or an array, with the values in the place of their tickets. Without any it stays as it is."""
        if isinstance(value, float) and value in self.tickets:
            self._redeemed.add(value)
            return self.tickets[value]
        if isinstance(value, np.ndarray) and self.tickets and self._may_hold_tickets(value):
            return np.asarray(np.frompyfunc(self.redeemed, 1, 1)(value), object)
        return value

    def lifted(self, value: Operand) -> Node:
        if isinstance(value, Node):
            return self.nodes[value.number]  # a truth value becomes the number 0 or 1
        array = np.asarray(value)
        if array.size == 1 and isinstance(entry := self.redeemed(array.item()), Node):
            return self.lifted(entry)
        if value is None or array.dtype.kind not in "biufO" or array.shape not in ((), (1,), (self.points,)):
            each = f", or {self.points} of them in a vector" if self.pointwise else ""
            raise InputError(
                f"it uses or returns {np.array2string(array, threshold=4)}, where a real number belongs{each}"
            )
        return super().lifted(cast(Array, array))

    def _may_hold_tickets(self, array: Array) -> bool:
        return array.dtype == object or (array.dtype == float and bool((np.abs(array) >= _TICKET).any()))


active: ContextVar[Tracer | None] = ContextVar("tracer", default=None)
