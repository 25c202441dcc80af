"""The result of `fit_controller`, and its file. docs/files.md gives the format."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from ...files.atomic import PathLike
from ...files.hdf5 import members, read_dataset
from ...files.sealed import opened, sealed_file
from ...files.sources import CONTROLLER
from ...numerics.runtime.checks import Array
from ...numerics.runtime.verdicts import remark_on_miss
from ...plants.systems.system import other_terms
from ...solver.feedback.controller import Controller, Source
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.limits import Limits, limit_columns
from ..common.excess import Excess, percent
from ..common.excess_figure import excess_figure
from ..common.law_file import read_law, write_law
from .report import FitReport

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
        self, law: Law, source: Source, limits: Limits | None, report: FitReport, validation: dict[str, Array]
    ) -> None:
        """`validation` has the "size" of each state of the validation set, and the excess of each law there."""
        self.law = Controller(law, source)
        self.limits = limit_columns(law.equation, limits)
        self.multiple = 1.0  # a released member, which no formula reads
        super().__init__(Clipped(law, self.limits), source)
        self.report = report
        self.system = law.equation.system
        self._validation = validation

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
            states = facts.pop("unreachable_states")
            if states is not None:
                root["unreachable_states"] = states
            # These stand apart, as the first release refuses a report with keys that it does not know.
            root.attrs["trials"] = json.dumps({name: facts.pop(name) for name in ("trials", "returned", "order")})
            root.attrs["report"] = json.dumps(facts)
            root.create_group("judged").update(self._validation)
            write_law(root, self)

    def __repr__(self) -> str:
        limited = "" if self.limits is None else ", limited"
        return (
            f"<{self.report.law} controller: {self.n} states to {self.inputs} inputs{limited}, "
            f"{percent(self.report.mean)} above the optimum in the mean{remark_on_miss(self.report)}>"
        )


def load_controller(path: PathLike) -> FittedController:
    with opened(path, CONTROLLER) as root:
        groups = members(root)
        facts = json.loads(root.attrs["report"]) | json.loads(root.attrs.get("trials", "{}"))
        facts["laws"] = {name: Excess(**figures) for name, figures in facts["laws"].items()}
        if "unreachable_states" in groups:
            facts["unreachable_states"] = read_dataset(groups["unreachable_states"])
        stored = read_law(root)
        validation = {name: read_dataset(item) for name, item in members(groups["judged"]).items()}
        return FittedController(stored.law, stored.source, stored.limits, FitReport(**facts), validation)
