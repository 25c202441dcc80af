"""JAX, PyTorch and any other library of the Array API standard: energies, controllers and systems on its arrays."""

from collections.abc import Callable
from math import prod
from types import ModuleType

import numpy as np

from ..errors import InputError
from ..plants.systems.system import System
from ..solver.energy.function import Energy
from ..solver.feedback.controller import Controller
from .array_operations import InNamespace, Tables
from .foreign_array import Foreign, Native, Place
from .formulas import Formula, formula_of

__all__ = ["to_function"]

_FLOATS = "float16", "bfloat16", "float32", "float64"


def to_function(thing: Energy | Controller | System, xp: ModuleType) -> Callable[..., Native]:
    """A pure function with the same values, on the arrays of another library.

    It works under `jax.jit`, `grad` and `vmap`, and under PyTorch's autograd. It computes in the precision of its
    first argument, and on that argument's device.

    Parameters
    ----------
    thing : an energy, a controller or a system
        They become ``f(x) = V``, ``f(x) = u`` and ``f(x, u) = xdot``, for one state (n,) or a batch (..., n). A state
        off a system's constraint stands for the state on it.
    xp : `jax.numpy`, `torch`, or any namespace of the Array API standard

    Returns
    -------
    function

    Examples
    --------
    >>> import numpy as np
    >>> energy = lh.future_energy(lh.PolynomialSystem(A=-1, B=1, C=1), degree=2, eta=1.0)
    >>> print(lh.adapters.arrays.to_function(energy, np)(np.ones((2, 1))).round(4))
    [0.2071 0.2071]
    """
    formula = formula_of(thing)
    if not all(hasattr(xp, name) for name in ("asarray", "concat", "where")):
        raise InputError(f"xp must be a namespace of arrays, such as jax.numpy or torch, not {xp!r}")
    tables = Tables()

    def function(*arguments: Native) -> Native:
        if len(arguments) != len(formula.arguments):
            raise InputError(f"this function takes {' and '.join(formula.arguments)}, not {len(arguments)} arguments")
        return _evaluated(formula, xp, tables, arguments)

    function.__name__ = function.__qualname__ = formula.name
    return function


def _evaluated(formula: Formula, xp: ModuleType, tables: Tables, arguments: tuple[Native, ...]) -> Native:
    arrays = [_as_array(xp, argument) for argument in arguments]
    first = arrays[0]
    place = Place(xp, first.dtype, getattr(first, "device", None))
    for (name, size), array in zip(formula.arguments.items(), arrays, strict=True):
        if tuple(array.shape[-1:]) != (size,):
            raise InputError(f"{name} must have shape ({size},) or (..., {size}), not {tuple(array.shape)}")
    try:
        batch = np.broadcast_shapes(*(tuple(array.shape[:-1]) for array in arrays))
    except ValueError:
        raise InputError("u must be one input, or one for each state") from None
    columns = []
    for array in arrays:
        size = array.shape[-1]
        rows = xp.broadcast_to(_in_precision(xp, array, first.dtype), (*batch, size))
        columns.append(Foreign(xp.reshape(rows, (prod(batch), size)).T, place))
    found = place.native(formula.of(InNamespace(place, tables), *columns))
    return xp.reshape(found, batch) if len(found.shape) == 1 else xp.reshape(found.T, (*batch, found.shape[0]))


def _as_array(xp: ModuleType, value: Native) -> Native:
    """Whole numbers become the library's usual floats."""
    is_plain = isinstance(value, np.ndarray | np.generic) or not hasattr(value, "dtype")
    array = xp.asarray(value) if is_plain else value
    if any(array.dtype == getattr(xp, name) for name in _FLOATS if hasattr(xp, name)):
        return array
    if "complex" in str(array.dtype):
        raise InputError("the arguments must be real")
    return _in_precision(xp, array, xp.asarray(1.0).dtype)


def _in_precision(xp: ModuleType, array: Native, dtype: object) -> Native:
    if array.dtype == dtype:
        return array
    return array.to(dtype) if hasattr(array, "to") else xp.astype(array, dtype)
