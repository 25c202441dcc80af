"""Why a Riccati equation AᵀX + XA + a XBBᵀX + CᵀC = 0 has no stabilising, positive semidefinite solution."""

from typing import Literal

import numpy as np

from ...errors import InfeasibleError, SolveError
from ..runtime.checks import Array

Cause = Literal["unstable", "unstabilisable", "marginal", "gain", "indefinite", "negative"]

_TEXTS = {
    "unstable": "A has an eigenvalue at {} that is not stable, and the quadratic term cannot stabilise it",
    "unstabilisable": "the system is not stabilisable: the input does not reach the mode at {}",
    "marginal": "the closed loop has a pole on the imaginary axis, to working precision, at {}",
    "gain": "the positive quadratic term is too large for a solution to exist",
    "indefinite": "the constant term is too negative for a solution to exist",
    "negative": "its solution is not positive semidefinite, so the controls alone do not stabilise",
}
CONDITIONS = {"gain": "has no stabilising solution", "negative": "has no positive semidefinite solution"}  # of a game
_NAMED = 6  # states of a mode that a message lists
_PART_OF_MODE = 0.05  # a state belongs to a mode if its entry is this share of the largest


class NoStabilisingSolution(InfeasibleError):
    """Carries the cause and the mode in words, so that callers can phrase it for their own equation.

    `shape` is the mode's eigenvector, or a basis of its subspace: the left one for a mode that no input reaches.
    """

    def __init__(self, cause: Cause, value: complex = 0.0, shape: Array | None = None) -> None:
        super().__init__(cause, value, shape)
        self.cause, self.mode, self.states = cause, format_mode(value), states_in(shape)

    def __str__(self) -> str:
        return f"the Riccati equation has no stabilising solution: {_TEXTS[self.cause].format(self.mode)}{self.states}"


class Stalled(SolveError):
    """The low-rank iteration gave up. `factor` is how far it got, which may serve another solver as a start."""

    def __init__(self, message: str, factor: Array | None = None) -> None:
        super().__init__(message)
        self.factor = factor


def format_mode(value: complex) -> str:
    if abs(value.imag) <= 1e-8 * abs(value):
        return f"{value.real:.4g}"
    return f"{value.real:.4g} ± {abs(value.imag):.4g}i"


def states_in(shape: Array | None) -> str:
    """A remark on which states make up a mode, to follow its mention in a message."""
    if shape is None:
        return ""
    sizes = np.linalg.norm(shape.reshape(len(shape), -1), axis=1)
    count = int((sizes >= _PART_OF_MODE * sizes.max()).sum())
    names = ", ".join(f"x[{i}]" for i in np.sort(np.argsort(-sizes, kind="stable")[: min(count, _NAMED)]))
    if count > _NAMED:
        return f" (the mode spans {count} states, most of all {names})"
    return f" (the mode lies in the state{'s' if count > 1 else ''} {names})"
