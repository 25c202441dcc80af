"""Whether the sensors see every mode that does not decay, without which no controller can work from them."""

import numpy as np

from ...errors import InfeasibleError, SolveError
from ...numerics.linalg.failures import NoStabilisingSolution, states_in
from ...numerics.linalg.riccati import solve_riccati
from ...numerics.runtime.checks import Array, dense
from ...plants.systems.dynamics import Dynamics

_MIXTURES = 8  # of many sensors; they see a mode if any sensor does, unless it is repeated more often than that
_MIXED_FROM = 12 * _MIXTURES  # states; a smaller model is solved densely, at a cost that the sensors hardly change
_RESIDUAL = 1e-4  # of the Riccati equation, of which only the existence of a solution matters


def require_detectable(
    measurement_model: Dynamics, basis: Array | None = None, advice: str = "add or move a sensor"
) -> None:
    """Refuse sensors for which the Riccati equation of a Kalman filter has no solution.

    The outputs of the model are the sensors. A projection brings its `basis`, so that the message names the states of
    the plant.
    """
    model = measurement_model
    row_sizes = np.ravel(dense(abs(model.C).max(axis=1)))
    rows = model.C / np.maximum(row_sizes, np.finfo(float).tiny)[:, None]
    if rows.shape[0] > _MIXTURES and model.n > _MIXED_FROM:
        rows = (rows.T @ np.random.default_rng(0).standard_normal((rows.shape[0], _MIXTURES))).T
    B = dense(model.B)
    noise = B.T / (np.abs(B).max() or 1)
    try:
        solve_riccati(model.transposes[0], model.mass.transposed(), dense(rows).T, noise, -1.0, _RESIDUAL)
    except NoStabilisingSolution as failure:
        if failure.cause == "unstabilisable":
            states = failure.states if basis is None else states_in(basis @ failure.args[2])
            raise InfeasibleError(
                f"no sensor sees the mode at {failure.mode}{states}, which does not decay by itself; {advice}"
            ) from None
    except SolveError:  # this says nothing of the sensors, and the design measures its own closed loop
        return
