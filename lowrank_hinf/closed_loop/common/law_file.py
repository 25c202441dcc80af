"""A state feedback within a file: its energy, its limits and its correction. docs/files.md gives the format."""

from typing import NamedTuple

import h5py

from ...files.hdf5 import members, read_dataset
from ...files.sealed import read_array
from ...solver.energy.energy_file import energy_from, write_energy_to
from ...solver.feedback.controller import Controller, Source, given_limits, source_of, unlimited
from ...solver.feedback.fitted import Correction, FittedLaw
from ...solver.feedback.law import Law
from ...solver.feedback.series import SeriesLaw
from ...solver.hjb.limits import Limits, checked_limits
from ...solver.hjb.report import report_for


class StoredLaw(NamedTuple):
    """A `law` without its limits, the part of the energy that is its `source`, and the `limits` in the user's units."""

    law: Law
    source: Source
    limits: Limits | None


def write_law(root: h5py.Group, controller: Controller) -> None:
    """Write the energy only up to the degree that the law uses."""
    law = unlimited(controller)
    coefficients, report = source_of(controller)
    write_energy_to(root.create_group("energy"), law.equation, coefficients, report_for(report, coefficients))
    limits = given_limits(controller)
    if limits is not None:
        root["limits"] = limits
    if isinstance(law, FittedLaw):
        scaling = law.equation.model.scaling
        group = root.create_group("correction")
        group["basis"] = scaling.states.over(law.basis)
        group["centres"] = law.correction.centres
        group["weights"] = scaling.inputs.times(law.correction.weights.T).T
        group.attrs["radius"] = law.correction.radius


def read_law(root: h5py.Group) -> StoredLaw:
    groups = members(root)
    equation, coefficients, report, _ = energy_from(groups["energy"])
    if equation.is_dual:
        raise ValueError("its energy is a dual, which has no state feedback")
    limits = checked_limits(equation, tuple(read_dataset(groups["limits"])) if "limits" in groups else None)
    if "correction" in groups:
        law = _with_correction(SeriesLaw(equation, coefficients, 1), groups["correction"])
    else:
        law = SeriesLaw(equation, coefficients, max(coefficients) - 1)
    return StoredLaw(law, (coefficients, report), limits)


def _with_correction(linear: Law, group: h5py.Group) -> Law:
    basis, centres, weights = (read_array(members(group)[name]) for name in ("basis", "centres", "weights"))
    m, n = linear.gain.shape
    if centres.ndim != 2 or basis.shape != (n, centres.shape[1]) or weights.shape != (len(centres), m):
        raise ValueError("its correction does not match its system")
    scaling = linear.equation.model.scaling
    correction = Correction(centres, scaling.inputs.over(weights.T).T, float(group.attrs["radius"]))
    return FittedLaw(linear.equation, linear.gain, scaling.states.times(basis), correction)
