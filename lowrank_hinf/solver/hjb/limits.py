"""Limits on the inputs."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array
from .equation import Equation

Limits: TypeAlias = tuple[Array, Array]  # the lower and the upper one of each input


def checked_limits(equation: Equation, limits: tuple[ArrayLike, ArrayLike] | None) -> Limits | None:
    """Two vectors of shape (m,), or None if there is no finite limit."""
    if limits is None:
        return None
    require_minimising(equation, "limits apply")
    try:
        lower, upper = limits
        bounds = [
            _of_all_inputs(np.asarray(b).astype(float, casting="same_kind"), equation.players > 0, side)
            for b, side in ((lower, -np.inf), (upper, np.inf))
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"limits must be (lower, upper), each a number or of shape ({equation.system.inputs},), not {limits!r}"
        ) from None
    if not ((bounds[0] < 0) & (bounds[1] > 0)).all():
        raise InputError(
            f"limits must have lower < 0 < upper, as the input is zero at rest, not {limits!r}; for a model about an "
            "operating point, subtract the input that holds it"
        )
    return (bounds[0].copy(), bounds[1].copy()) if np.isfinite(bounds).any() else None


def _of_all_inputs(bound: Array, controls: Array, unlimited: float) -> Array:
    """In a game they may be given for the controls alone."""
    whole = np.full(len(controls), unlimited)
    whole[controls] = bound[controls] if bound.shape == controls.shape else np.broadcast_to(bound, controls.sum())
    return whole


def require_no_game(equation: Equation, what: str, remedy: str) -> None:
    if equation.is_game:
        raise InputError(f"{what} to one player, and this regulator has disturbances; {remedy}")


def require_minimising(equation: Equation, what: str) -> None:
    if not equation.is_control:
        raise InputError(
            f"{what} to a future energy with eta > 0 or a regulator, whose input is a control, and not to a "
            f"{equation.kind} energy with eta={equation.eta:g}"
        )


def limit_columns(equation: Equation, limits: Limits | None) -> Limits | None:
    """From two vectors in the user's units."""
    scales = equation.model.scaling.inputs
    return limits and (scales.over(limits[0])[:, None], scales.over(limits[1])[:, None])
