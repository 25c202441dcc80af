"""Recording a function that is written in plain NumPy, by calling it on values that NumPy treats as its own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import NoReturn, Self, cast

import numpy as np

from ..errors import InputError, LowrankHinfError, reason_for
from ..runtime.checks import Array
from .elementary import FUNCTIONS, Operand
from .recorder import Node, Recorder

_NATIVE = ("add", "subtract", "multiply", "divide", "matmul")  # NumPy's own loops over objects serve for these
_TICKET = 1.2345678912345e250  # far from any number of a model
_ADVICE = (
    "it is recorded by calling it on symbols, so use NumPy's functions and not those of math, and write out a small "
    "np.linalg.solve, or use NonlinearSystem.from_sympy"
)


class _Dispatching:
    """Takes NumPy's calls."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: object, out: tuple[Array, ...] = (), **options: object
    ) -> object:
        name = ufunc.__name__
        if name not in FUNCTIONS and name not in _NATIVE:
            _refuse_function(name)
        if name in _NATIVE and not _tracer.get().pointwise:
            found = getattr(ufunc, method)(*map(_objects, operands), **options)
        else:
            found = _mapped(name, *operands, method=method, **options)
        if out:
            out[0][...] = found
        return out[0] if out else _traced(found)

    def __array_function__(
        self, function: Callable[..., object], types: object, arguments: Iterable[object], options: Mapping[str, object]
    ) -> object:
        name, operands = function.__name__, [*arguments, *options.values()]
        if name == "clip":
            x, *bounds = arguments
            named = (options.get(key, options.get(f"a_{key}")) for key in ("min", "max")[len(bounds) :])
            lower, upper = *bounds, *named
            operands = [x, -np.inf if lower is None else lower, np.inf if upper is None else upper]
        if name in ("clip", "where", "sinc"):
            return _traced(_mapped(name, *operands))
        if _tracer.get().pointwise and not name.endswith("_like") and name != "polyval":
            _refuse_function(name)
        return _traced(function._implementation(*arguments, **options))  # type: ignore[attr-defined]


class _TracedArray(_Dispatching, np.ndarray):  # type: ignore[misc]
    """Of `_Traced` values and numbers."""


def _operator(name: str, mirrored: bool = False) -> Callable[..., object]:
    return lambda *operands: _traced(_mapped(name, *operands[:: -1 if mirrored else 1]))


class _Traced(_Dispatching, Node):
    __abs__, __pos__, __invert__ = _operator("absolute"), _operator("positive"), _operator("invert")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("less", "less_equal", "greater", "greater_equal"))
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __and__, __or__ = __rand__, __ror__ = _operator("logical_and"), _operator("logical_or")
    __mod__, __floordiv__, __rpow__ = _operator("remainder"), _operator("floor_divide"), _operator("power", True)

    def apply(self, primitive: str, *operands: Operand) -> Self:
        tracer = cast(Tracer, self.recorder)
        if tracer.pointwise or not any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
            return cast(Self, tracer.applied(primitive, *operands))
        each = np.frompyfunc(partial(tracer.applied, primitive), len(operands), 1)
        return cast(Self, _traced(each(*map(_objects, operands))))

    def __getattr__(self, name: str) -> Callable[..., object]:
        """NumPy calls the method `sin` for the sine of an object."""
        if name not in FUNCTIONS:
            raise AttributeError(f"a recorded value has no {name}")
        return partial(_mapped, name, self)

    def __bool__(self) -> NoReturn:
        raise InputError(
            "it branches on the state or the input, as if, max and min do; choose with np.where, np.maximum or "
            "np.clip, entry by entry if the array is one that np.array has made"
        )

    def __float__(self) -> float:
        return _tracer.get().ticket(self)


class Tracer(Recorder):
    """If it is `pointwise`, a value stands for all points, and an array beside it has an entry for each.

    A value that is put into an array of floats, such as `np.zeros` makes, leaves a ticket there: a number that stands
    for it. A ticket that does not come back has been computed with, as by `math.sin`, and the recording is refused.
    """

    node_type = _Traced

    def __init__(self, inputs: int, points: int | None = None) -> None:
        self.pointwise, self._sign = points is not None, 1.0
        self._tickets: dict[float, Node] = {}
        self._redeemed: set[float] = set()
        super().__init__(inputs, points or 1)

    def recorded(self, name: str, function: object, *groups: Sequence[Node]) -> list[Node]:
        """What the function returns, flat. It gets each group as a vector, or if `pointwise` each of its values."""
        if not callable(function):
            raise InputError(f"{name} must be a function, not {type(function).__name__}")
        token = _tracer.set(self)
        try:
            found = self._called(function, groups, 1.0)
            # A branch on a ticket cannot be seen, but goes the other way for one of the other sign.
            again = self._called(function, groups, -1.0) if self._tickets else found
            if [node.number for node in found] != [node.number for node in again]:
                raise InputError(
                    "it computes with what it has put into an array of floats; make that by np.zeros_like(x)"
                )
        except InputError as error:
            raise InputError(f"{name} cannot be recorded: {error}") from None
        except Exception as error:
            if isinstance(error, LowrankHinfError):
                raise
            raise InputError(
                f"{name} cannot be recorded, as it failed with {reason_for(error)}; check the lengths of its "
                f"arguments. Also, {_ADVICE}"
            ) from error
        finally:
            _tracer.reset(token)
        return found

    def ticket(self, node: Node) -> float:
        number = self._sign * _TICKET * (1 + len(self._tickets) * 2.0**-30)
        self._tickets[number] = node
        return number

    def lifted(self, value: Operand) -> Node:
        if isinstance(value, Node):
            return value
        array = np.asarray(value)
        if array.dtype == object and array.size == 1 and isinstance(array.item(), Node):
            return cast(Node, array.item())
        if value is None or array.dtype.kind not in "biufO" or array.shape not in ((), (1,), (self.points,)):
            each = f", or {self.points} of them in a vector" if self.pointwise else ""
            raise InputError(
                f"it uses or returns {np.array2string(array, threshold=4)}, where a real number belongs{each}"
            )
        if array.size == 1 and (number := float(array.item())) in self._tickets:
            self._redeemed.add(number)
            return self._tickets[number]
        return super().lifted(array)

    def _called(self, function: Callable[..., object], groups: Sequence[Sequence[Node]], sign: float) -> list[Node]:
        self._tickets, self._redeemed, self._sign = {}, set(), sign
        arguments = (
            [node for group in groups for node in group] if self.pointwise else [_traced(_objects(g)) for g in groups]
        )
        with np.errstate(all="ignore"):
            result = function(*arguments)
        found = [self.lifted(cast(Operand, value)) for value in ([result] if self.pointwise else _flat(result))]
        if self._tickets.keys() - self._redeemed:
            raise InputError(f"it turns the state into floats, as np.asarray(x, float) does; {_ADVICE}")
        return found


_tracer: ContextVar[Tracer] = ContextVar("tracer")


def _flat(result: object) -> list[object]:
    if isinstance(result, list | tuple):
        return [value for part in result for value in _flat(part)]
    return _objects(result).ravel().tolist()


def _mapped(name: str, *operands: object, method: str = "__call__", **options: object) -> object:
    """One of `FUNCTIONS`, entry by entry."""
    tracer = _tracer.get()

    def function(*values: Operand) -> Node:
        return cast(Node, FUNCTIONS[name](*map(tracer.lifted, values)))

    if tracer.pointwise and method != "__call__":
        _refuse_function(f"{name}.{method}")
    if tracer.pointwise:
        return function(*cast(tuple[Operand, ...], operands))
    each = np.frompyfunc(function, len(operands) if method == "__call__" else 2, 1)
    return getattr(each, method)(*map(_objects, operands), **options)


def _objects(value: object) -> Array:
    return np.asarray(value.item() if isinstance(value, np.generic) else value, object)


def _traced(value: object) -> object:
    return value.view(_TracedArray) if isinstance(value, np.ndarray) and value.dtype == object else value


def _refuse_function(name: str) -> NoReturn:
    entrywise = "it must act entry by entry, and " if _tracer.get().pointwise else ""
    raise InputError(f"{entrywise}{name} is not among the functions that are known; write it in elementary functions")
