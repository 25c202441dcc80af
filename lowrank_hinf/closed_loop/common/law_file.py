"""A state feedback within a file: its energy, its limits and its correction. docs/files.md gives the format."""

import h5py
import numpy as np

from ...files.hdf5 import members, read_dataset
from ...files.sealed import read_array
from ...numerics.runtime.checks import Array
from ...solver.energy.energy_file import energy_from, write_energy_to
from ...solver.energy.function import Energy
from ...solver.energy.polynomial import coefficients_of, equation_of
from ...solver.feedback.controller import Controller, law_of, source_of
from ...solver.feedback.fitted import Correction, FittedLaw
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.limits import checked_limits


def energy_of(controller: Controller) -> Energy:
    """Up to the degree that the law uses."""
    coefficients, report = source_of(controller)
    return Energy(law_of(controller).equation, coefficients, report).truncate(max(coefficients))


def unlimited(controller: Controller) -> Law:
    return law.law if isinstance(law := law_of(controller), Clipped) else law


def given_limits(controller: Controller) -> Array | None:
    """The lower and the upper ones as rows, in the user's units."""
    if not isinstance(law := law_of(controller), Clipped) or law.limits is None:
        return None
    return law.equation.model.scaling.inputs.times(np.hstack(law.limits)).T


def write_law(root: h5py.Group, controller: Controller) -> None:
    energy, law = energy_of(controller), unlimited(controller)
    write_energy_to(root.create_group("energy"), law.equation, coefficients_of(energy), energy.report)
    if (limits := given_limits(controller)) is not None:
        root["limits"] = limits
    if isinstance(law, FittedLaw):
        scaling, group = law.equation.model.scaling, root.create_group("correction")
        group.update(basis=scaling.states.over(law.basis), centres=law.correction.centres)
        group["weights"] = scaling.inputs.times(law.correction.weights.T).T
        group.attrs["radius"] = law.correction.radius


def read_law(root: h5py.Group) -> tuple[Energy, Law, tuple[Array, Array] | None]:
    """The law is without its limits."""
    groups = members(root)
    energy = Energy(*energy_from(groups["energy"])[:3])
    limits = checked_limits(equation_of(energy), tuple(read_dataset(groups["limits"])) if "limits" in groups else None)
    if "correction" not in groups:
        return energy, law_of(energy.controller()), limits
    basis, centres, weights = (
        read_array(members(groups["correction"])[name]) for name in ("basis", "centres", "weights")
    )
    (n, m), scaling = energy.system.B.shape, equation_of(energy).model.scaling
    if centres.ndim != 2 or (basis.shape, weights.shape) != ((n, centres.shape[1]), (len(centres), m)):
        raise ValueError("its correction does not match its system")
    correction = Correction(centres, scaling.inputs.over(weights.T).T, float(groups["correction"].attrs["radius"]))
    return energy, FittedLaw(law_of(energy.controller(1)), scaling.states.times(basis), correction), limits
