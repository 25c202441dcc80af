"""The one set of numba options that every kernel uses."""

import gc
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import Cache
from numba.core.event import install_timer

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
        dispatcher.compile = partial(_compiled, dispatcher.compile, dispatcher._cache)
    return cast(Callable[P, R], dispatcher)


def _compiled(compile: Callable[[object], R], cache: Cache, signature: object) -> R:
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and looking for garbage among them pauses it
    try:
        return compile(signature)
    except OSError:  # the cache is full, but numba keeps a kernel before it saves it, so this only looks it up
        return compile(signature)
    except (EOFError, pickle.UnpicklingError):  # a file of the cache is empty or cut off
        try:
            cache.flush()
        except OSError:
            cache.disable()
        return compile(signature)
    finally:
        if collecting:
            gc.enable()


@contextmanager
def compile_timer() -> Iterator[list[float]]:
    """After the block, the list holds the seconds of it that went into compiling kernels or loading them, if any."""
    seconds: list[float] = []
    with install_timer("numba:compiler_lock", seconds.append):
        yield seconds
