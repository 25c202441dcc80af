"""The result of `fit_controller`, and its file. docs/files.md gives the format."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from ...files.atomic import PathLike
from ...files.hdf5 import members, read_dataset
from ...files.sealed import opened, sealed_file
from ...files.sources import CONTROLLER
from ...numerics.runtime.checks import Array
from ...plants.systems.system import other_terms
from ...solver.energy.function import Energy
from ...solver.energy.polynomial import coefficients_of
from ...solver.feedback.controller import Controller
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.limits import limit_columns
from ..common.excess_figure import excess_figure
from ..common.law_file import read_law, write_law
from .report import Excess, FitReport, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedController(Controller):
    """A state feedback from `fit_controller`. Call it with one state (n,) or a batch (..., n). It has `jacobian`.

    Attributes
    ----------
    report : FitReport
    system : PolynomialSystem or NonlinearSystem
    kind, eta : those of the energy
    """

    def __init__(
        self,
        energy: Energy,
        law: Law,
        limits: tuple[Array, Array] | None,
        report: FitReport,
        validation: dict[str, Array],
    ) -> None:
        """`validation` has the "size" of each state of the validation set, and the excess of each law there."""
        source = coefficients_of(energy if report.law == "series" else energy.truncate(2)), energy.report
        self.law, self.limits, self.multiple = Controller(law, source), limit_columns(law.equation, limits), 1.0
        super().__init__(Clipped(law, self.limits), source)
        self.report, self.system, self._validation = report, energy.system, validation

    def plot(self) -> "Figure":
        """Each law's cost above the optimum against the size of the state, at the states of the report.

        Returns
        -------
        matplotlib figure
            A failure is a cross at the top.
        """
        return excess_figure(self._validation, self.report.laws, self.report.tol, "the optimal cost")

    def save(self, path: PathLike) -> None:
        """Write it with its report and its system to one HDF5 file, atomically. `load_result` reads it.

        Parameters
        ----------
        path : file name
        """
        with sealed_file(path, CONTROLLER, 2 if any(other_terms(self.system)) else 1) as root:
            facts = asdict(self.report)
            if (states := facts.pop("unreachable_states")) is not None:
                root["unreachable_states"] = states
            root.attrs["trials"] = json.dumps({name: facts.pop(name) for name in ("trials", "returned", "order")})
            root.attrs["report"] = json.dumps(facts)
            root.create_group("judged").update(self._validation)
            write_law(root, self)

    def __repr__(self) -> str:
        report, limited = self.report, "" if self.limits is None else ", limited"
        return (
            f"<{report.law} controller: {self.n} states to {self.inputs} inputs{limited}, {percent(report.mean)} above "
            f"the optimum in the mean{'' if report.converged else ', NOT converged'}>"
        )


def load_controller(path: PathLike) -> FittedController:
    with opened(path, CONTROLLER) as root:
        facts, groups = json.loads(root.attrs["report"]) | json.loads(root.attrs.get("trials", "{}")), members(root)
        if "unreachable_states" in groups:
            facts["unreachable_states"] = read_dataset(groups["unreachable_states"])
        report = FitReport(**facts | {"laws": {name: Excess(**figures) for name, figures in facts["laws"].items()}})
        energy, law, limits = read_law(root)
        validation = {name: read_dataset(item) for name, item in members(groups["judged"]).items()}
        return FittedController(energy, law, limits, report, validation)
