"""The result of `fit_controller`, and its file. docs/files.md gives the format."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import h5py
import numpy as np

from ..energy.function import Energy
from ..energy.polynomial import coefficients_of, equation_of
from ..feedback.controller import Controller, law_of
from ..feedback.fitted import Correction, FittedLaw
from ..feedback.law import Clipped, Law
from ..files.atomic import PathLike
from ..files.energy_file import energy_from, write_energy_to
from ..files.hdf5 import members, read_dataset
from ..files.sealed import opened, read_array, sealed_file
from ..files.sources import CONTROLLER
from ..hjb.limits import checked_limits, limit_columns
from ..runtime.checks import Array
from ..runtime.extras import import_extra
from ..systems.system import other_terms
from .report import Excess, FitReport, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_SHOWN = 1e-5  # of the excess, on a logarithmic axis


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
        self.law, self.limits, self.multiple = Controller(law), limit_columns(law.equation, limits), 1.0
        super().__init__(Clipped(law, self.limits))
        self.report, self.system, self._validation = report, energy.system, validation
        self._energy = energy if report.law == "series" else energy.truncate(2)

    def plot(self) -> "Figure":
        """Each law's cost above the optimum against the size of the state, at the states of the report.

        Returns
        -------
        matplotlib figure
            A failure is a cross at the top.
        """
        figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        sizes = self._validation["size"]
        for place, name in enumerate(self.report.laws):
            returned, style = np.isfinite(excess := self._validation[name]), {"color": f"C{place}", "markersize": 4}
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
        with sealed_file(path, CONTROLLER, 2 if any(other_terms(self.system)) else 1) as root:
            facts = asdict(self.report)
            if (states := facts.pop("unreachable_states")) is not None:
                root["unreachable_states"] = states
            root.attrs["trials"] = json.dumps({name: facts.pop(name) for name in ("trials", "returned", "order")})
            root.attrs["report"] = json.dumps(facts)
            write_energy_to(
                root.create_group("energy"), self._law.equation, coefficients_of(self._energy), self._energy.report
            )
            root.create_group("judged").update(self._validation)
            if self.limits is not None:
                root["limits"] = given_limits(self)
            if isinstance(law := law_of(self.law), FittedLaw):
                scaling, group = law.equation.model.scaling, root.create_group("correction")
                group.update(basis=scaling.states.over(law.basis), centres=law.correction.centres)
                group["weights"] = scaling.inputs.times(law.correction.weights.T).T
                group.attrs["radius"] = law.correction.radius

    def __repr__(self) -> str:
        report, limited = self.report, "" if self.limits is None else ", limited"
        return (
            f"<{report.law} controller: {self.n} states to {self.inputs} inputs{limited}, {percent(report.mean)} above "
            f"the optimum in the mean{'' if report.converged else ', NOT converged'}>"
        )


def given_limits(controller: FittedController) -> Array | None:
    """The lower and the upper ones as rows, in the user's units."""
    return controller.limits and law_of(controller).equation.model.scaling.inputs.times(np.hstack(controller.limits)).T


def load_controller(path: PathLike) -> FittedController:
    with opened(path, CONTROLLER) as root:
        facts, groups = json.loads(root.attrs["report"]) | json.loads(root.attrs.get("trials", "{}")), members(root)
        if "unreachable_states" in groups:
            facts["unreachable_states"] = read_dataset(groups["unreachable_states"])
        report = FitReport(**facts | {"laws": {name: Excess(**figures) for name, figures in facts["laws"].items()}})
        energy = Energy(*energy_from(groups["energy"])[:3])
        limits = checked_limits(
            equation_of(energy), tuple(read_dataset(groups["limits"])) if "limits" in groups else None
        )
        law = _stored_law(energy, groups["correction"]) if report.law == "fitted" else law_of(energy.controller())
        validation = {name: read_dataset(item) for name, item in members(groups["judged"]).items()}
        return FittedController(energy, law, limits, report, validation)


def _stored_law(energy: Energy, group: h5py.Group) -> FittedLaw:
    basis, centres, weights = (read_array(members(group)[name]) for name in ("basis", "centres", "weights"))
    (n, m), scaling = energy.system.B.shape, equation_of(energy).model.scaling
    if centres.ndim != 2 or (basis.shape, weights.shape) != ((n, centres.shape[1]), (len(centres), m)):
        raise ValueError("its correction does not match its system")
    correction = Correction(centres, scaling.inputs.over(weights.T).T, float(group.attrs["radius"]))
    return FittedLaw(law_of(energy.controller(1)), scaling.states.times(basis), correction)
