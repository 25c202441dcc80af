"""What a Taylor polynomial has dropped of its plant, so that a result can say when that matters."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import ModelWarning, warn
from ...numerics.runtime.checks import Array
from .dynamics import Dynamics

_MATTERS = 1e-4  # of the largest size of an equation's parts; a cost then errs by about as much


@dataclass(frozen=True, eq=False)
class Dropped:
    """The `polynomial` is the series of the `plant` about `point`. Its own origin may have moved to x and u since."""

    plant: Dynamics
    polynomial: Dynamics
    point: Array
    x: Array | float = 0.0
    u: Array | float = 0.0

    def moved(self, x: Array, u: Array) -> "Dropped":
        return replace(self, x=self.x + x[:, None], u=self.u + u[:, None])

    def warn(self, X: Array, U: Array, what: str, accuracy: float) -> None:
        """If they are above `accuracy` too."""
        if X.size and (share := self._share(X + self.x, U + self.u)) > max(_MATTERS, accuracy):
            size = f"reach {share:.2g} of their equation" if share < np.inf else "are not even defined"
            warn(
                f"this {what} is that of a Taylor polynomial, and not of its plant: at the states that it meets, the "
                f"terms that from_sympy dropped {size}; build the plant itself with NonlinearSystem.from_sympy",
                ModelWarning,
            )

    def _share(self, X: Array, U: Array) -> float:
        plant, kept, point = self.plant, self.polynomial, self.point[:, None]
        with np.errstate(all="ignore"):
            rates, outputs = kept.forces(X, U), kept.outputs(X, None)
            dropped = plant.forces(X + point, U) - rates, plant.outputs(X + point, None) - outputs
            # A removable singularity, as of sin(x) / x, lies where some state is zero.
            if (~np.isfinite(np.vstack(dropped)).all(axis=0) & X.all(axis=0)).any():
                return np.inf
            gaps = np.abs(np.vstack([dropped[0], dropped[1] - plant.outputs(point, None)]))
            parts = (
                abs(kept.A) @ np.abs(X) + abs(kept.B) @ np.abs(U) + np.abs(rates),
                abs(kept.C) @ np.abs(X) + np.abs(outputs),
            )
            gaps, sizes = np.nan_to_num(gaps).max(axis=1), np.vstack(parts).max(axis=1)
            return float((gaps / (sizes + gaps))[(gaps > 0) & X.any()].max(initial=0))
