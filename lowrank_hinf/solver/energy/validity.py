"""How far from the origin the series holds."""

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array, Values, state_batch, tolerance
from ...numerics.tensors.packed import spans
from .function import Energy, checked_energy

_COARSE = 16.0 ** np.arange(-50, 51)  # 1e-60 to 1e60, so that any units lie within
_FINE = 2.0 ** (np.arange(-160, 1) / 8)  # up to the first coarse radius that fails, as the residual may rise and fall
_AT_ONCE = 8


def validity_radius(energy: Energy, directions: ArrayLike, threshold: float = 1e-2) -> Values:
    """For each direction, the distance at which the relative HJB residual first exceeds `threshold`.

    The ray is scanned by factors of 16 until the residual is too large, and in steps of 9 % over the six decades below
    that. The first crossing is then bisected.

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
    D = D / np.abs(D).max(axis=1, keepdims=True)
    return D / np.linalg.norm(D, axis=1, keepdims=True), batch


def _radius(energy: Energy, direction: Array, threshold: float) -> float:
    def first_excess(radii: Array) -> int | None:
        for start, stop in spans(len(radii), max(_AT_ONCE, 2**12 // len(direction))):
            with np.errstate(all="ignore"):
                over = ~(energy.hjb_residual(radii[start:stop, None] * direction, relative=True) <= threshold)
            if over.any():
                return start + int(np.argmax(over))
        return None

    if not (found := first_excess(_COARSE)):
        return np.inf if found is None else 0.0
    radii = _COARSE[found] * _FINE
    found = first_excess(radii) or 1
    low, high = radii[found - 1 : found + 1]
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if first_excess(np.array([middle])) is None else (low, middle)
    return float(low)
