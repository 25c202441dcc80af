"""A digest of what defines a case of a sweep, so that a stored row is reused only for the same case."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from ...numerics.runtime.checks import is_sparse
from .records import record_of_others
from .system import System

_DEEPEST = 12


def fingerprint(value: object) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value, 0):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:32]


def _pieces(value: object, depth: int) -> Iterator[bytes]:
    yield type(value).__qualname__.encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.shape}{value.dtype}".encode()
        yield value.tobytes()
    elif isinstance(value, str | bytes | int | float | complex | np.generic | None):
        yield repr(value).encode()
    elif depth < _DEEPEST:
        for part in _parts(value):
            yield from _pieces(part, depth + 1)


def _parts(value: object) -> list[object]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return [*sorted(map(fingerprint, value))]
    if isinstance(value, np.ndarray):
        return [value.shape, value.ravel().tolist()]
    if hasattr(type(value), "__array__") and not is_sparse(value):
        return [np.asarray(value)]
    if isinstance(value, Mapping):
        return [(key, value[key]) for key in sorted(value, key=str)]
    if isinstance(value, sp.sparray | sp.spmatrix):
        entries = value.tocoo()
        return [value.shape, entries.row, entries.col, entries.data]
    if isinstance(value, System):
        later = [] if value.D is None and value.J is None else "DJ"  # so that the digests in older stores still match
        return [getattr(value, name) for name in (*"ABCEFGH", *later)] + list(record_of_others(value).items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        data = [value.__globals__.get(name) for name in value.__code__.co_names]
        data = [item for item in data if isinstance(item, int | float | str | np.ndarray | list | tuple | dict)]
        return [value.__qualname__, value.__code__, value.__defaults__, value.__kwdefaults__, captured, data]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, type | types.ModuleType):
        return [value.__name__]
    slots = [name for kind in type(value).__mro__ for name in np.atleast_1d(getattr(kind, "__slots__", ())).tolist()]
    return [getattr(value, "__dict__", None), *(getattr(value, name, None) for name in slots if name[:2] != "__")]
