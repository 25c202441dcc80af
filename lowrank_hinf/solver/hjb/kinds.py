"""The kinds of energy: all that tells one from another in the equation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import real_number


class Kind(NamedTuple):
    """`signs` gives a and b from eta. The closed loop is stable in this `direction` of time.

    The dual of another kind has its Hamiltonian, and the costate as its variable. With `weights`, it has a user's cost.
    """

    signs: Callable[[float], tuple[float, float]]
    direction: float = 1.0
    dual_of: str | None = None
    weights: bool = False


KINDS = {
    "future": Kind(lambda eta: (-eta, 1.0)),
    "past": Kind(lambda eta: (1.0, -eta), direction=-1.0),
    "dual": Kind(lambda eta: (-eta, 1.0), dual_of="past"),
    "regulator": Kind(lambda _: (-1.0, 1.0), weights=True),
}


def checked_kind(kind: object) -> str:
    if not isinstance(kind, str) or kind not in KINDS or KINDS[kind].weights:
        raise InputError(f"kind must be 'future', 'past' or 'dual', not {kind!r}")
    return kind


def eta_from(eta: float | None, gamma: float | None) -> float:
    if (eta is None) == (gamma is None):
        raise InputError("give exactly one of eta and gamma (eta = 1 - 1/gamma²)")
    if gamma is None:
        return real_number("eta", eta)
    if isinstance(gamma, float) and gamma == np.inf:
        return 1.0
    if not real_number("gamma", gamma) > 1e-150:
        raise InputError(f"gamma must be positive, not {gamma!r}")
    return 1 - float(gamma) ** -2
