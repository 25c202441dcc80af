"""The arguments that rule out feedback from sensors, whatever the filter."""

import numpy as np

from ...errors import InfeasibleError, InputError
from ...numerics.linalg.exponential import flow_integrals
from ...numerics.linalg.failures import format_mode
from ...numerics.runtime.checks import Array, numbered

_MOST_HALVINGS = 60  # of the period, after which a step rounds to the identity
_BISECTIONS = 7  # which give the longest stable period to the digits that the message shows


def require_short_period(A: Array, B: Array, gain: Array, period: float) -> None:
    """Refuse a period at which the linear feedback is unstable when it is held, even with the whole state known."""

    def is_stable(period: float) -> bool:
        flow, integral, _ = flow_integrals(A, period)
        loop = flow + integral @ B @ gain
        return bool(np.isfinite(loop).all() and np.abs(np.linalg.eigvals(loop)).max() < 1)

    is_stable_unsampled = np.linalg.eigvals(A + B @ gain).real.max() < 0
    if not is_stable_unsampled or is_stable(period):
        return
    longest = next(filter(is_stable, (period / 2**k for k in range(1, _MOST_HALVINGS))), None)
    if longest is None:
        return
    for k in range(1, _BISECTIONS + 1):
        longer = longest * 2**0.5**k
        longest = longer if is_stable(longer) else longest
    poles = np.linalg.eigvals(A)
    rightmost = poles[poles.real.argmax()]
    what = f"the unstable mode at {format_mode(rightmost)}" if rightmost.real > 0 else "the law's gain"
    raise InfeasibleError(
        f"period={period:g} is too long for {what}: even with the whole state known, the held feedback is unstable "
        f"from a period of {longest:.3g}; sample several times faster than that"
    )


def checked_track(track: object, sensors: int, inputs: int) -> tuple[int, ...]:
    listed = numbered("track", track, "sensors", sensors)
    if len(listed) > inputs:
        raise InputError(
            f"track lists {len(listed)} sensors, but {inputs} input(s) can hold no more than {inputs}; track fewer"
        )
    return listed
