"""A copy of a user's function that sees other objects under its names, so that its arrays of floats can hold symbols.

`np.zeros(2)` is called without a symbol, so nothing tells NumPy that its result will be filled with them. The copy has
the same code, and finds under `np` a stand-in whose arrays are `SymbolArray`s. So do the functions and the methods
that it calls. No module and no object of the user's is changed, and other threads see nothing of it.
"""

import builtins
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import cast

import numpy as np
import scipy.linalg

from ...numerics.runtime.checks import Array
from .elementary import FUNCTIONS
from .recorder import Node
from .symbols import traced

_NUMERICAL = ("numpy", "scipy")  # their functions are called as they are, and the arrays that they return are ours
_MATH_NAMES = {"pow": "power", "atan2": "arctan2"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}


def for_symbols(value: object) -> object:
    """What a recorded function is to see in the place of this value."""
    if id(value) in _REPLACED:
        return _REPLACED[id(value)]
    if isinstance(value, np.ndarray):
        return traced(value)
    if type(value) is dict:
        return {key: traced(entry) for key, entry in value.items()}
    if isinstance(value, partial):
        return partial(_callable(value.func), *map(for_symbols, value.args), **value.keywords)
    if isinstance(value, type | np.ufunc | Node):
        return value
    package = _package_of(value)
    if isinstance(value, ModuleType):
        return _StandIn(value) if package == "math" or package not in sys.stdlib_module_names else value
    if package in _NUMERICAL:
        return partial(_with_our_arrays, value) if callable(value) and hasattr(value, "__name__") else value
    if package in sys.stdlib_module_names and package != "types":
        return value
    if isinstance(value, FunctionType):
        return partial(_called, value)
    if isinstance(value, MethodType):
        return partial(_callable(value.__func__), for_symbols(value.__self__))
    is_container = hasattr(type(value), "__getitem__")
    return value if is_container or isinstance(value, BuiltinFunctionType) else _StandIn(value)


class _StandIn:
    """For a module, or an object with attributes and methods. What is assigned to it stays with it."""

    def __init__(self, original: object) -> None:
        self._original = original

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance` and `super`."""
        return type(self._original)

    def __getattr__(self, name: str) -> object:
        found = getattr(self._original, name)
        if isinstance(found, MethodType) and found.__self__ is self._original:
            return partial(_callable(found.__func__), self)
        return for_symbols(found)

    def __call__(self, *arguments: object, **options: object) -> object:
        return cast(Callable[..., object], self.__getattr__("__call__"))(*arguments, **options)


class _FloatType(type):
    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, float | Node)

    def __call__(cls, value: object = 0.0) -> object:
        return +value if isinstance(value, Node) else float(cast(float, value))  # type: ignore[operator]


class _Float(metaclass=_FloatType):
    """In the place of `float`: it leaves a symbol as it is, and still serves as a dtype."""

    dtype = np.dtype(float)


def _callable(function: object) -> Callable[..., object]:
    return cast(Callable[..., object], for_symbols(function))


def _package_of(value: object) -> str:
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    is_routine = callable(value) and hasattr(value, "__name__")
    return (getattr(value if is_routine else type(value), "__module__", None) or "").partition(".")[0]


def _with_our_arrays(function: Callable[..., object], /, *arguments: object, **options: object) -> object:
    return traced(function(*arguments, **options))


def _called(function: FunctionType, /, *arguments: object, **options: object) -> object:
    names = {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}
    namespace = function.__globals__ | {name: for_symbols(value) for name, value in names.items()}
    namespace["__builtins__"] = _BUILTINS
    defaults = tuple(map(for_symbols, function.__defaults__ or ()))
    closure = tuple(map(_cell, function.__closure__ or ()))
    copy = FunctionType(function.__code__, namespace, function.__name__, defaults, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy(*arguments, **options)


def _names(code: CodeType) -> Iterator[str]:
    """Those that it may look up, with the functions and the comprehensions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _cell(cell: CellType) -> CellType:
    with suppress(ValueError):  # it is empty
        if (seen := for_symbols(cell.cell_contents)) is not cell.cell_contents:
            return CellType(seen)
    return cell


def _imported(*arguments: object, **options: object) -> object:
    return for_symbols(cast(Callable[..., ModuleType], builtins.__import__)(*arguments, **options))


def _of_math(name: str, *operands: object) -> object:
    """A function of `math`, which is NumPy's for a symbol."""
    if (symbol := next((operand for operand in operands if isinstance(operand, Node)), None)) is None:
        return getattr(math, name)(*operands)
    return FUNCTIONS[_MATH_NAMES.get(name, name)](*map(symbol.recorder.lifted, cast(tuple[Node, ...], operands)))


def _solved(a: Array, b: Array, **options: object) -> object:
    """In the place of SciPy's `solve`, which takes no calls for other arrays."""
    if options.keys() <= {"check_finite", "assume_a"}:
        return traced(np.linalg.solve(a, b))
    return traced(scipy.linalg.solve(a, b, **options))


_BUILTINS = vars(builtins) | {"float": _Float, "__import__": _imported}
_REPLACED: dict[int, object] = {
    id(getattr(math, name)): partial(_of_math, name)
    for name in dir(math)
    if _MATH_NAMES.get(name, name) in FUNCTIONS and name != "remainder"  # that of `math` rounds to the nearest
} | {id(scipy.linalg.solve): _solved, id(scipy.linalg.inv): np.linalg.inv}
