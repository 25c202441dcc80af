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
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.records import flattened, others_from, record_of_terms
from ...solver.energy.polynomial import coefficients_of
from ...solver.feedback.controller import Controller, law_of
from ...solver.feedback.law import Clipped
from ...solver.hjb.limits import limit_columns
from ..common.excess_figure import excess_figure
from ..common.law_file import read_law, unlimited, write_law
from ..fitting.report import Excess, percent
from ..simulation.sampled import SampledController, Sensors
from .candidates import Scaled
from .filter import Filter, Tuning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def meets(figures: Excess, tol: float) -> bool:
    """Only the median counts: at a state near rest, noise makes the share as large as it likes."""
    return not figures.failures and figures.median <= tol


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
        lines = [f"cost above the law's on {self.states}", f"{'':10}{'mean':>10}{'median':>10}{'worst':>10}  failures"]
        lines += [f"{name:10}{figures.row()}" for name, figures in rows.items()]
        if self.tracking_error is not None:
            lines.append(f"set points are held to {percent(self.tracking_error)} of a typical reading")
        verdict = "converged" if self.converged else f"NOT converged: {self.warning}"
        return "\n".join([*lines, f"tol={self.tol:g}, {self.seconds:.3g} s, {verdict}"])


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
        super().__init__(kalman, kalman.period, law_of(law).equation, sensors, basis, kalman.sizes)
        self._law, self._filter, self._validation = law, kalman, validation
        self.report, self.track = report, kalman.track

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
        kalman, model = self._filter, self._filter.model
        with sealed_file(path, OUTPUT_FEEDBACK, 1) as root:
            settings = {"period": kalman.period, "substeps": kalman.substeps, "track": kalman.track}
            root.attrs.update(
                report=json.dumps(asdict(self.report)), filter=json.dumps(settings | kalman.tuning._asdict())
            )
            write_law(root, self._law)
            root.create_group("judged").update(self._validation)
            named = {name: getattr(model, name) for name in "ABCD"} | {"sensors": self.sensors, "basis": self._basis}
            vectors = {name: getattr(kalman, name) for name in ("sizes", "readings", "variances")} | {
                "noise": self.noise
            }
            named |= {name: values[None] for name, values in vectors.items()}
            root.create_group("filter").update(as_arrays(flattened(named) | record_of_terms(model.terms)))
            root["bounds"] = np.hstack(kalman.limits).T

    def __repr__(self) -> str:
        report, (count,) = self.report, self.noise.shape
        return (
            f"<output feedback of order {report.order}: {count} sensor(s) to {self.system.inputs} input(s) every "
            f"{self.period:g}{'' if report.converged else ', NOT converged'}>"
        )

    def _facts(self) -> dict[str, Array]:
        lower, upper = (limit[:, 0] * self._filter.sizes for limit in self._filter.limits)
        limits = (
            {"The lower limits of u": lower, "Its upper limits": upper} if np.isfinite([lower, upper]).any() else {}
        )
        tracked = {"The entries of y that reference is for, from 0": np.array(self.track)} if self.track else {}
        return super()._facts() | limits | tracked


def load_output_feedback(path: PathLike) -> OutputFeedback:
    with opened(path, OUTPUT_FEEDBACK) as root:
        facts, (energy, law, limits) = json.loads(root.attrs["report"]), read_law(root)
        report = OutputFeedbackReport(**facts | {"lqg": Excess(**facts["lqg"])})
        given = Controller(Clipped(law, limit_columns(law.equation, limits)), (coefficients_of(energy), energy.report))
        stored = {name: variable.load() for name, variable in regrouped(stored_variables(root, "filter")).items()}
        sensors = Sensors.checked(energy.system, stored.get("sensors"), stored["noise"][0])
        validation = {name: read_dataset(item) for name, item in members(members(root)["judged"]).items()}
        return OutputFeedback(given, _stored_filter(root, stored, given), sensors, stored["basis"], report, validation)


def _stored_filter(root: h5py.Group, stored: dict[str, Array], given: Controller) -> Filter:
    settings, law = json.loads(root.attrs["filter"]), unlimited(given)
    scaling = law.equation.model.scaling
    sizes, readings, variances = (stored[name][0] for name in ("sizes", "readings", "variances"))
    model = Dynamics(stored["A"], stored["B"], stored["C"], MassMatrix(None), others_from(stored), stored.get("D"))
    small = Scaled(law.restricted(scaling.states.over(stored["basis"])), scaling.inputs.over(sizes)[:, None])
    lower, upper = read_dataset(members(root)["bounds"])[:, :, None]
    timing = float(settings["period"]), int(settings["substeps"])
    tuning, track = Tuning(*(settings[name] for name in Tuning._fields)), tuple(settings["track"])
    kalman = Filter(model, small, sizes, (lower, upper), readings, variances, *timing, tuning, track)
    kalman.step(kalman.initial[:, None], np.zeros((kalman.sensors, 1)), np.zeros((len(track), 1)))  # its shapes match
    return kalman
