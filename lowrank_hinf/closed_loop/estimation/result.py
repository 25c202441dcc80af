"""The result of `output_feedback`, its report and its file. docs/files.md gives the format."""

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import h5py
import numpy as np

from ...files.atomic import PathLike
from ...files.hdf5 import members, read_dataset
from ...files.layout import as_arrays, regrouped
from ...files.sealed import opened, sealed_file, stored_variables
from ...files.sources import OUTPUT_FEEDBACK
from ...numerics.linalg.mass import MassMatrix
from ...numerics.runtime.checks import Array
from ...numerics.runtime.verdicts import remark_on_miss, verdict
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.records import flattened, others_from, record_of_terms
from ...solver.feedback.controller import Controller, law_of
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.limits import limit_columns
from ..common.excess import Excess, excess_table, percent
from ..common.excess_figure import excess_figure
from ..common.law_file import read_law, write_law
from ..simulation.sampled import SampledController, Sensors
from .filter import Filter, ProcessNoise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class OutputFeedbackReport:
    """The cost of a sampled controller on the full plant, as the share by which it is above that of its law.

    The law knows the whole state at all times. The controller has samples, noise and limits.

    Attributes
    ----------
    order, basis : the filter's number of states, and "POD" or "balanced"
    mean, median, worst : of that share, at the states that the controller brings to rest
    failures : the number of the others
    lqg : the same four figures for a linear Kalman filter with the linear feedback
    law_failures : the number of states that the law itself does not bring to rest
    tracking_error : the median error that set points and loads leave, beside a typical reading; None without `track`
    horizon : the time over which the costs were added up, or until the state had settled if that took longer
    states : where they were measured
    tol : the tolerance asked for
    converged : False if the call came with an `AccuracyWarning`, whose text is `warning`
    cause : of a miss of `tol`: "law", "period", "noise", "order" or "sensors"
    seconds : the time that the call took
    """

    order: int
    basis: str
    mean: float
    median: float
    worst: float
    failures: int
    lqg: Excess
    law_failures: int
    tracking_error: float | None
    horizon: float
    states: str
    tol: float
    converged: bool
    cause: str | None
    warning: str | None
    seconds: float

    def __repr__(self) -> str:
        rows = {f"order {self.order}": Excess(self.mean, self.median, self.worst, self.failures), "LQG": self.lqg}
        lines = [f"cost above the law's on {self.states}", *excess_table(rows, "", width=10)]
        if self.tracking_error is not None:
            lines.append(f"set points are held to {percent(self.tracking_error)} of a typical reading")
        lines.append(f"tol={self.tol:g}, {self.seconds:.3g} s, {verdict(self)}")
        return "\n".join(lines)


class OutputFeedback(SampledController):
    """A sampled controller from `output_feedback`. It never changes: `start` gives one run of it.

    Attributes
    ----------
    report : OutputFeedbackReport
    period, system, sensors, noise, track : as they were given
    """

    def __init__(
        self,
        law: Controller,
        kalman: Filter,
        sensors: Sensors,
        basis: Array,
        report: OutputFeedbackReport,
        validation: dict[str, Array],
    ) -> None:
        """`validation` has the "size" of each state of the validation set, and the excesses there."""
        super().__init__(kalman, kalman.period, law_of(law).equation, sensors, basis, kalman.input_sizes)
        self.report = report
        self.track = kalman.track
        self._law = law
        self._filter = kalman
        self._validation = validation

    def plot(self) -> "Figure":
        """Its cost and that of LQG above the law's, against the size of the state, at the states of the report.

        Returns
        -------
        matplotlib figure
            A failure is a cross at the top.
        """
        return excess_figure(self._validation, ("filter", "LQG"), self.report.tol, "that with the whole state")

    def save(self, path: PathLike) -> None:
        """Write it with its report, its law and its system to one HDF5 file, atomically. `load_result` reads it.

        Parameters
        ----------
        path : file name
        """
        kalman = self._filter
        model = kalman.model
        settings = {"period": kalman.period, "substeps": kalman.substeps, "track": kalman.track}
        matrices = {
            "A": model.A,
            "B": model.B,
            "C": model.C,
            "D": model.D,
            "sensors": self.sensors,
            "basis": self._basis,
            "sizes": kalman.input_sizes[None],
            "readings": kalman.sensor_sizes[None],
            "variances": kalman.variances[None],
            "noise": self.noise[None],
        }
        with sealed_file(path, OUTPUT_FEEDBACK, 1) as root:
            root.attrs["report"] = json.dumps(asdict(self.report))
            root.attrs["filter"] = json.dumps(settings | kalman.noise._asdict())
            write_law(root, self._law)
            root.create_group("judged").update(self._validation)
            root.create_group("filter").update(as_arrays(flattened(matrices) | record_of_terms(model.terms)))
            root["bounds"] = np.hstack(kalman.limits).T

    def __repr__(self) -> str:
        return (
            f"<output feedback of order {self.report.order}: {len(self.noise)} sensor(s) to {self.system.inputs} "
            f"input(s) every {self.period:g}{remark_on_miss(self.report)}>"
        )

    def _facts(self) -> dict[str, Array]:
        facts = super()._facts()
        lower, upper = (limit[:, 0] * self._filter.input_sizes for limit in self._filter.limits)
        if np.isfinite([lower, upper]).any():
            facts["The lower limits of u"] = lower
            facts["Its upper limits"] = upper
        if self.track:
            facts["The entries of y that reference is for, from 0"] = np.array(self.track)
        return facts


def load_output_feedback(path: PathLike) -> OutputFeedback:
    with opened(path, OUTPUT_FEEDBACK) as root:
        facts = json.loads(root.attrs["report"])
        report = OutputFeedbackReport(**facts | {"lqg": Excess(**facts["lqg"])})
        law, source, limits = read_law(root)
        controller = Controller(Clipped(law, limit_columns(law.equation, limits)), source)
        stored = {name: variable.load() for name, variable in regrouped(stored_variables(root, "filter")).items()}
        sensors = Sensors.checked(law.equation.system, stored.get("sensors"), stored["noise"][0])
        validation = {name: read_dataset(item) for name, item in members(members(root)["judged"]).items()}
        return OutputFeedback(
            controller, _stored_filter(root, stored, law), sensors, stored["basis"], report, validation
        )


def _stored_filter(root: h5py.Group, stored: dict[str, Array], law: Law) -> Filter:
    settings = json.loads(root.attrs["filter"])
    scaling = law.equation.model.scaling
    lower, upper = read_dataset(members(root)["bounds"])[:, :, None]
    kalman = Filter(
        model=Dynamics(stored["A"], stored["B"], stored["C"], MassMatrix(None), others_from(stored), stored.get("D")),
        law=law.restricted(scaling.states.over(stored["basis"])),
        law_sizes=scaling.inputs.over(stored["sizes"][0]),
        input_sizes=stored["sizes"][0],
        limits=(lower, upper),
        sensor_sizes=stored["readings"][0],
        variances=stored["variances"][0],
        period=float(settings["period"]),
        substeps=int(settings["substeps"]),
        noise=ProcessNoise(*(settings[name] for name in ProcessNoise._fields)),
        track=tuple(settings["track"]),
    )
    # One step shows whether the shapes in the file match each other.
    kalman.step(kalman.initial[:, None], np.zeros((kalman.sensors, 1)), np.zeros((kalman.references, 1)))
    return kalman
