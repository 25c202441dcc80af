"""Recording a function in plain NumPy. No record is used before it has been compared with its function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...errors import InputError, LowrankHinfError, ModelWarning, reason_for, warn
from ...numerics.runtime.checks import Array
from .comparison import Mismatch, compared, slope_jump
from .elementary import Operand
from .namespaces import for_symbols
from .recorder import Node
from .symbols import Symbol, entries_of, traced
from .tracing import Tracer

_ADVICE = (
    "it is recorded by calling it on symbols, which compiled code and other packages cannot take, so use NumPy's "
    "functions, or NonlinearSystem.from_sympy"
)
_THROUGH_FLOATS = (
    "it computes with the state after turning that into plain floats, inside another package or in an array that it "
    "did not make; make such an array by np.zeros or np.zeros_like within the function, and use NumPy's functions"
)
_NOT_POINTWISE = "it must act entry by entry, on the vectors as they are given"
_NOT_REPEATABLE = "it may keep a state of its own, draw random numbers, or treat symbols otherwise than numbers"


def tracer_for(*groups: int, points: int | None = None) -> Tracer:
    """For functions of vectors of these lengths, or if `points` is given, of so many vectors with that many entries."""
    return Tracer(*groups, points=points, node_type=Symbol)


def recorded(tracer: Tracer, name: str, function: object, arguments: str) -> list[Node]:
    """The entries of what the function returns.

    It takes the tracer's first groups of inputs as vectors, one for each letter of `arguments`. A pointwise function
    takes each input of the only group.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function, not {type(function).__name__}")
    recording = _Recording(tracer, name, function, arguments)
    if tracer.pointwise:
        return recording.checked(function)
    try:
        return recording.checked(cast(Callable[..., object], for_symbols(function)))
    except InputError as refusal:
        try:  # a stand-in cannot do all that its original does, so a function may work only as it is
            return recording.checked(function)
        except InputError:
            raise refusal from refusal.__cause__


@dataclass(frozen=True)
class _Recording:
    tracer: Tracer
    name: str
    function: Callable[..., object]
    arguments: str

    def checked(self, variant: Callable[..., object]) -> list[Node]:
        """The record of the function, or of a `variant` of it, if it agrees with the function."""
        tracer = self.tracer
        found = self._traced(variant, 1.0)
        used_tickets = bool(tracer.tickets)
        lost_tickets = tracer.has_lost_tickets
        if not found:
            return found
        if (entry := tracer.first_undefined(found)) is not None:
            raise self._refusal(f"{self._entry(entry)} is NaN at every state; look for a NaN among its parameters")
        tape = tracer.tape(found)
        comparison = compared(tape, lambda X: self._values(X, len(found)), len(tracer.inputs), tracer.points)
        if comparison.mismatch:
            style = _NOT_POINTWISE if tracer.pointwise else _THROUGH_FLOATS if used_tickets else _NOT_REPEATABLE
            raise self._refusal(f"{self._described(comparison.mismatch)}; {style}")
        # A branch on a ticket may lie beyond the states that were compared, but goes the other way for the other sign.
        if lost_tickets or (used_tickets and _numbers(self._traced(variant, -1.0)) != _numbers(found)):
            raise self._refusal(_THROUGH_FLOATS)
        if comparison.unseen:
            warn(
                f"the record of {self.name} could not be compared with the function, whose "
                f"{self._entry(comparison.unseen[0])} failed or was not finite at every state that was tried; write it "
                "in the deviations from a state within its domain",
                ModelWarning,
            )
        if jump := slope_jump(tape, len(tracer.inputs), tracer.points):
            warn(
                f"in {self.name} the slope of {self._entry(jump.entry)} in {self._argument(jump.argument)} is "
                f"{jump.at_origin:.3g} at the origin, but {jump.beside:.3g} just beside it, and the linearisation "
                "takes the first; where a guard avoids 0 / 0, give it the series there in place of a constant",
                ModelWarning,
            )
        return found

    def _traced(self, variant: Callable[..., object], sign: float) -> list[Node]:
        tracer = self.tracer
        try:
            with tracer.tracing(sign):
                if tracer.pointwise:
                    return [tracer.lifted(cast(Operand, variant(*tracer.inputs)))]
                result = variant(*(traced(np.array(group, object)) for group in self._groups))
                return [tracer.lifted(cast(Operand, value)) for value in entries_of(result)]
        except InputError as error:
            raise self._refusal(str(error)) from None
        except LowrankHinfError:
            raise
        except Exception as error:
            failure = f"it failed with {reason_for(error)}; check the lengths of its arguments. Also, {_ADVICE}"
            raise self._refusal(failure) from error

    def _values(self, X: Array, count: int) -> Array | None:
        """Of the function itself. It may refuse a state outside its domain in any way."""
        vectors = X if self.tracer.pointwise else [X[_numbers(group), 0] for group in self._groups]
        try:
            with np.errstate(all="ignore"):
                result = self.function(*vectors)
            values = np.asarray([result] if self.tracer.pointwise else entries_of(result), complex)
            values = np.broadcast_to(values.reshape(count, -1), (count, self.tracer.points))
        except Exception:
            return None
        return np.where(values.imag == 0, values.real, np.nan)

    @property
    def _groups(self) -> list[list[Node]]:
        return self.tracer.groups[: len(self.arguments)]

    def _described(self, mismatch: Mismatch) -> str:
        at = ", ".join(
            f"{letter} = {np.array2string(mismatch.arguments[_numbers(group)], precision=3, threshold=6)}"
            for letter, group in zip(self.arguments, self._groups, strict=True)
        )
        return (
            f"{self._entry(mismatch.entry)} is {mismatch.true:.9g} at {at}, where its record gives "
            f"{mismatch.recorded:.9g}"
        )

    def _entry(self, number: int) -> str:
        return "value" if self.tracer.pointwise else f"entry [{number}]"

    def _argument(self, number: int) -> str:
        group = max(k for k, inputs in enumerate(self.tracer.groups) if inputs[0].number <= number)
        return f"{self.arguments[group]}[{number - self.tracer.groups[group][0].number}]"

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.name} cannot be recorded: {cause}")


def _numbers(nodes: Sequence[Node]) -> list[int]:
    return [node.number for node in nodes]
