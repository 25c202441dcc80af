"""The result of `hinf_controller` and of `hinfsyn`, with its report and its sampled form."""

import json
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...errors import warn_accuracy
from ...files.atomic import PathLike
from ...files.sealed import opened
from ...files.sources import HINF_CONTROLLER
from ...numerics.runtime.checks import Array
from ...numerics.runtime.extras import import_extra
from ...numerics.runtime.verdicts import remark_on_miss, verdict
from ..simulation.sampled import SampledController, checked_period
from .controller_file import HinfDesign, design_from, write_design
from .plant import for_feedthrough
from .sampling import discretised, recurrence_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLING_LOSS = 1.1  # times the norm, from which sampling earns a warning
_FREQUENCIES = 400  # of a plot, beside those of the resonances
_BEYOND_POLES = 30  # the factor by which a plot reaches past the slowest and the fastest pole
_MOST_DECADES = 8  # of a plot, as the fastest poles of a mesh say nothing


@dataclass(frozen=True, repr=False)
class HinfReport:
    """What an H∞ controller reaches.

    Attributes
    ----------
    order : its number of states
    gamma : the norm of its closed loop with the full plant; infinite unless that is `stable`
    aim : the gamma that was asked for, or 5% above the limit
    limit : the least norm of any controller
    converged : False if the call came with an `AccuracyWarning`, whose text is `warning`
    seconds : the time that the call took
    """

    order: int
    gamma: float
    aim: float
    limit: float
    stable: bool
    converged: bool
    warning: str | None
    seconds: float

    def __repr__(self) -> str:
        return (
            f"order {self.order}, norm {self.gamma:.6g} on the full plant (aim {self.aim:.6g}, limit "
            f"{self.limit:.6g}), {self.seconds:.3g} s, {verdict(self)}"
        )


class HinfController:
    """The controller ``ξ' = A ξ + B y``, ``u = C ξ + D y`` from `hinf_controller` or `hinfsyn`.

    Attributes
    ----------
    A, B, C, D : arrays, with a column for each measurement and a row for each control; only `hinfsyn` has a nonzero D
    gamma : the norm that was measured with it on the full plant
    report : HinfReport
    system, disturbances : the plant, and the numbers of those inputs that are not controls
    """

    def __init__(self, design: HinfDesign, report: HinfReport) -> None:
        self._design = design
        K = for_feedthrough(design.K, design.small.Dyu).after(design.merging)
        self.A = K.A.copy()
        self.B = K.B
        self.C = K.C.copy()
        self.D = K.D
        self.gamma = report.gamma
        self.report = report
        self.system = design.wiring.system
        self.disturbances = design.wiring.disturbances

    def sampled(self, period: float) -> "SampledHinf":
        """The controller for samples at this period, whose input is held in between.

        Parameters
        ----------
        period : float

        Returns
        -------
        an object with `start`, `export_c` and `save`, and with its own `gamma`
            It goes into `simulate`. Its input has zeros for the disturbances. It comes with an `AccuracyWarning` if
            sampling costs stability, or more than 10% of gamma.
        """
        found = SampledHinf(self, checked_period(period))
        if not found.gamma <= _SAMPLING_LOSS * self.gamma < np.inf:
            effect = (
                "is unstable" if found.gamma == np.inf else f"has the norm {found.gamma:.4g}, above {self.gamma:.4g}"
            )
            advice = "sample faster, or ask for a larger gamma, which slows the controller"
            if not self.report.stable:
                advice = "so is the continuous one"
            warn_accuracy(f"at period={found.period:g} the sampled closed loop {effect}; {advice}")
        return found

    def plot(self) -> "Figure":
        """The gain from the disturbances to the weighted outputs against frequency, without and with the controller.

        Returns
        -------
        matplotlib figure
        """
        figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        plant = self._design.small
        closed_loop = plant.closed_loop(self._design.K)
        frequencies = _frequencies(np.linalg.eigvals(closed_loop.A), np.linalg.eigvals(plant.A))
        ax.loglog(frequencies, plant.open_loop.gains(frequencies), label="open loop")
        ax.loglog(frequencies, closed_loop.gains(frequencies), label="closed loop")
        ax.axhline(self.report.aim, color="0.6", linestyle=":", label="γ")
        ax.set(xlabel="angular frequency", ylabel="largest singular value")
        ax.legend()
        return figure

    def save(self, path: PathLike) -> None:
        """Write it with its report and its system to one HDF5 file, atomically. `load_result` reads it.

        Parameters
        ----------
        path : file name
        """
        write_design(path, self._design, asdict(self.report), period=None)

    def __repr__(self) -> str:
        sizes = f"{self.B.shape[1]} sensor(s) to {len(self.C)} control(s)"
        return f"<H∞ controller of order {len(self.A)}: {sizes}, gamma {self.gamma:.6g}{remark_on_miss(self.report)}>"


def design_of(controller: HinfController) -> HinfDesign:
    return controller._design


class SampledHinf(SampledController):
    """The result of `HinfController.sampled`. `gamma` is its norm, with all that happens between the samples."""

    def __init__(self, continuous: HinfController, period: float) -> None:
        wiring, small, K, merging, basis = design_of(continuous)
        discrete, self.gamma = discretised(small, K, period)
        expected = wiring.sensor_matrix() @ basis
        recurrence = recurrence_of(discrete.after(merging), expected, wiring.feedthrough())
        among_inputs = np.eye(wiring.system.inputs)[:, wiring.controls]
        super().__init__(
            recurrence=replace(recurrence, C=among_inputs @ recurrence.C, D=among_inputs @ recurrence.D),
            period=period,
            equation=wiring.equation(continuous.report.aim or 1.0),
            sensors=replace(wiring.sensors, noise=0 * wiring.sensors.noise),
            basis=np.pad(basis, [(0, 0), (0, len(recurrence.A) - len(K.A))]),  # a held input is no part of the state
            sizes=np.zeros(wiring.system.inputs),
        )
        self.continuous = continuous
        self.report = continuous.report

    def save(self, path: PathLike) -> None:
        """Write it to one HDF5 file, atomically. `load_result` reads it.

        Parameters
        ----------
        path : file name
        """
        write_design(path, design_of(self.continuous), asdict(self.report), self.period)

    def __repr__(self) -> str:
        return f"<H∞ controller of order {self.report.order}, sampled every {self.period:g}, gamma {self.gamma:.6g}>"


def load_hinf_controller(path: PathLike) -> HinfController | SampledHinf:
    with opened(path, HINF_CONTROLLER) as root:
        design, period = design_from(root)
        controller = HinfController(design, HinfReport(**json.loads(root.attrs["report"])))
        return controller if period is None else SampledHinf(controller, period)


def _frequencies(closed_poles: Array, open_poles: Array) -> Array:
    """Give those of a plot: a grid about the poles of the closed loop, and the resonances of both loops."""
    lowest = np.abs(closed_poles[closed_poles != 0]).min() / _BEYOND_POLES
    highest = min(_BEYOND_POLES * np.abs(closed_poles).max(), lowest * 10**_MOST_DECADES)
    resonances = np.abs(np.append(closed_poles, open_poles).imag) * (1 + 1e-6)  # beside an undamped pole
    is_shown = (resonances > lowest) & (resonances < highest)
    return np.union1d(np.geomspace(lowest, highest, _FREQUENCIES), resonances[is_shown])
