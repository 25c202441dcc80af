"""The one set of numba options that every kernel uses."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

ZERO = cast(int, np.int64(0))  # for an argument: numba would compile the callee once more for a literal

# The flags that assume no NaN or infinity stay off. Reassociation lets the compiler vectorise sums.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
_LEAN = _OPTIONS | {"fastmath": {"contract"}, "_nrt": False}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, without the GIL, and cache on disk wherever a folder is writable.

    No kernel uses numba's own thread pools, which are unsafe after a fork or between threads.
    """
    return _cached(function, _OPTIONS)


def lean_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """One that allocates no array, returns none, and sums in the order written. It compiles and runs faster."""
    return _cached(function, _LEAN)


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """A lean one that only kernels call: a call from Python would crash."""
    return cast(Callable[P, R], numba.njit(no_cpython_wrapper=True, **_LEAN)(function))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a kernel. Unlike a helper it takes on its caller's options."""
    return cast(Callable[P, R], numba.njit(inline="always", **_OPTIONS)(function))


def _cached(function: Callable[P, R], options: dict[str, object]) -> Callable[P, R]:
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = _without_collection()(dispatcher.compile)
    return cast(Callable[P, R], dispatcher)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and looking for garbage among them pauses it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
