"""tensorly's decompositions as a small core and a factor for each mode."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ...errors import InputError
from ..runtime.checks import Array, numeric_array
from . import train as tt
from .packed import PackedCore
from .train_core import TrainCore

_ROUNDING = 1e-14


class Decomposition(NamedTuple):
    """The core of a Tucker tensor is a full array, and that of the others a train."""

    kind: Literal["tucker", "cp", "tt"]
    core: Array | tt.Train
    factors: list[Array]


def is_tensorly(value: object) -> bool:
    return type(value).__module__.startswith("tensorly")


def decomposition(name: str, value: object) -> Decomposition:
    import tensorly

    array = partial(_as_array, name)

    if isinstance(value, tensorly.tucker_tensor.TuckerTensor):
        return Decomposition("tucker", array(value.core), [array(factor) for factor in value.factors])
    if isinstance(value, tensorly.cp_tensor.CPTensor):
        factors, weights = [array(factor) for factor in value.factors], array(value.weights)
        units = np.eye(len(weights))[:, None, :, None]
        terms = [[w * unit] + [unit] * (len(factors) - 1) for w, unit in zip(weights, units, strict=True)]
        return Decomposition("cp", tt.add(terms), factors)
    if isinstance(value, tensorly.tt_tensor.TTTensor):
        cores = [array(core) for core in value.factors]
        fibres = [core.transpose(1, 0, 2).reshape(core.shape[1], -1) for core in cores]
        factors = [np.linalg.qr(matrix)[0] for matrix in fibres]
        return Decomposition("tt", [U.conj().T @ core for U, core in zip(factors, cores, strict=True)], factors)
    raise InputError(
        f"{name} is a {type(value).__name__}; of tensorly's forms, CP, Tucker and TT tensors are supported"
    )


def _as_array(name: str, part: object) -> Array:
    """tensorly converts only the arrays of its present backend, so a tensor of PyTorch leaves its graph here."""
    import tensorly

    detach = getattr(part, "detach", None)
    return numeric_array(name, tensorly.to_numpy(part if detach is None else detach().cpu()))


def with_one_factor(name: str, value: object) -> tuple[PackedCore | TrainCore, Array]:
    """A core and a factor with the same polynomial."""
    kind, core, factors = decomposition(name, value)
    if len(factors) < 2 or len({len(factor) for factor in factors}) > 1:
        raise InputError(f"{name} must have two or more modes of equal length, not shape {tuple(map(len, factors))}")
    if any(np.iscomplexobj(part) for part in (core[0], *(core if isinstance(core, list) else ()), *factors)):
        raise InputError(f"{name} has complex entries; only real data is supported")
    if isinstance(core, np.ndarray) and all(np.array_equal(factor, factors[0]) for factor in factors):
        return PackedCore.from_dense(core), factors[0].copy()
    if kind == "tt":  # its own cores keep every row to rounding, whatever the units of the states
        blocks = [_as_array(name, block) for block in getattr(value, "factors", ())]
    else:
        blocks = list(map(np.matmul, factors, core if isinstance(core, list) else tt.from_full(core)))
    fibres = np.hstack([block.transpose(1, 0, 2).reshape(block.shape[1], -1) for block in blocks])
    fibres /= np.maximum(np.abs(fibres).max(axis=0), np.finfo(float).tiny)
    sizes = np.maximum(np.abs(fibres).max(axis=1, keepdims=True), np.finfo(float).tiny)
    U, values, _ = np.linalg.svd(fibres / sizes, full_matrices=False)
    U = U[:, : max(1, (values > _ROUNDING * values[0]).sum())]
    train = TrainCore([U.T @ (block / sizes) for block in blocks], _ROUNDING)
    return train.packed() if train.degree == 2 else train, sizes * U
