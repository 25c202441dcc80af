"""Any saved result, from its file."""

import json

from .closed_loop.estimation.result import OutputFeedback, load_output_feedback
from .closed_loop.fitting.controller import FittedController, load_controller
from .closed_loop.robust.result import HinfController, SampledHinf, load_hinf_controller
from .files.atomic import PathLike, as_path
from .files.hdf5 import members, read_dataset
from .files.sealed import opened, read_array, stored_variables
from .files.sources import BALANCING, CONTROLLER, HINF_CONTROLLER, OUTPUT_FEEDBACK, REDUCED_MODEL, format_of
from .files.system_file import system_from
from .reduction.balancing import Balancing, BalancingReport
from .reduction.reduced_model import ReducedModel, ReductionReport
from .reduction.storage import read_embedding, read_transformation
from .solver.energy.function import Energy
from .solver.energy.loading import load_energy


def load_result(
    path: PathLike,
) -> Energy | Balancing | ReducedModel | FittedController | OutputFeedback | HinfController | SampledHinf:
    """Read whatever a result's `save` wrote.

    Parameters
    ----------
    path : the name of the file

    Returns
    -------
    an energy, a balancing, a reduced model or a controller of any kind
        A truncated, altered or newer file raises `InputError`.
    """
    kind = format_of(as_path(path))
    if kind == CONTROLLER:
        return load_controller(path)
    if kind == OUTPUT_FEEDBACK:
        return load_output_feedback(path)
    if kind == HINF_CONTROLLER:
        return load_hinf_controller(path)
    if kind not in (BALANCING, REDUCED_MODEL):
        return load_energy(path)
    with opened(path, kind) as root:
        facts, groups = json.loads(root.attrs["report"]), members(root)
        if kind == BALANCING:
            report = BalancingReport(**facts | {"errors": {int(k): error for k, error in facts["errors"].items()}})
            return Balancing(
                read_transformation(root), read_array(groups["hankel_values"]), float(root.attrs["eta"]), report
            )
        responses = {name: read_dataset(item) for name, item in members(groups["responses"]).items()}
        system = system_from(stored_variables(root))
        return ReducedModel(system, read_embedding(root), ReductionReport(**facts), responses)
