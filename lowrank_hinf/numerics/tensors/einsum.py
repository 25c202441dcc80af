"""Contractions that opt_einsum plans once for each set of shapes."""

from functools import lru_cache

import opt_einsum
from opt_einsum.contract import ContractExpression

from ..runtime.checks import Array


def contract(subscripts: str, *arrays: Array) -> Array:
    """The product of two operands is in C order if the result names the first one's free indices first."""
    return _planned(subscripts, *(array.shape for array in arrays))(*arrays[::-1], backend="numpy")


@lru_cache(maxsize=4096)
def _planned(subscripts: str, *shapes: tuple[int, ...]) -> ContractExpression:
    """For the operands in reverse: opt_einsum puts the later one on the left, and transposes the result to suit."""
    operands, result = subscripts.split("->")
    return opt_einsum.contract_expression(",".join(operands.split(",")[::-1]) + "->" + result, *shapes[::-1])
