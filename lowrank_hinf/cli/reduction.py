"""The subcommands that balance and reduce."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np

from ..closed_loop.simulation.signals import Signal
from ..errors import InputError
from ..files.arrays import load_signal
from ..files.system_file import save_system
from ..numerics.runtime.checks import Array
from ..reduction.balance import balance
from ..reduction.balancing import Balancing
from ..reduction.reduce import reduce
from ..reduction.reduced_model import ReducedModel
from .inputs import configured, read_model
from .outcome import Outcome, say, system_facts


def run_balance(arguments: Namespace) -> Outcome:
    system, backend = read_model(arguments).system, configured(arguments.backend, arguments)
    say(arguments, f"balancing {system!r}")
    balanced = balance(system, arguments.degree, arguments.eta, arguments.modes, gamma=arguments.gamma, backend=backend)
    if arguments.output:
        balanced.save(arguments.output)
        say(arguments, f"wrote {arguments.output}")
    return described_balancing(balanced)


def run_reduce(arguments: Namespace) -> Outcome:
    system, backend = read_model(arguments).system, configured(arguments.backend, arguments)
    tables = {source: _signal_table(source, system.inputs) for source in arguments.inputs}
    span = _span(tables, arguments.t_span)
    say(arguments, f"reducing {system!r} to {arguments.order} states")
    signals = [_interpolated(table) for table in tables.values()] or None
    options = {"method": arguments.method, "gamma": arguments.gamma, "backend": backend}
    options |= {"rtol": arguments.rtol, "integrator": arguments.integrator, "match_dc": arguments.match_dc}
    model = reduce(system, arguments.order, signals, span, arguments.eta or 0.0, arguments.degree, **options)
    if arguments.output:
        if arguments.output.lower().endswith((".mat", ".npz")):
            save_system(model.system, arguments.output)
        else:
            model.save(arguments.output)
        say(arguments, f"wrote {arguments.output}")
    return described_reduction(model)


def described_balancing(balanced: Balancing) -> Outcome:
    data = {name: getattr(balanced, name) for name in ("n", "modes", "degree", "eta", "sigma_squared", "hankel_values")}
    lines = [repr(balanced), repr(balanced.report), "mode  coefficients of z⁰, z¹, … in σ²(z)"]
    lines += [f"{i:4d}  " + " ".join(f"{c:16.9e}" for c in row) for i, row in enumerate(balanced.sigma_squared, 1)]
    return data | {"report": asdict(balanced.report)}, "\n".join(lines), 0


def described_reduction(model: ReducedModel) -> Outcome:
    data = {"system": system_facts(model.system), "report": asdict(model.report) | {"error": model.report.error}}
    return data, f"{model!r}\n{model.system!r}\n{model.report!r}", 0


def _signal_table(source: str, m: int) -> Array:
    table = load_signal(source, m)
    if len(table) < 2 or (np.diff(table[:, 0]) <= 0).any():
        raise InputError(
            f"{source} must hold at least two times in rising order, in its first column or in one named t or time"
        )
    return table


def _span(tables: dict[str, Array], given: list[float] | None) -> list[float]:
    """By default the times that every table covers. Without tables nothing is simulated, and any span will do."""
    span = given or [
        max((t[0, 0] for t in tables.values()), default=0),
        min((t[-1, 0] for t in tables.values()), default=1),
    ]
    for source, table in tables.items():
        if not table[0, 0] <= span[0] < span[1] <= table[-1, 0]:
            raise InputError(f"{source} runs from t = {table[0, 0]:g} to {table[-1, 0]:g}, and does not cover --t-span")
    return span


def _interpolated(table: Array) -> Signal:
    """By cubics that do not overshoot: straight lines would make the integrator stop at every row."""
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(table[:, 0], table[:, 1:])
