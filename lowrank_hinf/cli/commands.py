"""The subcommands for energies, and the running of any subcommand."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..closed_loop.optimal.solve import relative_errors, true_values
from ..errors import (
    AccuracyWarning,
    InputError,
    LowrankHinfError,
    ModelWarning,
    SolveError,
    message_of,
    warn_accuracy,
)
from ..files.arrays import load_states
from ..files.atomic import check_writable, write_text
from ..files.sources import RESULTS, format_of
from ..files.text import csv_text, json_ready
from ..loading import load_result
from ..numerics.runtime import progress
from ..numerics.runtime.checks import Array
from ..reduction.balancing import Balancing
from ..solver.energy.function import Energy
from ..solver.energy.kinds import equation_kind, solve_kind, value_at_state
from ..solver.energy.loading import load_energy
from ..solver.energy.polynomial import series_value
from ..solver.energy.reach import ReachEnergy
from ..solver.energy.regulator import regulator
from ..solver.energy.solve import plan
from ..solver.hjb.equation import Equation
from ..studies.comparison import compare
from ..studies.sweeping import sweep
from ..studies.table import Table
from .controllers import AnyController, described_controller, run_fit, run_hinf, run_output_feedback
from .demo import demo
from .inputs import (
    configured,
    executor_of,
    read_model,
    read_parameters,
    read_states,
    read_targets,
    read_weights,
    states_by_system,
    weights_by_system,
)
from .outcome import BAD_INPUT, INACCURATE, NO_SOLUTION, SOME_FAILED, TOO_LARGE, Outcome, say, system_facts, wants_json
from .reduction import described_balancing, described_reduction, run_balance, run_reduce


def run(arguments: Namespace) -> int:
    token = progress.enabled.set(not arguments.quiet)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            warnings.simplefilter("always", ModelWarning)
            if getattr(arguments, "output", None) is not None:
                check_writable(arguments.output, arguments.force)
            data, text, code = _COMMANDS[arguments.command](arguments)
    except (LowrankHinfError, MemoryError) as error:
        _show(caught)
        print(f"lowrank-hinf: error: {message_of(error)}", file=sys.stderr)
        return (
            TOO_LARGE if isinstance(error, MemoryError) else NO_SOLUTION if isinstance(error, SolveError) else BAD_INPUT
        )
    finally:
        progress.enabled.reset(token)
    _show(caught)
    if arguments.json or text:
        print(json.dumps(json_ready(data), indent=1) if arguments.json else text)
    inaccurate = any(warning.category is AccuracyWarning for warning in caught)
    return code or (INACCURATE if inaccurate else 0)


def _show(caught: list[warnings.WarningMessage]) -> None:
    for warning in caught:
        print(f"lowrank-hinf: warning: {warning.message}", file=sys.stderr)


def _solve(arguments: Namespace) -> Outcome:
    system, x0, _ = read_model(arguments)
    equation = Equation.checked(system, equation_kind(arguments.kind), arguments.eta, arguments.gamma)
    states = read_states(arguments, system)
    backend = configured(arguments.backend, arguments, states)
    say(arguments, f"solving {system!r} on the {plan(system, arguments.degree, backend).backend} backend")
    energy = solve_kind(arguments.kind, equation, arguments.degree, backend, read_targets(arguments, system))
    return _solved(arguments, energy, x0, states)


def _regulator(arguments: Namespace) -> Outcome:
    source = read_model(arguments, "from the file" if arguments.Q is None else "Q is given")
    weights, states = read_weights(arguments, source), read_states(arguments, source.system)
    named = [
        name
        for name, weight in weights._asdict().items()
        if weight is not None and not (isinstance(weight, dict) and not weight)
    ]
    say(arguments, f"solving {source.system!r} with {', '.join(named) or 'no weights, so for |y|² + |u|²'}")
    energy = regulator(
        source.system,
        arguments.degree,
        *weights,
        backend=configured(arguments.backend, arguments, states),
        disturbances=arguments.disturbances,
        gamma=arguments.gamma,
    )
    return _solved(arguments, energy, source.x0, states)


def _solved(arguments: Namespace, energy: Energy, x0: Array | None, states: Array | None) -> Outcome:
    if arguments.output:
        (energy.export_mat if arguments.output.lower().endswith(".mat") else energy.save)(arguments.output)
        say(arguments, f"wrote {arguments.output}")
    data, text = _described(energy)
    if x0 is not None and (value := value_at_state(energy, x0)) is not None:
        data["energy_at_x0"] = value
        text += f"\nenergy at the model's x0: {value:.12e}"
    if states is not None:
        data["energy_at_states"] = energy(states)
    return data | {"output": arguments.output}, text, 0


def _plan(arguments: Namespace) -> Outcome:
    system = read_model(arguments).system
    found = plan(system, arguments.degree, configured(arguments.backend, arguments, read_states(arguments, system)))
    return asdict(found) | {"fits": found.fits}, repr(found), 0


def _info(arguments: Namespace) -> Outcome:
    if Path(arguments.model).is_file() and format_of(Path(arguments.model)) in RESULTS:
        result = load_result(arguments.model)
        if isinstance(result, Energy):
            return *_described(result), 0
        if isinstance(result, AnyController):
            return described_controller(result)
        return described_balancing(result) if isinstance(result, Balancing) else described_reduction(result)
    system, _, file = read_model(arguments)
    if file is None:
        return system_facts(system), repr(system), 0
    used = ", ".join(name if name == role else f"{name} as {role}" for name, role in file.used.items())
    unused = ", ".join(f"{name} ({shape})" for name, shape in file.unused.items())
    text = f"{system!r}\nused: {used}\nnot used: {unused or 'none'}"
    return system_facts(system) | {"used": file.used, "unused": file.unused}, text, 0


def _described(energy: Energy) -> tuple[dict[str, object], str]:
    data = {"kind": energy.kind, "degree": energy.degree, "eta": energy.eta, "system": system_facts(energy.system)}
    text = (
        f"{energy.kind} energy of degree {energy.degree}, eta={energy.eta:g}, of {energy.system!r}\n{energy.report!r}"
    )
    if energy.disturbances:
        data |= {"disturbances": energy.disturbances, "gamma": energy.gamma}
        text = f"a game against the inputs {list(energy.disturbances)} at gamma={energy.gamma:g}: {text}"
    return data | {"report": asdict(energy.report)}, text


def _evaluate(arguments: Namespace) -> Outcome:
    energy = load_energy(arguments.energy)
    X = load_states(arguments.file or arguments.states, energy.coefficient(2).shape[0])
    if energy.report.warning:
        warn_accuracy(f"this energy was saved with a warning: {energy.report.warning}")
    data: dict[str, Any] = {"energy": series_value(energy, X) if arguments.true else energy(X)}
    if arguments.true:
        data["true"] = true_values(energy, X, arguments.tol)
        data["truncation_error"] = relative_errors(energy, X, data["true"])
    if arguments.terms:
        data |= {f"term{k}": term for k, term in energy.terms(X).items()}
    extras: dict[str, Callable[[Array], Array]] = {"gradient": energy.gradient, "feedback": energy.feedback}
    extras["residual"] = energy.hjb_residual
    if isinstance(energy, ReachEnergy):
        extras["state"] = energy.state
    elif arguments.state:
        raise InputError(f"--state applies to a reach energy, and this is a {energy.kind} energy")
    data |= {name: function(X) for name, function in extras.items() if getattr(arguments, name)}
    header = [f"{name}{j + 1}" if np.ndim(v) > 1 else name for name, v in data.items() for j in range(np.size(v[0]))]
    text = csv_text([dict(zip(header, row, strict=True)) for row in np.column_stack(list(data.values())).tolist()])
    if arguments.check:
        data["errors"] = _checked(energy, X)
    if arguments.output:
        write_text(arguments.output, json.dumps(json_ready(data)) if wants_json(arguments) else text)
    return data, "" if arguments.output else "\n".join(text.splitlines()), 0


def _checked(energy: Energy, X: Array) -> dict[int, float]:
    """The errors go to stderr, so that the table on stdout keeps one row for each state."""
    errors, tol = energy.check(X), energy.report.tol
    listed = ", ".join(f"degree {k}: {error:.1e}" for k, error in errors.items())
    print(f"relative errors at these states: {listed}", file=sys.stderr)
    if tol is not None and not max(errors.values()) <= tol:
        warn_accuracy(
            f"the error at these states is {max(errors.values()):.1e}, above the tol={tol:g} that holds on "
            f"{energy.report.states}; solve again with --states"
        )
    return errors


def _compare(arguments: Namespace) -> Outcome:
    has_cost = arguments.kind == "regulator" or any(getattr(arguments, name) for name in [*"QRNqr", "disturbances"])
    source = read_model(arguments, "none" if not has_cost else "from the file" if arguments.Q is None else "Q is given")
    system = source.system
    backends = {name: configured(name, arguments) for name in arguments.backends}
    states = read_states(arguments, system)
    say(arguments, f"comparing {', '.join(backends)} on {system!r}")
    options = {
        "gamma": arguments.gamma,
        "kind": arguments.kind,
        "disturbances": arguments.disturbances,
        "seed": arguments.seed,
        "of": read_targets(arguments, system),
    } | (read_weights(arguments, source)._asdict() if has_cost else {})
    return _tabled(compare(system, arguments.degree, arguments.eta, backends, states, **options), arguments)


def _sweep(arguments: Namespace) -> Outcome:
    backends = {name: configured(name, arguments) for name in arguments.backends}
    weights = weights_by_system(arguments)
    if not (arguments.etas or any(weights.values()) or arguments.kind == "regulator"):
        raise InputError("give --etas, or --kind regulator")
    if arguments.keep and not arguments.store:
        raise InputError("--keep saves the energies in the store, so give --store too")
    with executor_of(arguments) as executor:
        table = sweep(
            arguments.models,
            arguments.sizes,
            arguments.degrees,
            arguments.etas or 1.0,
            backends,
            kind=arguments.kind,
            store=arguments.store,
            executor=executor,
            parameters=read_parameters(arguments),
            states=states_by_system(arguments),
            keep=arguments.keep,
            **weights,
        )
    return _tabled(table, arguments)


def _tabled(table: Table, arguments: Namespace) -> Outcome:
    if arguments.output:
        (table.to_json if wants_json(arguments) else table.to_csv)(arguments.output)
    statuses = {record["status"] for record in table}
    return (
        table.records,
        repr(table),
        SOME_FAILED if "failed" in statuses else INACCURATE if "inaccurate" in statuses else 0,
    )


def _demo(arguments: Namespace) -> Outcome:
    return demo(lambda line: None if arguments.json else print(line, flush=True)), "", 0


_COMMANDS = {
    "solve": _solve,
    "regulator": _regulator,
    "plan": _plan,
    "info": _info,
    "evaluate": _evaluate,
    "fit": run_fit,
    "hinf": run_hinf,
    "output-feedback": run_output_feedback,
    "balance": run_balance,
    "reduce": run_reduce,
    "compare": _compare,
    "sweep": _sweep,
    "demo": _demo,
}
