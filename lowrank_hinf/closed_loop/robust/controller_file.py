"""The file of an H∞ controller. docs/files.md gives the format."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import h5py
import numpy as np

from ...files.atomic import PathLike
from ...files.layout import as_arrays, regrouped
from ...files.sealed import sealed_file, stored_variables, with_stored_ports, write_system
from ...files.sources import HINF_CONTROLLER
from ...files.system_file import system_from
from ...numerics.runtime.checks import Array, Matrix
from ...plants.systems.records import flattened
from .plant import GeneralisedPlant, LinearSystem
from .problem import Wiring

_GIVEN_PLANTS_FROM = 2  # the format; a reader of the first would take any plant for that of `hinf_controller`


class HinfDesign(NamedTuple):
    """All that a controller keeps. K is for the `small` plant without its D_yu.

    That plant's measurements are `merging` times the user's sensors, and `basis` takes K's state to the user's.
    """

    wiring: Wiring
    small: GeneralisedPlant
    K: LinearSystem
    merging: Array
    basis: Array


def write_design(path: PathLike, design: HinfDesign, report: Mapping[str, object], period: float | None) -> None:
    wiring = design.wiring
    settings: dict[str, object] = {"period": period, "disturbances": wiring.disturbances}
    matrices: dict[str, Matrix | None] = {"merging": design.merging, "basis": design.basis}
    if wiring.is_given:
        settings["measurements"] = len(wiring.sensors.noise)
        matrices |= design.K._asdict()
        plant = design.small._asdict()
    else:
        matrices |= {name: getattr(design.K, name) for name in "ABC"}
        matrices |= {"sensors": wiring.sensors.matrix, "noise": wiring.sensors.noise[None]}
        plant = _without_noise_and_effort(design.small)
    matrices |= {f"plant{name}": matrix for name, matrix in plant.items()}
    with sealed_file(path, HINF_CONTROLLER, _GIVEN_PLANTS_FROM if wiring.is_given else 1) as root:
        root.attrs["report"] = json.dumps(report)
        root.attrs["settings"] = json.dumps(settings)
        write_system(root, wiring.system)
        root.create_group("controller").update(as_arrays(flattened(matrices)))


def design_from(root: h5py.Group) -> tuple[HinfDesign, float | None]:
    """Give the design, and the period if the controller is a sampled one."""
    settings = json.loads(root.attrs["settings"])
    stored = {name: variable.load() for name, variable in regrouped(stored_variables(root, "controller")).items()}
    system = with_stored_ports(root, system_from(stored_variables(root)))
    if "measurements" in settings:
        wiring = Wiring.of_partition(system, settings["measurements"], system.inputs - len(settings["disturbances"]))
        small = GeneralisedPlant(*(stored[f"plant{name}"] for name in GeneralisedPlant._fields))
        D = stored["D"]
    else:
        wiring = Wiring.of_sensors(system, settings["disturbances"], stored.get("sensors"), stored["noise"][0])
        small = GeneralisedPlant.with_noise_and_effort(
            *(stored[f"plant{name}"] for name in ("A", "Bw", "Bu", "C", "S"))
        )
        D = np.zeros(small.Dyu.T.shape)
    K = LinearSystem(stored["A"], stored["B"], stored["C"], D)
    return HinfDesign(wiring, small, K, stored["merging"], stored["basis"]), settings["period"]


def _without_noise_and_effort(plant: GeneralisedPlant) -> dict[str, Array]:
    """Give the arguments from which `GeneralisedPlant.with_noise_and_effort` makes this plant."""
    sensors, controls = plant.Dyu.shape
    return {"A": plant.A, "Bw": plant.Bw[:, :-sensors], "Bu": plant.Bu, "C": plant.Cz[:-controls], "S": plant.Cy}
