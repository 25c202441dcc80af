"""The values and the arrays that a user's function is called on, which take NumPy's calls."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import partial
from typing import NoReturn, Self, cast

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from . import tracing
from .array_functions import ARRAY_FUNCTIONS
from .elementary import COMPARISONS, FUNCTIONS, LOGIC, Operand
from .recorder import Node

_NATIVE = ("add", "subtract", "multiply", "divide", "matmul")  # NumPy's own loops over objects serve for these
_IN_PLACE = ("fill_diagonal", "copyto", "put")  # they move entries into their first argument, and compute nothing
_ON_TRUTHS = {"add": "logical_or", "maximum": "logical_or", "multiply": "logical_and", "minimum": "logical_and"}
_COUNTING = ("add", "multiply")  # their reductions take a truth value for a number


class _Dispatching:
    """Takes NumPy's calls. One that involves no symbol is NumPy's own."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *given: object, out: tuple[Array, ...] = (), **options: object
    ) -> object:
        operands = [_opened(operand) for operand in given]
        mask = options.pop("where", True) if out and method == "__call__" else True
        if _has_symbols(operands):
            found = _ufunc_of_symbols(ufunc, method, operands, options)
        else:
            found = getattr(ufunc, method)(*(given if method == "at" else operands), **options)
        if not out:
            return traced(found)
        out[0][...] = found if mask is True else np.where(cast(Array, mask), cast(Array, found), out[0])
        return out[0]

    def __array_function__(
        self, function: Callable[..., object], types: object, given: Iterable[object], named: Mapping[str, object]
    ) -> object:
        implementation = function._implementation  # type: ignore[attr-defined]
        if function.__name__ in _IN_PLACE:
            return implementation(*given, **named)
        arguments = [_opened(argument) for argument in given]
        options = {key: _opened(value) for key, value in named.items() if key != "out"}
        if function.__name__ == "clip" and len(arguments) == 4:
            named = {"out": list(given)[3]}
            del arguments[3]
        if _has_symbols([*arguments, *options.values()]):
            found = _function_of_symbols(function, arguments, options)
        else:
            found = implementation(*arguments, **options)
        if (out := named.get("out")) is None:
            return traced(found)
        cast(Array, out)[...] = found
        return out

    def astype(self, dtype: object, *arguments: object, **options: object) -> object:
        entries = _opened(self)
        if not _has_symbols(entries):
            return traced(np.asarray(entries).astype(dtype, *arguments, **options))  # type: ignore[call-overload]
        kind = np.dtype(cast(type, dtype))
        if kind == np.dtype(bool):
            return traced(_mapped("not_equal", entries, 0.0))
        if kind not in (np.dtype(float), np.dtype(object)) and not all(map(_is_truth, _objects(entries).flat)):
            raise InputError(f"it converts the state to {kind}; only float64 is possible")
        return traced(_mapped("positive", entries))


class SymbolArray(_Dispatching, np.ndarray):  # type: ignore[misc]
    """An array of symbols and numbers; or one of floats that may hold tickets, which it redeems whenever it is read."""

    def __getitem__(self, key: object) -> object:  # type: ignore[override]
        if _has_symbols(key):
            raise InputError("it picks entries by a condition on the state; choose with np.where")
        found = super().__getitem__(key)  # type: ignore[call-overload]
        return found if isinstance(found, np.ndarray) else _opened(found)

    def __setitem__(self, key: object, value: object) -> None:
        if _has_symbols(key) and np.ndim(cast(Array, value)) == 0:
            value = np.where(cast(Array, key), cast(Array, value), self)
            key = ...
        value = _opened(value)
        plain = np.asarray(self)
        plain[cast(Array, key)] = _mapped("positive", value) if _has_symbols(value) else value
        _opened(plain[cast(Array, key)])  # these tickets are in safe hands

    def dot(self, other: Array) -> object:  # type: ignore[override]
        return np.dot(self, other)

    def tolist(self) -> object:  # type: ignore[override]
        return np.asarray(_opened(self)).tolist()


def _operator(name: str, mirrored: bool = False) -> Callable[..., object]:
    return lambda *operands: traced(_mapped(name, *operands[:: -1 if mirrored else 1]))


class Symbol(_Dispatching, Node):
    """A number that depends on the state or the input."""

    __abs__ = _operator("absolute")
    __pos__ = _operator("positive")
    __invert__ = _operator("invert")
    __lt__ = _operator("less")
    __le__ = _operator("less_equal")
    __gt__ = _operator("greater")
    __ge__ = _operator("greater_equal")
    __eq__ = _operator("equal")  # type: ignore[assignment]
    __ne__ = _operator("not_equal")  # type: ignore[assignment]
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __xor__ = __rxor__ = _operator("logical_xor")
    __mod__ = _operator("remainder")
    __floordiv__ = _operator("floor_divide")
    __rpow__ = _operator("power", mirrored=True)

    def apply(self, primitive: str, *operands: Operand) -> Self:
        tracer = cast(tracing.Tracer, self.recorder)
        if tracer.pointwise or not any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
            return cast(Self, tracer.applied(primitive, *operands))
        each = np.frompyfunc(partial(tracer.applied, primitive), len(operands), 1)
        return cast(Self, traced(each(*map(_objects, operands))))

    def __getattr__(self, name: str) -> Callable[..., object]:
        """NumPy calls the method `sin` for the sine of an object."""
        if name not in FUNCTIONS:
            raise AttributeError(f"a recorded value has no {name}")
        return partial(_mapped, name, self)

    def __bool__(self) -> NoReturn:
        raise InputError(
            "it branches on the state or the input, as if, max and min do; choose with np.where, np.maximum or np.clip"
        )

    def __float__(self) -> float:
        return cast(tracing.Tracer, self.recorder).ticket(self)


class _Truth(Symbol):
    """The result of a comparison. It is 0 or 1, but the sum of two is their "or", as in NumPy."""

    __add__ = _operator("add")  # type: ignore[assignment]
    __radd__ = _operator("add", mirrored=True)  # type: ignore[assignment]
    __mul__ = _operator("multiply")  # type: ignore[assignment]
    __rmul__ = _operator("multiply", mirrored=True)  # type: ignore[assignment]


def traced(value: object) -> object:
    """An array that holds symbols or could be filled with them, as one that takes NumPy's calls; also in a tuple."""
    if type(value) in (tuple, list):
        return type(value)(map(traced, cast(list[object], value)))  # type: ignore[call-arg]
    if type(value) is not np.ndarray or value.dtype not in (np.dtype(float), np.dtype(object)):
        return value
    _opened(value)  # any tickets in it are in safe hands now
    return value.view(SymbolArray)


def entries_of(result: object) -> list[object]:
    """Those of an array, or of nested lists of arrays and numbers."""
    if isinstance(result, list | tuple):
        return [value for part in result for value in entries_of(part)]
    return _objects(result).ravel().tolist()


def _tracer() -> tracing.Tracer:
    if (tracer := tracing.active.get()) is None:
        raise InputError("a symbol was kept from the recording of a function, and has no value outside it")
    return tracer


def _opened(value: object) -> object:
    """With plain arrays for ours, and symbols for tickets. An array without a symbol is one of numbers."""
    if type(value) in (tuple, list):
        return type(value)(map(_opened, cast(list[object], value)))  # type: ignore[call-arg]
    value = np.asarray(value) if isinstance(value, SymbolArray) else value
    value = value if (tracer := tracing.active.get()) is None else tracer.redeemed(value)
    if isinstance(value, np.ndarray) and value.dtype == object and not _has_symbols(value):
        numbers = np.array(value.tolist())
        return numbers.astype(float) if numbers.dtype.kind == "i" else numbers
    return value


def _has_symbols(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_symbols, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(_has_symbols, np.asarray(value).flat))
    return isinstance(value, Node)


def _is_truth(value: object) -> bool:
    return isinstance(value, _Truth | bool) or getattr(value, "dtype", None) == np.dtype(bool)


def _objects(value: object) -> Array:
    return np.asarray(value.item() if isinstance(value, np.generic) else value, object)


def _ufunc_of_symbols(ufunc: np.ufunc, method: str, operands: list[object], options: dict[str, object]) -> object:
    name = ufunc.__name__
    if (name not in FUNCTIONS and name not in _NATIVE) or method == "at":
        _refuse_function(name if method == "__call__" else f"{name}.{method}")
    if _tracer().pointwise and (method != "__call__" or name == "matmul"):
        _refuse_function(f"{name}.{method}")
    options.pop("dtype", None)
    if method != "__call__" and name in _COUNTING:
        operands[0] = _mapped("positive", operands[0])
    if name in _NATIVE and not _tracer().pointwise:
        return getattr(ufunc, method)(*map(_objects, operands), **options)
    return _mapped(name, *operands, method=method, **options)


def _function_of_symbols(
    function: Callable[..., object], arguments: list[object], options: dict[str, object]
) -> object:
    name = function.__name__
    if name == "clip":
        x, *bounds = arguments
        named = (options.get(key, options.get(f"a_{key}")) for key in ("min", "max")[len(bounds) :])
        lower, upper = *bounds, *named
        return _mapped(name, x, -np.inf if lower is None else lower, np.inf if upper is None else upper)
    if name in ("where", "sinc"):
        return _mapped(name, *arguments, *options.values())
    if _tracer().pointwise and name.endswith("_like"):
        return function(np.zeros(_tracer().points), *arguments[1:], **options)
    if _tracer().pointwise and name not in ("polyval", "interp"):
        _refuse_function(name)
    implementation = ARRAY_FUNCTIONS.get(function) or function._implementation  # type: ignore[attr-defined]
    return implementation(*map(traced, arguments), **{key: traced(value) for key, value in options.items()})


def _mapped(name: str, *operands: object, method: str = "__call__", **options: object) -> object:
    """One of `FUNCTIONS`, entry by entry."""
    if _tracer().pointwise:
        return _entry(name, *operands)
    each = np.frompyfunc(partial(_entry, name), len(operands) if method == "__call__" else 2, 1)
    return getattr(each, method)(*map(_objects, operands), **options)


def _entry(name: str, *values: object) -> Node:
    """One of `FUNCTIONS` of single values, with NumPy's rules for truth values."""
    if all(map(_is_truth, values)):
        name = _ON_TRUTHS.get(name, name)
    operands = [_tracer().lifted(cast(Operand, value)) for value in values]
    conditions = len(values) if name in LOGIC else int(name == "where")
    for k in range(conditions):
        if not _is_truth(values[k]):
            operands[k] = cast(Node, FUNCTIONS["not_equal"](operands[k], 0.0))
    found = cast(Node, FUNCTIONS[name](*operands))
    if name in LOGIC or name in COMPARISONS:
        return _Truth(*(getattr(found, field.name) for field in fields(found)))
    return found


def _refuse_function(name: str) -> NoReturn:
    entrywise = "it must act entry by entry, and " if _tracer().pointwise else ""
    raise InputError(f"{entrywise}{name} is not among the functions that are known; write it in elementary functions")
