"""What rules out feedback from these sensors, whatever the filter."""

import numpy as np

from ...errors import InfeasibleError, InputError, SolveError
from ...numerics.linalg.exponential import flow_integrals
from ...numerics.linalg.failures import NoStabilisingSolution, format_mode, states_in
from ...numerics.linalg.riccati import solve_riccati
from ...numerics.runtime.checks import Array, dense, numbered
from ...plants.systems.dynamics import Dynamics

_MIXTURES = 8  # of many sensors, which see a mode if any of them does, unless it is repeated more often
_RESIDUAL = 1e-4
_HALVINGS, _BISECTIONS = 60, 8


def require_detectable(gauge: Dynamics, basis: Array | None = None) -> None:
    """The outputs of `gauge` are the sensors. A filter exists if its Riccati equation has a solution.

    A projection brings its `basis`, so that the message names the states of the plant.
    """
    rows, B = gauge.C, dense(gauge.B)
    rows = rows / np.maximum(np.ravel(dense(abs(rows).max(axis=1))), np.finfo(float).tiny)[:, None]
    if rows.shape[0] > _MIXTURES and gauge.n > 12 * _MIXTURES:
        rows = (rows.T @ np.random.default_rng(0).standard_normal((rows.shape[0], _MIXTURES))).T
    try:
        solve_riccati(
            gauge.transposes[0], gauge.mass.transposed(), dense(rows).T, B.T / (np.abs(B).max() or 1), -1.0, _RESIDUAL
        )
    except NoStabilisingSolution as failure:
        if failure.cause == "unstabilisable":
            states = failure.states if basis is None else states_in(basis @ failure.args[2])
            raise InfeasibleError(
                f"no sensor sees the mode at {failure.mode}{states}, which does not decay by itself; add or "
                "move a sensor"
            ) from None
    except SolveError:  # the trials will tell
        return


def require_short_period(A: Array, B: Array, gain: Array, period: float) -> None:
    """Even with the whole state known, the linear feedback must stay stable when it is held."""

    def is_stable(period: float) -> bool:
        flow, integral, _ = flow_integrals(A, period)
        loop = flow + integral @ B @ gain
        return bool(np.isfinite(loop).all() and np.abs(np.linalg.eigvals(loop)).max() < 1)

    if np.linalg.eigvals(A + B @ gain).real.max() >= 0 or is_stable(period):
        return
    if (longest := next((period / 2**k for k in range(1, _HALVINGS) if is_stable(period / 2**k)), None)) is None:
        return  # so short that a step rounds to the identity
    for k in range(1, _BISECTIONS):
        longest *= 2**0.5**k if is_stable(longest * 2**0.5**k) else 1
    poles = np.linalg.eigvals(A)
    worst = poles[poles.real.argmax()]
    what = f"the unstable mode at {format_mode(worst)}" if worst.real > 0 else "the law's gain"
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
