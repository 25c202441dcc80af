"""The result of `reduce`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ..numerics.runtime.checks import Array, state_batch
from ..numerics.runtime.verdicts import remark_on_miss, verdict
from ..plants.systems.system import System
from .figures import plot_responses
from .storage import write_reduced
from .transformation import Embedding

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class ReductionReport:
    """How well each method did on the given inputs.

    Attributes
    ----------
    method : the method of the model that was returned
    errors : by method, the relative L² error of the outputs on the worst input; infinite if it blew up or failed
    failures : by method, why it has no finite error
    error : the error of the model that was returned, or None without inputs
    speedup : the time of the full model's simulations over that of the reduced one's, or None
    converged : False if the call came with an `AccuracyWarning`, whose text is `warning`
    seconds : the time that the call took
    """

    method: str
    errors: dict[str, float]
    failures: dict[str, str]
    speedup: float | None
    converged: bool
    warning: str | None
    seconds: float

    @property
    def error(self) -> float | None:
        return self.errors.get(self.method)

    def __repr__(self) -> str:
        lines = [f'method "{self.method}", {self.seconds:.3g} s, {verdict(self)}']
        lines.append("output errors on the given inputs:" if self.errors else "no inputs, so the error is not measured")
        lines += [f"  {name:9} {self.failures.get(name) or f'{error:.1e}'}" for name, error in self.errors.items()]
        return "\n".join(lines)


class ReducedModel:
    """A small `system` that stands for a large one, the maps between their states, and a `report`."""

    def __init__(
        self, system: System, embedding: Embedding, report: ReductionReport, responses: dict[str, Array]
    ) -> None:
        self.system, self.report = system, report
        self._embedding, self._responses = embedding, responses

    def encode(self, x: ArrayLike) -> Array:
        """The reduced state (..., order) of a full one (..., n). It is linear, and undoes `decode`."""
        X, batch = state_batch("x", x, len(self._embedding.test))
        return (X @ self._embedding.test).reshape(*batch, self.system.n)

    def decode(self, z: ArrayLike) -> Array:
        """The full state (..., n) of a reduced one (..., order)."""
        Z, batch = state_batch("z", z, self.system.n)
        return (self._embedding.x(Z) @ self._embedding.basis.T).reshape(*batch, len(self._embedding.test))

    def plot(self) -> "Figure":
        """The outputs of the full and the reduced model on the given inputs, and each method's error over time."""
        return plot_responses(self._responses, self.report.method)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to one HDF5 file, atomically. `load_result` reads it, and `load_system` its system."""
        write_reduced(path, self.system, self._embedding, self.report, self._responses)

    def __repr__(self) -> str:
        report = self.report
        return (
            f'<reduced model: {self.system.n} states for {len(self._embedding.test)}, method "{report.method}", '
            f"{'error not measured' if report.error is None else f'output error {report.error:.1e}'}"
            f"{remark_on_miss(report)}>"
        )
