"""The subcommands that make controllers."""

from argparse import Namespace
from dataclasses import asdict
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..closed_loop.codegen.controller_files import require_identifier
from ..closed_loop.estimation.output_feedback import output_feedback
from ..closed_loop.estimation.result import OutputFeedback
from ..closed_loop.fitting.controller import FittedController
from ..closed_loop.fitting.fit import fit_controller
from ..closed_loop.robust.controller import hinf_controller
from ..closed_loop.robust.result import HinfController, SampledHinf
from ..closed_loop.simulation.sampled import SampledController
from ..errors import InputError
from ..files.arrays import load_matrix, load_states
from ..loading import load_result
from ..numerics.runtime.checks import Array, Matrix
from ..solver.energy.function import Energy
from ..solver.energy.loading import load_energy
from ..solver.feedback.controller import given_limits
from .inputs import executor_of, read_model
from .outcome import Outcome, say, system_facts

AnyController: TypeAlias = FittedController | OutputFeedback | HinfController | SampledHinf


def run_fit(arguments: Namespace) -> Outcome:
    energy = load_energy(arguments.energy)
    X = load_states(arguments.file or arguments.states, energy.coefficient(2).shape[0])
    with executor_of(arguments) as executor:
        law = fit_controller(energy, X, _limits(arguments), arguments.tol, arguments.seed, executor)
    return _saved(law, arguments)


def run_output_feedback(arguments: Namespace) -> Outcome:
    require_identifier(arguments.name)
    if not isinstance(stored := load_result(arguments.law), Energy | FittedController):
        raise InputError(f"{arguments.law} holds {stored!r}, and not an energy or a fitted controller")
    law = stored.controller() if isinstance(stored, Energy) else stored
    X, sensors = load_states(arguments.file or arguments.states, law.n), _sensors(arguments, law.n)
    options = {name: getattr(arguments, name) for name in ("order", "track", "tol", "seed")}
    with executor_of(arguments) as executor:
        noise, limits = np.squeeze(arguments.noise), _limits(arguments)
        loop = output_feedback(law, X, arguments.period, sensors, noise, limits=limits, executor=executor, **options)
    _export(loop, arguments)
    return _saved(loop, arguments)


def run_hinf(arguments: Namespace) -> Outcome:
    require_identifier(arguments.name)
    if arguments.c and arguments.period is None:
        raise InputError("--c needs --period, the time between two samples")
    system = read_model(arguments).system
    options = {"order": arguments.order, "disturbances": arguments.disturbances, "noise": np.squeeze(arguments.noise)}
    K = hinf_controller(system, arguments.gamma, sensors=_sensors(arguments, system.n), **options)
    if arguments.period is None:
        return _saved(K, arguments)
    _export(sampled := K.sampled(arguments.period), arguments)
    return _saved(sampled, arguments)


def _sensors(arguments: Namespace, n: int) -> Matrix | None:
    if arguments.sensors:
        return load_matrix(arguments.sensors, "sensors", lambda shape: shape[1] == n)
    if arguments.measure is None:
        return None
    if not all(0 <= state < n for state in arguments.measure):
        raise InputError(f"--measure takes the numbers of states, from 0 to {n - 1}, not {arguments.measure}")
    return sp.eye_array(n, format="csr")[arguments.measure]


def _export(controller: SampledController, arguments: Namespace) -> None:
    if arguments.c:
        controller.export_c(arguments.c, arguments.name)
        say(arguments, f"wrote {arguments.name}.h and {arguments.name}.c in {arguments.c}")


def described_controller(controller: AnyController) -> Outcome:
    data: dict[str, object] = {"kind": "controller", "system": system_facts(controller.system)}
    if isinstance(controller, FittedController):
        data["limits"] = given_limits(controller)
    elif isinstance(controller, OutputFeedback):
        data |= {"kind": "output feedback", "period": controller.period, "track": controller.track}
    else:
        data |= {"kind": "hinf controller", "period": getattr(controller, "period", None), "gamma": controller.gamma}
    return (
        data | {"report": asdict(controller.report)},
        f"{controller!r} of {controller.system!r}\n{controller.report!r}",
        0,
    )


def _limits(arguments: Namespace) -> tuple[Array, Array] | None:
    return arguments.limits and tuple(np.squeeze(np.transpose(arguments.limits)))


def _saved(controller: AnyController, arguments: Namespace) -> Outcome:
    if arguments.output:
        controller.save(arguments.output)
        say(arguments, f"wrote {arguments.output}")
    return described_controller(controller)
