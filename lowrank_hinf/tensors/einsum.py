"""Contractions that opt_einsum plans once for each set of shapes."""

from functools import lru_cache

import opt_einsum

from ..runtime.checks import Array

_planned = lru_cache(maxsize=4096)(opt_einsum.contract_expression)


def contract(subscripts: str, *arrays: Array) -> Array:
    return _planned(subscripts, *(array.shape for array in arrays))(*arrays, backend="numpy")
