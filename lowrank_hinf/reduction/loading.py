"""Any saved result, from its file."""

import json

from ..energy.function import Energy
from ..energy.loading import load_energy
from ..estimation.result import OutputFeedback, load_output_feedback
from ..files.atomic import PathLike, as_path
from ..files.hdf5 import members, read_dataset
from ..files.sealed import opened, read_array, stored_variables
from ..files.sources import BALANCING, CONTROLLER, HINF_CONTROLLER, OUTPUT_FEEDBACK, REDUCED_MODEL, format_of
from ..files.system_file import system_from
from ..fitting.controller import FittedController, load_controller
from ..robust.result import HinfController, SampledHinf, load_hinf_controller
from .balancing import Balancing, BalancingReport
from .reduced_model import ReducedModel, ReductionReport
from .storage import read_embedding, read_transformation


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
