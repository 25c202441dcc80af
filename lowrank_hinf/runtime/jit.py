"""The one set of numba options that every kernel uses."""

from collections.abc import Callable
from typing import Any

import numba

# Reassociation lets sums vectorise. The flags that assume no NaN or infinity stay off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk wherever a folder is writable.

    No kernel uses numba's own thread pools, which are unsafe after a fork or between threads.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for the inner loops of kernels, compiled into each of them."""
    return numba.njit(inline="always", **_OPTIONS)(function)
