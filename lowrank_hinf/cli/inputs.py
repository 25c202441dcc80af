"""From command-line arguments to a system, states, weights and backends."""

import math
import os
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Literal, NamedTuple, TypedDict

import scipy.sparse as sp

from ..errors import FileAccessError, InputError, MissingFileError, message_of
from ..files.arrays import load_matrix, load_states
from ..files.cost_variables import Weights
from ..files.system_file import Loaded, load_model
from ..models.catalogue import CATALOGUE, build_model
from ..numerics.runtime.checks import Array, Matrix, integer
from ..numerics.runtime.extras import import_extra
from ..plants.systems.system import System
from ..solver.backends.options import with_options
from ..solver.backends.protocol import Backend
from ..solver.backends.registry import resolve
from ..studies.sweeping import Terms, Weight
from ..studies.workers import Workers


class Source(NamedTuple):
    """A built-in model has an `x0`, and any other the account of its `file`."""

    system: System
    x0: Array | None
    file: Loaded | None


def read_model(arguments: Namespace, cost: Literal["none", "from the file", "Q is given"] = "none") -> Source:
    """A file takes precedence over a built-in model of the same name."""
    name = arguments.model.replace("-", "_")
    if name in CATALOGUE and not os.path.isfile(arguments.model):
        if arguments.map or arguments.B or arguments.C or arguments.monomials:
            raise InputError("--map, --B, --C and --monomials apply to files, not to built-in models")
        model = build_model(name, arguments.size)
        return Source(model.system, model.x0, None)
    names = {role: variable or None for role, variable in _pairs("--map", arguments.map, "ROLE=NAME, as in F2=H")}
    sources = {role: source for role in "BC" if (source := getattr(arguments, role))}
    given = {role: source if source == "identity" else partial(_port, source, role) for role, source in sources.items()}
    try:
        loaded = load_model(arguments.model, names, given, arguments.monomials, cost)
    except MissingFileError as error:
        raise MissingFileError(f"{error}, and the built-in models are {', '.join(CATALOGUE)}") from None
    if arguments.size is not None:
        raise InputError("--size applies to built-in models, not to files")
    return Source(loaded.system, None, loaded)


def _port(source: str, role: str, n: int) -> Matrix:
    """B or C, once the model's size is known. A structure's C may act on the positions alone."""
    widths = (n,) if role == "B" else (n, n / 2)
    return load_matrix(
        source, role, lambda shape: shape[role == "C"] in widths or (1 in shape and max(shape) in widths)
    )


def read_weights(arguments: Namespace, source: Source) -> Weights:
    """An option takes precedence over the model's file."""
    weights = (source.file and source.file.weights) or Weights(None, None, None, {}, {})
    others = len(arguments.disturbances or ())
    Q, R, N = (
        stored if (text := getattr(arguments, role)) is None else _weight(text, role, source.system, others)
        for role, stored in zip("QRN", weights, strict=False)
    )
    q, r = (
        stored | _terms(_term_files(arguments, letter), letter, source.system, others)
        for letter, stored in (("q", weights.q), ("r", weights.r))
    )
    return Weights(Q, R, N, q, r)


def _weight(text: str, role: str, system: System, disturbances: int) -> Matrix | float:
    if role == "Q" and text == "mass":
        return sp.eye_array(system.n) if system.E is None else system.E
    try:
        return float(text)
    except ValueError:
        n, m = system.n, system.inputs - disturbances
        shapes = {"Q": [(n, n), (1, 1)], "R": [(m, m), (1, 1)], "N": [(n, m), (1, 1)]}[role]
        return load_matrix(text, role, lambda shape: shape in shapes)


def _term(source: str, letter: str, degree: int, system: System, disturbances: int) -> Matrix:
    entries = system.n**degree * (1 if letter == "q" else (system.inputs - disturbances) ** 2)
    return load_matrix(source, f"{letter}{degree}", lambda shape: math.prod(shape) == entries)


class SweepCost(TypedDict):
    """The arguments of `sweep` that are a regulator's cost. Its systems differ in size, so each is a function."""

    Q: Weight
    R: Weight
    N: Weight
    q: Terms
    r: Terms


def weights_by_system(arguments: Namespace) -> SweepCost:
    def weight(role: str) -> Weight:
        text = getattr(arguments, role)
        return partial(_weight, text, role, disturbances=0) if text else None

    def terms(letter: str) -> Terms:
        files = _term_files(arguments, letter)
        return partial(_terms, files, letter) if files else None

    return SweepCost(Q=weight("Q"), R=weight("R"), N=weight("N"), q=terms("q"), r=terms("r"))


def _term_files(arguments: Namespace, letter: str) -> dict[int, str]:
    pairs = _pairs(f"--{letter}", getattr(arguments, letter), "DEGREE=FILE")
    return {_degree(f"--{letter}", k): file for k, file in pairs}


def _terms(files: dict[int, str], letter: str, system: System, disturbances: int = 0) -> dict[int, Matrix]:
    return {k: _term(file, letter, k, system, disturbances) for k, file in files.items()}


def states_by_system(arguments: Namespace) -> Callable[[System], Array] | None:
    return partial(_states_for, arguments.states, arguments.kind) if arguments.states else None


def _states_for(source: str, kind: str, system: System) -> Array:
    return load_states(source, system.outputs if kind == "reach" else system.n)


def read_parameters(arguments: Namespace) -> dict[str, object]:
    pairs = _pairs("--parameter", arguments.parameter, "NAME=VALUES, as in viscosity=0.01,0.02")
    return {name: [_value(text) for text in values.split(",")] for name, values in pairs}


def _value(text: str) -> object:
    """A number, true or false if it reads as one, and else the text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _pairs(option: str, items: list[str], form: str) -> list[tuple[str, str]]:
    if bad := [item for item in items if "=" not in item]:
        raise InputError(f"{option} takes {form}, not {bad[0]!r}")
    return [(key, value) for key, _, value in (item.partition("=") for item in items)]


def _degree(option: str, text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"{option} takes DEGREE=FILE, and {text!r} is no degree")
    return int(text)


def read_states(arguments: Namespace, system: System) -> Array | None:
    """Or, for a reach energy, its targets."""
    if not arguments.states:
        return None
    if getattr(arguments, "kind", None) != "reach":
        return load_states(arguments.states, system.n)
    L = read_targets(arguments, system)
    return load_states(arguments.states, system.outputs if L is None else L.shape[0])


def read_targets(arguments: Namespace, system: System) -> Matrix | None:
    return load_matrix(arguments.of, "C", lambda shape: shape[1] == system.n) if arguments.of else None


def configured(name: str, arguments: Namespace, states: Array | None = None) -> Backend:
    """The backend with the options that it takes. "auto" hands them to the compressed backend that it picks."""
    return with_options(resolve(name), tol=arguments.tol, rank=arguments.rank, seed=arguments.seed, states=states)


def executor_of(arguments: Namespace) -> AbstractContextManager[Executor | None]:
    if arguments.workers is not None:
        return Workers(integer("--workers", arguments.workers, 1))
    if arguments.scheduler is None:
        return nullcontext()
    client = import_extra("distributed", "dask").Client
    try:
        return client(arguments.scheduler, timeout=10)
    except OSError as error:
        raise FileAccessError(f"cannot reach the scheduler {arguments.scheduler}: {message_of(error)}") from None
    except ValueError as error:
        raise InputError(f"--scheduler is not a Dask address: {error}") from None
