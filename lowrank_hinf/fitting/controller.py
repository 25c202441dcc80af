"""The result of `fit_controller`, and its file. docs/files.md gives the format."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import h5py
import numpy as np

from ..energy.controller import Law, Limited
from ..energy.function import Energy
from ..files.atomic import PathLike
from ..files.energy_file import energy_from, write_energy_to
from ..files.hdf5 import members, read_dataset
from ..files.sealed import opened, read_array, sealed_file
from ..files.sources import CONTROLLER
from ..hjb.limits import checked_limits, limit_columns
from ..runtime.checks import Array
from ..runtime.extras import import_extra
from ..systems.scaling import over_rows, times_rows
from .correction import Corrected, Correction
from .report import Excess, FitReport, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_SHOWN = 1e-5  # of the excess, on a logarithmic axis


class FittedController(Limited):
    """A state feedback from `fit_controller`. Call it with one state (n,) or a batch (..., n). It has `jacobian`.

    Attributes
    ----------
    report : FitReport
    system : PolynomialSystem
    kind, eta : those of the energy
    """

    def __init__(
        self, energy: Energy, law: Law, limits: tuple[Array, Array] | None, report: FitReport, judged: dict[str, Array]
    ) -> None:
        """`judged` has the "size" of each state that judged, and the excess of each law there."""
        super().__init__(law, limit_columns(energy._equation, limits))
        self.report, self.system, self._given_limits, self._judged = report, energy.system, limits, judged
        self._energy = energy if report.law == "series" else energy.truncate(2)

    def plot(self) -> "Figure":
        """Each law's cost above the optimum against the size of the state, at the states of the report.

        Returns
        -------
        matplotlib figure
            A failure is a cross at the top.
        """
        figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        sizes = self._judged["size"]
        for place, name in enumerate(self.report.laws):
            returned, style = np.isfinite(excess := self._judged[name]), {"color": f"C{place}", "markersize": 4}
            ax.plot(sizes[returned], np.maximum(excess[returned], _LEAST_SHOWN), "o", label=name, **style)
            if len(failed := sizes[~returned]):
                heights, top = np.full(len(failed), 1.02 + 0.03 * place), ax.get_xaxis_transform()
                ax.plot(failed, heights, "x", label=f"{name} fails", transform=top, clip_on=False, **style)
        ax.axhline(self.report.tol, color="0.6", linestyle=":", label="tol")
        ax.set(xlabel="norm of the state", ylabel="cost over the optimal cost, minus 1", yscale="log")
        ax.legend()
        return figure

    def save(self, path: PathLike) -> None:
        """Write it with its report and its system to one HDF5 file, atomically. `load_result` reads it.

        Parameters
        ----------
        path : file name
        """
        with sealed_file(path, CONTROLLER, 1) as root:
            facts = asdict(self.report)
            if (states := facts.pop("unreachable_states")) is not None:
                root["unreachable_states"] = states
            root.attrs["report"] = json.dumps(facts)
            write_energy_to(
                root.create_group("energy"), self._equation, self._energy._coefficients, self._energy.report
            )
            root.create_group("judged").update(self._judged)
            if self._given_limits is not None:
                root["limits"] = np.array(self._given_limits)
            if isinstance(law := self.law, Corrected):
                scaling, group = self._equation.model.scaling, root.create_group("correction")
                group.update(basis=over_rows(scaling.states, law.basis), centres=law.correction.centres)
                group["weights"] = times_rows(scaling.inputs, law.correction.weights.T).T
                group.attrs["radius"] = law.correction.radius

    def __repr__(self) -> str:
        report, limited = self.report, "" if self.limits is None else ", limited"
        return (
            f"<{report.law} controller: {self.n} states to {self.inputs} inputs{limited}, {percent(report.mean)} above "
            f"the optimum in the mean{'' if report.converged else ', NOT converged'}>"
        )


def load_controller(path: PathLike) -> FittedController:
    with opened(path, CONTROLLER) as root:
        facts, groups = json.loads(root.attrs["report"]), members(root)
        if "unreachable_states" in groups:
            facts["unreachable_states"] = read_dataset(groups["unreachable_states"])
        report = FitReport(**facts | {"laws": {name: Excess(**figures) for name, figures in facts["laws"].items()}})
        energy = Energy(*energy_from(groups["energy"])[:3])
        limits = checked_limits(energy._equation, tuple(read_dataset(groups["limits"])) if "limits" in groups else None)
        law = _stored_law(energy, groups["correction"]) if report.law == "fitted" else energy.controller()
        judged = {name: read_dataset(item) for name, item in members(groups["judged"]).items()}
        return FittedController(energy, law, limits, report, judged)


def _stored_law(energy: Energy, group: h5py.Group) -> Corrected:
    basis, centres, weights = (read_array(members(group)[name]) for name in ("basis", "centres", "weights"))
    (n, m), scaling = energy.system.B.shape, energy._equation.model.scaling
    if centres.ndim != 2 or (basis.shape, weights.shape) != ((n, centres.shape[1]), (len(centres), m)):
        raise ValueError("its correction does not match its system")
    correction = Correction(centres, over_rows(scaling.inputs, weights.T).T, float(group.attrs["radius"]))
    return Corrected(energy.controller(1), times_rows(scaling.states, basis), correction)
