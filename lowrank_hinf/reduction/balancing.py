"""The result of `balance`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.runtime.checks import Array, real_number, state_batch
from ..numerics.runtime.verdicts import remark_on_miss, verdict
from .figures import plot_balancing
from .storage import write_balancing
from .transformation import Transformation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class BalancingReport:
    """The accuracy and the cost of a balancing.

    Attributes
    ----------
    backend : the name of the backend that solved the energies
    errors : by degree k of the energies, the largest relative error in a σ_i² or in one of the two identities
    mode_errors : for each mode, the relative errors of its row of `sigma_squared`
    method : how the errors were found
    tol : the backend's tolerance, if it has one
    converged : False if the call came with an `AccuracyWarning`, whose text is `warning`
    seconds : the time that the call took
    """

    backend: str
    errors: dict[int, float]
    mode_errors: list[list[float]]
    method: str
    tol: float | None
    converged: bool
    warning: str | None
    seconds: float

    def __repr__(self) -> str:
        errors = ", ".join(f"degree {k}: {error:.1e}" for k, error in self.errors.items())
        return (
            f"{len(self.mode_errors)} modes, {self.backend} backend, {self.seconds:.3g} s, {verdict(self)}\n"
            f"errors{f' (tol={self.tol:g})' if self.tol else ''}, {self.method}\n{errors}"
        )


class Balancing:
    """Coordinates z in which the past energy is ``½ |z|²`` and the future energy ``½ sum z_i² σ_i²(z_i)``.

    Attributes
    ----------
    sigma_squared : (modes, degree - 1) array
        [i, j] is the coefficient of z^j in σ_i²(z).
    hankel_values : array
        σ_i(0) of the kept modes and of the further ones that are known.
    n, modes, degree, eta, report : the number of states, and what was computed, and how well
    """

    def __init__(self, found: Transformation, hankel_values: Array, eta: float, report: BalancingReport) -> None:
        self._found, self.hankel_values, self.eta, self.report = found, hankel_values, eta, report
        self.sigma_squared = found.sigma_squared
        self.n, self.modes, self.degree = len(found.embedding.basis), len(found.sigma_squared), found.order + 1

    def singular_values(self, z: ArrayLike) -> Array:
        """σ_i(z_i), for z of shape (..., modes). It is NaN where z is so large that the series of σ_i² is negative."""
        Z, batch = state_batch("z", z, self.modes)
        squares = np.polynomial.polynomial.polyval(Z, self.sigma_squared.T, tensor=False)
        return np.sqrt(np.where(squares < 0, np.nan, squares)).reshape(*batch, self.modes)

    def state(self, z: ArrayLike) -> Array:
        """The state Φ(z), of shape (..., n), for z of shape (..., modes). Φ has one degree less than the energies."""
        Z, batch = state_batch("z", z, self.modes)
        return self._found.states(Z).reshape(*batch, self.n)

    def coordinates(self, x: ArrayLike) -> Array:
        """The z with Φ(z) = x, for x of shape (..., n). A state off the manifold is projected along the dropped modes.

        Raises `SolveError` for a state that is too large for the series.
        """
        X, batch = state_batch("x", x, self.n)
        return self._found.coordinates(X).reshape(*batch, self.modes)

    def plot(self, extent: float | None = None) -> "Figure":
        """The Hankel singular values, and the functions σ_i(z) for |z| up to `extent`.

        By default that is where the last term of a σ_i² reaches a quarter of its first.
        """
        return plot_balancing(
            self.hankel_values, self.sigma_squared, None if extent is None else real_number("extent", extent)
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to one HDF5 file, atomically. `load_result` reads it."""
        write_balancing(path, self._found, self.hankel_values, self.eta, self.report)

    def __repr__(self) -> str:
        return (
            f"<balancing: {self.modes} modes of {self.n} states, degree {self.degree}, eta={self.eta:g}, "
            f"error {max(self.report.errors.values()):.1e}{remark_on_miss(self.report)}>"
        )
