"""Why a Riccati equation AᵀX + XA + a XBBᵀX + CᵀC = 0 has no stabilising, positive semidefinite solution."""

from typing import Literal

from ..errors import InfeasibleError

Cause = Literal["unstable", "unstabilisable", "marginal", "gain"]

_TEXTS = {
    "unstable": "A has an eigenvalue at {} that is not stable, and the quadratic term cannot stabilise it",
    "unstabilisable": "the system is not stabilisable: the input does not reach the mode at {}",
    "marginal": "the closed loop has a pole on the imaginary axis, to working precision, at {}",
    "gain": "the positive quadratic term is too large for a solution to exist",
}


class NoStabilisingSolution(InfeasibleError):
    """Carries the cause, so that callers can word it for their own equation."""

    def __init__(self, cause: Cause, mode: complex = 0.0) -> None:
        super().__init__(cause, mode)
        self.cause, self.mode = cause, format_mode(mode)

    def __str__(self) -> str:
        return "the Riccati equation has no stabilising solution: " + _TEXTS[self.cause].format(self.mode)


def format_mode(mode: complex) -> str:
    if abs(mode.imag) <= 1e-8 * abs(mode):
        return f"{mode.real:.4g}"
    return f"{mode.real:.4g} ± {abs(mode.imag):.4g}i"
