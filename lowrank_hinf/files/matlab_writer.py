"""Writing MATLAB files that MATLAB and Octave open whole."""

from collections.abc import Mapping

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..errors import TooLargeError
from ..numerics.runtime.memory import format_bytes, require
from .atomic import PathLike, replacing

VARIABLE_BYTES = 2**31  # the most that they read of one variable in a v7 file; Octave then drops the rest unannounced
_HEADER_BYTES = 256  # of one array, at most


def write_mat(path: PathLike, variables: Mapping[str, object], advice: str) -> None:
    for name, value in variables.items():
        require_variable_fits(_stored_bytes(value), f"the variable {name}", advice)
    with replacing(path) as file:
        scipy.io.savemat(file, variables, oned_as="column")


def require_variable_fits(nbytes: float, what: str, advice: str, copies: int = 0) -> None:
    """With `copies`, memory must hold it that many times."""
    if nbytes >= VARIABLE_BYTES:
        raise TooLargeError(
            f"{what} would take {format_bytes(nbytes)}, and exceed the 2 GB that a MATLAB v7 file holds in one "
            f"variable; {advice}"
        )
    require(copies * nbytes, what, advice)


def _stored_bytes(value: object) -> int:
    if isinstance(value, sp.sparray | sp.spmatrix):
        return _HEADER_BYTES + 12 * value.nnz + 4 * value.shape[1]
    if isinstance(value, Mapping):
        return _HEADER_BYTES + sum(map(_stored_bytes, value.values()))
    array = np.asarray(value)
    return _HEADER_BYTES + (sum(map(_stored_bytes, array.flat)) if array.dtype == object else array.nbytes)
