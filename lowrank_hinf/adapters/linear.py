"""What every adapter requires of a linear model."""

from typing import Any

import scipy.sparse as sp

from ..errors import InputError


def require_supported(discrete: bool, D: Any) -> None:
    if discrete:
        raise InputError("the model is in discrete time, and only continuous-time systems are supported")
    if D is not None and (D.count_nonzero() if sp.issparse(D) else D.any()):
        raise InputError("the model has a non-zero feedthrough D, which is not supported; set D to zero if it may go")
