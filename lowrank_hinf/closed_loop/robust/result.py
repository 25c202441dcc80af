"""The result of `hinf_controller`, its sampled form and their file. docs/files.md gives the format."""

import json
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, warn_accuracy
from ...files.atomic import PathLike
from ...files.layout import as_arrays, regrouped
from ...files.sealed import opened, sealed_file, stored_variables, with_stored_ports, write_system
from ...files.sources import HINF_CONTROLLER
from ...files.system_file import system_from
from ...numerics.runtime.checks import Array, Matrix, real_number
from ...numerics.runtime.extras import import_extra
from ...plants.systems.records import flattened
from ...plants.systems.scaling import ONE, scaled
from ...solver.hjb.equation import Equation
from ...solver.hjb.running_cost import RunningCost
from ..simulation.sampled import SampledController
from .plant import Linear, Plant, Small, closed
from .sampling import discretised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLING_LOSS = 1.1  # times the norm, from which sampling earns a warning
_FREQUENCIES, _BEYOND, _DECADES = 400, 30, 8  # of a plot: how far it reaches past the poles, and its widest range


@dataclass(frozen=True, repr=False)
class HinfReport:
    """What a controller from `hinf_controller` reaches.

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
        verdict = "converged" if self.converged else f"NOT converged: {self.warning}"
        return (
            f"order {self.order}, norm {self.gamma:.6g} on the full plant (aim {self.aim:.6g}, limit "
            f"{self.limit:.6g}), {self.seconds:.3g} s, {verdict}"
        )


class HinfController:
    """The controller ``ξ' = A ξ + B y``, ``u = C ξ`` from `hinf_controller`.

    Attributes
    ----------
    A, B, C : arrays; B has a column for each sensor, and C a row for each control
    gamma : the norm that was measured with it on the full plant
    report : HinfReport
    system, disturbances : as they were given
    """

    def __init__(self, plant: Plant, small: Small, K: Linear, merging: Array, basis: Array, report: HinfReport) -> None:
        """K is for the `small` plant, whose sensors are `merging` times the user's. `basis` takes ξ to the state."""
        self._plant, self._small, self._K, self._merging, self._basis = plant, small, K, merging, basis
        self.A, self.B, self.C, self.gamma, self.report = K.A.copy(), K.B @ merging, K.C.copy(), report.gamma, report
        self.system, self.disturbances = plant.equation.system, plant.equation.weights.disturbances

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
        if not (period := real_number("period", period)) > 0:
            raise InputError(f"period must be positive, not {period}")
        found = SampledHinf(self, period)
        if not found.gamma <= _SAMPLING_LOSS * self.gamma < np.inf:
            effect = (
                "is unstable" if found.gamma == np.inf else f"has the norm {found.gamma:.4g}, above {self.gamma:.4g}"
            )
            advice = (
                "sample faster, or ask for a larger gamma, which slows the controller"
                if self.report.stable
                else "so is the continuous one"
            )
            warn_accuracy(f"at period={period:g} the sampled closed loop {effect}; {advice}")
        return found

    def plot(self) -> "Figure":
        """The gain against frequency: of the open loop from w to y, and of the closed loop from (w, v) to (y, u).

        Returns
        -------
        matplotlib figure
        """
        figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        loops = {
            "open loop": Linear(self._small.A, self._small.Bw, self._small.C),
            "closed loop": closed(self._small, self._K),
        }
        poles = np.linalg.eigvals(loops["closed loop"].A)
        lowest = np.abs(poles[poles != 0]).min() / _BEYOND
        highest = min(_BEYOND * np.abs(poles).max(), lowest * 10**_DECADES)
        resonances = np.abs(np.append(poles, np.linalg.eigvals(self._small.A)).imag) * (1 + 1e-6)
        frequencies = np.union1d(
            np.geomspace(lowest, highest, _FREQUENCIES), resonances[(resonances > lowest) & (resonances < highest)]
        )
        for label, loop in loops.items():
            ax.loglog(frequencies, loop.gains(frequencies), label=label)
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
        _save(path, self, None)

    def __repr__(self) -> str:
        sizes = f"{self.B.shape[1]} sensor(s) to {len(self.C)} control(s)"
        verdict = "" if self.report.converged else ", NOT converged"
        return f"<H∞ controller of order {len(self.A)}: {sizes}, gamma {self.gamma:.6g}{verdict}>"


def wiring_of(controller: HinfController) -> tuple[Array, Matrix]:
    """Which inputs are its controls, and the matrix from the user's states to its sensors."""
    plant = controller._plant
    sensors = plant.sensors.measurement_model(plant.equation).C
    return plant.equation.players > 0, scaled(ONE, sensors, plant.equation.model.scaling.states.inverse)


class SampledHinf(SampledController):
    """The result of `HinfController.sampled`. `gamma` is its norm, with all that happens between the samples."""

    def __init__(self, continuous: HinfController, period: float) -> None:
        plant, merging, system = continuous._plant, continuous._merging, continuous.system
        expected = plant.sensors.measurement_model(plant.equation).C @ plant.equation.model.scaling.states.over(
            continuous._basis
        )
        K, self.gamma = discretised(continuous._small, continuous._K, merging @ expected, period)
        among = np.eye(system.inputs)[:, plant.equation.players > 0]
        K = replace(K, B=K.B @ merging, C=among @ K.C, D=among @ K.D @ merging, expected=expected * K.expected.any())
        level = continuous.report.aim or 1.0
        cost = RunningCost.checked(
            system, disturbances=continuous.disturbances, gamma=level if continuous.disturbances else None
        )
        quiet = replace(plant.sensors, noise=0 * plant.sensors.noise)
        super().__init__(
            K, period, Equation.of_regulator(system, cost), quiet, continuous._basis, np.zeros(system.inputs)
        )
        self.continuous, self.report = continuous, continuous.report

    def save(self, path: PathLike) -> None:
        """Write it to one HDF5 file, atomically. `load_result` reads it.

        Parameters
        ----------
        path : file name
        """
        _save(path, self.continuous, self.period)

    def __repr__(self) -> str:
        return f"<H∞ controller of order {self.report.order}, sampled every {self.period:g}, gamma {self.gamma:.6g}>"


def _save(path: PathLike, K: HinfController, period: float | None) -> None:
    with sealed_file(path, HINF_CONTROLLER, 1) as root:
        root.attrs.update(
            report=json.dumps(asdict(K.report)), settings=json.dumps({"period": period, "disturbances": K.disturbances})
        )
        write_system(root, K.system)
        named = K._K._asdict() | {f"plant{name}": M for name, M in K._small._asdict().items()}
        named |= {
            "merging": K._merging,
            "basis": K._basis,
            "sensors": K._plant.sensors.matrix,
            "noise": K._plant.sensors.noise[None],
        }
        root.create_group("controller").update(as_arrays(flattened(named)))


def load_hinf_controller(path: PathLike) -> HinfController | SampledHinf:
    with opened(path, HINF_CONTROLLER) as root:
        settings, report = json.loads(root.attrs["settings"]), HinfReport(**json.loads(root.attrs["report"]))
        stored = {name: variable.load() for name, variable in regrouped(stored_variables(root, "controller")).items()}
        system = with_stored_ports(root, system_from(stored_variables(root)))
        plant = Plant.checked(system, settings["disturbances"], stored.get("sensors"), stored["noise"][0])
        small, K = Small(*(stored[f"plant{name}"] for name in Small._fields)), Linear(*(stored[name] for name in "ABC"))
        found = HinfController(plant, small, K, stored["merging"], stored["basis"], report)
        return found if settings["period"] is None else SampledHinf(found, settings["period"])
