"""How far from the origin the series holds."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..runtime.checks import Array, Values, state_batch, tolerance
from .function import Energy, checked_energy

_RADII = 2.0 ** (np.arange(-240, 241) / 8)  # 1e-9 to 1e9
_AT_ONCE = 8


def validity_radius(energy: Energy, directions: ArrayLike, threshold: float = 1e-2) -> Values:
    """For each direction, the distance at which the relative HJB residual first exceeds `threshold`.

    The ray is scanned in steps of 9 % from 1e-9 to 1e9, and the first crossing is then bisected.

    Parameters
    ----------
    energy : Energy
    directions : (n,) or (..., n) array
    threshold : float

    Returns
    -------
    float, or (...) array
        The Euclidean norm of the state there: 0 if the residual starts above the threshold, and infinite if it never
        gets there.
    """
    D, batch = unit_directions(energy, directions)
    threshold = tolerance("threshold", threshold, 1e-14)
    return np.array([_radius(energy, direction, threshold) for direction in D]).reshape(batch)[()]


def unit_directions(energy: object, directions: ArrayLike) -> tuple[Array, tuple[int, ...]]:
    D, batch = state_batch("directions", directions, checked_energy(energy).coefficient(2).shape[0])
    if not (len(D) and D.any(axis=1).all()):
        raise InputError("directions must not be empty, and none of them zero")
    return D / np.linalg.norm(D, axis=1, keepdims=True), batch


def _radius(energy: Energy, direction: Array, threshold: float) -> float:
    def first_excess(radii: Array) -> int | None:
        with np.errstate(all="ignore"):
            over = ~(energy.hjb_residual(radii[:, None] * direction, relative=True) <= threshold)
        return int(np.argmax(over)) if over.any() else None

    step = max(_AT_ONCE, 2**12 // len(direction))
    for start in range(0, len(_RADII), step):
        if (found := first_excess(_RADII[start : start + step])) is not None:
            break
    else:
        return np.inf
    if start + found == 0:
        return 0.0
    low, high = _RADII[start + found - 1 : start + found + 1]
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if first_excess(np.array([middle])) is None else (low, middle)
    return float(low)
